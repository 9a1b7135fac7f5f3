import copy
import warnings

import numpy as np
import pytest
import scipy.linalg
import torch

from gps_torch import (
    SubspaceGP,
    WeightedSubspaceGP,
    criteria,
    fit,
    from_snapshots,
    pod,
    problems,
    select_next,
)
from tests.support import (
    assert_same_predictions,
    correlations,
    family,
    gap,
    gradcheck_model,
    log_density,
    make_model,
    points,
    projector,
    rbf,
    spectra,
    targets,
    top,
)

pytestmark = pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning")


def aligned(bases, values):
    """Generalised Procrustes, from another start than the model's."""
    blocks = (bases * (values / values.norm(dim=-1, keepdim=True)).unsqueeze(-2)).numpy()
    mean = blocks[0]
    for _ in range(200):
        turned = np.stack([block @ scipy.linalg.orthogonal_procrustes(block, mean)[0] for block in blocks])
        mean = turned.mean(0)
    return turned


def second_moment(kernel, x, blocks, target):
    inverse, cross = np.linalg.inv(correlations(kernel, x, x)), correlations(kernel, x, target[None])[:, 0]
    estimate, variance = np.tensordot(inverse @ cross, blocks, 1), 1 - cross @ inverse @ cross
    spread = np.einsum("ij,ink,jmk->nm", inverse, blocks, blocks) / len(x)
    return (1 - variance) * (estimate @ estimate.T + variance * spread)


def test_the_posterior_and_the_folds_are_the_second_moment_in_dense_matrices():
    x = points(4, 2)
    bases, values = family(20, 3, 2)(x), spectra(4) * (1 + torch.rand(4, 3))
    model, blocks = WeightedSubspaceGP(x, bases, values, rbf(0.7)), aligned(bases, values)
    for target in targets(2, 2):
        posterior, signal = model.predict(target), second_moment(model.covar_module, x, blocks, target)
        sigma = signal + posterior.noise.item() * np.eye(20)
        assert posterior.noise > 0
        np.testing.assert_allclose(posterior.covariance_matrix[0].detach(), sigma, atol=1e-9)
        assert gap(posterior.mean, top(signal, 3)) < 1e-8
        assert posterior.log_prob(bases[0]).item() == pytest.approx(log_density(sigma, bases[0]), rel=1e-7)
    errors = criteria.LeaveOneOutReconstruction(model).errors()
    for i, block in enumerate(blocks):
        others = np.arange(4) != i
        mean = top(second_moment(model.covar_module, x[others], blocks[others], x[i]), 3).numpy()
        assert errors[i].item() == pytest.approx(np.linalg.norm(block - mean @ mean.T @ block), rel=1e-7)


def test_signs_order_and_the_scale_of_each_point_change_nothing():
    model, order = make_model("weighted"), torch.randperm(8)
    signs, scales = torch.randn(8, 1, 3).sign(), 10 ** (50 * torch.randn(8, 1, dtype=torch.float64))
    other = WeightedSubspaceGP(
        model.train_inputs[0][order], model.train_targets[order] * signs, spectra(8) * scales
    )
    assert_same_predictions(model, other)


def test_far_away_the_mean_is_the_global_pod_basis():
    model = make_model("weighted", rbf(0.01))
    pooled = torch.cat(list(model.train_targets * spectra(8).unsqueeze(-2)), -1)
    assert gap(model([50.0, 50.0]).mean, pod(pooled, 3)[0]) < 1e-10


def test_modes_of_no_weight_are_still_returned_at_their_own_point():
    x = points(5)
    bases = family(30, 3)(x)
    posterior = WeightedSubspaceGP(x, bases, [[1.0, 1e-14, 0.0]] * 5).predict(x)
    assert gap(posterior.mean, bases) < 1e-4
    assert posterior.log_prob(bases).isfinite().all()


def test_the_plain_method_is_the_papers_model():
    assert_same_predictions(make_model("weighted", method="plain"), make_model("dense"))


