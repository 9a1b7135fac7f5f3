"""Input as users bring it."""

import functools
import math

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch

from gps_torch import SubspaceGP, WeightedSubspaceGP, fit
from tests.support import (
    MACG_KINDS,
    ONE_KIND_PER_CLASS,
    assert_same_distribution,
    assert_same_predictions,
    error_bound,
    family,
    gap,
    make_model,
    mean_error,
    points,
    rbf,
    targets,
)

X = points(8, 2)
BASES = family(70, 3, 2)(X)
MIXING = torch.tensor([[1e8, 1.0, 0.0], [0.0, -1e-3, 2e-150], [0.0, 0.0, 1e-150]], dtype=torch.float64)


def read_only(array):
    array.flags.writeable = False
    return array


FORMS = {
    "numpy": (X.numpy(), BASES.numpy()),
    "lists": (X.tolist(), BASES.tolist()),
    "list of arrays": (list(X.numpy()), list(BASES.numpy())),
    "tuple of tensors": (tuple(X), tuple(BASES)),
    "frame": (pd.DataFrame(X.numpy(), columns=["a", "b"]), BASES),
    "reversed views": (X.numpy()[::-1], BASES.numpy()[::-1]),
    "Fortran order, read-only": (X, read_only(np.asfortranarray(BASES.numpy()))),
    "big-endian": (X.numpy().astype(">f8"), BASES.numpy().astype(">f8")),
    "with gradients": (X.clone().requires_grad_(), BASES.clone().requires_grad_()),
    "repeated": (X[[*range(8), 2]], BASES[[*range(8), 2]]),
}
OTHER_BASES = {
    "reversed columns": (X, BASES.numpy()[..., ::-1]),
    "not orthonormal": (X, BASES @ MIXING),
    "repeated": (X[[*range(8), 2]], torch.cat([BASES, -BASES[2:3].flip(-1)])),
}


@functools.cache
def expected_prediction(kind):
    return make_model(kind).predict(targets(3, 2))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ONE_KIND_PER_CLASS)
def test_forms_of_the_same_data(kind, form):
    assert_same_distribution(expected_prediction(kind), make_model(kind, None, *FORMS[form])(targets(3, 2)))


@pytest.mark.parametrize("form", OTHER_BASES)
@pytest.mark.parametrize("kind", ["dense", "local", "latent"])
def test_other_bases_of_the_same_subspaces(kind, form):
    prediction = make_model(kind, None, *OTHER_BASES[form])(targets(3, 2))
    assert_same_distribution(expected_prediction(kind), prediction)


@pytest.mark.parametrize("kind", ONE_KIND_PER_CLASS)
def test_float32_is_answered_in_float64(kind):
    model = make_model(kind, None, X.float(), BASES.float())
    assert model(targets(3, 2).float()).mean.dtype == torch.float64
    assert_same_distribution(model(targets(3, 2)), expected_prediction(kind), 1e-5)


def test_units_origins_and_constant_parameters_change_nothing(kind):
    def in_units(x):
        return torch.stack([1e9 + 1e4 * x[:, 0], 3e-12 * x[:, 1], 0 * x[:, 0] + 300], -1)

    plain = make_model(kind)
    model = make_model(kind, None, in_units(plain.train_inputs[0]), plain.train_targets)
    assert_same_predictions(plain, model, targets(3, 2), in_units(targets(3, 2)), tolerance=1e-7)


def test_a_frames_columns_are_matched_by_name():
    model = make_model("dense", None, *FORMS["frame"])
    frame = pd.DataFrame(targets(3, 2).numpy(), columns=["a", "b"])
    assert_same_predictions(model, model, targets(3, 2), frame[["b", "a"]])
    assert_same_predictions(model, model, targets(3, 2)[0], frame[["b", "a"]].iloc[0])
    with pytest.raises(ValueError, match=r"lacks the columns \['b'\]"):
        model(frame.rename(columns={"b": "c"}))


