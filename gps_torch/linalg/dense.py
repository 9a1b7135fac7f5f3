"""Factorisations that are safe to differentiate. Only :func:`gram_cholesky` waits for the device."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.utils.checkpoint import checkpoint

from gps_torch.linalg.autograd import plain, recording, tracked, transformed

JITTER_PER_POINT = 1e-13
"""The smallest eigenvalue of a correlation matrix on l points is kept at l times this, or more."""

DENSE_LIMIT_BYTES = 2 * 2**30
"""The largest dense array that is formed as a side effect of a request."""

GRAM_CONDITION = 1e7
"""Up to this condition number of M'M, its Cholesky factor makes M orthonormal to about 1e-9."""

WORK_BYTES = 2**22
"""Batched work is cut into chunks whose arrays take about this much, so that they stay in cache."""


def identity_like(matrix: Tensor) -> Tensor:
    """The identity with as many columns as ``matrix``, of its dtype and on its device."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def length(vectors: Tensor) -> Tensor:
    """The norm over the last axis. It is never quite zero, so that it has a logarithm and a derivative."""
    return (vectors.square().sum(-1) + torch.finfo(vectors.dtype).eps ** 2).sqrt()


def diagonal(matrix: Tensor) -> Tensor:
    """The diagonal of each matrix in a batch."""
    return matrix.diagonal(dim1=-2, dim2=-1)


def in_float32(tensor: Tensor) -> Tensor:
    """In float32, less the entries whose products would be subnormal, which are very slow."""
    return torch.nn.functional.hardshrink(tensor.float(), 1e-12)


def fixed_normals(count: int, size: int, device: torch.device) -> Tensor:
    """Gaussian rows of about unit length. They never change, and leave the user's seed alone."""
    return torch.as_tensor(np.random.default_rng(0).standard_normal((count, size)) / size**0.5, device=device)


def orthonormal_factor(matrix: Tensor) -> Tensor:
    """The Q of the QR factorisation whose R has a positive diagonal. The input is not checked.

    Fixing the signs makes Q a smooth function of the matrix, and uniform for a Gaussian one.
    """
    q, r = torch.linalg.qr(matrix)
    return torch.where(diagonal(r).unsqueeze(-2) < 0, -q, q)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower Cholesky factor. Where there is none, its diagonal is NaN and nothing is raised."""
    tril, info = torch.linalg.cholesky_ex(matrix)
    failure = torch.where(info > 0, tril.new_full((), math.nan), 0.0).unsqueeze(-1)
    if tracked(tril):
        return tril + torch.diag_embed(failure.expand(tril.shape[:-1]))
    diagonal(tril).add_(failure)
    return tril


def triangular_inverse(tril: Tensor) -> Tensor:
    """The inverse of a lower triangular matrix."""
    return torch.linalg.solve_triangular(tril, identity_like(tril), upper=False)


def gram_cholesky(gram: Tensor) -> tuple[Tensor, Tensor] | None:
    """The Cholesky factors of Gram matrices M'M and their inverses, if all can stand in for a QR of M."""
    if recording():
        return None
    tril = torch.linalg.cholesky_ex(gram).L  # A failure leaves a pivot of the size of rounding.
    inverse = triangular_inverse(tril)
    condition = torch.linalg.matrix_norm(tril) * torch.linalg.matrix_norm(inverse)
    return (tril, inverse) if float(plain(condition).max()) < GRAM_CONDITION**0.5 else None


def gram_factor(matrix: Tensor) -> Tensor:
    """M'U (..., k, k), for the :func:`orthonormal_factor` U of M. It is the Cholesky factor of M'M."""
    factors = gram_cholesky(matrix.mT @ matrix)
    return (matrix.mT @ orthonormal_factor(matrix)).tril() if factors is None else factors[0]


def cholesky_inverse(tril: Tensor) -> Tensor:
    """The inverse of ``tril @ tril.mT``, as a product that keeps it positive semi-definite.

    ``torch.cholesky_inverse`` has a wrong derivative in forward mode.
    """
    root = triangular_inverse(tril)
    return root.mT @ root


def log_det(triangular: Tensor) -> Tensor:
    """The log-determinant of ``triangular @ triangular.mT``."""
    return 2 * diagonal(triangular).abs().log().sum(-1)


