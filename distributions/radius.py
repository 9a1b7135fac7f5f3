"""The distribution of the distance from an MACG draw to the mean, at a cost free of n.

In the eigenbasis of Sigma a draw is the span of Lambda^(1/2) Z. With the first k rows marked 1 and
the rest 2, the tangents of its angles to the mean are the singular values of
Lambda_2^(1/2) Z_2 Z_1^-1 Lambda_1^(-1/2). Rows that hold only noise enter through a k-by-k Wishart
matrix. The Gaussians come from a fixed seed, so a radius is repeatable, changes smoothly with
Sigma, and leaves the global random state alone.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from scipy.stats import chi
from torch import Tensor

from gps_torch.inputs import check_memory
from gps_torch.linalg.dense import chunks, map_chunks


def radius(
    variances: Tensor, noise: Tensor, n: int, k: int, level: Tensor, draws: int | None = None
) -> Tensor:
    """The ``level`` quantile of the distance to the mean, shape ``(*level.shape, m)``.

    Args:
        variances: The eigenvalues of Sigma less the noise, descending, shape (m, r).
        noise: Shape (m,).
        n: The ambient dimension.
        k: The dimension of the subspaces.
        level: Probabilities, a scalar or a vector.
        draws: The size of the Monte Carlo sample; see :func:`default_draws`.
    """
    if n == 2:
        return torch.atan(_axis_ratio(variances, noise) * torch.tan(math.pi / 2 * level).unsqueeze(-1))
    samples = _distance_samples(variances, noise, n, k, draws)
    return torch.cat([torch.quantile(sample, level, dim=-1) for _, sample in samples], dim=-1)


def credible_level(
    variances: Tensor, noise: Tensor, n: int, k: int, distance: Tensor, draws: int | None = None
) -> Tensor:
    """The probability within ``distance`` (m, s) of the mean, shape (m, s). It inverts :func:`radius`."""
    if n == 2:
        ratio = _axis_ratio(variances, noise).unsqueeze(-1)
        return 2 / math.pi * torch.atan2(distance.sin(), ratio * distance.cos().clamp_min(0))
    levels = []
    for members, sample in _distance_samples(variances, noise, n, k, draws):
        below = torch.searchsorted(sample.sort(-1).values.contiguous(), distance[members].contiguous())
        levels.append(below.to(sample.dtype) / sample.shape[-1])
    return torch.cat(levels)


def variance(variances: Tensor, noise: Tensor, n: int, k: int) -> Tensor:
    """The mean of the squared distance, shape (m,)."""
    return torch.cat(
        [sample.square().mean(-1) for _, sample in _distance_samples(variances, noise, n, k, None)]
    )


def default_draws(k: int) -> int:
    """20,000 draws for lines, falling to 1,000 from k = 11 on, since a draw costs O(k^3)."""
    return max(1000, min(20_000, 120_000 // k**2))


def compact_normals(generator: np.random.Generator, count: int, n: int, k: int, r: int) -> np.ndarray:
    """Gaussian matrices (count, n, k) whose last n - r rows are cut to at most k of the same Gram matrix."""
    z, index = generator.standard_normal((count, r + min(k, n - r), k)), np.arange(k)
    if n - r > k:
        # Bartlett's triangular factor has the Gram matrix of n - r Gaussian rows.
        z[:, r:] = np.triu(z[:, r:])
        z[:, r + index, index] = np.sqrt(generator.chisquare(n - r - index, (count, k)))
    return z


def _axis_ratio(variances: Tensor, noise: Tensor) -> Tensor:
    """On G(1, 2) the tangent of the angle to the mean is Cauchy, with this scale."""
    spectrum = torch.nn.functional.pad(variances, (0, 2 - variances.shape[-1])) + noise.unsqueeze(-1)
    return (spectrum[:, 1] / spectrum[:, 0]).sqrt()


def _distance_samples(
    variances: Tensor, noise: Tensor, n: int, k: int, draws: int | None
) -> Iterator[tuple[slice, Tensor]]:
    """Yield a slice of the batch and its sampled distances (members, draws), in bounded memory."""
    draws = draws or default_draws(k)
    check_memory((draws, k), "The draws", "Use fewer.", copies=6)
    r = max(k, variances.shape[-1])
    rows = r + min(k, n - r)
    spectrum = torch.nn.functional.pad(variances, (0, rows - variances.shape[-1])) + noise.unsqueeze(-1)
    spectrum = spectrum.double()
    for members in chunks(len(spectrum), draws // 4, spectrum.device):
        scale, tail = spectrum[members, :k].rsqrt(), spectrum[members, k:]
        item_size = k * min(k, len(tail)) * max(tail.shape)
        parts = _gaussian_ratios(n, k, r, draws, spectrum.device)
        pieces = [map_chunks(partial(_distances, scale, tail), ratios, item_size) for ratios in parts]
        yield members, torch.cat(pieces).mT.to(variances.dtype)


def _distances(scale: Tensor, tail: Tensor, ratios: Tensor) -> Tensor:
    """Shape (draws, m), from Lambda_1^(-1/2) (m, k), Lambda_2 (m, p) and Z_2 Z_1^-1 (draws, p, k)."""
    m, k = scale.shape
    # Both forms give ratios' Lambda_2 ratios. The one with the smaller intermediate is taken.
    if m < k:
        square = (ratios.mT.unsqueeze(1) * tail.unsqueeze(-2)).flatten(1, 2).bmm(ratios)
    else:
        square = tail @ (ratios.unsqueeze(-1) * ratios.unsqueeze(-2)).flatten(-2)
    square = square.view(-1, m, k, k) * (scale.unsqueeze(-1) * scale.unsqueeze(-2))
    return torch.linalg.vector_norm(torch.linalg.eigvalsh(square).clamp_min(1e-300).sqrt().atan(), dim=-1)


def _gaussian_ratios(n: int, k: int, r: int, draws: int, device: torch.device) -> Iterator[Tensor]:
    """Yield Z_2 Z_1^-1 for some draws at a time, with the n - r rows of noise reduced to at most k."""
    generator, index = np.random.default_rng(0), np.arange(k)
    # Z_1 enters through its triangular factor, whose last pivots make the heavy tail, so they are stratified.
    strata = generator.permuted(np.tile(np.arange(draws) + 0.5, (k, 1)), axis=1).T / draws
    pivots = chi.ppf(strata, k - index)
    for part in chunks(draws, (r + k) * k, torch.device("cpu")):
        z = compact_normals(generator, part.stop - part.start, n, k, r)
        z[:, index, index] = pivots[part]
        gaussians = torch.as_tensor(z, device=device)
        yield torch.linalg.solve_triangular(gaussians[:, :k], gaussians[:, k:], upper=False, left=False)
