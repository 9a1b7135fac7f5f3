"""Every model's whole life on a second device, with the CPU's answers."""

import pytest
import scipy.sparse
import scipy.stats
import torch
from gpytorch.kernels import MaternKernel
from gpytorch.priors import LogNormalPrior

from gps_torch import calibrate, criteria, fit, load, propagate, rom, save, select_next, sensitivity, validate
from gps_torch.fitting.search import Search
from gps_torch.kernels import warped
from gps_torch.models.core import host
from tests.devices.cases import ALL_KINDS, assert_same_on, build, on_each_device
from tests.devices.simulation import CPU, DEVICE, second_device
from tests.support import (
    ONE_KIND_PER_CLASS,
    SUBSPACE_KINDS,
    error_bound,
    mass_matrix,
    projector,
    rbf,
    spectra,
    targets,
)

pytestmark = pytest.mark.usefixtures("few_draws")
N = 30


@pytest.fixture(autouse=True)
def _short_searches(monkeypatch):
    """The simulation slows every operation, and a few steps of a search run all of its code."""
    descend = Search.descend
    monkeypatch.setattr(Search, "descend", lambda search, evaluations: descend(search, 1))
    monkeypatch.setattr(warped, "START_LENGTHSCALES", (1.0,))


def train(model, steps=2):
    mll = getattr(criteria, model.default_criterion)(model.train())
    optimiser = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(steps):
        optimiser.zero_grad()
        loss = -mll(model(*model.train_inputs), model.train_targets)
        loss.backward()
        optimiser.step()
    return loss


def read_subspaces(kind, model, x):
    posterior = model(x)
    draws = posterior.rsample((2,))
    results = {
        "mean": projector(posterior.mean),
        "bound": posterior.radius() if kind == "latent" else error_bound(posterior),
        "drawn densities": posterior.log_prob(draws),
        "drawn levels": posterior.credible_level(draws),
        "drawn coordinates": posterior.rsample_coordinates().square().sum((-2, -1)),
        "drawn from the prior": model.prior(model.train_inputs[0]).rsample(),
    }
    if kind in ("dense", "latent"):
        results["drawn path"] = projector(model.paths(x).rsample())
    return results


def read_fields(kind, model, x):
    fields = model(x)["b"] if kind == "named" else model(x)
    rows = [3, 4, 5] if kind == "named" else scipy.sparse.eye(3, N)
    readings = fields.observe(rows, [0.1, 0.2, 0.3], times=[0, 1])
    paths = model.paths(x).rsample()
    return {
        "mean": fields.mean,
        "bound": fields.error(),
        "interval": fields.interval()[1],
        "other": model(x)["a"].stddev if kind == "named" else projector(fields.basis(3)),
        "drawn": fields.rsample(),
        "drawn path": paths["a"] if kind == "named" else paths,
        "drawn densities": readings.log_prob(readings.rsample()),
        "drawn given readings": readings.given(readings.sample()).average().stddev,
    }


def reduced_outputs(kind, model, x):
    stiffness = -scipy.sparse.diags(torch.arange(1.0, N + 1).numpy())
    system = rom.ParametricSystem(
        A=[stiffness, (lambda p: p[0], stiffness)], B=torch.ones(N, 1), C=torch.ones(1, N), d=2
    )
    options = {} if kind in SUBSPACE_KINDS else {"order": 3}
    return rom.ParametricROM(system, model, **options)(x).simulate(0.1, 3)[1]


def frozen_results(kind, model, x, device):
    frozen = model.freeze(level=0.9, **({"variable": "a"} if kind == "named" else {}))
    mean, bound = frozen(x)
    there_and_back = frozen.cpu()(x.cpu())[1].to(device), frozen.to(device)(x)[1]
    mean = projector(model.lift(mean)) if kind in SUBSPACE_KINDS else mean
    return {"frozen mean": mean, "frozen bounds": torch.stack([bound, *there_and_back])}


