"""How well a fold predicts the runs that it lacks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from gps_torch.analysis.outputs import FieldOutput, Output
from gps_torch.grassmann import angles_between
from gps_torch.linalg.dense import length

LEVELS = (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95)
"""The credible levels at which the coverage is measured."""

MOST_VALUES = 2**14
"""For a plain array, a run's coverage is counted on about this many values, from evenly spread rows."""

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
        """1 less the squared error over that of the mean. It is 0 if the variable is constant."""
        errors, spread, _ = self.squares.sum(0).tolist()
        return 0.0 if self.is_constant else 1 - errors / spread

    @property
    def is_constant(self) -> bool:
        """Whether the runs differ only by rounding."""
        _, spread, sizes = self.squares.sum(0).tolist()
        return spread <= 1e-26 * sizes

    def coverage(self, level: float) -> float:
        """That of the error bars at one of the :data:`LEVELS`."""
        return float(self.covered[:, LEVELS.index(level)].nanmean())


def score(output: Output, held: Tensor) -> Scores:
    """Those of a variable of a fold, in training runs that the fold lacks."""
    points = output.model.train_inputs[0][held]
    return (
        _of_fields(output, held, points)
        if isinstance(output, FieldOutput)
        else _of_subspaces(output, held, points)
    )


def _of_subspaces(output: Output, held: Tensor, points: Tensor) -> Scores:
    """The errors are geodesic distances, and the values are distances from the training mean."""
    posterior, truth, centre = output.model.posterior(points), output.runs[held], output.centre()
    pairs = (posterior.mean_coordinates, truth), (centre, truth), (centre, posterior.mean_coordinates)
    errors, true, predicted = (length(angles_between(*pair)).unsqueeze(-1) for pair in pairs)
    radii = torch.stack([posterior.radius(level, draws=512) for level in LEVELS], -1)
    squares = torch.cat([errors, true, torch.ones_like(true)], -1).square()
    return Scores(squares, (errors <= radii).double(), true, predicted, "distance from the mean (rad)")


def _of_fields(output: FieldOutput, held: Tensor, points: Tensor) -> Scores:
    """The errors are those of whole fields. The coverage is that of the cells that vary."""
    squares = [
        output.squared_distances(output.runs[held], one) for one in (output.predict(points), output.centre())
    ]
    prediction, truth, varies = _cells(output, held, points)
    cells = (varies | ~varies.any()).nonzero()[:, 0]
    true, mean = truth[:, cells], prediction.mean.reshape(len(held), -1)[:, cells]
    covered = []
    for level in LEVELS:
        lower, upper = (end.reshape(len(held), -1)[:, cells] for end in prediction.interval(level))
        inside = (lower <= true) & (true <= upper) | ~varies.any()
        covered.append(inside.double().masked_fill((true - mean).isnan(), torch.nan).nanmean(1))
    shown = torch.linspace(0, len(cells) - 1, min(len(cells), PLOTTED_VALUES), device=cells.device).long()
    table = torch.stack([*squares, output.squared_norms(held)], -1)
    return Scores(table, torch.stack(covered, -1), true[:, shown], mean[:, shown], "value")


def _cells(output: FieldOutput, held: Tensor, points: Tensor) -> tuple[Any, Tensor, Tensor]:
    """The prediction at some cells, their true values (c, s), and which of them vary between the runs."""
    prediction, data, variable = output.whole.posterior(points), output.model.data, output.variable
    if variable is not None:
        truth = variable.restore(variable.table[held]).reshape(len(held), -1)
        return prediction[output.name], truth, (variable.table.abs() > 0).any(0)
    rows = slice(None, None, -(-prediction.event_shape.numel() // MOST_VALUES))
    values = (data.basis.matrix[rows] @ data.coordinates).flatten(1)
    rounding = max(data.lost, 1e-12) * values.abs().amax(0).clamp_min(data.unit / data.basis.n)
    return prediction.at(rows), values[held], values.std(0) > rounding
