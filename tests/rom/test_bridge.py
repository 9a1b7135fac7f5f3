import math

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
import torch
from numpy.testing import assert_allclose
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ExpressionParameterFunctional, ProjectionParameterFunctional
from pymor.vectorarrays.numpy import NumpyVectorSpace

from gps_torch import SubspaceGP, problems, rom
from gps_torch.inputs import as_bases


def parametric_model(toy, derivatives=True):
    growth = ExpressionParameterFunctional(
        "exp(alpha[0])",
        {"alpha": 1},
        derivative_expressions={"alpha": ["exp(alpha[0])"]} if derivatives else None,
    )
    A0, A1, E1, B, C = map(NumpyMatrixOperator, (toy.A0, toy.A1, toy.E1, toy.B0, toy.C0))
    inner = LincombOperator([A1, E1], [ProjectionParameterFunctional("beta", 2, 1), -1.0])
    A = LincombOperator([A0, inner], [growth, ProjectionParameterFunctional("beta", 2, 0)])
    return LTIModel(A, B, C)


def test_a_parametric_model_stays_affine_and_differentiable(toy):
    model, point = parametric_model(toy), [0.3, 0.5, 0.9]
    system = rom.from_pymor(model)
    assert (system.is_affine, system.d) == (True, 3)
    wanted = model.transfer_function.eval_tf(2j, mu={"beta": point[1:], "alpha": point[0]})
    assert_allclose(rom.to_pymor(system.at(point)).transfer_function.eval_tf(2j), wanted, atol=1e-12)
    x = torch.tensor([point, point[::-1]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: rom.project(model, x, toy.V[0]).A, x)
    with pytest.raises(ValueError, match="no derivative"):
        rom.project(parametric_model(toy, derivatives=False), x, toy.V[0]).A.sum().backward()


def test_an_operator_that_is_not_affine(toy):
    class Power(Operator):
        linear = True
        source = range = NumpyVectorSpace(12)

        def __init__(self):
            self.parameters_own = {"p": 1}

        def assemble(self, mu=None):
            return NumpyMatrixOperator(-((-toy.A0) ** mu["p"][0]))

        def apply(self, U, mu=None):
            return self.assemble(mu).apply(U)

    system = rom.from_pymor(parametric_model(toy).with_(A=Power()))
    assert not system.is_affine
    assert_allclose(system.at(2.0).A.toarray(), -(toy.A0**2))


def test_vector_arrays_are_bases_and_models_come_back(toy):
    arrays = [NumpyVectorSpace.from_numpy(V) for V in toy.V]
    assert len(arrays[0]) == 3
    assert_allclose(as_bases(arrays, "bases").abs(), abs(toy.V), atol=1e-12)
    for bases, V in ((arrays, toy.V[2]), (arrays[0], toy.V[0])):
        returned = rom.to_pymor(rom.project(toy.system, toy.x, bases))
        assert_allclose(returned[2].transfer_function.eval_tf(1j), toy.gain(toy.x[2], 1j, V), atol=1e-12)


def test_models_that_cannot_be_reduced(toy):
    with pytest.raises(ValueError, match="feedthrough"):
        rom.from_pymor(LTIModel.from_matrices(toy.A0, toy.B0, toy.C0, np.ones((3, 2))))
    with pytest.raises(ValueError, match="discrete time"):
        rom.from_pymor(LTIModel.from_matrices(toy.A0, toy.B0, toy.C0, sampling_time=0.1))
    with pytest.raises(ValueError, match="ParametricSystem or a pyMOR LTIModel"):
        rom.h2_error(toy.A0, toy.x, None)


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


def test_vector_arrays_serve_as_true_states_and_as_one_new_basis():
    problem = problems.reaction_diffusion(20)
    x, space = problem.design(3), NumpyVectorSpace(20)
    states = [space.from_numpy(problem.snapshots(point).numpy()) for point in x]
    bases = [vectors[:2] for vectors in states]
    model = SubspaceGP(x[:2], bases[:2]).get_fantasy_model(x[2], bases[2])
    models = rom.ParametricROM(problem.system, model)(x)
    reduced = models.simulate(problem.dt, problem.steps).states
    assert torch.equal(
        models.state_error(reduced, states), models.state_error(reduced, [v.to_numpy() for v in states])
    )
