import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from gps_torch import problems


@pytest.mark.parametrize("make", problems.ALL)
def test_every_galerkin_model_is_stable(make):
    problem = pickle.loads(pickle.dumps(make(64)))
    assert problem.system.n == 64
    for point in problem.design(4):
        E, A = (matrix.toarray() for matrix in problem.system.at(point)[:2])
        assert np.linalg.eigvalsh(E).min() > 0
        assert np.linalg.eigvalsh(A + A.T).max() < 1e-9
        assert np.linalg.eigvals(np.linalg.solve(E, A)).real.max() < 0


@pytest.mark.parametrize("make", problems.ALL)
def test_outputs_converge_with_the_mesh_and_depend_on_every_parameter(make):
    def output(n, unit):
        problem = make(n)
        point = problem.from_unit(unit)[0]
        return problem.system.outputs(point, problem.snapshots(point))

    unit = np.full(make(16).d, 0.3)
    fine = output(1600, unit)
    assert (output(900, unit) - fine).norm() < 0.03 * fine.norm()
    for step in 0.6 * np.eye(len(unit)):
        assert (output(1600, unit + step) - fine).norm() > 0.03 * fine.norm()


def test_the_steady_line_is_a_voltage_divider():
    _, A, B, C = problems.rlc_line().system.at([1.0, -0.5])
    gain = C @ np.linalg.solve(-A.toarray(), B.toarray())
    assert gain.item() == pytest.approx(1 / (1 + 10**1.0 * 10**-0.5))


def test_designs_are_seeded_latin_hypercubes_that_span_the_box():
    problem = problems.heat_blocks(16)
    design = problem.design(8)
    assert_allclose(design.sort(0).values, np.linspace([-0.7] * 3, [0.7] * 3, 8), atol=1e-12)
    assert torch.equal(design, problem.design(8))
    assert not torch.equal(design, problem.design(8, seed=1))
    assert problem.random_points(50).abs().max() < 0.7


def test_the_rotating_line():
    angles, bases = problems.rotating_line_data()
    assert_allclose(angles[[0, -1]], [0.2 * np.pi, 1.8 * np.pi])
    assert_allclose(bases[:, 1, 0] / bases[:, 0, 0], np.tan(angles.numpy()), atol=1e-12)
