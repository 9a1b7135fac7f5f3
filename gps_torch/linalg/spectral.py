"""Leading eigenpairs by dense factorisation, with a gradient that ties do not spoil."""

import torch
from torch import Tensor

from gps_torch.linalg.autograd import first_order, tracked


def top_eigenpairs(factor: Tensor, t: int) -> tuple[Tensor, Tensor]:
    """The t leading eigenvectors (..., n, t) and eigenvalues (..., t) of F F', from F (..., n, p).

    They come from the SVD of F, which resolves eigenvalues down to 1e-32 of the largest.
    """
    if t > factor.shape[-1]:
        factor = torch.nn.functional.pad(factor, (0, t - factor.shape[-1]))
    vectors, singular_values, _ = torch.linalg.svd(factor.detach(), full_matrices=False)
    values = singular_values.square()
    top = with_fixed_signs(vectors[..., :t])
    if not (tracked(factor) or torch.compiler.is_exporting()):
        return top, values[..., :t]
    # First-order perturbation theory, in the change of the product S V.
    product = first_order(factor @ (factor.mT @ top))
    change = product - product.detach()
    return top + adjoint(vectors, values, change), values[..., :t] + (top * change).sum(-2)


def with_fixed_signs(vectors: Tensor) -> Tensor:
    """Flip columns so that the largest entry of each is positive. Solvers then agree on them."""
    low, high = vectors.aminmax(dim=-2, keepdim=True)
    # The margin keeps rounding from deciding for a column such as (1, -1).
    return vectors * torch.where(1.000001 * high < -low, -1, 1)


def inverse_gaps(values: Tensor, top_values: Tensor) -> Tensor:
    """1 / (top_values[j] - values[i]) at (..., i, j), and zero where the two are tied.

    A function of the leading subspace does not change when tied vectors turn into each other, so
    such terms are zero, where PyTorch's own backward divides rounding errors by each other.
    """
    gaps = top_values.unsqueeze(-2) - values.unsqueeze(-1)
    rounding = torch.finfo(values.dtype)
    resolution = rounding.eps**0.5 * top_values + (100 * rounding.eps) ** 2 * top_values[..., :1]
    return torch.where(gaps.abs() > resolution.unsqueeze(-2) + rounding.tiny, 1 / gaps, 0.0)


def adjoint(vectors: Tensor, values: Tensor, grad: Tensor) -> Tensor:
    """Solve (lambda_j - S) x_j = g_j off the j-th eigenvector, for each of the t columns of ``grad``.

    Args:
        vectors: The eigenvectors of S, (..., n, q), leading first. S is zero outside their span.
        values: Their eigenvalues, (..., q).
        grad: The gradient in the t leading eigenvectors V, or a change of S V: the map is symmetric.
    """
    top_values = values[..., : grad.shape[-1]]
    inside = vectors.mT @ grad
    solution = vectors @ (inverse_gaps(values, top_values) * inside)
    if vectors.shape[-1] < vectors.shape[-2]:
        solution = solution + (grad - vectors @ inside) * inverse_gaps(
            torch.zeros_like(values[..., :1]), top_values
        )
    return solution
