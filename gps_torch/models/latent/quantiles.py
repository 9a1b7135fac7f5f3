"""The distribution of the distance from a :class:`PerturbedSubspace` to its mean, without any draw.

The tangents of a draw's angles are the singular values of s D T^-T, as in ``distributions.chart``. In the
eigenbases of its row and column covariances, that matrix has independent entries of variance sigma_i
lambda_j, both descending. It is folded into a bidiagonal matrix, as Householder reflections would fold it:
column j from the diagonal down into one entry, and the rest of row j into the next. Each gets its root mean
square, and the singular values are then the typical tangents. That keeps the sum of their squares, which
decides a narrow distribution, and it is exact for lines and hyperplanes.

A draw is described by one random size, which multiplies those tangents. Its square is s^2 times a weighted
sum of chi-squares, in which each entry counts by its effect on the distance.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from gps_torch.distributions.chart import Spread, half_normal, stretch
from gps_torch.linalg.dense import gram_factor

SPACING, HALF = 0.25, 28
"""A distribution is held as its quantiles at the normal scores -HALF ... HALF times this spacing."""

ALONG, ACROSS = range(-16, 17), range(-12, 13, 3)
"""Two normal scores are integrated over the lattice (along + across, along - across), in those steps."""

COUPLING = 0.5
"""The weight of the products of neighbouring bidiagonal entries. It would be 1 if all variances were equal,
and 0 if one row outweighed an even rest. Either would put some wide distributions' radii a tenth off."""

EXTRA_DIRECTIONS = 8
"""Beyond k, so many leading directions of F are resolved. The weaker ones only add their average."""


def resolved_directions(rank: int, k: int) -> int:
    """How many leading directions of an F of this rank a :class:`RadiusTable` is to be given."""
    return k + EXTRA_DIRECTIONS if rank > 2 * k + EXTRA_DIRECTIONS else rank


class RadiusTable(NamedTuple):
    """The distances of m distributions. The two methods are each other's inverses.

    Attributes:
        tangents: The typical tangents of the angles at s = 1, shape (m, min(k, n - k)).
        log_sizes: Quantiles of the logarithm of the random size, ascending, shape (m, nodes).
        scores: The normal scores of those quantiles, shape (m, nodes).
    """

    tangents: Tensor
    log_sizes: Tensor
    scores: Tensor

    @classmethod
    def of(cls, centre: Tensor, scale: Tensor, leading: Tensor, tail: Tensor, n: int, rank: int) -> Self:
        """That of M (m, r, k), sigma (m,) and gamma.

        ``leading`` (r, q) holds the :func:`resolved_directions` of an F that has length 1 and this ``rank``.
        """
        k, q = int(centre.shape[-1]), int(leading.shape[-1])
        tril = gram_factor(centre)
        within = torch.linalg.solve_triangular(tril, centre.mT @ leading, upper=False)
        outside = leading.mT @ leading - within.mT @ within
        rest = (1 - leading.square().sum()).clamp_min(0) * (q < rank)
        total = outside.diagonal(dim1=-2, dim2=-1).sum(-1).clamp_min(0) + rest
        spread = Spread.of(tril, tril, scale, total, tail, n)

        columns = spread.columns()
        lambdas = _descending(columns.mT @ columns)
        count = min(max(q, k), n - k)
        directed = torch.nn.functional.pad(torch.linalg.eigvalsh(outside).flip(-1), (0, count - q))
        along, isotropic = spread.along.square().unsqueeze(-1), spread.isotropic.square().unsqueeze(-1)
        sigmas = along * directed.clamp_min(0) + isotropic
        # The other rows share what is left of F, as far as its rank goes. Only sums of their powers count.
        weak, dimensions = along * rest / max(1, rank - q), min(rank - q, n - k - count)
        other_rows = [
            dimensions * (weak + isotropic) ** power + (n - k - count - dimensions) * isotropic**power
            for power in (1, 2, 3)
        ]
        tangents, largest, moments = _tangents_and_weights(sigmas, other_rows, lambdas, min(k, n - k))

        scores = SPACING * torch.arange(-HALF, HALF + 1, dtype=centre.dtype, device=centre.device)
        g = half_normal(scores)
        others = _chi_square(scores, *moments)
        sums, their_scores = _sum_of(largest * g.square(), others, logarithmic=True)
        lengths = interpolate(scores.expand_as(others), their_scores, sums) / 2
        stretches = stretch(g.flip(0), spread.log_weights.unsqueeze(-2), spread.tails.unsqueeze(-2))
        return cls(tangents, *_sum_of(stretches.log(), lengths))

    def radius(self, levels: Tensor) -> Tensor:
        """The quantiles (m, j) at the probabilities (j,)."""
        scores = torch.special.ndtri(levels).expand(self.scores.shape[0], -1)
        return self._distance(interpolate(scores, self.scores, self.log_sizes))

    def credible_level(self, distances: Tensor) -> Tensor:
        """The probabilities (m, j) within the distances (m, j), with no derivative."""
        log_sizes, step = torch.zeros_like(distances), 128.0
        while step > 1e-12:
            log_sizes = log_sizes + step * (distances - self._distance(log_sizes)).sign()
            step /= 2
        return torch.special.ndtr(interpolate(log_sizes, self.log_sizes, self.scores))

    def _distance(self, log_sizes: Tensor) -> Tensor:
        angles = torch.atan(log_sizes.exp().unsqueeze(-1) * self.tangents.unsqueeze(-2))
        return torch.linalg.vector_norm(angles, dim=-1)


