import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper, ImplicitMidpointTimeStepper
from pymor.models.basic import InstationaryModel, StationaryModel
from pymor.models.examples import thermal_block_example
from pymor.models.iosys import LinearDelayModel, LTIModel, PHLTIModel, SecondOrderModel
from pymor.models.saddle_point import SaddlePointModel
from pymor.operators import constructions as ops
from pymor.operators.block import BlockColumnOperator
from pymor.operators.constructions import LincombOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyGenericOperator, NumpyMatrixOperator
from pymor.parameters.functionals import ExpressionParameterFunctional, ProjectionParameterFunctional
from pymor.vectorarrays.numpy import NumpyVectorSpace

from gps_torch import SubspaceGP, baselines, problems, rom
from gps_torch.inputs import as_bases

SPACE, RANDOM = NumpyVectorSpace(6), np.random.default_rng(0).standard_normal((4, 6, 1))
STIFFNESS = NumpyMatrixOperator(
    scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(6, 6)).tocsc()
)
MASS, SKEW = (
    NumpyMatrixOperator(np.diag(np.linspace(1, 2, 6))),
    NumpyMatrixOperator(np.eye(6, k=1) - np.eye(6, k=-1)),
)
F, G, H, X0 = (SPACE.from_numpy(column) for column in RANDOM)
LOAD, P = ops.VectorOperator(F), ProjectionParameterFunctional("p")
CLOCK = {"T": 0.6, "time_stepper": ImplicitEulerTimeStepper(3)}
TIME = ExpressionParameterFunctional("1 + t[0]", {"t": 1})


def rod(**changes):
    return LTIModel(**{"A": -STIFFNESS - P * MASS, "B": LOAD, "C": LOAD.H, "E": MASS} | CLOCK | changes)


def instationary(**changes):
    parts = {"initial_data": X0, "operator": STIFFNESS + P * MASS, "rhs": F, "mass": MASS}
    return InstationaryModel(**parts | {"output_functional": LOAD.H} | CLOCK | changes)


