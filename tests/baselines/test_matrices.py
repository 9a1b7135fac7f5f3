from functools import partial

import numpy as np
import pytest
import scipy.linalg
import torch
from numpy.testing import assert_allclose

from gps_torch import problems, rom
from gps_torch.baselines import ManifoldInterpolation, MatrixInterpolation
from gps_torch.snapshots import pod

METHODS = [MatrixInterpolation, partial(MatrixInterpolation, reference="svd"), ManifoldInterpolation]
METHODS += [partial(method, standardize=True) for method in (MatrixInterpolation, ManifoldInterpolation)]
PROBLEM = problems.reaction_diffusion(40)


def local_bases(x, adjoint=False):
    system = PROBLEM.system
    bases = torch.stack([pod(PROBLEM.snapshots(point), 3)[0] for point in x])
    return bases + 0.1 * torch.from_numpy(system.at(1.0).C.toarray().T) if adjoint else bases


def gains(models):
    return models.transfer_function([1.0, 10j])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("two_sided", [False, True])
def test_training_models_are_reproduced_and_the_choice_of_basis_does_not_matter(method, two_sided):
    x = PROBLEM.design(6)
    V, W = local_bases(x), local_bases(x, adjoint=True) if two_sided else None
    interpolate = method(PROBLEM.system, x, V, left_bases=W)
    assert_allclose(gains(interpolate(x)), gains(rom.project(PROBLEM.system, x, V, W)), atol=1e-10)
    turns = torch.linalg.qr(torch.randn(2, 6, 3, 3, dtype=torch.float64)).Q
    turned = method(PROBLEM.system, x, V @ turns[0], left_bases=W @ turns[1] if two_sided else None)
    assert_allclose(gains(turned([0.3, 1.6])), gains(interpolate([0.3, 1.6])), atol=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_outputs_and_states_converge_as_the_design_is_refined(method):
    targets = [0.8, 1.7]
    local = rom.project(PROBLEM.system, targets, local_bases(targets))
    states = local.reconstruct(local.simulate(0.01, 20).states)
    errors = []
    for l in (6, 21):
        x = PROBLEM.design(l)
        models = method(PROBLEM.system, x, local_bases(x))(targets)
        state_error = models.state_error(models.simulate(0.01, 20).states, states).max()
        errors.append(torch.stack([(gains(models) - gains(local)).abs().max(), state_error]))
    assert (errors[1] < errors[0] / 5).all()


def between(first, second):
    """A system that goes from one 2-by-2 A to another, with the bases that keep them as they are."""
    first, second = (scipy.linalg.block_diag(matrix, -1) for matrix in (first, second))
    system = rom.ParametricSystem([first, (lambda p: p[0], second - first)], np.ones(3), np.ones(3))
    return system, [0.0, 1.0], [np.eye(3, 2)] * 2


def test_the_midpoint_is_the_geometric_mean_on_the_manifold_and_the_arithmetic_mean_off_it():
    P, Q = np.array([[2.0, 1.0], [1.0, 3.0]]), np.array([[9.0, -2.0], [-2.0, 1.0]])
    middle = -ManifoldInterpolation(*between(-P, -Q))(0.5).A[0].numpy()
    assert_allclose(middle @ np.linalg.solve(P, middle), Q, atol=1e-12)
    assert_allclose(MatrixInterpolation(*between(-P, -Q))(0.5).A[0], -(P + Q) / 2, atol=1e-12)


def test_standardizing_interpolates_the_rate_instead_of_its_two_parts():
    system = rom.ParametricSystem(-np.eye(2), np.ones(2), np.ones(2), [(lambda p: 1 + 3 * p[0], np.eye(2))])
    arguments = system, [0.0, 1.0], [np.eye(2, 1)] * 2
    assert MatrixInterpolation(*arguments)(0.5).poles().item() == pytest.approx(-1 / 2.5)
    assert MatrixInterpolation(*arguments, standardize=True)(0.5).poles().item() == pytest.approx(-1.25 / 2)
    with pytest.raises(ValueError, match=r"train_x\[0\] is singular"):
        MatrixInterpolation(system, [-1 / 3, 1.0], arguments[2], standardize=True)


def test_without_a_real_logarithm_the_entries_are_interpolated():
    models = ManifoldInterpolation(*between(np.diag([-1.0, -1.0]), np.diag([3.0, -2.0])))(0.5)
    assert_allclose(models.A[0], np.diag([1.0, -1.5]), atol=1e-12)
    assert not models.is_stable()


@pytest.mark.parametrize("method", METHODS)
def test_several_parameters(method):
    problem = problems.heat_blocks(36)
    x, targets = problem.design(20), problem.from_unit([[0.4, 0.5, 0.6]])
    models = method(problem.system, x, [pod(problem.snapshots(point), 3)[0] for point in x])(targets)
    states = models.simulate(problem.dt, problem.steps).states
    assert models.state_error(states, problem.snapshots(targets[0])) < 0.2


def test_bad_input():
    with pytest.raises(ValueError, match="reference must be"):
        MatrixInterpolation(*between(np.eye(2), np.eye(2)), reference="mean")
    with pytest.raises(ValueError, match="n = 3 rows"):
        ManifoldInterpolation(PROBLEM.system, [0, 1], [np.eye(3, 2)] * 2)
