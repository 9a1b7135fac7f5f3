"""Estimates of the error, against the full model's true one."""

import math
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_allclose
from pymor.models.examples import thermal_block_example

from gps_torch import LocalSubspaceGP, SnapshotGP, SubspaceGP, baselines, pod, problems, rom
from tests.rom.test_parametric import Sizes

PLUME = problems.convection_diffusion(400)
CLOCK, TRAIN_X, X = (PLUME.dt, 20), PLUME.design(6), PLUME.random_points(3)
SNAPSHOTS = [PLUME.system.snapshots(point, *CLOCK) for point in TRAIN_X]
BASES = torch.stack([pod(states, 4)[0] for states in SNAPSHOTS])
MODEL = SnapshotGP(TRAIN_X, SNAPSHOTS).eval()
WAVE = np.sin(np.linspace(0, 9, 400))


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


def plume_with(**changes):
    A = PLUME.system.operators["A"]
    _, _, B, C = PLUME.system.at(X[0])
    return rom.ParametricSystem(
        **{"A": list(zip(A.coefficients, A.matrices, strict=True)), "B": B, "C": C} | changes, d=2
    )


@pytest.mark.parametrize("order", [1, 6, MODEL.global_basis.shape[1]])
def test_any_order_up_to_the_whole_basis(order):
    reduce = rom.ParametricROM(PLUME.system, MODEL, order=order)
    solution, direct = (
        assert_estimates(reduce, X, *CLOCK),
        rom.project(PLUME.system, X, MODEL(X).basis(order)),
    )
    for models in (direct, reduce(X)):
        assert_allclose(solution.outputs, models.simulate(*CLOCK).outputs.detach(), atol=1e-10)


@pytest.mark.parametrize(
    ("system", "x", "load"),
    [
        (PLUME.system, X, (lambda t: math.sin(50 * t),)),
        (PLUME.system, X, (0.0, WAVE)),
        (PLUME.system, X.new_tensor([[4.0, 1.5], [0.0, 1.0], [3.0, -0.1]]), ()),
        (plume_with(B=WAVE), X, ()),
        (plume_with(B=np.c_[PLUME.system.at(X[0]).B.toarray(), WAVE]), X, ([1.0, 0.01],)),
        (plume_with(x0=[(lambda p: p[0], WAVE)], E=[(lambda p: 1 + p[1] ** 2, sp.eye_array(400))]), X, ()),
        (plume_with(B=lambda p: np.cos(float(p[0]) * WAVE), x0=lambda p: WAVE**2 * float(p[1])), X, ()),
        (plume_with(A=lambda p: PLUME.system.at(p).A), X, ()),
    ],
    ids=["input", "x0", "far", "load", "second load", "own x0", "moving load", "not affine"],
)
def test_what_no_snapshot_held_is_seen(system, x, load):
    reduce = rom.ParametricROM(system, MODEL, order=30)
    reduce.solve(X[:1], *CLOCK)  # What this prepares must not be taken for what the next call needs.
    assert_estimates(reduce, x, *CLOCK, *load, rtol=0.1)


def test_a_load_that_even_the_reference_misses_shows_in_its_residual():
    system = rom.ParametricSystem(-sp.eye_array(20), lambda p: np.eye(20)[int(p[0])], np.ones(20))
    model = SnapshotGP([0.0, 1.0], [system.snapshots(p) for p in (0.0, 1.0)])
    with pytest.warns(rom.ToleranceWarning, match="unreliable at 1 of 2"):
        solution = rom.ParametricROM(system, model, order=2, full_solves=0).solve([1.0, 15.0])
    for error in (solution.error, solution.output_error):
        assert error[0] < 1e-10
        assert error[1] >= 0.5


@pytest.mark.parametrize("choice", [{"order": 4}, {"tolerance": 0.05}])
def test_only_the_first_call_touches_anything_of_size_n(choice):
    reduce = rom.ParametricROM(plume_with(x0=1e-3 * WAVE), MODEL, **choice)
    reduce.solve(TRAIN_X[0], *CLOCK)
    with Sizes() as sizes:
        solution = reduce.solve(X, *CLOCK, u=math.cos)
        assert 400 not in sizes.seen
        assert solution.states.shape == (3, 400, 20)
        assert 400 in sizes.seen


def test_a_tolerance_gets_the_least_order():
    solution, error, _ = solved(rom.ParametricROM(PLUME.system, MODEL, tolerance=0.02), X, *CLOCK)
    truth, basis = (
        [PLUME.system.snapshots(point, *CLOCK) for point in X],
        MODEL(X).basis(solution.order.max()),
    )
    each = (rom.project(PLUME.system, X, basis[..., : k + 1]) for k in range(basis.shape[-1]))
    met = torch.stack([models.state_error(models.simulate(*CLOCK).states, truth) <= 0.02 for models in each])
    assert solution.order.tolist() == (1 + met.int().argmax(0)).tolist()
    assert len(solution.order.unique()) > 1
    assert (error <= 0.02).all()


def test_a_tolerance_that_cannot_be_met():
    with pytest.warns(rom.ToleranceWarning, match=r"at 3 of 3 point.*rom\.greedy"):
        solution = assert_estimates(rom.ParametricROM(PLUME.system, MODEL, tolerance=1e-12), X, *CLOCK)
    whole = rom.ParametricROM(PLUME.system, MODEL, order=MODEL.global_basis.shape[1]).solve(X, *CLOCK)
    assert (solution.error < 1.5 * whole.error).all()


