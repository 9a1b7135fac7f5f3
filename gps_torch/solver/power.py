"""Subspace iteration on a wide block.

It takes more arithmetic than block Lanczos, but far fewer calls, so it is quicker while the products are
small. It also copes with a wider spectrum in float32.
"""

import torch
from torch import Tensor

from gps_torch.solver import tuning
from gps_torch.solver.pencil import Pencil, allowed_errors, orthonormal_rows, whitening

ROUGH_STEPS = 2
"""The steps in float32, after the start."""

MOST_STEPS = 4
"""The steps in float64 after which a problem counts as not converged."""


def wide_block_size(k: int) -> int:
    """A step shrinks the error by lambda_(p+1) / lambda_k, which at this p is commonly below 1e-2."""
    return k + max(8, 3 * k // 5)


def iterate_subspace(
    pencil: Pencil, rough: Pencil, b: Tensor, k: int, tolerance: float
) -> tuple[Tensor, Tensor, Tensor]:
    """As :func:`~gps_torch.solver.krylov.leading_subspace`, from the images b (m, p, N) of a start.

    ``rough`` holds the same problems in the precision of b.
    """
    for _ in range(ROUGH_STEPS):
        b = rough.apply(rough.solve(orthonormal_rows(b)))
    b, vectors, images, converged = _step(pencil, b.double(), k, tolerance, rough.rounding)
    pending: Tensor | slice = slice(None)
    for _ in range(MOST_STEPS - 1):
        # The one transfer to the host in a step.
        kept = converged[pending].logical_not().nonzero().flatten()
        if len(kept) == 0:
            break
        pending = kept if isinstance(pending, slice) else pending[kept]
        b, vectors[pending], images[pending], converged[pending] = _step(
            pencil[pending], orthonormal_rows(b[kept]), k, tolerance, rough.rounding
        )
    return vectors, images, converged


def _step(
    pencil: Pencil, b: Tensor, k: int, tolerance: float, blur: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The next block's images, the k improved Ritz vectors with their images, and which are done."""
    a = pencil.solve(b)
    product = pencil.apply(a)
    whiten, factored = whitening(b.bmm(a.mT))
    projected = whiten.bmm(product.bmm(a.mT)).bmm(whiten.mT)
    values, rotation = torch.linalg.eigh(projected.neg_().nan_to_num_(0, 0, 0))
    top, rows = values.neg_()[:, :k], rotation[..., :k].mT.bmm(whiten)
    images = (rows / top.unsqueeze(-1)).bmm(product)
    residual = torch.baddbmm(images, rows, b, alpha=-1)
    change = pencil.solve(residual)
    # The residual lies outside the block, where the eigenvalues are below about its last Ritz values, or
    # below the ``blur`` that hid them from the rough steps.
    rate = (torch.add(blur, values[:, -2:-1], alpha=2) / top).clamp_min_(tuning.FASTEST_RATE)
    errors = residual.mul_(change).sum(-1).abs_().sqrt_() * rate
    solved = (errors <= allowed_errors(values, k, pencil.rounding, tolerance)).all(-1) & factored
    return product, change.baddbmm_(rows, a), images, solved
