"""Every model as a GPyTorch module."""

import copy
import pickle

import gpytorch
import pytest
import torch

from gps_torch import SubspaceGP, calibrate
from gps_torch.distributions import MACG, LatentSubspaceProcess
from gps_torch.storage.basis import DenseBasis
from tests.support import (
    KINDS,
    MACG_KINDS,
    SUBSPACE_KINDS,
    assert_same_distribution,
    assert_same_predictions,
    error_bound,
    extra_data,
    family,
    fitted_model,
    make_model,
    mean_error,
    points,
    rbf,
    targets,
    training_points,
    uncertainty,
)


def test_train_mode_gives_the_prior_and_eval_mode_the_posterior(model):
    assert isinstance(model, gpytorch.models.GP)
    x = model.train_inputs[0]
    assert torch.equal(model.train()(x).points, x)
    with pytest.raises((AttributeError, NotImplementedError), match=r"model\.eval"):
        _ = model(x).mean
    posterior = model.eval()(targets(4, 2))
    assert posterior.mean.shape == (4, 70, 3)
    assert posterior.rsample((2,)).shape == (2, 4, 70, 3)


@pytest.mark.parametrize("kind", SUBSPACE_KINDS)
def test_the_prior_and_the_posterior_are_distributions_of_subspaces(kind, model):
    x = model.train_inputs[0]
    prior = model.train()(x)
    assert isinstance(prior, LatentSubspaceProcess)
    assert prior.rsample((2,)).shape == (2, len(x), 70, 3)
    posterior = model.eval()(targets(4, 2))
    if kind in MACG_KINDS:
        expected = torch.exp(-torch.cdist(x, x).square() / (2 * model.covar_module.lengthscale.square()))
        torch.testing.assert_close(prior.correlation, expected)
        assert isinstance(posterior, MACG)
    assert (posterior.batch_shape, posterior.event_shape) == ((4,), (70, 3))
    assert posterior.log_prob(posterior.rsample((2,))).isfinite().all()
    torch.testing.assert_close(model.lift(posterior.mean_coordinates), posterior.mean)


def test_the_default_kernel_starts_at_the_rule_of_thumb_in_the_unit_box():
    x = points(21, 3)
    model = SubspaceGP(5 + 100 * x, family(30, 2, 3)(x))
    assert model.covar_module.lengthscale.item() == pytest.approx(3 * 3**1.5 / 21, rel=1e-12)
    model.covar_module.lengthscale = 0.3
    assert model.covar_module.lengthscale.item() == pytest.approx(0.3, rel=1e-14)


def test_a_given_kernel_is_the_models_own_and_keeps_its_values(kind):
    kernel = gpytorch.kernels.MaternKernel(lengthscale_constraint=gpytorch.constraints.Interval(0.25, 4.0))
    kernel.lengthscale = 0.5
    model = make_model(kind, kernel)
    assert model.covar_module is kernel
    assert kernel.lengthscale.item() == pytest.approx(0.5)
    assert kernel.raw_lengthscale_constraint.upper_bound == 4


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_copies_after_a_prediction_are_equal_and_independent(kind, clone):
    model = fitted_model(kind)
    posterior = model(targets(3, 2))
    posterior.mean.sum().backward()
    twin = clone(model)
    assert_same_predictions(model, twin)
    twin.covar_module.lengthscale = 0.1
    assert mean_error(model(targets(3, 2)), posterior.mean) < 1e-12


def test_a_posterior_can_be_pickled(kind):
    with torch.no_grad():
        posterior = fitted_model(kind)(targets(3, 2))
        restored = pickle.loads(pickle.dumps(posterior))
    assert_same_distribution(posterior, restored, 1e-12)
    torch.testing.assert_close(error_bound(posterior), error_bound(restored))


def test_state_dict_carries_the_fit_and_the_calibration(kind):
    model, fresh = fitted_model(kind), make_model(kind)
    fresh(targets(2, 2))
    fresh.load_state_dict(model.state_dict())
    assert_same_predictions(model, fresh)
    torch.testing.assert_close(error_bound(model(targets(3, 2))), error_bound(fresh(targets(3, 2))))


def test_state_dict_carries_what_was_set_by_hand(kind):
    model, fresh = make_model(kind, nugget=1e-3), make_model(kind, nugget=1e-6)
    model.covar_module.lengthscale = 0.4
    if kind == "weighted":
        model.method = "plain"
    fresh(targets(2, 2))
    fresh.load_state_dict(model.state_dict())
    assert_same_predictions(model, fresh)


