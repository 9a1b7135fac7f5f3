"""A model's outputs, reduced to what the analyses need: predictions, and the distances between them.

A field is represented by its coordinates, and a subspace stands for its projector. So nothing here depends
on the choice of bases, and only a logged variable costs anything in n.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from gps_torch.fitting import check_model
from gps_torch.inputs import UNNAMED
from gps_torch.linalg.dense import WORK_BYTES, side_by_side

SKETCH_WIDTH = 512
"""The mean of subspaces is exact if together they span at most this many dimensions."""

UNCALIBRATED = "The model's error bars are not calibrated. Call calibrate(model) before you rely on them."


class Output(ABC):
    """One variable of a private copy of a model.

    Attributes:
        whole: That copy.
        variable: The training data of a named variable. It is None for a plain array, and for bases.
        model: The model of this variable alone. For a named one, it predicts the flattened deviations.
        runs: All training data, in the form of :meth:`means`.
    """

    runs: Tensor
    variable: Any

    def __init__(self, whole: Any, name: str) -> None:
        self.whole, self.name, self.variable = whole, name, getattr(whole, "variables", {}).get(name)
        self.model = whole if self.variable is None else whole.variable(name)

    @abstractmethod
    def means(self, model: Any, points: Tensor) -> Tensor:
        """What :attr:`model` or one of its folds predicts at checked points (m, d), shape (m, ...)."""

    @abstractmethod
    def squared_distances(self, first: Tensor, second: Tensor) -> Tensor:
        """Between means or runs, whose leading axes broadcast."""

    @abstractmethod
    def centre(self) -> Tensor:
        """The mean of the runs that the model uses."""

    def error_sizes(self, points: Tensor) -> Tensor:
        """The typical distance from the mean to the truth at checked points, shape (m,)."""
        return self.model.predictive_uncertainty(points)

    def predict(self, points: Tensor, model: Any = None) -> Tensor:
        """The :meth:`means` at checked points (..., d)."""
        return self.means(model or self.model, points.flatten(0, -2)).unflatten(0, points.shape[:-1])

    def block_size(self, copies: int = 1) -> int:
        """How many samples to work on at a time, if each has so many points. It is a power of 2."""
        entries = max(self.runs[0].numel(), self.model.used_points.numel())
        return 2 ** int(math.log2(max(1, WORK_BYTES // (2 * copies * entries))))

    def linear(self) -> "Output":
        """The same variable as the model combines it: in logarithms, if it is logged."""
        return self

    def of(self, whole: Any) -> Self:
        """The same variable in a fold of the whole model."""
        return type(self)(whole, self.name)

    @property
    def calibrated(self) -> bool:
        """Whether ``calibrate`` has sized the model's error bars."""
        model = self.whole
        return getattr(model, "error_scale", None) is not None or getattr(model, "concentration", 1) > 1


class FieldOutput(Output):
    """Fields, as short vectors that have the same distances. They are NaN for what a held-out run lacks."""

    @cached_property
    def runs(self) -> Tensor:  # type: ignore[override]
        root = self.model.data.root
        runs = root - root[self.model.used[:1]]
        return runs * (runs.nan_to_num().norm() > 1e-14 * root.nan_to_num().norm())  # Rounding has no causes.

    def means(self, model: Any, points: Tensor) -> Tensor:
        return model.interpolate(points).weights @ self.runs[model.used]

    def squared_distances(self, first: Tensor, second: Tensor) -> Tensor:
        return (first - second).square().nansum(-1)

    def centre(self) -> Tensor:
        return self.runs[self.model.used].nanmean(0)

    def squared_norms(self, indices: Tensor) -> Tensor:
        """Those of some runs, shape (c,)."""
        if self.variable is None:
            return self.model.data.root[indices].square().sum(-1)
        return (
            ((self.variable.table[indices] + self.variable.offset) / self.variable.unit).square().nansum(-1)
        )

    def restored(self, values: Tensor) -> Tensor:
        """Fields that :attr:`model` predicts, in the user's units and on the variable's grid."""
        return values if self.variable is None else self.variable.restore(values)

    def on_grid(self, values: Tensor) -> Tensor:
        """Any values of the cells of :attr:`model`, on the variable's grid, with NaN where it is masked."""
        if self.variable is None:
            return values
        masked = values.masked_fill(self.variable.offset.isnan(), torch.nan)
        return masked.reshape((*values.shape[:-1], *self.variable.grid.shape))


