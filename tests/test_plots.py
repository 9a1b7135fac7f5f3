import math

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

from gps_torch import SnapshotGP, SubspaceGP, calibrate, fit, plots
from gps_torch.distributions import MACG
from gps_torch.grassmann import distance
from gps_torch.problems import rotating_line, rotating_line_data
from tests.distributions.cases import gaussian, rbf, tensor, theorem_covariance
from tests.support import points, targets, waves

X = np.linspace(0, 2 * math.pi, 101)


@pytest.fixture
def model():
    model = SubspaceGP(*rotating_line_data()).eval()
    model.covar_module.lengthscale = 2.8 / (1.6 * math.pi)
    return model


@pytest.fixture
def ax():
    return Figure().add_subplot()


def labelled(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def test_the_papers_95_percent_band_covers_the_truth_everywhere(model):
    x = torch.linspace(0, 2 * math.pi, 2001, dtype=torch.float64)
    posterior, (train_x, bases) = model(x), rotating_line_data()
    errors, radii = distance(posterior.mean, rotating_line(x)), posterior.radius(0.95)
    assert (errors <= radii).all()
    assert (errors > posterior.radius(0.05)).any()
    points = torch.cat([train_x, x[300:301]])
    narrow, wide = torch.linalg.eigvalsh(theorem_covariance(rbf(points, points, 2.8), bases))
    assert radii[300].item() == pytest.approx(
        math.atan(math.sqrt(narrow / wide) * math.tan(0.475 * math.pi)), rel=1e-4
    )


def test_flat_picture_draws_the_band_about_the_truth(model, ax):
    backwards = X[::-1]
    others = {"still": rotating_line(0 * X + 1)}
    assert plots.plot_lines(model, backwards, rotating_line(backwards), others=others, ax=ax) is ax
    assert np.sin(labelled(ax, "truth").get_ydata() - X) == pytest.approx(0, abs=1e-12)
    assert labelled(ax, "still").get_ydata() == pytest.approx(1)
    outlines = [band.get_path() for band in ax.patches]
    for x in X[1:-1]:
        if np.abs(x - np.r_[rotating_line_data()[0], math.pi]).min() > 1e-3:
            assert any(outline.contains_point((x, x % math.pi)) for outline in outlines)
    assert not any(outline.contains_point((3.0, 1.5)) for outline in outlines)
    ax.figure.canvas.draw()


def test_cylinder_shows_the_near_half_of_a_helix(model):
    ax = plots.plot_cylinder(model, X, rotating_line(X))
    ax.figure.canvas.draw()
    height = labelled(ax, "truth").get_ydata()
    near = np.isfinite(height)
    assert 0.4 < near.mean() < 0.6
    assert height[near] == pytest.approx(-np.cos(X[near]))
    pyplot.close(ax.figure)


def test_paths_are_drawn_by_angle_or_by_distance(ax):
    x = tensor([0.3, 0.1, 0.2])
    lines = rotating_line(x)
    plots.plot_paths(x, -lines, label="angle", ax=ax)
    plots.plot_paths(x, torch.nn.functional.pad(lines, (0, 0, 0, 1)), label="from the start", ax=ax)
    plots.plot_paths(x, lines.expand(2, 2, 3, 2, 1), rotating_line([0.5])[0], label="from a line", ax=ax)
    assert labelled(ax, "angle").get_ydata() == pytest.approx([0.1, 0.2, 0.3])
    assert labelled(ax, "from the start").get_ydata() == pytest.approx([0, 0.1, 0.2])
    assert labelled(ax, "from a line").get_ydata() == pytest.approx([0.4, 0.3, 0.2])
    assert len(ax.lines) == 6


def test_spectrum_includes_the_noise(ax):
    law = MACG(1, cov_factor=torch.eye(5, 2) * torch.tensor([3.0, 2.0]), noise=0.5)
    assert plots.plot_spectrum(law, 4, ax=ax).lines[0].get_ydata() == pytest.approx([9.5, 4.5, 0.5, 0.5])


def test_labelled_spectra_share_a_colour_and_one_cut(ax):
    for label in ("before", "after"):
        plots.plot_spectrum(MACG(1, cov_factor=gaussian(2, 5, 2), noise=0.5), label=label, ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["before", "k = 1", "after"]
    assert len({line.get_color() for line in ax.lines}) == 3


def test_errors_and_coverage_of_a_right_and_of_an_overconfident_law(ax):
    factor = gaussian(4, 1)
    right, narrow = (MACG(1, cov_factor=factor, noise=noise) for noise in (0.01, 0.001))
    truth = right.sample((400,))
    radii, errors = plots.plot_errors(right, truth, label="right", ax=ax).lines[0].get_data()
    assert (errors < radii).mean() == pytest.approx(0.5, abs=0.08)
    for label, law in [("even", right), ("narrow", narrow)]:
        plots.plot_coverage(law, truth, label=label, ax=ax)
    assert np.abs(np.subtract(*labelled(ax, "even").get_data())).max() < 0.1
    assert np.subtract(*labelled(ax, "narrow").get_data()).max() > 0.3


def test_wrong_input_is_named(model):
    with pytest.raises(ValueError, match="lines in the plane"):
        plots.plot_lines(SubspaceGP([0.0, 1.0], gaussian(2, 3, 1)), X)
    with pytest.raises(ValueError, match="truth must hold one line a point"):
        plots.plot_lines(model, X, rotating_line(X[1:]))
    with pytest.raises(ValueError, match="Only an MACG"):
        plots.plot_spectrum(model.paths(X))
    with pytest.raises(ValueError, match="paths must have shape"):
        plots.plot_paths(X, gaussian(3, 2, 1))


@pytest.mark.parametrize("steady", [False, True])
def test_a_field_is_drawn_in_the_order_of_its_positions_with_its_band(steady, ax):
    x, test_x = points(6), targets(2)
    snapshots, truth = (waves(p)[..., 2] if steady else waves(p) for p in (x, test_x))
    prediction = SnapshotGP(x, snapshots).eval().requires_grad_(False)(test_x)
    plots.plot_field(
        prediction, truth, positions=-np.arange(60), time=0 if steady else 2, centred=True, ax=ax
    )
    half_width = prediction.interval(0.9)[1] - prediction.mean
    error, deviation = (v[0] if steady else v[0, :, 2] for v in (truth - prediction.mean, half_width))
    drawn = next(line for line in ax.lines if line.get_label() == "truth")
    np.testing.assert_allclose(drawn.get_xydata(), np.c_[np.arange(-59, 1), error.flip(0)])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        float(deviation.max()), 1e-4
    )
    assert ax.get_legend_handles_labels()[1] == ["90% band", "mean", "truth"]
    for options, message in [
        ({"truth": truth[:1]}, "truth must have shape"),
        ({"positions": [1, 2]}, "one entry a row"),
        ({"time": 6}, "out of range"),
        ({"level": 90}, "probability"),
    ]:
        with pytest.raises(ValueError, match=message):
            plots.plot_field(prediction, **options)


def test_the_folds_are_drawn_under_their_bounds(ax):
    x = points(7)
    model = SnapshotGP(x, waves(x))
    with pytest.raises(ValueError, match="calibrate"):
        plots.plot_folds(model)
    bounds, errors = plots.plot_folds(calibrate(fit(model)), ax=ax).lines[0].get_data()
    assert (errors <= bounds).sum() >= 5
    # The folds fit their own kernels, so they only resemble those under the model's.
    assert np.median(errors / model.leave_one_out().errors().detach().numpy()) == pytest.approx(1, abs=0.5)
