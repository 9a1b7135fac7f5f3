import gpytorch
import pytest
import torch

from gps_torch import LocalSubspaceGP, SubspaceGP, calibrate, criteria, fit
from gps_torch.grassmann import distance
from tests.support import (
    assert_same_predictions,
    family,
    gap,
    gradcheck_model,
    make_model,
    points,
    projector,
    rbf,
    targets,
)


@pytest.mark.parametrize("nugget", [None, 1e-3])
def test_a_prediction_is_the_exact_models_on_the_nearest_points(nugget):
    x = points(30, 2)
    bases = family(25, 3, 2)(x)
    model = LocalSubspaceGP(x, bases, rbf(0.4), neighbors=7, nugget=nugget)
    for target in targets(3, 2):
        near = (x - target).norm(dim=-1).argsort()[:7]
        assert_same_predictions(model, SubspaceGP(x[near], bases[near], rbf(0.4), nugget=nugget), target)


@pytest.mark.parametrize("criterion", [criteria.LeaveOneOutDistance, criteria.LeaveOneOutDensity])
@pytest.mark.parametrize("nugget", [None, 1e-3])
def test_with_all_neighbours_the_criteria_are_the_exact_models(criterion, nugget):
    x = points(9, 2)
    bases = family(40, 3, 2)(x)
    local, exact = (kind(x, bases, rbf(0.4), nugget=nugget) for kind in (LocalSubspaceGP, SubspaceGP))
    torch.testing.assert_close(criterion(local)(), criterion(exact)())


def test_gradients():
    model = make_model("local", learn_nugget=True)
    assert gradcheck_model(model, lambda model: criteria.LeaveOneOutDistance(model)())
    assert gradcheck_model(model, lambda model, x: projector(model(x).mean)[:, :2, :2], [targets(2, 2)])


@pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning")
def test_a_design_past_the_size_limit_is_fitted_and_calibrated():
    truth, x, test = family(30, 4, 2), targets(2600, 2, seed=5), targets(60, 2)
    model = calibrate(fit(LocalSubspaceGP(x, truth(x), neighbors=12, folds=32)))
    errors = distance(model(test).mean, truth(test))
    nearest = distance(truth(x[torch.cdist(test, x).argmin(-1)]), truth(test))
    assert errors.mean() < nearest.mean() / 100
    assert 1 / 3 < (model(test).radius(0.5, draws=200) / errors).median() < 3


def test_what_it_lacks_is_explained():
    model = make_model("local")
    with pytest.raises(ValueError, match="no global basis"):
        _ = model.global_basis
    with pytest.raises(NotImplementedError, match="Use SubspaceGP"):
        model.paths(targets(2, 2))
    with pytest.raises(ValueError, match="needs a SubspaceGP"):
        criteria.MarginalLikelihood(model)


@pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning")
def test_a_compact_kernel_gives_a_sparse_matrix_and_can_be_fitted():
    truth, x, test = family(30, 2), points(40), targets(20)
    kernel = gpytorch.kernels.PiecewisePolynomialKernel(q=2)
    model = fit(SubspaceGP(x, truth(x), kernel), bounds=(0.1, 0.25))
    assert (model.train_correlation() == 0).double().mean() > 0.5
    assert gap(model(test).mean, truth(test)) < gap(truth(x[:-1]), truth(x[1:])) / 50
    assert model([1.3]).noise.item() == 1
