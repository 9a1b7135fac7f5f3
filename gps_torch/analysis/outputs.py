"""A model's outputs, reduced to what the analyses need: predictions, and the distances between them.

A field is represented by its coordinates, and a subspace stands for its projector. So nothing here depends
on the choice of bases, or grows with n.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gps_torch.fitting import check_model
from gps_torch.linalg.dense import WORK_BYTES, side_by_side

SKETCH_WIDTH = 512
"""The mean of subspaces is exact if together they span at most this many dimensions."""


class Outputs(ABC):
    """The v variables of a private copy of a model.

    Attributes:
        names: Those of the variables.
        runs: The training data, in the form of :meth:`means`.
    """

    names: tuple[str, ...]
    runs: Tensor

    def __init__(self, model: Any) -> None:
        self.model = model

    @abstractmethod
    def means(self, posterior: Any) -> Tensor:
        """The mean of a prediction at m points by the model or one of its folds, shape (m, ...)."""

    @abstractmethod
    def squared_distances(self, first: Tensor, second: Tensor) -> Tensor:
        """Between means or runs, whose leading axes broadcast, shape (..., v)."""

    @abstractmethod
    def error_sizes(self, points: Tensor) -> Tensor:
        """The typical distance from the mean to the truth at checked points, shape (m, v)."""

    @abstractmethod
    def centre(self, runs: Tensor) -> Tensor:
        """The mean of some runs."""

    def predict(self, points: Tensor) -> Tensor:
        """The :meth:`means` at checked points (..., d)."""
        return self.means(self.model.posterior(points.flatten(0, -2))).unflatten(0, points.shape[:-1])

    def block_size(self, copies: int = 1) -> int:
        """How many samples to work on at a time, if each has so many points. It is a power of 2."""
        entries = max(self.runs[0].numel(), self.model.used_points.numel())
        return 2 ** int(math.log2(max(1, WORK_BYTES // (2 * copies * entries))))

    @property
    def calibrated(self) -> bool:
        """Whether ``calibrate`` has sized the model's error bars."""
        return (
            getattr(self.model, "error_scale", None) is not None
            or getattr(self.model, "concentration", 1) > 1
        )


class FieldOutputs(Outputs):
    """Fields, as the features whose inner products are those of the fields."""

    names = ("field",)

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.runs = model.data.root - model.data.root.mean(0)

    def means(self, posterior: Any) -> Tensor:
        return posterior.weights @ self.runs[posterior._used]

    def squared_distances(self, first: Tensor, second: Tensor) -> Tensor:
        return (first - second).square().sum(-1, keepdim=True)

    def error_sizes(self, points: Tensor) -> Tensor:
        return self.model.predictive_uncertainty(points).unsqueeze(-1)

    def centre(self, runs: Tensor) -> Tensor:
        return runs.mean(0)


class SubspaceOutputs(Outputs):
    """Subspaces, as orthonormal coordinates. The squared distance is half that of their projectors."""

    names = ("subspace",)

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.runs = model.train_coordinates

    def means(self, posterior: Any) -> Tensor:
        return posterior.mean_coordinates

    def squared_distances(self, first: Tensor, second: Tensor) -> Tensor:
        return (second - first @ (first.mT @ second)).square().sum((-2, -1)).unsqueeze(-1)

    def error_sizes(self, points: Tensor) -> Tensor:
        root = self.model.k**0.5  # All k angles are taken to be equal.
        return root * (self.model.predictive_uncertainty(points) / root).sin().unsqueeze(-1)

    def centre(self, runs: Tensor) -> Tensor:
        mean = MeanSubspace(runs)
        mean.add(runs)
        return mean.coordinates()


class MeanSubspace:
    """The k leading eigenvectors of a running sum of projectors, which is never formed.

    Only its product with a sketch is kept. The sketch spans some ``typical`` bases (c, r, k).
    """

    def __init__(self, typical: Tensor) -> None:
        self.k = typical.shape[-1]
        self.sketch = torch.linalg.qr(side_by_side(typical[: -(-SKETCH_WIDTH // self.k)])).Q
        self.product = torch.zeros_like(self.sketch)

    def add(self, bases: Tensor) -> None:
        """Add the projectors of orthonormal bases (c, r, k)."""
        columns = side_by_side(bases)
        self.product += columns @ (columns.mT @ self.sketch)

    def coordinates(self) -> Tensor:
        """An orthonormal basis (r, k) of the mean."""
        leading = torch.linalg.eigh(self.sketch.mT @ self.product).eigenvectors[:, -self.k :]
        return torch.linalg.qr(self.product @ leading.flip(-1)).Q


def outputs_of(model: Any, used: Tensor | None = None) -> Outputs:
    """Those of a private copy, so that the model does not change, and its later changes do not matter."""
    with check_model(model).lock:
        trial = model.trial(used)
    trial.check_folds()
    return SubspaceOutputs(trial) if hasattr(trial, "k") else FieldOutputs(trial)


def table(rows: Sequence[Sequence[str]], notes: Sequence[str] = ()) -> str:
    """Aligned columns under the first row, followed by some sentences."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([*lines, *notes])


UNCALIBRATED = "The model's error bars are not calibrated. Call calibrate(model) before you rely on them."
