"""Tensors follow their inputs' device.

Without a GPU, the data stays on the CPU while the default device is "meta". A tensor that is made
without regard to its input then lands on another device than the data, as it would beside a GPU.
"""

import copy
import inspect
import traceback
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import pytest
import scipy.sparse
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from gps_torch import (
    LatentSubspaceGP,
    SubspaceGP,
    calibrate,
    criteria,
    fit,
    grassmann,
    load,
    save,
    select_next,
)
from gps_torch.distributions import MACG, GrassmannUniform, LatentSubspaceProcess, SequentialSubspaceProcess
from gps_torch.models.core import kriging
from gps_torch.solver.columns import Columns
from tests.support import (
    KINDS,
    MODELS,
    ONE_KIND_PER_CLASS,
    SUBSPACE_KINDS,
    error_bound,
    extra_data,
    family,
    fitted_model,
    make_model,
    mass_matrix,
    mean_error,
    rbf,
    small_model,
    spectra,
    targets,
    training_points,
)

pytestmark = pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning")
cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")

CRITERIA = [getattr(criteria, name) for name in criteria.__all__ if name != "Criterion"]
PAIRS = [
    (kind, criterion)
    for kind, model in zip(KINDS, map(make_model, KINDS), strict=True)
    for criterion in CRITERIA
    if isinstance(model, criterion.model_class)
    and (kind in SUBSPACE_KINDS or criterion is not criteria.LeaveOneOutDensity)
]


def has_meta_tensor(value):
    if isinstance(value, list | tuple):
        return any(map(has_meta_tensor, value))
    return torch.is_tensor(value) and value.is_meta


class OneDevice(TorchDispatchMode):
    """Rejects an operation on a meta tensor, and records the modules that would wait for a GPU."""

    def __init__(self):
        super().__init__()
        self.transfers = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if has_meta_tensor((*args, *(kwargs or {}).values(), result)):
            raise AssertionError(f"{function} did not follow its input's device")
        if function.__name__.split(".")[0] in ("_local_scalar_dense", "nonzero", "equal", "is_nonzero"):
            callers = (
                Path(frame.f_code.co_filename) for frame, _ in traceback.walk_stack(inspect.currentframe())
            )
            self.transfers.update(islice((path.stem for path in callers if "gps_torch" in path.parts), 1))
        return result


@contextmanager
def elsewhere():
    with torch.device("meta"), OneDevice() as mode:
        yield mode


def backward(*results):
    sum(result.square().sum() for result in results).backward()


def test_the_check_catches_a_planted_mistake(monkeypatch):
    model = make_model("dense")
    monkeypatch.setattr(
        kriging, "identity_like", lambda matrix: torch.eye(matrix.shape[-1], dtype=matrix.dtype)
    )
    assert criteria.LeaveOneOutDistance(model)().isfinite()
    with pytest.raises(AssertionError, match=r"eye.*did not follow"), elsewhere():
        criteria.LeaveOneOutDistance(model)()


def test_the_check_sees_a_mistake_in_a_backward_pass():
    x = torch.ones(2, requires_grad=True)
    x.register_hook(lambda grad: grad + torch.zeros(2, device="meta"))
    with pytest.raises(AssertionError, match="did not follow"), elsewhere():
        x.sum().backward()


def test_the_cheap_forms_of_a_large_gram_matrix():
    blocks = torch.randn(250, 400, 4, dtype=torch.float64) * torch.logspace(0, -30, 400).unsqueeze(-1) / 30
    with elsewhere():
        columns = Columns.of(blocks)
        assert columns.root.isfinite().all()
        assert columns.combine(columns.gram[:2]).isfinite().all()


def use_geometry(device):
    x, y = (torch.randn(2, 7, 3, dtype=torch.float64, device=device, requires_grad=True) for _ in range(2))
    backward(grassmann.exp(x, grassmann.log(x, y)), grassmann.distance(x, y))
    return x.grad


def use_distributions(device):
    factor = torch.randn(2, 6, 6, dtype=torch.float64, device=device, requires_grad=True)
    square = factor @ factor.mT
    results = []
    for macg in (
        MACG(2, square),
        MACG(2, scale_tril=torch.linalg.cholesky(square)),
        MACG(2, cov_factor=factor[..., :3], noise=0.1),
    ):
        draws = macg.expand((3, 2)).rsample()
        results += [
            macg.log_prob(draws),
            macg.mean,
            macg.radius([0.5], draws=20),
            macg.credible_level(draws, draws=20),
        ]
    uniform, sequential = GrassmannUniform(6, 2, device=device), SequentialSubspaceProcess(square, 5, 2)
    results += [uniform.log_prob(uniform.rsample()), sequential.log_prob(sequential.rsample((2,)))]
    backward(
        *results,
        LatentSubspaceProcess(square, 5, 2).rsample((2,))[..., 0, :],
        MACG(1, square[:, :2, :2]).radius(),
    )
    return factor.grad


@pytest.mark.parametrize("use", [use_geometry, use_distributions])
def test_geometry_and_distributions(use):
    with elsewhere():
        assert use("cpu").isfinite().all()


def read_subspaces(model, test):
    posterior = model(test)
    draws = posterior.rsample((2,))
    results = [posterior.log_prob(draws), posterior.rsample_coordinates()[:, 0]]
    assert posterior.credible_level(draws, draws=20).isfinite().all()
    if isinstance(posterior, MACG):
        results += posterior.principal_components(5)
    if isinstance(model, SubspaceGP | LatentSubspaceGP):
        results.append(model.paths(test).rsample()[:, 0])
    return [*results, model.train()(*model.train_inputs).rsample()]


