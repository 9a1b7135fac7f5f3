"""The paper's 29,008-dimensional data, against values from its authors' R package and from NumPy.

A simulation takes half a second, so the tests that need the same ones are all here, and share them.
"""

from functools import cache

import pytest
import torch

from benchmarks.paper import setups
from benchmarks.paper.methods import METHODS
from gps_torch import SubspaceGP, criteria, datasets, demo, fit, pod
from tests.support import gap, rbf
from tests.test_demo import means


@pytest.fixture(scope="module")
def anemometer(data_folder, tmp_path_factory):
    """The problem with one parameter. Whoever reads it gets this one, which simulates each point once."""
    problem = datasets.anemometer1(data_folder)
    simulate = problem.system.snapshots
    once = cache(lambda velocity, *clock: simulate(velocity, *clock).contiguous())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(problem.system, "snapshots", lambda point, *clock: once(float(point), *clock))
        patch.setattr(datasets, "anemometer1", lambda folder: {str(data_folder): problem}[str(folder)])
        patch.setenv("GPS_TORCH_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield problem


def pod_bases(problem, points):
    return torch.stack([pod(problem.snapshots(point), 20)[0] for point in points])


def test_the_anemometer_reads_more_in_a_faster_flow(anemometer):
    still, slow, fast = (
        anemometer.system.outputs(p, anemometer.snapshots(p))[0, -1] for p in (0.0, 0.1, 1.0)
    )
    assert anemometer.system.n == 29008
    assert abs(still) < abs(slow) < abs(fast)


def test_fit_finds_the_papers_length_scale_with_one_parameter(anemometer):
    x, _ = datasets.anemometer1_design()
    model = fit(SubspaceGP(x, pod_bases(anemometer, x)), progress=False)
    assert model.covar_module.lengthscale.item() == pytest.approx(0.36, abs=0.03)
    assert -criteria.LeaveOneOutDistance(model).score().item() == pytest.approx(22.9, abs=0.1)


@pytest.mark.parametrize("k", [10, 20])
def test_the_anemometers_state_errors(anemometer, data_folder, k):
    # From an independent NumPy rendering of the paper: GPS, subspace interpolation and global POD.
    wanted = {10: (1.6e-3, 6.5e-3, 3.2e-3), 20: (1.5e-3, 9.9e-3, 3.4e-4)}[k]
    setup = setups.PAPER[f"anemometer1-k{k}"](data_folder)
    truth, errors = [anemometer.snapshots(x) for x in setup.test_x], []
    for method in ("gps", "subspace", "global", "weighted"):
        trained = METHODS[method](setup)
        with torch.no_grad():
            models = trained.reducer(setup.system)(setup.test_x)
            states = models.simulate(anemometer.dt, anemometer.steps).states
            each = [models[i].state_error(states[i], full) for i, full in enumerate(truth)]
        errors.append(torch.stack(each).mean())
    assert errors[:3] == pytest.approx(wanted, rel=0.1)
    assert errors[3] < errors[2] / 2


@pytest.mark.usefixtures("anemometer", "few_draws")
def test_the_demo_on_the_anemometer(data_folder, tmp_path, capsys):
    demo.main(["--data", str(data_folder), "--figure", str(tmp_path / "figure.png")])
    text = capsys.readouterr().out
    assert "29,008" in text
    assert means(text)["WeightedSubspaceGP"] < means(text)["global POD"] / 2


@torch.no_grad()
def test_the_authors_values_with_three_parameters(data_folder):
    problem, (x, test) = datasets.anemometer3(data_folder), datasets.anemometer3_design(21, data_folder)
    low, high = x.new_tensor(list(problem.parameters.values())).mT
    model = SubspaceGP((x - low) / (high - low), pod_bases(problem, x), rbf(0.7)).eval()
    posterior = model((test[:8] - low) / (high - low))
    variances = posterior.principal_coordinates(20)[1][0, [0, 9, 19]]
    assert -criteria.LeaveOneOutDistance(model).score().item() == pytest.approx(11.21951, rel=1e-4)
    assert variances.tolist() == pytest.approx([0.997793, 0.5158604, 0.03321309], rel=1e-4)
    assert posterior.noise[0].item() == pytest.approx(5.979851e-4, rel=1e-4)
    assert gap(posterior.mean_coordinates, posterior.principal_coordinates(21)[0][..., :20]) < 1e-7