@on_each_device
@pytest.mark.parametrize("kind", ALL_KINDS)
@pytest.mark.filterwarnings("ignore:With method=")
def test_a_models_life(kind, device, tmp_path):
    def compute(device):
        options = {"snapshot": {"product": mass_matrix(N)}, "weighted": {"method": "moment"}}.get(kind, {})
        model = build(kind, device, None if kind == "snapshot" else rbf(0.5), N, **options)
        results = {"loss": train(model)}
        save(calibrate(fit(model)), tmp_path / "model.gps")
        model, x = load(tmp_path / "model.gps").to(device), targets(2, 2).to(device).requires_grad_()
        results |= (read_subspaces if kind in SUBSPACE_KINDS else read_fields)(kind, model, x)
        (results["gradient"],) = torch.autograd.grad(results["mean"][:, 3].sum() + results["bound"].sum(), x)
        x = x.detach()
        if kind not in ("weighted", "local"):
            results |= frozen_results(kind, model, x, device)
        if kind != "named":
            results["reduced"] = reduced_outputs(kind, model, x)
            extra = [spectra(1)] * (kind == "weighted")
            fantasy = model.get_fantasy_model(x[:1], model.train_targets[:1], *extra)
            results["next"] = select_next(fantasy, targets(4, 2, seed=2).to(device), 1)
        return results

    assert_same_on(device, compute)


@on_each_device
@pytest.mark.parametrize("kind", ["dense", "latent", "snapshot"])
def test_a_large_model_is_searched_on_its_own_device(kind, device, monkeypatch):
    monkeypatch.setattr(host, "LARGEST_ON_HOST", 0)

    def compute(device):
        model = build(kind, device, rbf(0.5), N, count=3 if kind == "latent" else 4)
        return {"bound": error_bound(calibrate(fit(model))(targets(2, 2)))}

    assert_same_on(device, compute)


@on_each_device
def test_priors_and_a_users_own_code_are_followed(device):
    def compute(device):
        centre, results = torch.tensor([0.3, 0.4], device=device), {}
        for name in ("library", "own"):
            kernel = MaternKernel(ard_num_dims=2, lengthscale_prior=LogNormalPrior(-1.0, 0.3))
            if name == "own":
                kernel.register_prior("gap", LogNormalPrior(0.0, 1.0), lambda k: k.lengthscale / centre)
            model = build("snapshot", device, kernel, N)
            results |= {f"{name} loss": train(model), name: model.covar_module.lengthscale}
        return results

    assert_same_on(device, compute)


@on_each_device
@pytest.mark.parametrize("kind", ["dense", "latent", "snapshot", "named"])
def test_validate_sensitivity_and_propagate(kind, device):
    def compute(device):
        model = calibrate(build(kind, device, rbf(0.5), N, count=6).requires_grad_(False))
        inputs = [scipy.stats.uniform(0.1, 0.5), scipy.stats.uniform(0.3, 0.4)]
        report, indices = validate(model, folds=2), sensitivity(model, inputs, samples=16)
        spread = propagate(model, inputs, samples=16)
        mean = (spread["b"] if kind == "named" else spread).mean
        texts.append("\n".join(map(str, (report, indices, spread))))
        return {"total": indices.total, "mean": projector(mean) if kind in SUBSPACE_KINDS else mean}

    texts = []
    assert_same_on(device, compute)
    assert device != DEVICE or texts[0] == texts[1]


@pytest.mark.parametrize("kind", [*ONE_KIND_PER_CLASS, "named"])
@pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning")
def test_training_seldom_waits_and_sends_nothing_of_size_n_to_the_host(kind):
    n = 5000
    with second_device() as traffic:
        model = build(
            kind,
            DEVICE,
            None if kind == "snapshot" else rbf(0.5),
            n,
            count=5,
        )
        traffic.clear()
        calibrate(fit(model))
        assert len(traffic.waits) <= (20 if kind == "named" else 3)
        assert sum(traffic.copies) < n
        traffic.clear()
        train(model, steps=3)
        assert len(traffic.waits) <= 2 * 3


@pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning")
@pytest.mark.parametrize("kind", ["dense", "latent", "snapshot"])
def test_a_search_on_the_host_ignores_the_default_device(kind):
    model, x = build(kind, CPU, None if kind == "snapshot" else rbf(0.5), N, count=4), targets(2, 2)
    with second_device(), torch.device(DEVICE):
        assert calibrate(fit(model)).freeze(level=0.9)(x)[1].isfinite().all()
