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
from gps_torch.models.core.alignment import log_determinants, most_probable
from gps_torch.models.core.kriging import Kriging


def log_marginal_likelihood(gram: Tensor, correlation: Tensor, n: int, k: int, draws: int | None) -> Tensor:
    """log of det(K)^(-nk/2) J(B) / J(I), from G and K, by Laplace's method or by ``draws``."""
    kriging = Kriging.factor(unit_diagonal(correlation))
    precision = block_precision(gram, kriging.inverse)
    if draws is None:
        jacobian = laplace_log_jacobian(precision, n, k)
    else:
        jacobian = sampled_log_jacobian(precision, n, k, draws)
    return jacobian - n * k / 2 * log_det(kriging.tril)


def laplace_log_jacobian(precision: Tensor, n: int, k: int) -> Tensor:
    """The leading order in n - k. At a maximum, the gradient is that with the maximiser held fixed."""
    tril = cholesky(first_order(precision))
    coefficients = most_probable(tril, k)
    return (n - k) * (
        log_determinants(coefficients) + (len(tril) - (tril.mT @ coefficients).square().sum()) / 2
    )


def sampled_log_jacobian(precision: Tensor, n: int, k: int, draws: int) -> Tensor:
    """det(B)^(-k/2) times the mean of the product over A ~ N(0, B^-1), relative to its value at B = I."""
    tril, l = cholesky(precision), len(precision) // k
    root, generator = triangular_inverse(tril).mT, np.random.default_rng(0)
    logs = []
    for part in chunks(draws, k * len(tril), torch.device("cpu")):
        z = torch.as_tensor(generator.standard_normal((part.stop - part.start, k * l, k)), device=tril.device)
        # The product is homogeneous in z, so z's length is integrated exactly, which lowers the variance.
        logs.append((n - k) * log_determinants(root @ z / torch.linalg.matrix_norm(z, keepdim=True)))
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
