"""How well a fold predicts the runs that it lacks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from gps_torch.analysis.outputs import Outputs
from gps_torch.grassmann import angles_between
from gps_torch.linalg.dense import length

LEVELS = (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95)
"""The credible levels at which the coverage is measured."""

MOST_VALUES = 2**14
"""The coverage of a run is counted on about this many of its values, from evenly spread rows."""

PLOTTED_VALUES = 40
"""So many values of each run are kept for the plot."""


@dataclass(frozen=True)
class Scores:
    """Those of one variable in c held-out runs.

    Attributes:
        squares: Each run's squared error, that of the training mean, and its own squared size, (c, 3).
        covered: The fraction of each run that its error bars cover, at each of the levels, (c, levels).
        true: Some values of each run, shape (c, s).
        predicted: Their predictions.
        quantity: What those values are.
    """

    squares: Tensor
    covered: Tensor
    true: Tensor
    predicted: Tensor
    quantity: str

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Those of several folds together."""
        columns = zip(
            *((part.squares, part.covered, part.true, part.predicted) for part in parts), strict=True
        )
        squares, covered, true, predicted = map(torch.cat, columns)
        return cls(squares, covered, true, predicted, parts[0].quantity)

    @property
    def error(self) -> float:
        """The root mean square error, over the root mean square size."""
        errors, _, sizes = self.squares.sum(0).tolist()
        return (errors / sizes) ** 0.5 if sizes else 0.0

    @property
    def skill(self) -> float:
        """1 less the squared error over that of the mean. It is 0 if the runs differ only by rounding."""
        errors, spread, sizes = self.squares.sum(0).tolist()
        return 1 - errors / spread if spread > 1e-26 * sizes else 0.0

    def coverage(self, level: float) -> float:
        """That of the error bars at one of the :data:`LEVELS`."""
        return float(self.covered[:, LEVELS.index(level)].mean())


def subspace_scores(outputs: Outputs, fold: Any, held: Tensor) -> list[Scores]:
    """The errors are geodesic distances, and the values are distances from the training mean."""
    posterior, truth = fold.posterior(fold.train_inputs[0][held]), outputs.runs[held]
    centre, mean = outputs.centre(outputs.runs[fold.used]), posterior.mean_coordinates
    errors, true, predicted = (
        length(angles_between(*pair)).unsqueeze(-1)
        for pair in ((mean, truth), (centre, truth), (centre, mean))
    )
    radii = torch.stack([posterior.radius(level, draws=512) for level in LEVELS], -1)
    squares = torch.cat([errors, true, torch.ones_like(true)], -1).square()
    return [Scores(squares, (errors <= radii).double(), true, predicted, "distance from the mean (rad)")]


def field_scores(outputs: Outputs, fold: Any, held: Tensor) -> list[Scores]:
    """The errors are those of whole fields. The coverage is that of the cells that vary."""
    prediction, truth, data = fold.posterior(fold.train_inputs[0][held]), outputs.runs[held], fold.data
    others = outputs.means(prediction), outputs.centre(outputs.runs[fold.used]), -data.root.mean(0)
    squares = torch.cat([outputs.squared_distances(truth, other) for other in others], -1)
    part = prediction.at(slice(None, None, -(-prediction.event_shape.numel() // MOST_VALUES)))
    values = part._rows.lift(data.coordinates).flatten(1)
    varies = values.std(0) > max(data.lost, 1e-12) * values.abs().amax(0).clamp_min(data.unit / data.basis.n)
    cells = (varies | ~varies.any()).nonzero()[:, 0]
    true, mean = values[held][:, cells], part.mean.flatten(1)[:, cells]
    ends = ([end.flatten(1)[:, cells] for end in part.interval(level)] for level in LEVELS)
    covered = torch.stack([((low <= true) & (true <= high)).double().mean(1) for low, high in ends], -1)
    shown = torch.linspace(0, len(cells) - 1, min(len(cells), PLOTTED_VALUES), device=cells.device).long()
    return [Scores(squares, covered, true[:, shown], mean[:, shown], "value")]
