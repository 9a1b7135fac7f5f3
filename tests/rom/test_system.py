import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import torch
from numpy.testing import assert_allclose

from gps_torch.rom import ParametricSystem, project

I, ONES = np.eye(4), np.ones(4)


def test_matrices_at_a_point(toy):
    for system in (toy.system, toy.not_affine):
        for got, wanted in zip(system.at(toy.x[0]), toy.dense(toy.x[0]), strict=True):
            assert_allclose(got.toarray(), wanted, atol=1e-15)
    assert toy.system.is_affine
    assert not toy.not_affine.is_affine


def test_snapshots_converge_to_the_exact_solution_at_first_order(toy):
    E, A, B, C = toy.dense(toy.x[0])
    u, x0 = np.array([1.0, -2.0]), np.linspace(0, 1, len(A))
    steady = np.linalg.solve(-A, B @ u)
    exact = steady + scipy.linalg.expm(np.linalg.solve(E, A)) @ (x0 - steady)
    runs = [toy.system.snapshots(toy.x[0], 1 / steps, steps, u, x0) for steps in (200, 400)]
    coarse, fine = (np.linalg.norm(run[:, -1].numpy() - exact) for run in runs)
    assert coarse / fine == pytest.approx(2, rel=0.02)
    assert_allclose(toy.system.outputs(toy.x[0], runs[0]), C @ runs[0].numpy(), atol=1e-12)


def test_the_input_is_read_at_the_end_of_each_step():
    integrator = ParametricSystem(np.zeros((1, 1)), [1.0], [1.0])
    for u in (lambda t: 2 * t, [1, 2, 3], [[1], [2], [3]]):
        assert_allclose(integrator.snapshots(0.0, 0.5, 3, u), [[0.5, 1.5, 3.0]])


@pytest.mark.parametrize(
    "A",
    [
        -2 * I,
        (-2 * I).tolist(),
        torch.from_numpy(-2 * I).float(),
        torch.from_numpy(-2 * I).to_sparse(),
        scipy.sparse.dia_matrix(-2 * I.astype(int)),
        [-I, -I],
        (-2, I),
        [(torch.tensor(-2.0), I)],
        [(lambda p: -2, I)],
        [(lambda p: -math.sqrt(8 * p[0]), I)],
        [(lambda p: -np.sqrt(8 * np.asarray(p)[0]), I)],
        [(lambda p: -2.0 if p[0] > 0 else 7.0, I)],
        [(lambda p: -4 * p, I)],
        lambda p: -4 * p.item() * I,
    ],
)
def test_ways_to_give_a_matrix(A):
    assert_allclose(ParametricSystem(A, ONES, ONES).at(0.5).A.toarray(), -2 * I)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((4, 3)), ONES, ONES), r"A must have shape \(4, 4\)"),
        ((I, np.ones((2, 4)), ONES), r"B must have shape \(4, inputs\)"),
        ((I, ONES, np.ones((4, 2))), r"C must have shape \(outputs, 4\)"),
        ((I, ONES, ONES, np.eye(3)), "E must have shape"),
        (([I, np.eye(3)], ONES, ONES), r"A\[1\] has shape"),
        (([I, (I, lambda p: p[0])], ONES, ONES), "in that order"),
        (([I, (math.nan, I)], ONES, ONES), "NaN"),
        ((scipy.sparse.csr_array(I * np.nan), ONES, ONES), "NaN"),
        ((scipy.sparse.csr_array(I * 1j), ONES, ONES), "complex"),
        (([I, (1j, I)], ONES, ONES), "complex"),
        (([I, (torch.ones((), requires_grad=True), I)], ONES, ONES), "lose its gradient"),
        ((scipy.sparse.linalg.aslinearoperator(I), ONES, ONES), "LinearOperator"),
        ((I, None, ONES), "only E may be left out"),
    ],
)
def test_bad_systems(arguments, message):
    with pytest.raises(ValueError, match=message):
        ParametricSystem(*arguments)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"point": [1.0]}, "one parameter point"),
        ({"dt": 0.0}, "dt must be"),
        ({"dt": "0.1"}, "dt must be"),
        ({"steps": 2.5}, "steps must be"),
        ({"u": [1.0, 2.0, 3.0]}, "u must be"),
        ({"x0": [1.0]}, "x0 must have"),
    ],
)
def test_bad_simulations(toy, change, message):
    with pytest.raises(ValueError, match=message):
        toy.system.snapshots(**{"point": [0.1, 0.2], "dt": 0.1, "steps": 5} | change)


@pytest.mark.parametrize(
    ("coefficient", "message"),
    [
        (lambda p: p[2], "2 parameter"),
        (lambda p: p, "one number"),
        (lambda a, b: a * b, "one argument"),
        (lambda p: None, "returns a number"),
        (lambda p: 1j * p[0], "complex"),
        (lambda p: p[1].log(), r"NaN or infinite at \[0.5, -1.0\]"),
    ],
)
def test_bad_coefficients(coefficient, message):
    with pytest.raises(ValueError, match=message):
        project(ParametricSystem([(coefficient, I)], ONES, ONES), [[0.5, 0.5], [0.5, -1.0]], I[:, :2])


def test_a_singular_step():
    with pytest.raises(ValueError, match="singular"):
        ParametricSystem(I, ONES, ONES).snapshots(0.0, 1.0, 2)


@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_a_gradient_is_never_lost_silently():
    x = torch.ones(1, dtype=torch.float64, requires_grad=True)
    for A in ([(lambda p: -math.exp(p[0]), I)], lambda p: -p.item() * I):
        with pytest.raises(ValueError, match="detach"):
            project(ParametricSystem(A, ONES, ONES), x, I[:, :2])