CHANGES = {
    "assignment": lambda model, kind: setattr(model.covar_module, "lengthscale", 0.3),
    "data": lambda model, kind: model.covar_module.raw_lengthscale.data.sub_(0.5),
    "kernel": lambda model, kind: setattr(model, "covar_module", gpytorch.kernels.MaternKernel().double()),
    "nugget": lambda model, kind: setattr(model, "nugget", 0.05),
    "concentration": lambda model, kind: setattr(model, "concentration", 9.0),
    "points": lambda model, kind: model.set_train_data(model.train_inputs[0].flip(0)),
    "bases": lambda model, kind: model.set_train_data(
        targets=model.train_targets.flip(0), **extra_data(kind, len(model.used))
    ),
}


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        (kind, change)
        for kind in KINDS
        for change in CHANGES
        if change != "concentration" or kind in MACG_KINDS
    ],
)
def test_a_cache_is_never_stale(kind, change):
    used, fresh = make_model(kind, nugget=1e-4), make_model(kind, nugget=1e-4)
    before = uncertainty(used(targets(3, 2)))[0]
    used.leave_one_out().errors()
    for model in (used, fresh):
        CHANGES[change](model, kind)
    assert_same_predictions(used, fresh)
    torch.testing.assert_close(used.leave_one_out().errors(), fresh.leave_one_out().errors())
    assert not torch.allclose(before, uncertainty(used(targets(3, 2)))[0])


def test_a_posterior_outlives_a_change_of_its_model(kind):
    model, x = fitted_model(kind), targets(3, 2)
    unread = model(x)
    model.covar_module.lengthscale = 0.2
    model(x[:1]).mean.sum()
    model.set_train_data(model.train_inputs[0][:6], 2 * model.train_targets[:6], **extra_data(kind, 6))
    assert_same_distribution(unread, fitted_model(kind)(x), 1e-12)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_gradients_survive_an_earlier_prediction_in_any_mode(model, mode):
    def gradient(model):
        value = uncertainty(model(targets(3, 2)))[0].sum()
        return torch.autograd.grad(value, model.covar_module.raw_lengthscale)[0]

    expected = gradient(copy.deepcopy(model))
    with mode():
        model(targets(3, 2)).mean.sum()
    for _ in range(2):
        torch.testing.assert_close(gradient(model), expected)


def test_a_fantasy_model_is_the_model_of_all_points(kind, monkeypatch):
    whole = make_model(kind, rbf(0.5))
    # A fantasy keeps the unit box, in which neighbours are found, so the outermost points come first.
    order = (whole.train_inputs[0] - 0.5).abs().amax(-1).argsort(descending=True)
    x, bases = whole.train_inputs[0][order], whole.train_targets[order]
    part = make_model(kind, rbf(0.5), x[:-3], bases[:-3])
    scale = 2 if kind in SUBSPACE_KINDS else 1
    monkeypatch.delattr(DenseBasis, "factor")
    fantasy = part.get_fantasy_model(x[-3:-1], bases[-3:-1], **extra_data(kind, 2))
    fantasy = fantasy.get_fantasy_model(x[-1], scale * bases[-1], **extra_data(kind, 1))
    assert_same_predictions(whole, fantasy)
    assert len(part.train_inputs[0]) == len(x) - 3
    if kind != "local":
        q = fantasy.global_basis
        assert torch.equal(q[:, : part.global_basis.shape[1]], part.global_basis)
        torch.testing.assert_close(q.mT @ q, torch.eye(q.shape[1], dtype=q.dtype), rtol=0, atol=1e-13)


def test_refused_data_leaves_the_model_as_it_was(kind):
    model = make_model(kind, nugget=0)
    twin, x = copy.deepcopy(model), model.train_inputs[0]
    with pytest.raises(ValueError, match="give targets too"):
        model.set_train_data(x[:-1])
    with pytest.raises(ValueError, match="strict=False"):
        model.set_train_data(x[:-1], model.train_targets[:-1], strict=True)
    with pytest.raises(ValueError, match="nugget"):
        model.set_train_data(torch.cat([x[:1], x[:-1]]))
    with pytest.raises(ValueError, match="same mesh" if kind in SUBSPACE_KINDS else "one mesh"):
        model.get_fantasy_model(x[0], torch.eye(71, 3), **extra_data(kind, 1))
    assert_same_predictions(model, twin)


def test_casting_keeps_float64(model):
    twin = copy.deepcopy(model)
    for cast in (twin.float, twin.double, lambda: twin.to("cpu", torch.float32)):
        assert_same_predictions(model, cast())


def test_the_model_keeps_its_own_copy_of_the_data(kind):
    x = training_points(kind)
    bases = family(70, 3, 2)(x)
    model = make_model(kind, None, x, bases)
    x.zero_(), bases.zero_()
    assert_same_predictions(model, make_model(kind))


@pytest.mark.parametrize("kind", ["dense", "iterative", "weighted", "latent"])
@pytest.mark.usefixtures("few_draws")
def test_only_n_sized_results_touch_the_global_basis(model, monkeypatch):
    monkeypatch.setattr(model.data.basis, "_matrix", None)
    posterior = calibrate(model)(targets(3, 2))
    results = posterior.mean_coordinates, posterior.radius(0.9), posterior.rsample_coordinates()
    assert all(result.isfinite().all() for result in (*results, model.leave_one_out().log_density()))
