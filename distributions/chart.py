"""The formulas of :class:`PerturbedSubspace`, in the affine chart about its mean. None grows with n.

With U an orthonormal basis of the mean, a draw is the span of U + Z, where Z = s (I - UU') D T^-T.
D has independent Gaussian columns of covariance a^2 FF' + b^2 I. With u = |g| / median |g| for one
standard Gaussian g, s^-2 = w_1 u^(2 gamma_1) + w_2 u^(2 gamma_2). The first term gives the errors' tail.
The second turns that into the uniform distribution's, or mass would pile up at right angles to the mean.
"""

import math
from typing import NamedTuple, Self

import torch
from scipy.special import digamma, ndtri
from torch import Tensor

from gps_torch.distributions.covariance import stack_rows
from gps_torch.linalg.dense import cholesky, identity_like, log_det, map_chunks, orthonormal_factor

LOG_MEDIAN, LOG_MEAN = math.log(0.6744897501960817), (digamma(0.5) + math.log(2)) / 2
"""The median and the mean of log |g|."""

LOG_STRETCH = LOG_MEDIAN - math.log(ndtri(0.55))
"""How far above its median the 90% quantile of log s lies, at gamma = 1."""

STEP, NODES = 0.4, range(-75, 21)
"""The density's quadrature, in widths of its integrand's peak, which has a long tail to the left alone."""

ISOTROPIC_FRACTION = 0.1
"""The fraction of D's variance that has no preferred direction, so that no subspace is ruled out."""


class Spread(NamedTuple):
    """How draws lie about a batch of means.

    Attributes:
        mean: U, shape (..., r, k).
        root: T, upper triangular, shape (..., k, k).
        along: a, shape (...).
        isotropic: b, shape (...).
        log_weights: log w, shape (..., 2). The weights sum to 1.
        tails: gamma, shape (..., 2).
    """

    mean: Tensor
    root: Tensor
    along: Tensor
    isotropic: Tensor
    log_weights: Tensor
    tails: Tensor

    @classmethod
    def about(cls, centre: Tensor, scale: Tensor, factor: Tensor, tail: Tensor, n: int) -> Self:
        """That of the span of M + scale s (I - UU') D, for M (..., r, k) and F (r, p) of length at most 1.

        Such draws would pile up at right angles to M as the scale grows. So T stops at the uniform
        distribution's size, and as it gets there D turns isotropic, and the weight w_2 grows.
        """
        mean = orthonormal_factor(centre)
        outside = (factor.square().sum() - (mean.mT @ factor).square().sum((-2, -1))).clamp_min(0)
        return cls.of(mean, centre.mT @ mean, scale, outside, tail, n)

    @classmethod
    def of(cls, mean: Tensor, overlap: Tensor, scale: Tensor, outside: Tensor, tail: Tensor, n: int) -> Self:
        """The same, from U, M'U (..., k, k), and the squared length (...) of the part of F outside U."""
        k = int(mean.shape[-1])  # A trace would make it a tensor.
        angles = min(k, int(n) - k)
        # The logarithms of the tangents then have the uniform distribution's mean, and its tail.
        log_gram = sum(digamma(j / 2) + math.log(2) for j in range(1, angles + 1))
        least = math.exp((log_gram / 2 + LOG_MEDIAN - LOG_MEAN) / angles) / (n - k) ** 0.5
        # A QR, since the sum of the two Gram matrices would square the condition number of M.
        stacked = stack_rows(overlap / scale[..., None, None], least * identity_like(mean))
        root = orthonormal_factor(stacked).mT @ stacked
        parts = torch.linalg.solve_triangular(root, stacked, upper=True, left=False).unflatten(-2, (2, k))
        weights = parts.square().sum((-2, -1)) / k + torch.finfo(root.dtype).tiny ** 0.5
        along = weights[..., 0] * (outside + ISOTROPIC_FRACTION / (1 - ISOTROPIC_FRACTION)).rsqrt()
        isotropic = ((1 - along.square() * outside) / (n - k)).sqrt()
        tails = torch.stack([tail, torch.full_like(tail, angles**-2)]).expand_as(weights)
        return cls(mean.expand(*root.shape[:-2], -1, -1), root.triu(), along, isotropic, weights.log(), tails)

    def flat(self) -> Self:
        """The same, with one batch axis."""
        return type(self)(*(part.reshape(-1, *part.shape[self.along.dim() :]) for part in self))

    def columns(self) -> Tensor:
        """T^-T, shape (..., k, k)."""
        return torch.linalg.solve_triangular(self.root.mT, identity_like(self.root), upper=False)

    def size(self) -> Tensor:
        """The mean square of Z at s = 1, shape (...)."""
        return self.columns().square().sum((-2, -1))

    def perturb(self, mean: Tensor, g: Tensor, along: Tensor, isotropic: Tensor) -> Tensor:
        """U + Z (..., rows, k), from U in those rows, |g| (...), and F E and E' for standard Gaussians."""
        error = self.along[..., None, None] * along + self.isotropic[..., None, None] * isotropic
        scaled = stretch(g, self.log_weights, self.tails)[..., None, None] * self.columns()
        return mean + (error - mean @ (mean.mT @ error)) @ scaled


