"""Estimates of the error, against the full model's true one."""

import math
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_allclose

from gps_torch import LocalSubspaceGP, SubspaceGP, baselines, pod, problems, rom

PLUME = problems.convection_diffusion(400)
CLOCK, TRAIN_X, X = (PLUME.dt, 20), PLUME.design(6), PLUME.random_points(3)
SNAPSHOTS = [PLUME.system.snapshots(point, *CLOCK) for point in TRAIN_X]
BASES = torch.stack([pod(states, 4)[0] for states in SNAPSHOTS])


def relative(found, wanted):
    return (found - wanted).flatten(1).norm(dim=1) / wanted.flatten(1).norm(dim=1)


def solved(reduce, x, *settings):
    """The solution, and the true errors of its states and of its outputs."""
    with torch.no_grad():
        solution, system = reduce.solve(x, *settings), reduce.system
    truth = torch.stack([system.snapshots(point, *settings) for point in x])
    outputs = torch.stack([system.outputs(*pair) for pair in zip(x, truth, strict=True)])
    return solution, relative(solution.states, truth), relative(solution.outputs, outputs)


def assert_estimates(reduce, x, *settings, rtol=0.05):
    solution, error, output_error = solved(reduce, x, *settings)
    assert_allclose(solution.error, error, rtol=rtol)
    assert_allclose(solution.output_error, output_error, rtol=4 * rtol)
    return solution


@pytest.mark.parametrize(
    "make",
    [
        lambda: [SubspaceGP(TRAIN_X, BASES)],
        lambda: [LocalSubspaceGP(TRAIN_X, BASES, neighbors=4)],
        lambda: [baselines.GlobalPOD(TRAIN_X, SNAPSHOTS, 4)],
        lambda: [SubspaceGP(TRAIN_X, BASES), baselines.SubspaceInterpolation(TRAIN_X, BASES + 0.002)],
    ],
    ids=["plain", "local", "global", "Petrov-Galerkin"],
)
def test_models_of_a_fixed_k(make):
    reduce = rom.ParametricROM(PLUME.system, *make())
    solution, models = assert_estimates(reduce, X, *CLOCK), reduce(X)
    assert solution.order.tolist() == [4] * 3
    assert_allclose(solution.states, models.reconstruct(models.simulate(*CLOCK).states).detach(), atol=1e-10)
    assert_allclose(pickle.loads(pickle.dumps(reduce)).solve(X, *CLOCK).error.detach(), solution.error)


def test_a_fixed_k_grows_within_the_global_basis():
    model = SubspaceGP(TRAIN_X, BASES)
    errors = [
        assert_estimates(rom.ParametricROM(PLUME.system, model, order=k), X, *CLOCK).error for k in (4, 20)
    ]
    assert (errors[1] < errors[0] / 2).all()
    tolerance = 1.01 * errors[1].max()
    assert (
        solved(rom.ParametricROM(PLUME.system, model, tolerance=tolerance), X, *CLOCK)[1] < tolerance
    ).all()
    with pytest.raises(ValueError, match="whole subspaces of k = 4"):
        rom.ParametricROM(PLUME.system, model, order=3)(X)


def test_an_unstable_or_singular_model_has_an_infinite_error():
    system = rom.ParametricSystem([(lambda p: p[0], sp.eye_array(2))], [1.0, 0.0], [1.0, 0.0])
    reduce = rom.ParametricROM(system, baselines.GlobalPOD([-1.0], [np.eye(2, 1)], 1))
    # The third is damped by the long time step, the fourth's step is singular, and the fifth is marginal.
    solution = reduce.solve([-1.0, 0.01, 500.0, 2.0, 0.0], 0.5, 3)
    assert_allclose(solution.error, [0, math.inf, math.inf, math.inf, 0], atol=1e-14)
    assert torch.equal(solution.output_error.isinf(), solution.error.isinf())
