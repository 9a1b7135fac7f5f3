import math

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
import torch
from numpy.testing import assert_allclose

from gps_torch import problems, rom


def test_h2_error_matches_quadrature_and_is_infinite_when_unstable(toy):
    models = rom.project(toy.system, toy.x[:2], toy.V[:2])
    sign = torch.tensor([-1.0, 1.0])[:, None, None]
    models = rom.ReducedModels(models.E, sign * models.A, models.B, models.C, models.coordinates)

    def squares(w):
        full, reduced = (toy.gain(toy.x[1], 1j * w, V) for V in (np.eye(12), toy.V[1]))
        return np.array([np.linalg.norm(full - reduced), np.linalg.norm(full)]) ** 2

    error, norm = np.sqrt(scipy.integrate.quad_vec(squares, 0, np.inf)[0])
    assert rom.h2_error(toy.system, toy.x[:2], models).tolist() == [math.inf, pytest.approx(error / norm)]
    assert rom.h2_error(toy.system, toy.x[1], models[1]).item() == pytest.approx(error / norm)
    with pytest.raises(ValueError, match="batch shape"):
        rom.h2_error(toy.system, toy.x, models)
    with pytest.raises(ValueError, match="models must come from"):
        rom.h2_error(toy.system, toy.x[:2], rom.to_pymor(models))
    with pytest.raises(ValueError, match="reduce one of 12"):
        rom.h2_error(problems.rlc_line(20).system, toy.x[:2], models)


@pytest.mark.parametrize("n", [20, 1100])
def test_an_unstable_full_system_has_no_h2_error(n):
    def system(last):
        return rom.ParametricSystem(
            scipy.sparse.diags_array(np.r_[-np.arange(1.0, n), last]), np.ones(n), np.ones(n)
        )

    models = rom.project(system(-2.5), 0.0, np.eye(n, 2))
    assert 0 < rom.h2_error(system(-2.5), 0.0, models) < 1
    with pytest.raises(ValueError, match="full system is unstable"):
        rom.h2_error(system(2.5), 0.0, models)


def test_irka_interpolates_at_the_mirrored_poles():
    system, x = problems.heat_blocks(36).system, [[0.5, 0.0, -0.5], [0.4, 0.0, -0.5]]
    V, W, converged = rom.irka(system, x, 3, tol=1e-9)
    assert converged.all()
    model, full = rom.project(system, x, V, W)[1], rom.to_pymor(system.at(x[1]))
    for s in (-model.poles()).tolist():
        assert_allclose(model.transfer_function(s), full.transfer_function.eval_tf(s), rtol=1e-8)
    assert rom.irka(system, x[1], 3, start=model, maxit=1).converged.all()
    with pytest.warns(UserWarning, match="did not converge"):
        assert not rom.irka(system, x[1], 3, maxit=1).converged.any()


def line(n, growth=0.0):
    return scipy.sparse.diags_array([1.0, growth - 2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))


@pytest.mark.parametrize("n", [30, 1000])
@pytest.mark.parametrize("reached", [1.0, 1e-7])
def test_an_unstable_pole_is_found_however_weakly_the_input_reaches_it(n, reached):
    A, ports = scipy.sparse.block_diag([line(n, -0.1), [[0.3]]]), np.r_[np.ones(n), reached]
    for system in (rom.ParametricSystem(A, ports, ports), rom.ParametricSystem(line(n + 1, 5), ports, ports)):
        with pytest.raises(ValueError, match="unstable"):
            rom.h2_error(system, 0.0, rom.project(system, 0.0, np.eye(n + 1, 2)))
        with pytest.raises(ValueError, match="unstable"):
            rom.irka(system, 0.0, 2)


@pytest.mark.parametrize("n", [12, 1001])
def test_a_singular_E_gives_what_the_system_without_its_algebraic_unknown_gives(n):
    A, masses = line(n, -0.5).tolil(), np.r_[np.ones(n - 1), 0]
    ports, E = masses * np.linspace(1, 2, n) ** 3, scipy.sparse.diags_array(masses)
    descriptor = rom.ParametricSystem(A, ports, ports, E)
    A[-2, -2] -= 1 / A[-1, -1]
    plain = rom.ParametricSystem(A[:-1, :-1], ports[:-1], ports[:-1])
    errors = [
        rom.h2_error(system, 0.0, rom.project(system, 0.0, *rom.irka(system, 0.0, 1, tol=1e-9)[:2]))
        for system in (descriptor, plain)
    ]
    assert_allclose(*errors, rtol=1e-4)
    direct = rom.ParametricSystem(line(n, -0.5), np.ones(n), np.ones(n), E)
    with pytest.raises(ValueError, match="singular E"):
        rom.h2_error(direct, 0.0, rom.project(direct, 0.0, np.eye(n, 2)))
    with pytest.raises(ValueError, match="singular E"):
        rom.irka(direct, 0.0, 2)


def test_a_reduced_model_with_a_singular_E():
    system = rom.ParametricSystem(-np.diag([1.0, 2.0]), np.ones(2), np.ones(2))
    turn = problems.rotating_line([0.3, 0.3 + math.pi / 2])[..., 0]
    E, A = (turn.mT @ torch.diag(turn.new_tensor(part)) @ turn for part in ([1, 0], [-1, -1]))
    B = turn.mT @ turn.new_tensor([[[1], [0]], [[1], [1]]])
    models = rom.ReducedModels(E.expand(2, 2, 2), A.expand(2, 2, 2), B, B.mT, turn.expand(2, 2, 2))
    # The first is 1 / (s + 1) and misses 1 / (s + 2); the second adds a constant.
    wanted = math.sqrt((1 / 4) / (1 / 2 + 2 / 3 + 1 / 4))
    assert rom.h2_error(system, [0.0, 0.0], models).tolist() == [pytest.approx(wanted), math.inf]