def interpolate(at: Tensor, nodes: Tensor, values: Tensor) -> Tensor:
    """The broken line through ascending nodes (..., p) and their values, continued beyond, at (..., j)."""
    left = torch.searchsorted(nodes[..., 1:-1].detach().contiguous(), at.detach().contiguous())
    start, width = nodes.gather(-1, left), nodes.diff().gather(-1, left)
    values = values.expand_as(nodes)
    return values.gather(-1, left) + values.diff().gather(-1, left) * (at - start) / width


def _tangents_and_weights(
    sigmas: Tensor, other_rows: list[Tensor], lambdas: Tensor, angles: int
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """The typical tangents, the largest chi-square's weight, and the sums of three powers of the others."""
    size = lambdas[:, :1]
    lambdas = lambdas / size
    hooks = [_hook_sums(sigmas**p, rows, lambdas**p, angles) for p, rows in enumerate(other_rows, 1)]
    down, right = hooks[0]
    below = torch.diag_embed((COUPLING * right[:, :-1] * down[:, 1:]).sqrt(), -1)
    tangents = (size * _descending(torch.diag_embed(down + right) + below + below.mT)).sqrt()
    effects = tangents.atan() / (tangents * (1 + tangents.square()))
    effects = effects / (effects * (down + right)).sum(-1, keepdim=True)
    largest = (effects * sigmas[:, :angles] * lambdas[:, :angles]).amax(-1, keepdim=True)
    moments = [(effects**p * sum(hook)).sum(-1, keepdim=True) - largest**p for p, hook in enumerate(hooks, 1)]
    return tangents, largest, moments


def _descending(matrix: Tensor) -> Tensor:
    """The eigenvalues of positive definite matrices (m, p, p), none of them lost to rounding."""
    values = torch.linalg.eigvalsh(matrix).flip(-1)
    return values.maximum(10 * torch.finfo(values.dtype).eps * values[:, :1])


def _hook_sums(rows: Tensor, other_rows: Tensor, columns: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The sums (m, count) of rows[i] columns[j] from each diagonal entry down, and to the right of it.

    The ``other_rows`` (m, 1) lie below all the given ones.
    """
    downwards = rows.flip(-1).cumsum(-1).flip(-1) + other_rows
    rightwards = torch.nn.functional.pad(columns[:, 1:], (0, 1)).flip(-1).cumsum(-1).flip(-1)
    return columns[:, :count] * downwards[:, :count], rows[:, :count] * rightwards[:, :count]


def _chi_square(scores: Tensor, total: Tensor, squares: Tensor, cubes: Tensor) -> Tensor:
    """The quantiles of a weighted sum of chi-squares, from the sums of three powers of its weights.

    It is taken for one shifted chi-square (Pearson), whose cube root is normal (Wilson and Hilferty).
    """
    total = total.clamp_min(1e-12)
    squares = (squares / total.square()).clamp(1e-12, 1)
    cubes = (cubes / total**3).clamp(squares.square(), squares**1.5)
    varying, variance = squares.square() / cubes, 2 / 9 * cubes.square() / squares**3
    root = (1 - variance + variance.sqrt() * scores).clamp_min(0)
    return total * ((1 - varying).clamp_min(0) + varying * root**3)


def _sum_of(first: Tensor, second: Tensor, logarithmic: bool = False) -> tuple[Tensor, Tensor]:
    """Quantiles of the sum of two independent variables, or of its logarithm, and their normal scores.

    The sum rises along each diagonal line of the plane of the two scores. So the probability below a value is
    a normal one on each line, and a smooth function across them, which the trapezoidal rule integrates.
    """
    along, across = (torch.arange(r.start, r.stop, r.step, device=first.device) for r in (ALONG, ACROSS))
    lines = first[:, HALF + along + across[:, None]] + second[:, HALF + along - across[:, None]]
    lines = lines.log() if logarithmic else lines
    values, unit = lines[:, len(ACROSS) // 2], 2**0.5 * SPACING
    positions = interpolate(values.unsqueeze(1).expand_as(lines), lines, unit * along.to(first.dtype))
    weights = torch.softmax(-(unit * across.to(first.dtype)).square() / 2, 0)
    # Each half is summed from its own end, where the probabilities keep their digits.
    side = torch.where(along > 0, -1, 1)
    return values, side * torch.special.ndtri(weights @ torch.erfc(-side * positions / 2**0.5) / 2)