class LoggedOutput(FieldOutput):
    """A logged variable, as all its cells in the user's units, over :attr:`unit`."""

    @cached_property
    def unit(self) -> float:
        """The largest cell of the runs' geometric mean. Dividing by it prevents overflow."""
        return float(self.variable.offset.exp().nan_to_num().max()) or 1.0

    @cached_property
    def runs(self) -> Tensor:  # type: ignore[override]
        return self._cells(self.variable.table)

    def _cells(self, deviations: Tensor) -> Tensor:
        return (deviations + self.variable.offset).exp() / self.unit

    def means(self, model: Any, points: Tensor) -> Tensor:
        return self._cells(model.posterior(points).mean)

    def error_sizes(self, points: Tensor) -> Tensor:
        prediction = self.model.posterior(points)
        return (self._cells(prediction.mean) * prediction.stddev).square().nansum(-1).sqrt()

    def squared_norms(self, indices: Tensor) -> Tensor:
        return self.runs[indices].square().nansum(-1)

    def linear(self) -> FieldOutput:
        return FieldOutput(self.whole, self.name)


class SubspaceOutput(Output):
    """Subspaces, as orthonormal coordinates. The squared distance is half that of their projectors."""

    @cached_property
    def runs(self) -> Tensor:  # type: ignore[override]
        return self.model.train_coordinates

    def means(self, model: Any, points: Tensor) -> Tensor:
        return model.posterior(points).mean_coordinates

    def squared_distances(self, first: Tensor, second: Tensor) -> Tensor:
        return (second - first @ (first.mT @ second)).square().sum((-2, -1))

    def error_sizes(self, points: Tensor) -> Tensor:
        root = self.model.k**0.5  # All k angles are taken to be equal.
        return root * (super().error_sizes(points) / root).sin()

    def centre(self) -> Tensor:
        mean = MeanSubspace(
            self.runs[self.model.used[self.model.spread_out(SKETCH_WIDTH // self.model.k + 1)]]
        )
        mean.add(self.runs[self.model.used])
        return mean.coordinates()


class MeanSubspace:
    """The k leading eigenvectors of a running sum of projectors, which is never formed.

    Only its product with a sketch is kept. The sketch spans some ``typical`` bases (c, r, k).
    """

    def __init__(self, typical: Tensor) -> None:
        self.k, self.sketch = typical.shape[-1], torch.linalg.qr(side_by_side(typical)).Q
        self.product = torch.zeros_like(self.sketch)

    def add(self, bases: Tensor) -> None:
        """Add the projectors of orthonormal bases (c, r, k)."""
        columns = side_by_side(bases)
        self.product += columns @ (columns.mT @ self.sketch)

    def coordinates(self) -> Tensor:
        """An orthonormal basis (r, k) of the mean."""
        leading = torch.linalg.eigh(self.sketch.mT @ self.product).eigenvectors[:, -self.k :]
        return torch.linalg.qr(self.product @ leading.flip(-1)).Q


def outputs_of(model: Any, used: Tensor | None = None) -> dict[str, Output]:
    """Each variable of a private copy, by name. So the model does not change, and may be changed later."""
    with check_model(model).lock:
        whole = model.trial(used)
    if len(whole.used) < 2:
        raise ValueError("One training point says nothing of how the output varies. Add more runs.")
    if hasattr(whole, "k"):
        return {"subspace": SubspaceOutput(whole, "subspace")}
    kinds = {name: LoggedOutput if one.logged else FieldOutput for name, one in whole.variables.items()}
    kinds = kinds or {whole.grid.name if whole.grid else UNNAMED: FieldOutput}
    return {name: kind(whole, name) for name, kind in kinds.items()}


def table(rows: Sequence[Sequence[str]], notes: Sequence[str] = ()) -> str:
    """Aligned columns under the first row, followed by some sentences."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([*lines, *notes])


def choose(parts: dict[str, Any], name: str) -> Any:
    """The part of a result that belongs to one variable."""
    if name not in parts:
        raise KeyError(f"There is no variable {name!r}; the model has {list(parts)}.")
    return parts[name]
