import copy
import warnings

import gpytorch
import numpy as np
import pytest
import torch

from gps_torch import BoundWarning, SubspaceGP, bayes, compare_criteria, criteria, fit, problems
from tests.support import family, gap, points, rbf, targets

X = points(8)
BASES = family(20, 2, seed=1, speed=7.0)(X)
quietly = pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning")


def lengthscale(model):
    return model.covar_module.lengthscale.item()


@pytest.mark.filterwarnings("error::gps_torch.BoundWarning")
def test_it_finds_the_minimum_of_a_fine_scan_and_prints_nothing(capsys):
    model = SubspaceGP(X, BASES)
    assert fit(model) is model
    assert not model.training
    grid = np.geomspace(0.125, 1.125, 150)
    scan = [criteria.LeaveOneOutDistance(SubspaceGP(X, BASES, rbf(value)))().item() for value in grid]
    assert lengthscale(model) == pytest.approx(grid[np.argmax(scan)], rel=0.02)
    assert criteria.LeaveOneOutDistance(model)().item() >= max(scan) - 1e-7
    assert capsys.readouterr() == ("", "")


def test_progress_can_be_asked_for(capsys):
    fit(SubspaceGP(X, BASES), progress=True)
    assert "Fitting" in capsys.readouterr().err


def test_it_warns_on_a_bound_and_a_second_fit_goes_no_further():
    model = SubspaceGP(*problems.rotating_line_data())
    for _ in range(2):
        with pytest.warns(BoundWarning, match="lengthscale ended on its upper bound"):
            fit(model)
        assert lengthscale(model) == pytest.approx(3 * 3 / 7)


def test_given_bounds_and_constraints_hold():
    with pytest.warns(BoundWarning, match="lower bound"):
        assert lengthscale(fit(SubspaceGP(X, BASES), bounds=(2, 2.2))) == pytest.approx(2)
    kernel = gpytorch.kernels.RBFKernel(lengthscale_constraint=gpytorch.constraints.Interval(0.05, 0.1))
    with pytest.warns(BoundWarning, match="upper bound"):
        assert 0.0999 < lengthscale(fit(SubspaceGP(X, BASES, kernel))) <= 0.1


@quietly
@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_a_given_kernel_needs_no_start_in_any_units(unit):
    model = fit(SubspaceGP(unit * X, BASES, gpytorch.kernels.RBFKernel()))
    assert lengthscale(model) / unit == pytest.approx(lengthscale(fit(SubspaceGP(X, BASES))), rel=0.02)


@quietly
def test_ard_finds_the_parameter_that_does_not_matter():
    x = points(14, 2)
    model = fit(SubspaceGP(x, family(20, 2, speed=4.0)(x[:, 0]), gpytorch.kernels.RBFKernel(ard_num_dims=2)))
    first, second = model.covar_module.lengthscale.flatten()
    assert second > 5 * first


@quietly
def test_a_learned_nugget_smooths_noisy_subspaces_and_a_fixed_one_stays():
    truth, x, test = family(30, 2), points(25), targets(20)
    noisy = truth(x) + 0.01 * torch.randn(25, 30, 2)
    smooth, exact = fit(SubspaceGP(x, noisy, learn_nugget=True)), fit(SubspaceGP(x, noisy))
    assert gap(smooth(test).mean, truth(test)) < 0.7 * gap(exact(test).mean, truth(test))
    assert fit(SubspaceGP(x, noisy, nugget=1e-3)).nugget.item() == pytest.approx(1e-3)


def test_a_sharp_prior_decides():
    kernel = gpytorch.kernels.RBFKernel(lengthscale_prior=gpytorch.priors.NormalPrior(0.6, 1e-3))
    assert lengthscale(fit(SubspaceGP(X, BASES, kernel))) == pytest.approx(0.6, abs=1e-3)


def test_frozen_hyperparameters_stay():
    model = SubspaceGP(X, BASES).requires_grad_(False)
    assert lengthscale(fit(model)) == pytest.approx(3 / 8)