def unit_factor(factor: Tensor) -> Tensor:
    """F at length 1, unless it is zero."""
    return factor * (factor.square().sum() + torch.finfo(factor.dtype).tiny ** 0.5).rsqrt()


def half_normal(z: Tensor) -> Tensor:
    """|g|, as an increasing function of a standard Gaussian. Unlike its absolute value, that is smooth."""
    # Beyond 7, with probability 1e-12, the normal distribution function has too few digits.
    return (2**0.5 * torch.erfinv(torch.special.ndtr(z.double().clamp(-7, 7)))).to(z.dtype)


def stretch(g: Tensor, log_weights: Tensor, tails: Tensor) -> Tensor:
    """s, from |g|."""
    return _terms(g.log(), log_weights, tails).exp().sum(-1).rsqrt()


def _terms(v: Tensor, log_weights: Tensor, tails: Tensor) -> Tensor:
    """The logarithms (..., 2) of the two terms of s^-2, at v = log |g|."""
    return log_weights + 2 * tails * (v.unsqueeze(-1) - LOG_MEDIAN)


def log_density(spread: Spread, factor: Tensor, inside: Tensor, outside: Tensor, n: int) -> Tensor:
    """The log-density, shape (m, c), of c orthonormal bases under each of m distributions.

    Args:
        spread: With batch shape (m,).
        factor: F, shape (r, p).
        inside: The bases' coordinates, shape (m, c, r, k).
        outside: The Gram matrices of their other rows, shape (m, c, k, k).
        n: The ambient dimension.
    """
    n, k, gram = int(n), int(inside.shape[-1]), factor.mT @ factor
    mean, size = spread.mean.unsqueeze(1), k * (n - k)
    overlap = mean.mT @ inside
    # The chart lacks the subspaces with a right angle. They take the value of one within rounding.
    regular = overlap + torch.finfo(overlap.dtype).eps * identity_like(overlap)
    whiten = torch.linalg.solve_ex(regular, spread.root.mT.unsqueeze(1).expand_as(regular)).result
    white = (inside - mean @ overlap) @ whiten
    squares = white.square().sum((-2, -1)) + (outside @ whiten * whiten).sum((-2, -1))

    def woodbury(members: Tensor) -> Tensor:
        # The isotropic fraction bounds the condition number by 10 n, so this form loses few digits.
        ratio = (spread.along / spread.isotropic)[members, None, None]
        within = spread.mean[members].mT @ factor
        tril = cholesky(ratio.square() * (gram - within.mT @ within) + identity_like(gram))
        products = ratio * (white[members].mT.flatten(1, 2) @ factor).mT
        explained = torch.linalg.solve_triangular(tril, products, upper=False).square().sum(-2)
        return torch.cat([log_det(tril).unsqueeze(-1), explained.unflatten(-1, (-1, k)).sum(-1)], -1)

    parts = map_chunks(woodbury, torch.arange(len(mean), device=mean.device), gram.numel())
    log_variance = 2 * spread.isotropic.log().unsqueeze(-1)
    log_form = (squares - parts[:, 1:]).clamp_min(torch.finfo(squares.dtype).tiny).log() - log_variance
    volume = (n - k) * log_det(spread.root).unsqueeze(-1) - k * parts[:, :1] - size * log_variance
    # In the chart, the uniform distribution has a constant times det(I + Z'Z)^(-n/2), which is |det U'X|^n.
    constant = size / 2 * math.log(2) + sum(
        math.lgamma((n - j) / 2) - math.lgamma((k - j) / 2) for j in range(k)
    )
    uniform = constant + n * torch.linalg.slogdet(regular).logabsdet
    forms, count = log_form.flatten(), log_form.shape[1]

    def mixture(pairs: Tensor) -> Tensor:
        return _log_mixture(
            forms[pairs], spread.log_weights[pairs // count], spread.tails[pairs // count], size
        )

    mixed = map_chunks(mixture, torch.arange(len(forms), device=forms.device), 2 * len(NODES))
    return volume / 2 + mixed.view(log_form.shape) - uniform


def _log_mixture(log_form: Tensor, log_weights: Tensor, tails: Tensor, size: int) -> Tensor:
    """The logarithm of the mean of s^-size exp(-form / (2 s^2)), by the trapezoidal rule in v = log |g|.

    The integrand has one peak, which is narrow at large n. Ever finer grids find it, where Newton's method
    could cycle, and its curvature spaces the nodes. The integral does not depend on where they lie.
    """

    def exponent(v: Tensor) -> Tensor:
        log_precision = torch.logaddexp(*_terms(v, log_weights.unsqueeze(-2), tails.unsqueeze(-2)).unbind(-1))
        falling = torch.exp((2 * v).clamp_max(80)) + torch.exp(log_form.unsqueeze(-1) + log_precision)
        return v + (size * log_precision - falling) / 2

    def steps(first: int, stop: int) -> Tensor:
        return torch.arange(first, stop, dtype=torch.float64, device=log_form.device)

    with torch.no_grad():
        # A form up to e^200 has its peak within 8 of these spacings of 0, since gamma >= min(0.1, 1 / size).
        peak, spacing = steps(0, 1).expand(*log_form.shape, 1), 15.0 * max(10, size)
        while spacing > 0.01 / size**0.5:
            grid = peak + spacing * steps(-8, 9)
            peak, spacing = grid.gather(-1, exponent(grid).argmax(-1, keepdim=True)), spacing / 8
        left, middle, right = exponent(peak + 0.01 * steps(-1, 2)).detach().split(1, -1)
        step = STEP * 0.01 * (2 * middle - left - right).rsqrt()
    total = (exponent(peak + step * steps(NODES.start, NODES.stop)) + step.log()).logsumexp(-1)
    return total.to(log_form.dtype) + math.log(2 / math.pi) / 2


class Distances:
    """A sample of the distance to the mean: some draws of D, each at evenly spaced quantiles of s.

    Args:
        along: F E, shape (c, r, k), for standard Gaussians E.
        isotropic: E', whose rows past the r-th may be cut to any with their Gram matrix, (c, rows, k).
        count: The size of the sample is the largest multiple of c up to this.
    """

    def __init__(self, along: Tensor, isotropic: Tensor, count: int) -> None:
        c, r, _ = along.shape
        mixed = along.mT @ isotropic[:, :r]
        self.grams = torch.stack([along.mT @ along, mixed + mixed.mT, isotropic.mT @ isotropic])
        self.columns = torch.stack([along, isotropic[:, :r]]).movedim(2, 0).flatten(1)
        ranks = torch.arange(count // c * c, dtype=torch.float64, device=along.device).view(-1, c)
        self.g = (2**0.5 * torch.erfinv((ranks + 0.5) / ranks.numel())).to(along.dtype)

    def __call__(self, spread: Spread) -> Tensor:
        """The sample (m, count) for a spread of batch shape (m,)."""
        m, _, k = spread.mean.shape
        a, b = spread.along[:, None, None, None], spread.isotropic[:, None, None, None]
        first, second = (
            (spread.mean.mT.contiguous() @ self.columns).view(m, k, 2, -1, k).permute(2, 0, 3, 1, 4)
        )
        within = a * first + b * second
        gram = a * a * self.grams[0] + a * b * self.grams[1] + b * b * self.grams[2] - within.mT @ within
        columns = spread.columns().unsqueeze(1)
        squares = torch.linalg.eigvalsh(columns.mT @ gram @ columns)
        tangents = squares.clamp_min(torch.finfo(gram.dtype).tiny).sqrt()
        sizes = stretch(self.g, spread.log_weights[:, None, None], spread.tails[:, None, None])
        angles = torch.atan(sizes.unsqueeze(-1) * tangents.unsqueeze(1))
        return torch.linalg.vector_norm(angles, dim=-1).flatten(1)