def test_a_steady_pymor_model_in_its_own_product():
    block = thermal_block_example(diameter=0.1)
    x, mass = 0.1 + torch.rand(12, 4, dtype=torch.float64), block.l2_product
    fields = [block.solve(point.tolist()) for point in x]
    reduce = rom.ParametricROM(block, SnapshotGP(x[:9], fields[:9], product=mass.matrix), order=5)
    with torch.no_grad():
        solution, models = reduce.solve(x[9:]), reduce(x[9:])
    gaps = [
        one - one.space.from_numpy(found.numpy())
        for one, found in zip(fields[9:], solution.states, strict=True)
    ]
    wanted = [gap.norm(mass)[0] / one.norm(mass)[0] for gap, one in zip(gaps, fields[9:], strict=True)]
    assert_allclose(solution.error, wanted, rtol=1e-3)
    assert_allclose(models.state_error(models.simulate().states, fields[9:]), wanted, rtol=1e-8)


def test_an_initial_state_is_projected_in_the_product():
    mass = sp.diags_array(np.linspace(1, 9, 400))
    reduce = rom.ParametricROM(plume_with(E=mass), SnapshotGP(TRAIN_X, SNAPSHOTS, product=mass), order=5)
    with torch.no_grad():
        models, solution = reduce(X), reduce.solve(X, 1e-12, 1, x0=WAVE)
    states = models.reconstruct(models.simulate(1e-12, 1, x0=WAVE).states)
    assert_allclose(
        (models.global_basis @ models.coordinates).mT.numpy()
        @ mass.toarray()
        @ (states.numpy() - WAVE[:, None]),
        0,
        atol=1e-8,
    )
    assert_allclose(solution.states, states, atol=1e-8)


def test_a_reference_that_blows_up_gives_way_to_another():
    # A string in first-order form, whose Galerkin models are stable only by luck.
    n, s = 100, np.linspace(0, 1, 100)
    K, I = n**2 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)), sp.eye_array(n)
    A = [
        sp.block_array([[None, I], [-K, -0.3 * I - 1e-3 * K]]),
        (lambda p: p[0], sp.block_diag([0 * I, -sp.diags_array(s)])),
    ]
    system = rom.ParametricSystem(A, np.r_[0 * s, np.exp(-100 * (s - 0.3) ** 2)], np.r_[s, 0 * s])
    x = torch.linspace(0, 2, 5, dtype=torch.float64)
    model = SnapshotGP(x, [system.snapshots(point, 0.05, 50) for point in x])
    assert (
        assert_estimates(rom.ParametricROM(system, model, order=1), x[1:] - 0.2, 0.05, 50)
        .error.isfinite()
        .all()
    )


def test_a_lower_order_is_used_if_the_higher_ones_are_unstable():
    A = np.array([[-1.0, -4, 0], [1, 2, -9], [0, 9, -9]])  # Only its leading block of order 2 is unstable.
    system = rom.ParametricSystem(A, [1.0, 0, 0], np.ones(3))
    model = SubspaceGP([0.0, 1.0], np.array([[[1.0], [0], [0]], [[0], [1], [0]]]))
    with pytest.warns(rom.ToleranceWarning, match="No order meets"):
        solution, error, _ = solved(rom.ParametricROM(system, model, tolerance=1e-6), [0.0], 0.1, 10)
    assert solution.order.tolist() == [1]
    assert_allclose(solution.error, error)


@pytest.mark.parametrize("choice", [{"order": 4}, {"tolerance": 0.05}])
def test_gradients(choice):
    reduce, x = rom.ParametricROM(PLUME.system, MODEL, **choice), X[:1].clone()

    def total(x):
        solution = reduce.solve(x, *CLOCK)
        return solution.outputs.sum() + solution.states.square().mean() + solution.error.sum()

    gradients = [
        torch.func.grad(total)(x),
        torch.func.jacfwd(total)(x),
        torch.autograd.functional.jacobian(total, x),
    ]
    with torch.no_grad():
        wanted = [[(total(x + step) - total(x - step)) / 2e-6 for step in 1e-6 * torch.eye(2).double()]]
    assert_allclose(torch.stack(gradients).detach(), [wanted] * 3, rtol=1e-4)


def test_bad_input():
    for choice, message in [
        ({}, "order=, or tolerance="),
        ({"order": 3, "tolerance": 0.1}, "not both"),
        ({"order": 10**9}, "rank of the global basis"),
        ({"tolerance": 0}, "tolerance must be positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            rom.ParametricROM(PLUME.system, MODEL, **choice)
    reduce = rom.ParametricROM(PLUME.system, MODEL, order=3)
    for call, message in [
        (lambda: rom.ParametricROM(PLUME.system, MODEL, tolerance=0.1)(X), "Call solve"),
        (lambda: reduce.output_bands(X, *CLOCK), "call solve"),
        (lambda: reduce.solve(X, 0.1), "steps must be"),
        (lambda: reduce.solve(X, x0=WAVE), "does not depend on x0"),
        (lambda: torch.func.vmap(reduce.solve)(X), "vmap"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert reduce.solve(X, *CLOCK, u=0.0).error.tolist() == [0, 0, 0]