@quietly
@pytest.mark.parametrize("name", [name for name in criteria.__all__ if name.endswith(("ity", "ood"))])
def test_every_criterion_is_improved(name):
    model = SubspaceGP(X, BASES)
    criterion = getattr(criteria, name)(model)
    before = criterion().item()
    fit(model, criterion)
    assert criterion().item() > before


@pytest.mark.parametrize("failure", [KeyboardInterrupt, RuntimeError, ValueError, BoundWarning])
def test_a_failure_leaves_the_model_unchanged(failure):
    class Failing(criteria.LeaveOneOutDistance):
        calls = 0

        def score(self):
            self.calls += 1
            if self.calls == 13 and failure in (KeyboardInterrupt, RuntimeError):
                raise failure
            return super().score() * (torch.nan if failure is ValueError else 1)

    model = SubspaceGP(*problems.rotating_line_data())
    state, parameter = copy.deepcopy(model.state_dict()), model.covar_module.raw_lengthscale
    with warnings.catch_warnings(action="error"), pytest.raises(failure):
        fit(model, Failing)
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert model.training
    assert model.covar_module.raw_lengthscale is parameter
    assert parameter.grad is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (2, 1)}, "0 < low < high"),
        ({"bounds": 3}, "finite pair"),
        ({"bounds": {"period": (1, 2)}}, "trainable hyperparameters are"),
        ({"criterion": "loocv"}, "class from gps_torch.criteria"),
        ({"criterion": criteria.LeaveOneOutDistance(SubspaceGP(X, BASES))}, "made for this model"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(SubspaceGP(X, BASES), **options)


@quietly
def test_a_kernel_that_appears_twice_stays_whole_and_has_one_prior():
    prior = gpytorch.priors.LogNormalPrior(-1.0, 1.0)
    shared = gpytorch.kernels.RBFKernel(lengthscale_prior=prior)
    model = SubspaceGP(X, BASES, shared + shared * gpytorch.kernels.MaternKernel())
    raw, before = shared.raw_lengthscale, shared.lengthscale.item()
    compare_criteria(model, [0.1, 0.2])
    bayes.svi(model, steps=2, progress=False)
    assert shared.lengthscale.item() == before
    mll = criteria.LeaveOneOutDistance(fit(model))
    assert shared.raw_lengthscale is raw
    assert (len(X) * mll() - mll.log_likelihood()).item() == pytest.approx(
        prior.log_prob(shared.lengthscale).item()
    )


@quietly
def test_the_search_stays_within_a_priors_support():
    kernel = gpytorch.kernels.RBFKernel(lengthscale_prior=gpytorch.priors.UniformPrior(0.5, 0.9))
    model = SubspaceGP(X, BASES, kernel)
    with torch.inference_mode():
        grid = compare_criteria(model, criteria=[criteria.LeaveOneOutDistance]).lengthscales
    assert 0.5 < grid.min() < grid.max() < 0.9
    assert 0.5 < lengthscale(fit(model)) < 0.9


@quietly
def test_fantasy_points_outside_the_first_box_are_fitted_as_in_a_new_model():
    grown = SubspaceGP(X[:2], BASES[:2]).get_fantasy_model(X[2:], BASES[2:])
    assert lengthscale(fit(grown)) == pytest.approx(lengthscale(fit(SubspaceGP(X, BASES))), rel=1e-6)


@quietly
def test_bounds_follow_the_active_dims_of_an_outer_kernel():
    x, kernels = torch.cat([1e4 * X, X.flip(0) ** 2], -1), gpytorch.kernels
    outer = fit(SubspaceGP(x, BASES, kernels.ScaleKernel(kernels.RBFKernel(), active_dims=[0])))
    plain = fit(SubspaceGP(1e4 * X, BASES, kernels.RBFKernel()))
    assert outer.covar_module.base_kernel.lengthscale.item() == pytest.approx(lengthscale(plain), rel=0.02)


def test_inference_mode_is_refused():
    model = SubspaceGP(X, BASES)
    with torch.inference_mode(), pytest.raises(ValueError, match="needs gradients"):
        fit(model)