def test_gradients():
    model = make_model("weighted", rbf([0.5, 0.7], ard_num_dims=2), learn_nugget=True)
    basis = model.train_targets[0]
    assert gradcheck_model(model, lambda model, x: projector(model(x).mean)[:, :2, :2], [targets(2, 2)])
    assert gradcheck_model(model, lambda model, x: model(x).log_prob(basis), [targets(2, 2)])
    for criterion in (criteria.LeaveOneOutReconstruction, criteria.LeaveOneOutDensity):
        assert gradcheck_model(model, lambda model, criterion=criterion: criterion(model)())


@pytest.mark.usefixtures("few_draws")
def test_fit_takes_the_second_moment_where_singular_values_fall_steeply():
    problem, k = problems.heat_blocks(400), 10
    x, test = problem.design(14), problem.random_points(10)
    snapshots, truth = (torch.stack([problem.snapshots(point) for point in part]) for part in (x, test))
    model = from_snapshots(x, snapshots, k)
    rivals = fit(SubspaceGP(x, model.train_targets))(test).mean, pod(torch.cat(list(snapshots), -1), k)[0]
    own, *others = [(truth - basis @ (basis.mT @ truth)).norm() for basis in (model(test).mean, *rivals)]
    assert model.method == "moment"
    assert own < min(others)


@pytest.mark.usefixtures("few_draws")
def test_fit_takes_the_plain_model_where_all_modes_are_smooth_unless_the_method_is_given():
    problem = problems.reaction_diffusion(60)
    x = problem.design(7)
    model = from_snapshots(x, map(problem.snapshots, x), 3)
    assert (model.method, model.training) == ("plain", False)
    assert model.concentration > 1
    data = x, model.train_targets, model.singular_values
    assert fit(WeightedSubspaceGP(*data, method="moment")).method == "moment"
    frozen = WeightedSubspaceGP(*data).requires_grad_(False)
    assert fit(frozen).method == "plain"


def test_an_interrupted_fit_keeps_the_method():
    class Interrupted(criteria.LeaveOneOutReconstruction):
        def terms(self):
            raise KeyboardInterrupt

    model = make_model("weighted")
    with pytest.raises(KeyboardInterrupt):
        fit(model, Interrupted)
    assert_same_predictions(model, make_model("weighted"))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (spectra(8).mT, r"shape \(l, k\) = \(8, 3\)"),
        (-spectra(8), r"singular_values\[0\] has a negative"),
        (spectra(8) * (torch.arange(8) != 4).unsqueeze(-1), r"singular_values\[4\] is zero"),
        (spectra(8) * torch.nan, "singular_values holds NaN"),
        (None, "needs the singular_values"),
    ],
)
def test_bad_singular_values_are_named_and_change_nothing(values, message):
    model = make_model("weighted")
    twin = copy.deepcopy(model)
    with pytest.raises(ValueError, match=message):
        model.set_train_data(targets=model.train_targets.flip(0), singular_values=values)
    assert_same_predictions(model, twin)


def test_paths_and_likelihoods_are_refused():
    model = make_model("weighted")
    with pytest.raises(NotImplementedError, match="Use SubspaceGP"):
        model.paths(targets(2, 2))
    with pytest.raises(ValueError, match="needs a SubspaceGP"):
        fit(model, criteria.MarginalLikelihood)
    with pytest.raises(ValueError, match="needs a WeightedSubspaceGP"):
        criteria.LeaveOneOutReconstruction(make_model("dense"))


def test_the_second_moments_radius_says_what_it_means(few_draws):
    model = make_model("weighted")
    with pytest.warns(UserWarning, match="aims at the snapshots"):
        model(targets(2, 2)).radius()
    with warnings.catch_warnings(action="error"):
        select_next(model, targets(2, 2))
        make_model("weighted", method="plain")(targets(2, 2)).radius()
