"""A frozen model beside the model that it came from."""

import pickle

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import kernels
from torch.testing import assert_close

from gps_torch import LatentSubspaceGP, load
from gps_torch.kernels import WarpedKernel
from gps_torch.linalg.dense import gram_cholesky
from tests.frozen.cases import FROZEN_KINDS, KERNELS, answers, awkward_points, bound, total
from tests.released.format2.test_format2 import FILES
from tests.support import MODELS, family, fitted_model, make_model, points, rbf, targets

pytestmark = pytest.mark.usefixtures("few_draws")


def assert_agrees(model, x):
    frozen, (mean, size) = model.freeze(), answers(model, x)
    assert_close(frozen(x), mean, rtol=0, atol=1e-7)
    assert_close(bound(frozen, x), size, rtol=1e-7, atol=1e-12)
    for one, wanted in zip(x.split(1), mean.split(1), strict=True):
        assert_close(frozen(one), wanted, rtol=0, atol=1e-7)


@pytest.mark.parametrize("kind", FROZEN_KINDS)
def test_it_agrees_inside_the_box_at_the_data_and_far_away(kind):
    for model in (fitted_model(kind), make_model(kind), make_model(kind, nugget=1e-3)):
        assert_agrees(model, targets(6, 2))
        assert_agrees(model, awkward_points(model))


