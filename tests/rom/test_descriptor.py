"""Reduced models whose E is singular, in bases that hide it."""

import numpy as np
import pytest
import scipy.linalg
import torch
from numpy.testing import assert_allclose

from gps_torch import SubspaceGP, baselines, rom

MIXINGS = np.random.default_rng(0).standard_normal((2, 8, 5, 5))


def hidden(E, A):
    left, right = torch.from_numpy(MIXINGS)
    return rom.ReducedModels(left @ E @ right, left @ A @ right, left, right, right)


@pytest.mark.parametrize("index", [1, 2, 3])
@pytest.mark.parametrize("pole", [-1e4, 0.01])
def test_only_true_poles_are_finite(index, pole):
    nilpotent = np.diag([index > 1, index > 2], 1)
    E, A = scipy.linalg.block_diag(np.eye(2), nilpotent), np.diag([-2.0, pole, 1, 1, 1])
    models = hidden(torch.from_numpy(E), torch.from_numpy(A))
    poles = models.poles()
    assert_allclose(
        poles[poles.isfinite()].view(8, 2).real.sort().values, [sorted([-2, pole])] * 8, rtol=1e-6
    )
    assert poles.isinf().sum() == 8 * 3
    assert models.is_stable().tolist() == [pole < 0] * 8


def test_equations_without_a_unique_solution_have_no_poles():
    part = torch.diag(torch.tensor([1.0, 1, 1, 1, 0], dtype=torch.float64))
    assert hidden(part, -part).poles().isnan().all()
    assert not hidden(part, -part).is_stable().any()


def test_finite_poles_are_differentiable():
    def total(A, masses):
        poles = hidden(torch.diag(torch.cat([masses, masses.new_zeros(2)])), A)[:2].poles()
        return poles[poles.isfinite()].abs().sum()

    A, masses = torch.tensor(MIXINGS[0, 0], requires_grad=True), torch.ones(3).double().requires_grad_()
    assert torch.autograd.gradcheck(total, (A, masses), fast_mode=True)


def test_baselines_and_bands():
    A = [np.eye(6, k=1) + np.eye(6, k=-1), (lambda p: -3 - p[0], np.eye(6))]
    system = rom.ParametricSystem(A, np.ones(6), np.ones(6), np.diag([1.0, 1, 1, 1, 1, 0]))
    x, bases = [0.0, 0.5, 1.0], np.eye(6)[:, [0, 1, 5]] @ MIXINGS[0, :3, :3, :3]
    for method in (baselines.MatrixInterpolation, baselines.ManifoldInterpolation):
        models = method(system, x, bases)([0.3])
        assert_allclose(models.poles().real.sort().values, [[-4.3, -2.3, np.inf]], rtol=1e-3)
        with pytest.raises(ValueError, match="singular"):
            method(system, x, bases, standardize=True)
    bands = rom.ParametricROM(system, SubspaceGP(x, bases)).output_bands([0.3], 0.1, 3, samples=20)
    assert bands.unstable == 0