def test_a_vector_is_many_points_of_one_parameter_or_one_point_of_many():
    line = SubspaceGP([0, 1, 2], family(9, 2)(points(3))).eval()
    assert line([0.5, 1.5]).batch_shape == (2,)
    assert line(0.5).batch_shape == make_model("dense")([0.5, 0.2]).batch_shape == (1,)


@pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning")
@pytest.mark.parametrize("spacing", [1e-4, 1e-8, 1e-13])
def test_closely_packed_points(spacing):
    truth = family(40, 2)
    x = torch.cat([points(12), 0.5 + spacing * points(4)])
    assert gap(fit(SubspaceGP(x, truth(x)))(targets(9)).mean, truth(targets(9))) < 1e-3


def test_a_long_line_of_points_whose_correlations_are_singular():
    truth = family(40, 2)
    assert (
        gap(SubspaceGP(points(60), truth(points(60)), rbf(0.3)).predict(targets(9)).mean, truth(targets(9)))
        < 1e-5
    )


def test_identical_subspaces_are_predicted_as_they_are():
    same = make_model("dense", None, X, BASES[0].expand(8, -1, -1))
    assert gap(same(targets(3, 2)).mean, BASES[0]) < 1e-12


def test_predictions_at_training_points_and_far_outside(kind):
    model = make_model(kind, nugget=0)
    on, far = model(model.train_inputs[0]), model([[1e6, 0.0], [-40.0, 40.0]])
    assert mean_error(on, model.train_targets) < 1e-12
    assert error_bound(on, 0.9, draws=200).max() < 1e-12
    assert far.mean.isfinite().all()
    if kind in MACG_KINDS:
        assert far.log_prob(BASES[0]).abs().max() < 1e-9


def spoiled(value, column=slice(None)):
    bases = BASES.clone()
    bases[5, :, column] = value
    return bases


BAD = {
    r"train_bases\[5\] holds NaN": (X, spoiled(math.nan, 1)),
    r"train_bases\[5\] holds NaN or infinity": (X, spoiled(math.inf, 2)),
    r"train_bases\[5\] is rank-deficient.*smaller k": (X, spoiled(BASES[5, :, 0] - BASES[5, :, 1], 2)),
    r"train_bases\[5\] is rank-deficient": (X, spoiled(0.0)),
    r"train_bases\[5\] is rank": (X, spoiled(BASES[5, :, 0] / 3 + BASES[5, :, 1], 2).float()),
    r"train_bases\[0\] is complex.*real and imaginary": (X, BASES * (1 + 0j)),
    r"train_bases\[7\] has shape \(69, 3\).*one mesh": (X, [*BASES[:7], BASES[7, 1:]]),
    r"axis order.*moveaxis\(train_bases, 2, 0\)": (X, BASES.permute(1, 2, 0)),
    "needs 0 < k < n.*transpose": (X, BASES.mT),
    "needs 0 < k < n": (X, BASES[:, :3]),
    r"train_bases\[..., None\]": (X, BASES[..., 0]),
    "7 bases for 8 points": (X, BASES[:7]),
}
BAD_POINTS = {
    r"train_x holds NaN.*\(0, 0\)": (X / X, BASES),
    "Column 'kind' of train_x must hold numbers": (pd.DataFrame({"kind": list("abcdefgh")}), BASES),
    "train_x is empty": ([], []),
    "points 0 and 7 are the same.*nugget": (X[[*range(7), 0]], BASES),
}


@pytest.mark.parametrize("message", BAD)
@pytest.mark.parametrize("kind", ["dense", "local", "latent"])
def test_bad_bases_are_named(kind, message):
    with pytest.raises(ValueError, match=message):
        make_model(kind, None, *BAD[message])


@pytest.mark.parametrize("message", BAD_POINTS)
@pytest.mark.parametrize("kind", ONE_KIND_PER_CLASS)
def test_bad_training_points_are_named(kind, message):
    with pytest.raises(ValueError, match=message):
        make_model(kind, None, *BAD_POINTS[message], learn_nugget=False)


