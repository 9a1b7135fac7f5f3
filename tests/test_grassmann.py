import math

import numpy as np
import pymanopt
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

from gps_torch.grassmann import distance, exp, log, orthonormalize, principal_angles, squared_distance
from tests.support import gap, projector


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def pair_at(angles, n=9):
    """Two orthonormal bases in general position, with these principal angles."""
    angles = torch.tensor(angles, dtype=torch.float64)
    k = len(angles)
    x, away = orthonormalize(normal(n, 2 * k)).split(k, -1)
    return x @ orthonormalize(normal(k, k)), (x * angles.cos() + away * angles.sin())


@pytest.mark.parametrize(("n", "k"), [(2, 1), (9, 3), (5, 4)])
def test_angles_are_scipys(n, k):
    x, y = normal(4, n, k), normal(n, k)
    expected = np.stack([scipy.linalg.subspace_angles(one, y)[::-1] for one in x])
    np.testing.assert_allclose(principal_angles(x, y), expected, atol=1e-7)
    np.testing.assert_allclose(distance(x, y), np.linalg.norm(expected, axis=-1), atol=1e-12)


def test_log_exp_and_distance_are_pymanopts():
    manifold = pymanopt.manifolds.Grassmann(9, 3)
    x, y = (basis.numpy() for basis in pair_at([0.2, 0.7, 1.3]))
    tangent = manifold.log(x, y)
    np.testing.assert_allclose(log(x, y), tangent, atol=1e-12)
    assert gap(exp(x, 0.4 * tangent), manifold.exp(x, 0.4 * tangent)) < 1e-12
    assert distance(x, y).item() == pytest.approx(manifold.dist(x, y), abs=1e-12)


@pytest.mark.parametrize(
    "angles", [[1e-12, 1e-12], [1e-12, 1e-6, 0.5], [1e-9, math.pi / 2 - 1e-9], [0.3, math.pi / 2]]
)
def test_all_angles_keep_their_digits(angles):
    x, y = pair_at(angles)
    np.testing.assert_allclose(principal_angles(x, y), angles, rtol=0, atol=2e-15)
    assert log(x, y).norm().item() == pytest.approx(math.hypot(*angles), rel=0, abs=5e-15)
    assert gap(exp(x, log(x, y)), y) < 1e-14


@given(st.integers(0, 999), st.integers(2, 8), st.data())
def test_results_depend_on_the_subspaces_alone_and_turn_with_the_space(seed, n, data):
    torch.manual_seed(seed)
    k = data.draw(st.integers(1, n - 1))
    x, y, turn = orthonormalize(normal(n, k)), normal(n, k), orthonormalize(normal(n, n))
    other = turn @ y @ (torch.eye(k) + 0.3 * normal(k, k).tanh() / k)
    torch.testing.assert_close(principal_angles(turn @ x, other), principal_angles(y, x))
    torch.testing.assert_close(log(turn @ x, other), turn @ log(x, y))


@pytest.mark.parametrize("angles", [[0.2, 0.7, 1.3], [0.5, 0.5, 0.9], [0.0, 0.0, 0.4], [0.0, 0.0, 0.0]])
def test_gradients_also_at_equal_and_zero_angles(angles):
    x, y = pair_at(angles, n=6)
    tangent = log(x, y).requires_grad_()
    x, y = x.requires_grad_(), y.requires_grad_()
    assert torch.autograd.gradcheck(squared_distance, (x, y))
    assert torch.autograd.gradcheck(log, (x, y))
    assert torch.autograd.gradcheck(lambda *inputs: projector(exp(*inputs)), (x, tangent))
    assert torch.autograd.gradcheck(orthonormalize, (x,))


def test_the_gradient_between_a_basis_and_itself_is_zero():
    x = torch.eye(4, 2, dtype=torch.float64, requires_grad=True)
    for function in (squared_distance, lambda *pair: distance(*pair) ** 2):
        assert torch.autograd.grad(function(x, x.detach()), x)[0].abs().max() == 0


def test_a_million_rows_need_no_square_matrix():
    x, y = pair_at([0.1, 0.2], n=10**6)
    assert gap(exp(x, log(x, y)), y) < 1e-11


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (torch.ones(4, 2), "x is rank-deficient"),
        (torch.eye(4, 2) * math.nan, "x holds NaN"),
        (torch.eye(4, 2) * 1j, "x is complex"),
        (torch.eye(5, 2), "must share n and k"),
        (torch.eye(2, 4), "one basis vector a column"),
    ],
)
def test_bad_bases_are_named(x, message):
    with pytest.raises(ValueError, match=message):
        distance(x, torch.eye(4, 2))


@pytest.mark.parametrize(("dtype", "length"), [(torch.float64, 1e5), (torch.float32, 100)])
def test_exp_of_a_long_tangent(dtype, length):
    frame, angles = torch.linalg.qr(normal(9, 4)).Q, length * torch.tensor([1.0, 0.3], dtype=torch.float64)
    x, direction = frame.chunk(2, -1)
    reached, rounding = exp(x.to(dtype), (direction * angles).to(dtype)), torch.finfo(dtype).eps
    assert gap(reached, x * angles.cos() + direction * angles.sin()) < 100 * length * rounding
    assert (reached.mT @ reached - torch.eye(2)).abs().max() < 10 * rounding
    with pytest.raises(ValueError, match="radians long"):
        exp(x, 1e12 * direction)