def read_fields(model, test):
    prediction = model(test)
    readings = prediction.observe(scipy.sparse.eye(3, 70), [0.1, 0.2, 0.3], times=[0, 2])
    fields = readings.given(readings.sample()).average()
    return [
        prediction.stddev,
        prediction.at([1]).basis(3),
        readings.log_prob(readings.rsample()),
        fields.stddev,
    ]


def use_model(kind, x, bases, test, values):
    options = {"product": mass_matrix(70)} if kind == "snapshot" else {}
    with torch.device(x.device):
        model = make_model(kind, None, x, bases, learn_nugget=True, **options)
    # With frozen hyperparameters the folds are not fitted again, which is slow under this check.
    posterior = calibrate(model.requires_grad_(False)).requires_grad_()(test.requires_grad_())
    draws, read = posterior.rsample(), read_subspaces if kind in SUBSPACE_KINDS else read_fields
    backward(posterior.mean[:, 0], draws[:, 0], error_bound(posterior), *read(model, test))
    fantasy = model.get_fantasy_model(test[:1], draws[:1].detach(), *[values] * (kind == "weighted"))
    return [test.grad, select_next(fantasy, test.detach(), 2), model.covar_module.raw_lengthscale.grad]


def data(kind):
    x = training_points(kind)
    return x, family(70, 3, 2)(x), targets(3, 2), spectra(1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.usefixtures("few_draws")
def test_models(kind):
    inputs = data(kind)
    with elsewhere():
        assert all(result.isfinite().all() for result in use_model(kind, *inputs))


@pytest.mark.parametrize("l", [33, 104], ids=["subspace iteration", "Lanczos"])
def test_the_solvers_that_start_in_float32(l):
    model, test = small_model(120, 8, l, 3, 0.2)[0], targets(2, 3)
    with elsewhere():
        backward(model(test).mean[:, 0], criteria.LeaveOneOutDistance(model)())
    assert model.covar_module.raw_lengthscale.grad.isfinite().all()


@pytest.mark.parametrize("kind", ["dense", "latent", "snapshot"])
def test_fitting_and_calibration(kind):
    x, bases, test, _ = data(kind)
    kernel = rbf(0.5) if kind == "snapshot" else None
    with elsewhere():
        model = make_model(kind, kernel, x[:3], bases[:3])
        assert error_bound(calibrate(fit(model))(test)).isfinite().all()


@pytest.mark.parametrize("kind", ONE_KIND_PER_CLASS)
def test_building_and_saving(kind, tmp_path):
    x, bases, test, _ = data(kind)
    options = {"product": mass_matrix(70)} if kind == "snapshot" else extra_data(kind, len(x))
    fitted = fitted_model(kind)
    with elsewhere():
        for model in (MODELS[kind](x, bases, nugget=1e-6, **options), fitted):
            save(model, tmp_path / "model.gps")
            assert load(tmp_path / "model.gps").predict(test).mean.isfinite().all()


@pytest.mark.parametrize(("kind", "criterion"), PAIRS)
def test_criteria_and_their_backward_passes(kind, criterion):
    model = make_model(kind, learn_nugget=True).train()
    with elsewhere():
        criterion(model)(model(*model.train_inputs), model.train_targets).backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


READ_BACK = {"iterative": {"krylov", "leading", "exact_covariance"}, "latent": {"alignment", "scalar_gp"}}
"""The modules that check an iteration's progress, or whether its cached result is still valid."""


@pytest.mark.parametrize("kind", KINDS)
def test_a_training_step_reads_nothing_back_but_the_iterative_solvers_progress(kind):
    model = make_model(kind).train()
    mll = criteria.LeaveOneOutDistance(model)
    mll(model(*model.train_inputs), model.train_targets)
    with elsewhere() as mode:
        mll(model(*model.train_inputs), model.train_targets).backward()
    assert mode.transfers == READ_BACK.get(kind, set())


def test_mps_and_a_missing_gpu_are_explained(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    for device, message in (("mps", "MPS has no float64"), ("cuda", "no CUDA device")):
        with pytest.raises(ValueError, match=message):
            make_model("dense").to(device)


@cuda
@pytest.mark.parametrize("use", [use_geometry, use_distributions])
def test_geometry_and_distributions_on_cuda(use):
    assert use("cuda").is_cuda


@cuda
@pytest.mark.parametrize("kind", KINDS)
def test_models_on_cuda(kind):
    assert all(result.is_cuda for result in use_model(kind, *(tensor.cuda() for tensor in data(kind))))


@cuda
@pytest.mark.parametrize(("kind", "criterion"), PAIRS)
def test_cuda_gives_the_cpus_answers(kind, criterion):
    model = make_model(kind, rbf(0.5))
    moved = copy.deepcopy(model).to("cuda")
    assert mean_error(model(targets(3, 2)), moved(targets(3, 2)).mean.cpu()) < 1e-7
    gradients = [
        torch.autograd.grad(criterion(one)(), one.covar_module.raw_lengthscale)[0] for one in (model, moved)
    ]
    torch.testing.assert_close(gradients[1].cpu(), gradients[0], rtol=1e-5, atol=1e-8)