MODELS = {
    "initial data": lambda: rod(initial_data=X0),
    "parametric initial data": lambda: rod(
        initial_data=ProjectionParameterFunctional("a") * ops.VectorOperator(X0) + ops.VectorOperator(G)
    ),
    "selected initial data": lambda: rod(
        initial_data=ops.SelectionOperator([LOAD, ops.VectorOperator(X0)], P, [0.5])
    ),
    "functional with a product": lambda: rod(
        C=P * ops.VectorFunctional(G, MASS) + ops.VectorFunctional(H, MASS)
    ),
    "adjoint with a product": lambda: rod(C=ops.AdjointOperator(P * LOAD, range_product=MASS)),
    "adjoint with two": lambda: rod(A=-ops.AdjointOperator(P * STIFFNESS + SKEW, MASS, MASS)),
    "concatenation": lambda: rod(A=-(STIFFNESS + P * SKEW) @ (MASS + P * P * MASS)),
    "low rank": lambda: rod(
        A=ops.LowRankUpdatedOperator(STIFFNESS, ops.LowRankOperator(G, np.eye(1), H), -1 * P, 0.1)
    ),
    "fixed parameter": lambda: rod(E=ops.FixedParameterOperator(P * MASS, P.parameters.parse(3.0))),
    "matrix-free": lambda: rod(
        A=-P * NumpyGenericOperator(lambda x: 2 * x[::-1] + 5 * x, None, 6, 6, linear=True)
    ),
    "sum of models": lambda: rod(initial_data=X0) + rod(B=ops.VectorOperator(G)),
    "port-Hamiltonian": lambda: PHLTIModel(SKEW, P * STIFFNESS, LOAD, Q=MASS, initial_data=X0, **CLOCK),
    "instationary": instationary,
    "no load": lambda: instationary(rhs=None),
    "input operator": lambda: instationary(rhs=ops.LinearInputOperator(LOAD)),
    "stationary": lambda: StationaryModel(STIFFNESS + P * SKEW, P * LOAD, ops.VectorFunctional(G, MASS)),
    "saddle point": lambda: SaddlePointModel(P * STIFFNESS, ops.VectorFunctional(G, MASS), F),
    "thermal block": lambda: thermal_block_example(diameter=0.3),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_gives_pymors_own_states_and_outputs(name):
    model = MODELS[name]()
    system, given = rom.from_pymor(model), {"input": [1.0]} if model.dim_input else {}
    mu = model.parameters.parse(np.linspace(0.7, 1.3, system.d))
    states, outputs = model.solve(mu, **given).to_numpy(), model.output(mu, **given)
    after = np.s_[:, 0] if isinstance(model, StationaryModel) else np.s_[:, 1:]
    assert system.is_affine == (name not in ("selected initial data", "adjoint with two"))
    assert_allclose(system.snapshots(mu), states[after], atol=1e-12)
    assert_allclose(system.outputs(mu, states[after]), outputs[after], atol=1e-12)
    spanning = np.linalg.svd(states, full_matrices=False).U[:, : np.linalg.matrix_rank(states)]
    reduced = rom.project(model, mu, spanning)
    assert reduced.state_error(reduced.simulate().states, states[after]) < 1e-10


def test_a_second_order_model_stays_affine():
    model = SecondOrderModel(MASS, P * MASS, STIFFNESS, LOAD, ops.VectorFunctional(G, MASS), LOAD.H)
    system = rom.from_pymor(model)
    assert system.is_affine
    wanted = model.transfer_function.eval_tf(2j, mu=0.4)
    assert_allclose(rom.to_pymor(system.at(0.4)).transfer_function.eval_tf(2j), wanted)


@pytest.mark.parametrize(
    "method", [baselines.MatrixInterpolation, baselines.ManifoldInterpolation, SubspaceGP]
)
def test_initial_data_reach_reduced_models_and_come_back(method):
    model, x = MODELS["parametric initial data"](), [[0.5, 1.0], [1.0, 2.0], [2.0, 1.5]]
    states = [model.solve(point, input=[1.0]) for point in x]
    reduce = rom.ParametricROM(model, method(x, states)) if method is SubspaceGP else method(model, x, states)
    reduced, wanted = reduce(x[1])[0], model.output(x[1], input=[1.0])
    assert_allclose(reduced.simulate().outputs.detach(), wanted[:, 1:], rtol=1e-7)
    assert_allclose(rom.to_pymor(reduced).output(input=[1.0]), wanted, rtol=1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        *((lambda name=name: rod(**{name: TIME * getattr(rod(), name)}), "the time t") for name in "ABCE"),
        (lambda: instationary(rhs=TIME * LOAD), "the time t"),
        (lambda: instationary(rhs=ProjectionParameterFunctional("input") * LOAD), "depends on the input"),
        (lambda: instationary(operator=STIFFNESS + ops.ConstantOperator(G, SPACE)), "not linear"),
        (lambda: StationaryModel(STIFFNESS, F, ops.QuadraticFunctional(MASS)), "not linear"),
        (lambda: rod(B=1j * LOAD), "complex"),
        (lambda: rod(B=(1j * P) * LOAD), "complex"),
        (
            lambda: rod(C=BlockColumnOperator([LOAD.H]), D=BlockColumnOperator([P * (LOAD.H @ LOAD)])),
            "feedthrough",
        ),
        (
            lambda: LinearDelayModel(STIFFNESS, (MASS,), (1.0,), LOAD, LOAD.H),
            "LinearDelayModel, which is not",
        ),
    ],
)
def test_what_cannot_be_used_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        rom.from_pymor(make()).at(0.5)


def test_another_time_stepper_is_not_dropped_silently():
    with pytest.warns(UserWarning, match="ImplicitMidpointTimeStepper, is not used"):
        assert rom.from_pymor(rod(time_stepper=ImplicitMidpointTimeStepper(4))).clock == (0.15, 4)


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
