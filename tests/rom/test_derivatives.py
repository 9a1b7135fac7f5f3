"""Every way to take a derivative gives the true one, or a refusal."""

import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from pymor.models.basic import StationaryModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ExpressionParameterFunctional, ProjectionParameterFunctional
from torch.autograd import forward_ad
from torch.func import grad, hessian, jacfwd, jacrev

from gps_torch import rom

POINT, I = torch.tensor([0.4, 0.7], dtype=torch.float64), np.eye(3)


def dual(f):
    def gradients(x):
        with forward_ad.dual_level():
            return torch.stack(
                [forward_ad.unpack_dual(f(forward_ad.make_dual(x, e))).tangent for e in x.diag().sign()]
            )

    return gradients


FIRST = {"grad": grad, "jacrev": jacrev, "jacfwd": jacfwd, "dual": dual}
SECOND = {
    "hessian": hessian,
    "reverse twice": lambda f: lambda x: torch.autograd.functional.hessian(f, x),
    "reverse over forward": lambda f: jacrev(jacfwd(f)),
    "forward twice": lambda f: jacfwd(jacfwd(f)),
}


def differences(f, h=1e-4):
    return lambda x: torch.stack([(f(x + h * e) - f(x - h * e)) / (2 * h) for e in x.diag().sign()])


def pymor_system(second=True):
    seconds = {"a": [{"a": ["exp(a[0])"]}]} if second else None
    growth = ExpressionParameterFunctional("exp(a[0])", {"a": 1}, None, {"a": ["exp(a[0])"]}, seconds)
    coefficient, identity = growth * ProjectionParameterFunctional("b") + 1, NumpyMatrixOperator(I)
    return rom.from_pymor(StationaryModel(coefficient * identity, NumpyMatrixOperator(I[:, :1])))


@pytest.fixture(params=["coefficients", "bases", "time step and x0", "outputs", "pymor"])
def function(request, toy):
    V, W = torch.from_numpy(toy.V[0]), torch.from_numpy(toy.W[0])
    models = rom.project(toy.system, POINT, V)
    return {
        "coefficients": lambda x: rom.project(toy.system, x, V).simulate(0.1, 2).outputs.sum(),
        "bases": lambda x: rom.project(toy.system, POINT, V + x.prod() * W.flip(0)).A.square().sum(),
        "time step and x0": lambda x: models.simulate(x[0], 2, x0=x[1] * W[:, 0]).outputs.sum(),
        "outputs": lambda x: toy.system.outputs(x, x.prod() * V).sum(),
        "pymor": lambda x: rom.project(pymor_system(), x, I[:, :1]).simulate().states.sum(),
    }[request.param]


@pytest.mark.parametrize("name", FIRST | SECOND)
def test_derivatives_match_differences(function, name, request):
    if request.node.callspec.id == "pymor-forward twice":
        with pytest.raises(ValueError, match="Forward mode cannot pass twice"):
            SECOND[name](function)(POINT)
        return
    wanted = differences(function) if name in FIRST else differences(differences(function))
    assert_allclose((FIRST | SECOND)[name](function)(POINT), wanted(POINT), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("transform", FIRST.values())
@pytest.mark.parametrize(
    "A",
    [
        [(lambda p: -p[1] * math.exp(p[0]), I)],
        [(lambda p: -p[1] * p[0].item(), I)],
        lambda p: -p[0].item() * I,
    ],
)
def test_a_derivative_that_would_be_cut_is_refused(A, transform):
    system = rom.ParametricSystem(A, I[0], I[0], d=2)
    with pytest.raises(ValueError, match="detach"):
        transform(lambda x: rom.project(system, x, I[:, :1]).A.sum())(POINT)


def test_a_missing_second_derivative_of_pymors_is_refused():
    with pytest.raises(ValueError, match="second_derivative_expressions"):
        hessian(lambda x: rom.project(pymor_system(False), x, I[:, :1]).A.sum())(POINT)


def test_the_full_system_says_that_it_has_no_derivative(toy):
    with pytest.raises(ValueError, match="no derivative in the point"):
        jacfwd(lambda x: toy.system.snapshots(x, 0.1, 2))(POINT)
    with pytest.warns(UserWarning, match="u carries a gradient"):
        toy.system.snapshots(POINT, 0.1, 2, POINT.clone().requires_grad_())
    with pytest.warns(UserWarning, match="A carries a gradient"):
        rom.ParametricSystem(torch.eye(3, requires_grad=True), I[0], I[0])


def test_vmap_passes_through_torch_and_pymor_and_is_refused_elsewhere(toy):
    def gain(system, V):
        return lambda x: rom.project(system, x, V)[0].poles().real.sum()

    for f in (gain(toy.system, toy.V[0]), lambda x: rom.project(pymor_system(), x, I[:, :1]).A):
        assert_allclose(torch.func.vmap(f)(toy.x), torch.stack([f(x) for x in toy.x]))
    for A in ([(lambda p: -math.exp(p[0]), I)], lambda p: -p[0].item() * I):
        with pytest.raises(ValueError, match="vmap"):
            torch.func.vmap(gain(rom.ParametricSystem(A, I[0], I[0], d=2), I[:, :1]))(toy.x)