@pytest.mark.parametrize("kind", ["dense", "latent", "snapshot"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_any_kernel_can_be_frozen(kind, kernel):
    assert_agrees(make_model(kind, KERNELS[kernel]()), targets(2, 2))


@pytest.mark.parametrize("kind", ["latent", "snapshot"])
def test_it_agrees_where_the_kernel_matrix_is_singular_and_points_repeat(kind):
    x = points(14)[[*range(14), 3]]
    bases = family(70, 3)((x - 0.4).abs())
    for kernel in (WarpedKernel(), rbf(2.0)):
        model = make_model(kind, kernel, x, bases)
        model.covar_module.lengthscale = 2.0
        assert_agrees(model, torch.cat([targets(4), x[3:5]]))


@pytest.mark.parametrize("kind", FROZEN_KINDS)
def test_its_gradients_are_the_models(kind):
    model = fitted_model(kind)
    frozen = model.freeze(level=0.9)
    for x in (targets(3, 2), model.train_inputs[0][2:4].clone()):
        x.requires_grad_()
        for found, wanted in zip(frozen(x), answers(model, x), strict=True):
            gradients = (torch.autograd.grad(total(one), x, retain_graph=True) for one in (found, wanted))
            assert_close(*gradients, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("kind", ["dense", "latent", "snapshot"])
def test_torch_func_takes_it(kind):
    frozen, x = fitted_model(kind).freeze(), targets(3, 2)
    wanted = torch.autograd.functional.jacobian(lambda x: total(frozen(x)), x)
    for transform in (torch.func.jacrev, torch.func.jacfwd):
        assert_close(transform(lambda x: total(frozen(x)))(x), wanted)
    assert_close(torch.vmap(frozen)(x.unsqueeze(1)).squeeze(1), frozen(x))


@pytest.mark.parametrize("kind", FROZEN_KINDS)
@pytest.mark.parametrize("kernel", [None, kernels.MaternKernel], ids=["default", "Matern"])
def test_it_stands_alone(kind, kernel):
    model, x = make_model(kind, kernel and kernel()), targets(3, 2)
    with torch.inference_mode():
        frozen = model.freeze(level=0.5)
        before = frozen(x)
    assert not isinstance(frozen, gpytorch.Module)
    assert not any(parameter.requires_grad for parameter in frozen.parameters())
    with torch.no_grad():
        for tensor in (*model.parameters(), model.box_width, model.train_inputs[0], model.train_coordinates):
            tensor.add_(0.3)
    for same in (frozen, pickle.loads(pickle.dumps(frozen)), frozen.float()):
        assert_close(same(x.clone().requires_grad_()), before)


@pytest.mark.parametrize("power", [-1.0, 0.0, 2.0])
def test_the_kernel_in_numpy_is_the_kernel(power):
    decades = torch.logspace(-3, 1, 4, dtype=torch.float64)
    x = torch.stack([torch.cat([-decades, decades]), -1 - points(8)[:, 0]], -1)
    model = make_model("snapshot", x=x)
    kernel = model.covar_module
    kernel.power, kernel.roughness, kernel.additive_weight = power, 0.7, 0.4
    assert kernel.least[0] < 0
    frozen = model.freeze()
    assert frozen._shortcut is not None
    for test in (x, 0.3 * x + 0.7 * x.roll(1, 0), 40 * targets(9, 2) - 20, 1e30 * x):
        found = torch.from_numpy(frozen.cross.in_numpy(test.numpy()))
        assert_close(found, kernel.correlation(test, x), rtol=0, atol=1e-14)


@pytest.mark.parametrize("kind", ["dense", "latent", "snapshot"])
def test_its_state_dict_is_whole(kind):
    fitted, other, x = fitted_model(kind).freeze(level=0.9), make_model(kind).freeze(level=0.9), targets(2, 2)
    other(x)
    other.load_state_dict(fitted.state_dict())
    assert_close(other(x), fitted(x))


@pytest.mark.filterwarnings("ignore")
def test_a_trace_records_no_shortcut():
    model = fitted_model("latent")
    traced, x = torch.jit.trace(model.freeze(), targets(2, 2)), awkward_points(model)
    assert_close(traced(x), model(x).mean_coordinates)


def test_it_takes_points_as_the_model_does():
    x = points(8, 2)
    model = LatentSubspaceGP(pd.DataFrame(x.numpy(), columns=["a", "b"]), family(9, 2, 2)(x))
    frozen, test = model.freeze(level=0.9), targets(6, 2).float()
    mean, radius = frozen(test.double())
    for given in (test, test.tolist(), pd.DataFrame({"b": test[:, 1].numpy(), "a": test[:, 0].numpy()})):
        assert_close(frozen(given), (mean, radius))
    assert_close(frozen(test.view(2, 3, 2)), (mean.view(2, 3, 9, 2), radius.view(2, 3)))
    for bad, message in [(x[:, :1], "shape"), (x[:0], "empty"), (x * np.nan, "NaN")]:
        with pytest.raises(ValueError, match=message):
            frozen(bad)
    with pytest.raises(ValueError, match="level"):
        model.freeze(level=90)


@pytest.mark.parametrize("kind", ["latent", "snapshot"])
def test_it_warns_outside_the_directions_of_the_design(kind):
    x = points(9).expand(-1, 2) ** torch.tensor([1, 3])
    with pytest.warns(UserWarning, match="only varied together"):
        assert_agrees(make_model(kind, x=x), targets(3, 2))
    with pytest.warns(UserWarning, match="only varied together"):
        make_model(kind, x=x).freeze()([[0.1, 0.9]])


def test_an_ill_conditioned_matrix_is_left_to_the_qr():
    matrix = family(9, 2)(points(2)) @ torch.tensor([[1, 1], [0, 1.0]], dtype=torch.float64)
    assert gram_cholesky(matrix.mT @ matrix) is not None
    for small in (1e-5, 0.0):
        matrix[1, :, 1] = matrix[1, :, 0] + small * matrix[0, :, 1]
        assert gram_cholesky(matrix.mT @ matrix) is None


def test_a_model_that_cannot_be_frozen_says_why():
    for kind, message in (("local", "own neighbours"), ("weighted", 'method="plain"')):
        with pytest.raises(NotImplementedError, match=message):
            make_model(kind).freeze()
    assert_agrees(make_model("weighted", method="plain"), targets(2, 2))


@pytest.mark.parametrize("kind", ["latent", "snapshot"])
def test_a_calibration_of_format_2_freezes_its_mean_alone(kind):
    models = map(load, sorted(FILES.glob(f"{kind}*.gps")))
    model = next(model for model in models if isinstance(model, MODELS[kind]) and model.error_scale)
    x = model.train_inputs[0][:4].mean(0, keepdim=True)
    assert_close(model.freeze()(x), answers(model, x)[0])
    for use in (lambda: model.freeze(level=0.9), lambda: bound(model.freeze(), x)):
        with pytest.raises(ValueError, match="calibrate"):
            use()


@pytest.mark.parametrize("count", [1, 100])
@pytest.mark.parametrize("kind", ["dense", "latent", "snapshot"])
def test_a_frozen_model_refuses_an_infinite_point(kind, count):
    with pytest.raises(ValueError, match="infinity"):
        make_model(kind).freeze()(torch.tensor([[torch.inf, 0.5]] * count, dtype=torch.float64))