def jitter(correlation: Tensor) -> Tensor:
    """What must be added to the diagonal of K (..., l, l) before it is inverted, shape (...).

    It is zero for a well-conditioned K, whose answers are then exact, and it grows continuously,
    so that criteria do not jump. It carries no gradient.
    """
    rounding = torch.finfo(correlation.dtype).eps
    floor = correlation.shape[-1] * max(JITTER_PER_POINT, 10 * rounding)
    return (floor - torch.linalg.eigvalsh(correlation.detach())[..., 0]).clamp_min(0)


def jittered(correlation: Tensor) -> Tensor:
    """K with :func:`jitter` on its diagonal."""
    return correlation + jitter(correlation)[..., None, None] * identity_like(correlation)


def block_precision(gram: Tensor, correlation_inverse: Tensor) -> Tensor:
    """B (..., kl, kl): block (i, j) of the Gram matrix G, times entry (i, j) of K^-1 (..., l, l)."""
    l = correlation_inverse.shape[-1]
    k = gram.shape[-1] // l
    scale = correlation_inverse.repeat_interleave(k, dim=-1).unsqueeze(-2)
    return (gram.unflatten(-2, (l, k)) * scale).flatten(-3, -2)


def side_by_side(blocks: Tensor) -> Tensor:
    """Lay matrices (..., l, r, k) next to each other, as one matrix (..., r, kl)."""
    return blocks.transpose(-3, -2).flatten(-2)


def chunks(count: int, item_size: int, device: torch.device) -> list[slice]:
    """Cut a batch into nearly equal chunks, given the float64 entries of one item's work array."""
    budget = WORK_BYTES if device.type == "cpu" else 64 * WORK_BYTES
    parts = max(1, min(count, math.ceil(8 * count * item_size / budget)))
    return [slice(count * i // parts, count * (i + 1) // parts) for i in range(parts)]


def map_chunks(function: Callable[[Tensor], Tensor], items: Tensor, item_size: int, axis: int = 0) -> Tensor:
    """Apply a function to :func:`chunks` of the items, and join the results along an axis.

    If the graph of all chunks would be too large to keep, the backward pass computes them again. The
    first is always kept, since it may fill caches that a second run would find full.
    """
    first, *rest = chunks(len(items), item_size, items.device)
    start = function(items[first])
    if not rest:
        return start
    if tracked(start):
        if 400 * item_size * len(items) > DENSE_LIMIT_BYTES and not transformed(start):
            function = partial(checkpoint, function, use_reentrant=False, preserve_rng_state=False)
        return torch.cat([start, *(function(items[part]) for part in rest)], axis)
    # Small results that stayed between the large work arrays would keep the heap from being reused.
    joined = start.new_empty(len(items), *start.movedim(axis, 0).shape[1:])
    joined[first] = start.movedim(axis, 0)
    for part in rest:
        joined[part] = function(items[part]).movedim(axis, 0)
    return joined.movedim(0, axis)


def known_cholesky(matrix: Tensor, tril: Tensor) -> Tensor:
    """A Cholesky factor that was computed before, as a differentiable function of its matrix."""
    return cholesky(matrix) if transformed(matrix) else _KnownCholesky.apply(matrix, tril)


class _KnownCholesky(torch.autograd.Function):
    @staticmethod
    def forward(ctx: BackwardCFunction, matrix: Tensor, tril: Tensor) -> Tensor:
        result = tril.view_as(tril)
        ctx.save_for_backward(result)
        return result

    @staticmethod
    def backward(ctx: BackwardCFunction, grad: Tensor) -> tuple[Tensor, None]:
        (tril,) = ctx.saved_tensors
        lower = (tril.mT @ grad).tril()
        half = torch.linalg.solve_triangular(tril.mT, (lower + lower.tril(-1).mT) / 2, upper=True)
        return torch.linalg.solve_triangular(tril, half, upper=False, left=False), None


def diagonal_blocks(matrix: Tensor, k: int) -> Tensor:
    """The k-by-k blocks (l, k, k) on the diagonal of a matrix (kl, kl)."""
    return matrix.unflatten(1, (-1, k)).unflatten(0, (-1, k)).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
