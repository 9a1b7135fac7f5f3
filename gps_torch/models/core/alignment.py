"""The most probable coefficients A = argmax sum_i log |det A_i| - tr(A'BA) / 2, shape (kl, k).

They turn and scale the training bases so that the X_i A_i look most like one draw of the Gaussian process.
The search runs on L'A, for the Cholesky factor L of B, where the curvature lies between 0 and 2.
"""

import math
from typing import Any

import torch
from torch import Tensor

from gps_torch.linalg.autograd import linearised, plain
from gps_torch.linalg.dense import orthonormal_factor

TIGHT, LOOSE = 1e-8, 3e-3
"""Lengths of the gradient to stop at: for a result that may be differentiated, and for a score."""

MOST_STEPS = 1000
"""A few dozen are usual. Nearly uncorrelated points need many, but then hardly act on each other."""

FEW_STEPS = 10
"""In a search, each trial goes on from an earlier one's result, so none needs to finish."""

LONGEST_STEP = 0.5
"""It keeps a step from leaping far past det A_i = 0, where the objective has a wall."""


def log_determinants(coefficients: Tensor) -> Tensor:
    """sum_i log |det A_i|, for A (..., kl, k)."""
    return torch.linalg.slogdet(_blocks(coefficients)).logabsdet.sum(-1)


def most_probable(tril: Tensor, k: int) -> Tensor:
    """A, from L (kl, kl), with no derivative."""
    return ascend(tril.detach(), _start(tril.detach(), k), TIGHT)


def updated(tril: Tensor, old: Tensor) -> Tensor:
    """A near enough for a search's score, in a few steps from the solution for another kernel."""
    # The old A may be rough under the new kernel. Its gradients give a smooth one of the right size.
    start = (len(tril) / old.shape[-1]) ** 0.5 * orthonormal_factor(_pull(tril, _block_gradients(old)))
    return ascend(tril, start, LOOSE, FEW_STEPS)


def ascend(tril: Tensor, whitened: Tensor, tolerance: float, steps: int = MOST_STEPS) -> Tensor:
    """A local maximum (..., kl, k), from L'A, by gradient steps of Barzilai and Borwein's two lengths."""
    step, previous, length = torch.zeros_like(whitened), whitened, whitened.new_full((), 0.5)
    for count in range(steps):
        coefficients = _unwhiten(tril, whitened)
        gradient = _pull(tril, _block_gradients(coefficients)) - whitened
        size = torch.linalg.matrix_norm(gradient, keepdim=True)
        if not plain(size > tolerance).any():
            break
        if count:
            change = previous - gradient
            bend = _dot(step, change)
            length = torch.where(
                bend > 0, bend / _dot(change, change) if count % 2 else _dot(step, step) / bend, 50.0
            )
        step, previous = gradient * torch.minimum(length, LONGEST_STEP / size) * (size > tolerance), gradient
        whitened = whitened + step
    return coefficients


def following(coefficients: Tensor, tril: Tensor, precision: Tensor) -> Tensor:
    """A maximum, as a differentiable function of B = L L', by the implicit function theorem.

    A turns freely as a whole, and this derivative leaves that turn out. Use its spans, or fix the turn.
    """
    return linearised(
        coefficients,
        precision @ coefficients,
        lambda change: -_InverseCurvature.apply(change, tril, coefficients),
    )


class _InverseCurvature(torch.autograd.Function):
    """The inverse of minus the Hessian at a maximum: a symmetric linear map, by conjugate gradients."""

    generate_vmap_rule = True

    @staticmethod
    def forward(change: Tensor, tril: Tensor, coefficients: Tensor) -> Tensor:
        if not plain(change).any():
            return torch.zeros_like(change)
        gradients, whitened = _blocks(_block_gradients(coefficients)), tril.mT @ coefficients
        direction = residual = _pull(tril, change)
        solution, square = torch.zeros_like(residual), _dot(residual, residual)
        goal, l = TIGHT**2 * square, gradients.shape[-3]
        for _ in range(MOST_STEPS):
            if not plain(active := square > goal).any():
                break
            bent = (gradients @ _blocks(_unwhiten(tril, direction)).mT @ gradients).flatten(-3, -2)
            # The free turn has no curvature, so it is given some.
            turn = whitened.mT @ direction
            product = direction + _pull(tril, bent) + whitened @ (turn - turn.mT) / (2 * l)
            length = torch.where(active, square / _dot(direction, product), 0.0)
            solution, residual = solution + length * direction, residual - length * product
            before, square = square, _dot(residual, residual)
            direction = residual + torch.where(active, square / before, 0.0) * direction
        return _unwhiten(tril, solution)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _InverseCurvature.apply(grad, *ctx.saved_tensors), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Tensor) -> Tensor:
        return _InverseCurvature.apply(tangent, *ctx.saved_tensors)


def _start(tril: Tensor, k: int) -> Tensor:
    """The best of three starts, as L'A. Unlike A_i = I, all turn with the bases that stand for the data.

    They are B's lowest eigenvectors; the orthogonal matrices nearest to their blocks, for nearly
    uncorrelated points, where those vectors vanish on most blocks; and :func:`_relaxed`.
    """
    vectors = torch.linalg.eigh((tril @ tril.mT).nan_to_num(0.0, 0.0, 0.0)).eigenvectors
    left, _, right = torch.linalg.svd(_blocks(vectors[:, :k]))
    relaxed = _relaxed(tril, tril.mT @ vectors[:, : 2 * k], k)
    whitened = torch.stack([tril.mT @ vectors[:, :k], tril.mT @ (left @ right).flatten(0, 1), relaxed])
    whitened = whitened * (len(tril) / k) ** 0.5 / torch.linalg.vector_norm(whitened, dim=-2, keepdim=True)
    best = log_determinants(_unwhiten(tril, whitened)).nan_to_num(-math.inf).argmax(0, keepdim=True)
    return whitened[best].squeeze(0)


def _relaxed(tril: Tensor, whitened: Tensor, k: int) -> Tensor:
    """Ascend with 2k columns, whose weaker half fades out. A wide A_i can turn without passing det = 0."""
    whitened = torch.nn.functional.normalize(whitened, dim=0) * (len(tril) / whitened.shape[-1]) ** 0.5
    for step in range(60):
        blocks = _unwhiten(tril, whitened).unflatten(0, (-1, k))
        gradients = torch.linalg.solve_ex(blocks @ blocks.mT, blocks).result.flatten(0, 1)
        whitened = ((whitened + _pull(tril, gradients)) / 2).nan_to_num(0.0, 0.0, 0.0)
        if step > 20:
            whitened = whitened @ torch.linalg.eigh(whitened.mT @ whitened).eigenvectors
            whitened[:, :-k] *= (80 - step) / 60
    return whitened[:, -k:]


def _blocks(matrix: Tensor) -> Tensor:
    return matrix.unflatten(-2, (-1, matrix.shape[-1]))


def _block_gradients(coefficients: Tensor) -> Tensor:
    """The gradient of :func:`log_determinants`: the A_i^-T."""
    return torch.linalg.inv_ex(_blocks(coefficients)).inverse.mT.flatten(-3, -2)


def _unwhiten(tril: Tensor, whitened: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(tril.mT, whitened, upper=True)


def _pull(tril: Tensor, gradient: Tensor) -> Tensor:
    """From a gradient in A to that in L'A."""
    return torch.linalg.solve_triangular(tril, gradient, upper=False)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((-2, -1), keepdim=True)
