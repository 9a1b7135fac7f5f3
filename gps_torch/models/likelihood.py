"""The marginal likelihood of subspaces, and the Jacobian in it.

J(B) is the integral of prod_i |det A_i|^(n - k) exp(-tr(A'BA) / 2) over A (kl, k).
"""

import math

import numpy as np
import torch
from torch import Tensor

from gps_torch.distributions.process import unit_diagonal
from gps_torch.linalg.autograd import first_order
from gps_torch.linalg.dense import block_precision, cholesky, chunks, log_det, triangular_inverse
from gps_torch.models.kriging import Kriging


def log_marginal_likelihood(gram: Tensor, correlation: Tensor, n: int, k: int, draws: int | None) -> Tensor:
    """log of det(K)^(-nk/2) J(B) / J(I), from G and K, by Laplace's method or by ``draws``."""
    kriging = Kriging.factor(unit_diagonal(correlation))
    precision = block_precision(gram, kriging.inverse)
    jacobian = (
        laplace_log_jacobian(precision, n, k)
        if draws is None
        else sampled_log_jacobian(precision, n, k, draws)
    )
    return jacobian - n * k / 2 * log_det(kriging.tril)


def laplace_log_jacobian(precision: Tensor, n: int, k: int) -> Tensor:
    """The leading order in n - k. At a maximum, the gradient is that with the maximiser held fixed."""
    tril = cholesky(first_order(precision))
    coefficients = _maximiser(tril.detach(), k)
    return (n - k) * (len(precision) / 2 + _exponent(coefficients, tril.mT @ coefficients))


def sampled_log_jacobian(precision: Tensor, n: int, k: int, draws: int) -> Tensor:
    """det(B)^(-k/2) times the mean of the product over A ~ N(0, B^-1), relative to its value at B = I."""
    tril, l = cholesky(precision), len(precision) // k
    root, generator = triangular_inverse(tril).mT, np.random.default_rng(0)
    logs = []
    for part in chunks(draws, k * len(tril), torch.device("cpu")):
        z = torch.as_tensor(generator.standard_normal((part.stop - part.start, k * l, k)), device=tril.device)
        # The product is homogeneous in z, so z's length is integrated exactly, which lowers the variance.
        logs.append((n - k) * _log_determinants(root @ z / torch.linalg.matrix_norm(z, keepdim=True)))
    weights = torch.cat(logs)
    effective = float((2 * weights.logsumexp(0) - (2 * weights).logsumexp(0)).detach().exp())
    if effective < 50:
        raise ValueError(
            f"Of {draws} draws, only {effective:.0f} count at n - k = {n - k} and l = {l}, so the estimate "
            "is unreliable. Use more draws, or leave draws= out for Laplace's approximation."
        )
    # Both moments below lack the same power of 2: that of |z|, and that of a Gaussian determinant.
    length = math.lgamma(n * k * l / 2) - math.lgamma(k * k * l / 2)
    independent = l * sum(math.lgamma((j + n - k) / 2) - math.lgamma(j / 2) for j in range(1, k + 1))
    return weights.logsumexp(0) - math.log(draws) + length - independent - k / 2 * log_det(tril)


def _log_determinants(coefficients: Tensor) -> Tensor:
    k = coefficients.shape[-1]
    return torch.linalg.slogdet(coefficients.unflatten(-2, (-1, k))).logabsdet.sum(-1)


def _exponent(coefficients: Tensor, whitened: Tensor) -> Tensor:
    return _log_determinants(coefficients) - whitened.square().sum() / 2


def _start(tril: Tensor, root: Tensor, k: int) -> Tensor:
    """The best of three starts, as L'A. Unlike A_i = I, all turn with the bases that stand for the data.

    They are B's lowest eigenvectors; the orthogonal matrices nearest to their blocks, for nearly
    uncorrelated points, where those vectors vanish on most blocks; and :func:`_relaxed`.
    """
    vectors = torch.linalg.eigh((tril @ tril.mT).nan_to_num(0.0, 0.0, 0.0)).eigenvectors
    left, _, right = torch.linalg.svd(vectors[:, :k].unflatten(0, (-1, k)))
    relaxed = _relaxed(tril.mT @ vectors[:, : 2 * k], root, k)
    whitened = torch.stack([tril.mT @ vectors[:, :k], tril.mT @ (left @ right).flatten(0, 1), relaxed])
    whitened = whitened * (len(tril) / k) ** 0.5 / torch.linalg.vector_norm(whitened, dim=-2, keepdim=True)
    best = _log_determinants(root @ whitened).nan_to_num(-math.inf).argmax(0, keepdim=True)
    return whitened[best].squeeze(0)


def _relaxed(whitened: Tensor, root: Tensor, k: int) -> Tensor:
    """Ascend with 2k columns, whose weaker half fades out. A wide A_i can turn without passing det = 0."""
    whitened = torch.nn.functional.normalize(whitened, dim=0) * (len(root) / whitened.shape[-1]) ** 0.5
    for step in range(60):
        blocks = (root @ whitened).unflatten(0, (-1, k))
        slopes = torch.linalg.solve_ex(blocks @ blocks.mT, blocks).result.flatten(0, 1)
        whitened = (whitened + root.mT @ slopes) / 2
        if step > 20:
            left, values, _ = torch.linalg.svd(whitened.nan_to_num(0.0, 0.0, 0.0), full_matrices=False)
            values[k:] *= (80 - step) / 60
            whitened = left * values
    return whitened[:, :k]


def _maximiser(tril: Tensor, k: int) -> Tensor:
    """The A that maximises the exponent, by L-BFGS on L'A, where the problem is well scaled."""
    root = triangular_inverse(tril).mT
    whitened = _start(tril, root, k).contiguous()
    optimizer = torch.optim.LBFGS(
        [whitened],
        max_iter=500,
        history_size=12,
        tolerance_grad=1e-9,
        tolerance_change=1e-15,
        line_search_fn="strong_wolfe",
    )

    def objective() -> Tensor:
        coefficients = root @ whitened
        slopes = torch.linalg.inv_ex(coefficients.unflatten(0, (-1, k))).inverse.mT.flatten(0, 1)
        whitened.grad = whitened - root.mT @ slopes
        return -_exponent(coefficients, whitened)

    optimizer.step(objective)
    return root @ whitened