@pytest.mark.parametrize(
    ("x", "message"),
    [([[0.1, math.nan]], "x holds NaN"), ([[0.1] * 3], r"shape \(points, 2\)"), ([1j, 1], "complex")],
)
def test_bad_test_points_are_named(model, x, message):
    with pytest.raises(ValueError, match=message):
        model(x)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (gpytorch.kernels.RBFKernel, "must be a GPyTorch kernel"),
        (gpytorch.kernels.RBFKernel(ard_num_dims=3), "ard_num_dims"),
        (gpytorch.kernels.RBFKernel(batch_shape=torch.Size([2])), "batch shape"),
    ],
)
def test_bad_kernels_are_named(kind, kernel, message):
    with pytest.raises(ValueError, match=message):
        make_model(kind, kernel)


def test_points_that_the_kernel_cannot_tell_apart_get_a_warning_that_names_the_nugget():
    model = make_model(
        "dense", rbf(0.5, active_dims=[0]), X.index_put((torch.tensor(7), torch.tensor(0)), X[0, 0]), BASES
    )
    with pytest.warns(UserWarning, match="points 0 and 7 apart.*nugget"):
        model(targets(1, 2))


def test_a_nugget_averages_different_subspaces_at_one_point():
    lines = [[[math.cos(angle)], [math.sin(angle)]] for angle in (0.3, 0.5)]
    mean = SubspaceGP([1.0, 1.0], lines, nugget=1e-2).predict([1.0]).mean
    assert gap(mean, [[math.cos(0.4)], [math.sin(0.4)]]) < 1e-7


def test_sizes_past_the_limits_are_refused_at_once():
    huge = np.broadcast_to(0.0, (501, 10**7, 20))
    with pytest.raises(ValueError, match=r"10020 is above the limit of 10000.*LocalSubspaceGP"):
        SubspaceGP(np.arange(501), huge)
    with pytest.raises(ValueError, match="limit of 23"):
        make_model("dense", size_limit=23)
    posterior = SubspaceGP([0, 1], torch.randn(2, 30_000, 1)).predict(0.5)
    with pytest.raises(ValueError, match=r"6.7 GB.*principal_components"):
        _ = posterior.covariance_matrix
    with pytest.raises(ValueError, match="coarser grid"):
        make_model("dense").paths(targets(60_000, 2))


def test_cell_arrays_and_series_of_bases():
    cells = np.empty((1, len(X)), object)
    for i, basis in enumerate(BASES.numpy()):
        cells[0, i] = basis
    for bases in (cells, cells[0], pd.Series(cells[0])):
        assert_same_predictions(SubspaceGP(X, bases), SubspaceGP(X, BASES))
    with pytest.raises(ValueError, match="hsplit"):
        SubspaceGP(X, np.hstack(list(BASES.numpy())))


def test_names_come_with_new_data_and_are_read_from_rows_and_dicts(kind):
    model = make_model(kind, x=X)
    wanted = model([0.2, 0.7]).mean
    model.set_train_data(pd.DataFrame(X.numpy(), columns=["a", "b"]))
    row = {"b": 0.7, "a": 0.2}
    for point in (row, pd.Series(row), pd.DataFrame([row]), {"b": [0.7], "a": [0.2]}):
        assert mean_error(model(point), wanted) < 1e-9
    with pytest.raises(ValueError, match=r"lacks the columns \['a'\]"):
        model(pd.Series({"b": 0.7, "A": 0.2}))


def test_likely_slips_are_explained():
    prior = SubspaceGP(X, BASES)(X)
    for name, kind in (("mean", NotImplementedError), ("radius", AttributeError)):
        with pytest.raises(kind, match=r"model\.eval"):
            getattr(prior, name)
    with pytest.raises(ValueError, match="learn_nugget=True"):
        SubspaceGP(X, BASES, nugget=True)
    with pytest.raises(ValueError, match="right after them"):
        WeightedSubspaceGP(X, BASES, rbf(0.5))
