"""The benchmarks of the latent and the snapshot model, at toy sizes."""

import re

import pytest
import torch

from benchmarks import accuracy, cases, estimates, fields, inverse
from benchmarks.cache import Study
from gps_torch import problems

pytestmark = pytest.mark.usefixtures("few_draws")


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.setenv("GPS_TORCH_CACHE", str(tmp_path))
    problem = problems.reaction_diffusion(40)
    return cases.simulated(Study(problem, problem.design(7), problem.random_points(5, 1)), 3)


def test_the_models_beat_the_baselines(case):
    errors = accuracy.score(case).errors
    assert errors[accuracy.LATENT] < min(errors[name] for name in accuracy.BASELINES)
    error, covered, _, *bases = fields.measure(case.study, 3)
    assert error < 0.01
    assert covered >= 0.8
    assert max(bases) < 1


def test_estimates_are_held_against_the_full_model(case):
    trials = [estimates.Trial(case)]
    ranges = re.findall(r"(\d\.\d+) to (\d\.\d+)", estimates.estimate(trials) + estimates.unseen(trials, 2))
    assert len(ranges) == 7
    assert all(0.8 < float(end) < 1.25 for ends in ranges for end in ends)
    assert "| 100% | 0% |" in estimates.tolerance(trials)


def test_the_grid_and_the_particles_find_a_narrow_gaussian():
    def likelihood(x):
        return -((x - 0.3) / 1e-4).square().sum(-1) / 2

    wanted = torch.tensor([[-1.645], [1.645]], dtype=torch.float64)
    torch.testing.assert_close((inverse.on_a_grid(likelihood) - 0.3) / 1e-4, wanted, atol=0.05, rtol=0)
    found = inverse.particles(likelihood, 2).quantile(inverse.LEVELS, 0)
    torch.testing.assert_close((found - 0.3) / 1e-4, wanted.expand(2, 2), atol=0.5, rtol=0)
