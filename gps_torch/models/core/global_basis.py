"""What models of bases and models of snapshots share: data that are coordinates in a global basis."""

import copy
from abc import abstractmethod
from typing import Any, Self

import torch
from torch import Tensor

from gps_torch.inputs import Array, Axis, as_constant, as_tensor, match_runs, run_axis, shape_of
from gps_torch.models.core.base import Model


class SpannedModel(Model):
    """A model whose ``data`` also has ``bases``, their full form, and the ``shape`` of one of those."""

    run_labels = Axis()
    """Those of the training points, to which ``set_train_data`` matches runs that come without points."""

    @abstractmethod
    def _read(self, targets: Any, name: str, count: int) -> Any:
        """The data of ``count`` points."""

    @abstractmethod
    def _extended(self, targets: Any, count: int) -> Any:
        """The present data, followed by that of ``count`` more points."""

    @property
    def n(self) -> int:
        """The ambient dimension."""
        return self.data.basis.n

    @property
    def global_basis(self) -> Tensor:
        """Q, an orthonormal basis (n, r) that spans all training data."""
        return self.data.basis.matrix

    @property
    def train_coordinates(self) -> Tensor:
        """The training data in the global basis: orthonormal bases (l, r, k), or snapshots (l, r, t)."""
        return self.data.coordinates

    @property
    def train_targets(self) -> Tensor:
        """The orthonormal bases (l, n, k), or the snapshots. They are formed at first use, and then kept."""
        return self.data.bases

    def lift(self, coordinates: Array) -> Tensor:
        """The vectors (..., n, p) that have these coordinates (..., r, p) in the global basis."""
        coordinates, r = as_tensor(coordinates, "coordinates"), self.data.basis.rank
        if coordinates.dim() < 2 or coordinates.shape[-2] != r:
            raise ValueError(f"coordinates must have shape (..., {r}, p); got {tuple(coordinates.shape)}.")
        return self.data.basis.lift(coordinates.to(self.device))

    def set_train_data(self, inputs: Array | None = None, targets: Any = None, strict: bool = False) -> None:
        """Replace the training points, their data, or both. The hyperparameters keep their values.

        With the default kernel, the unit box becomes that of the new points. If the new data is refused,
        the model stays as it was. With ``strict``, so is data of another shape.
        """
        self.replace_data(*self._replacement(inputs, targets, strict), inputs)
        if inputs is not None:
            self.run_labels = run_axis(inputs, len(self.train_inputs[0]))

    def _replacement(self, inputs: Array | None, targets: Any, strict: bool) -> tuple[Tensor, Any]:
        inputs = inputs[0] if type(inputs) is tuple and len(inputs) == 1 else inputs
        points = self.train_inputs[0] if inputs is None else self.points(inputs, "inputs")
        targets = match_runs(targets, self.run_labels if inputs is None else inputs, "targets", len(points))
        data = self.data if targets is None else self._read(targets, "targets", len(points)).to(self.device)
        if len(data.coordinates) != len(points):
            raise ValueError(
                f"inputs has {len(points)} points for {len(data.coordinates)} matrices; give targets too."
            )
        if strict and (len(points), data.shape) != (len(self.data.coordinates), self.data.shape):
            raise ValueError("The new data differs in shape from the old. To allow that, pass strict=False.")
        return points, data

    def get_fantasy_model(self, inputs: Array, targets: Any) -> Self:
        """A copy of the model that has also seen the data ``targets`` at the points ``inputs``.

        The global basis is extended, not rebuilt. The kernel, its units and the calibration carry over.
        One point may come with one array, not a list of one.
        """
        points = self.points(inputs, "inputs")
        targets = match_runs(targets, inputs, "targets", len(points))
        single = len(points) == 1 and (
            hasattr(targets, "space")  # A pyMOR VectorArray.
            or (hasattr(targets, "shape") and len(shape_of(targets, "targets")) == len(self.data.shape))
        )
        data = self._extended([targets] if single else targets, len(points))
        fantasy = copy.deepcopy(self)
        all_points = torch.cat([fantasy.train_inputs[0], as_constant(points, "inputs")])
        fantasy.store_data(all_points, data, rescale=False)
        return fantasy
