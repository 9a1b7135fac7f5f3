"""Estimates in the model's own norm, whatever the scaling of the equations and the units of the fields."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_allclose
from pymor.models.examples import thermal_block_example

from gps_torch import LocalSubspaceGP, SnapshotGP, SubspaceGP, baselines, pod, problems, rom
from gps_torch.rom.estimator import reference
from gps_torch.rom.scaling import row_weights

pytestmark = pytest.mark.filterwarnings("error::gps_torch.rom.ToleranceWarning")

N, CLOCK = 250, (0.01, 15)
NODES, TRAIN_X, X = np.linspace(0, 1, N), np.linspace(0.2, 1, 5), [0.33, 0.87]
DIFFERENCE = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(N - 1, N))
MASS = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(N, N)) / (6 * N)
CONVECTION = abs(DIFFERENCE).T @ DIFFERENCE / 2
ENDS = np.isin(np.arange(N), [0, N - 1]) * 1.0


def stiffness(conductivity=1.0):
    return N * DIFFERENCE.T @ sp.diags_array(conductivity * np.ones(N - 1)) @ DIFFERENCE


def peak(centre, width):
    return 1 / np.cosh((NODES - centre) / width)


def rod(penalty=None, rows=1.0):
    """Heat in a rod whose ends are at 1 and 0, by a penalty or by unit rows, with the rows then scaled."""
    rows = rows * np.ones(N)
    inner, ends = sp.diags_array(rows if penalty else rows * (1 - ENDS)), rows * ENDS * (penalty or 1)
    A = [
        -inner @ stiffness(0.2) - sp.diags_array(ends),
        (lambda p: -p[0], inner @ stiffness(peak(0.3, 0.1)[1:])),
    ]
    return rom.ParametricSystem(A, inner @ MASS @ peak(0.7, 0.1) + ends * (1 - NODES), NODES, inner @ MASS)


def coupled(unit, feedback):
    """Two fields that drift apart. The numbers of the second are multiplied by ``unit``."""
    K = stiffness(0.01) + sp.diags_array(ENDS)
    fixed = sp.block_array([[-K, -feedback / unit * MASS], [2 * unit * MASS, -K]])
    A = [fixed, (lambda p: p[0], sp.block_diag([-CONVECTION, CONVECTION]))]
    load = np.r_[MASS @ peak(0.4, 0.03), 0 * NODES]
    return rom.ParametricSystem(A, load, np.ones(2 * N), sp.block_diag([MASS, MASS]))


def moving_source():
    return rom.ParametricSystem.steady(
        stiffness() + sp.diags_array(N * ENDS), lambda p: peak(0.1 + 0.4 * float(p[0]), 0.01)
    )


def snapshot_model(system, *settings, product=None):
    return SnapshotGP(TRAIN_X, [system.snapshots(p, *settings) for p in TRAIN_X], product=product).eval()


def true_errors(solution, system, x, *settings, product=None):
    def length(states):
        return (states * (states if product is None else product @ states)).sum() ** 0.5

    truths = [system.snapshots(p, *settings).numpy() for p in x]
    found = solution.states.detach().numpy()
    return np.array([length(a - b) / length(b) for a, b in zip(found, truths, strict=True)])


def checked_errors(reduce, *settings, x=X, exact=False):
    """The true errors, once the estimates have been compared with them."""
    solution, product = reduce.solve(x, *settings), getattr(reduce.model, "product", None)
    errors = true_errors(solution, reduce.system, x, *settings, product=product)
    assert_allclose(solution.error.detach(), errors, rtol=0.05, atol=1e-9)
    assert solution.exact.tolist() == [exact] * len(x)
    return errors


@pytest.mark.parametrize("clock", [(), CLOCK], ids=["steady", "in time"])
@pytest.mark.parametrize(
    "system",
    [rod(), rod(1e12), rod(1e30), rod(rows=10 ** np.random.default_rng(0).uniform(-8, 8, N))],
    ids=["unit rows", "penalty", "huge penalty", "scaled rows"],
)
def test_boundary_values_and_scaled_rows(system, clock):
    model = snapshot_model(system, *clock, product=MASS + stiffness())
    assert checked_errors(rom.ParametricROM(system, model, order=3), *clock).max() < 0.5
    assert checked_errors(rom.ParametricROM(system, model, tolerance=1e-3), *clock).max() < 1e-3
    models = rom.project(system, X, model.global_basis)
    truth = torch.stack([rod().snapshots(p, *clock) for p in X])
    assert models.state_error(models.simulate(*clock).states, truth).max() < 1e-3


def test_the_full_solution_does_not_depend_on_the_scaling_of_rows():
    system, rows = (
        problems.convection_diffusion(400).system,
        10 ** np.random.default_rng(0).uniform(-8, 8, 400),
    )
    _, A, B, _ = system.at([1.0, 0.5])
    scaled = rom.ParametricSystem.steady(sp.diags_array(rows) @ -A, sp.diags_array(rows) @ B)
    wanted = system.snapshots([1.0, 0.5])
    assert_allclose(scaled.snapshots(0.0), wanted, atol=1e-11 * wanted.max())


@pytest.mark.parametrize("kind", ["subspace", "local", "global", "two-sided"])
def test_subspace_models_with_a_penalty(kind):
    system = rod(1e9 if kind == "two-sided" else 1e30)
    snapshots = [system.snapshots(p) for p in TRAIN_X]
    bases = torch.stack([pod(states[:, None], 1)[0] for states in snapshots])
    models = {
        "subspace": [SubspaceGP(TRAIN_X, bases)],
        "local": [LocalSubspaceGP(TRAIN_X, bases, neighbors=4)],
        "global": [baselines.GlobalPOD(TRAIN_X, bases, 3)],
        "two-sided": [SubspaceGP(TRAIN_X, bases), baselines.SubspaceInterpolation(TRAIN_X, bases)],
    }
    assert checked_errors(rom.ParametricROM(system, *models[kind])).max() < 0.05


@pytest.mark.parametrize("feedback", [0.0, 3.0])
def test_the_unit_of_a_field_changes_nothing_if_the_product_undoes_it(feedback):
    errors = []
    for unit in (1.0, 1e-7, 1e5):
        system, product = coupled(unit, feedback), sp.block_diag([MASS, MASS / unit**2])
        model = snapshot_model(system, *CLOCK, product=product)
        errors.append(checked_errors(rom.ParametricROM(system, model, order=6), *CLOCK))
    assert_allclose(errors[1:], [errors[0]] * 2, rtol=0.05)


def test_symmetric_equations_keep_their_galerkin_projection():
    graded = sp.diags_array(np.logspace(-6, 0, N))
    for E in (graded, 0 * graded):
        system = rom.ParametricSystem(-stiffness(np.logspace(0, 6, N - 1)) - MASS, NODES, NODES, E)
        assert row_weights(system, torch.ones(1, 1).double(), sp.csr_array(MASS)) is None


def test_an_initial_state_among_the_snapshots():
    system, start = rod(), peak(0.5, 0.01)
    model = SnapshotGP(TRAIN_X, [np.c_[start, system.snapshots(p, *CLOCK, 1.0, start)] for p in TRAIN_X])
    reduce = rom.ParametricROM(system, model.eval(), order=model.global_basis.shape[1])
    checked_errors(reduce, 1e-4, 100, 1.0, start)


def test_a_moving_source_in_and_outside_the_training_box():
    system = moving_source()
    reduce = rom.ParametricROM(system, snapshot_model(system, product=MASS + stiffness()), order=5)
    checked_errors(reduce)
    with pytest.warns(rom.ToleranceWarning, match="not affine, and 2 point.*outside the training box"):
        checked_errors(reduce, x=[1.5, 2.0], exact=True)


def test_full_solves_are_limited_and_the_rest_is_warned_of():
    system = rom.ParametricSystem(-sp.eye_array(N), lambda p: np.eye(N)[int(N * p[0] ** 9) % N], NODES)
    model, x = snapshot_model(system), np.linspace(0.96, 0.995, 8)
    needed = int(rom.ParametricROM(system, model, order=1).solve(x).exact.sum())
    reduce = rom.ParametricROM(system, model, order=1, full_solves=3)
    with pytest.warns(rom.ToleranceWarning, match=f"unreliable at {needed - 3} of 8 point.*full_solves=3"):
        solution = reduce.solve(x)
    assert solution[:8].exact.sum() == 3
    assert_allclose(solution.error.detach(), true_errors(solution, system, x), rtol=1)


def test_gradients_pass_a_full_solve(monkeypatch):
    system = rod()
    reduce, x = (
        rom.ParametricROM(system, snapshot_model(system, *CLOCK), order=3),
        torch.tensor([0.5]).double(),
    )

    def error(x):
        return reduce.solve(x, *CLOCK).error.sum()

    wanted = torch.func.grad(error)(x).detach()
    monkeypatch.setattr(reference, "SUSPECT", 0.0)
    monkeypatch.setattr(reference, "NEW_FRACTION", 0.0)
    assert reduce.solve(x, *CLOCK).exact.all()
    for derivative in (torch.func.grad, torch.func.jacfwd):
        assert_allclose(derivative(error)(x).detach(), wanted, rtol=1e-4)


@pytest.mark.parametrize(
    ("system", "product"),
    [
        (moving_source(), MASS + stiffness()),
        (rod(1e30), None),
        (rod(), stiffness()),
        (rod(rows=1e6 ** (NODES > 0.5)), MASS),
    ],
    ids=["H1", "penalty", "semi-norm", "scaled rows"],
)
def test_greedy_training_stops_at_the_true_error(system, product):
    x = np.linspace(0, 1, 30)
    result = rom.greedy(system, candidates=x, tolerance=0.02, product=product, progress=False)
    solution = rom.ParametricROM(system, result.model, order=result.model.global_basis.shape[1]).solve(x)
    assert result.converged
    assert result.error == pytest.approx(true_errors(solution, system, x, product=product).max(), rel=0.1)


def test_greedy_training_in_a_pymor_product():
    block = thermal_block_example(diameter=0.2)
    product = block.l2_product + block.h1_0_semi_product
    result = rom.greedy(block, box=block.parameters.space(0.8, 1), tolerance=0.05, product=product)
    assert_allclose(result.model.product.toarray(), product.assemble().matrix.toarray(), atol=1e-12)


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_zero_solution_is_valid(by_hand):
    A = [stiffness() + sp.diags_array(N * ENDS), (lambda p: p[0] ** 2, stiffness(NODES[1:]))]
    system = rom.ParametricSystem.steady(A, [(lambda p: 1.0 if by_hand else p[0].clamp(min=0), NODES)], NODES)
    with warnings.catch_warnings(action="ignore" if by_hand else "error", category=rom.ToleranceWarning):
        result = rom.greedy(
            system,
            candidates=np.linspace(-1, 1, 9),
            tolerance=1e-3,
            simulate=lambda p: system.snapshots(p) * (p[0] != 0),
            progress=False,
        )
    assert not any(step.failure for step in result.history)
    assert len(result.model.train_inputs[0]) == len(result.history)
    assert (result.history[0].point == 0) == by_hand
    if not by_hand:
        solution = rom.ParametricROM(system, result.model, tolerance=1e-3).solve([-0.5])
        assert (solution.error, solution.output_error, solution.states.abs().max()) == (0, 0, 0)
        models = rom.ParametricROM(system, result.model, order=1)([-0.5])
        assert models.state_error(models.simulate().states, torch.zeros(1, N)) == 0


def test_greedy_training_says_so_if_every_solution_is_zero():
    with pytest.raises(ValueError, match="Every solution is zero"):
        rom.greedy(rod(), u=0.0, candidates=TRAIN_X, tolerance=0.1)
