"""Cells that only some runs lack. Each is predicted from the runs that have it.

Filling a gap by kriging, and then kriging from all runs, gives exactly that prediction. So the formulas for
complete data serve, with the corrections here. ``precision`` is always that of the l runs' :class:`Kriging`.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from gps_torch.linalg.dense import chunks, diagonal


def _by_count(missing: Tensor, width: int = 0) -> Iterator[tuple[Tensor, Tensor]]:
    """Batches of g cells that each lack c runs, but not all: the cells (g,), and those runs (g, c)."""
    counts = missing.sum(0)
    for count in set(counts.unique().tolist()) - {0, len(missing)}:
        cells = (counts == count).nonzero()[:, 0]
        for part in chunks(len(cells), count * (len(missing) + width), cells.device):
            yield cells[part], missing[:, cells[part]].mT.nonzero()[:, 1].view(-1, count)


def filled(table: Tensor, precision: Tensor) -> Tensor:
    """Values (l, n), with each NaN replaced by its kriging from the rest of its column."""
    known = table.nan_to_num()
    result = known.clone()
    for cells, runs in _by_count(table.isnan()):
        pull = precision[runs] @ known.mT[cells].unsqueeze(-1)
        result[runs, cells[:, None]] = -_solve(precision, runs, pull).squeeze(-1)
    return result


def log_density_of_fills(table: Tensor, precision: Tensor, scale: Tensor) -> Tensor:
    """That of the :func:`filled` entries, given the others, as a mean over the columns by their variance.

    The likelihood of the filled table, less this, is the likelihood of what was observed.
    """
    variances, total = table.nan_to_num().square().sum(0), scale.new_zeros(())
    for cells, runs in _by_count(table.isnan()):
        log_det = torch.linalg.slogdet(precision[runs[..., None], runs[:, None]]).logabsdet
        total = total + variances[cells] @ (log_det / 2 - runs.shape[-1] * scale.log())
    return total / variances.sum().clamp_min(1e-300)


def widening(missing: Tensor, precision: Tensor, weights: Tensor, variance: Tensor) -> Tensor:
    """The factors (..., n) by which the errors of cells exceed those that their filled values suggest.

    The error of the fills adds to the kriging variance, and the fills make the residuals too small.

    Args:
        missing: Which runs lack which cell, shape (l, n).
        precision: Shape (l, l).
        weights: The kriging weights at the test points, shape (..., l).
        variance: The kriging variance there, shape (...).
    """
    flat = weights.reshape(-1, len(missing)).mT
    squares = flat.new_ones(missing.shape[1], flat.shape[1])
    for cells, runs in _by_count(missing, flat.shape[1]):
        columns = torch.cat([precision[runs], flat[runs]], -1)
        forms = (columns * _solve(precision, runs, columns)).sum(-2).clamp_min(0)
        lost, added = forms.tensor_split([len(missing)], -1)
        kept = (1 - lost / diagonal(precision)).mean(-1, keepdim=True).clamp_min(1e-12)
        squares[cells] = (1 + added / variance.reshape(-1)) / kept
    return squares.sqrt().mT.reshape(*weights.shape[:-1], -1)


def _solve(precision: Tensor, runs: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_ex(precision[runs[..., None], runs[:, None]], columns).result
