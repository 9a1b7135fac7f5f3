"""What all subspace models share: the data, the kernel, the nugget, and GPyTorch's protocol."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from gpytorch.models import GP
from torch import Tensor

from gps_torch.distributions import LatentSubspaceProcess, PosteriorSubspaceProcess
from gps_torch.inputs import Array, UnitBox, as_points, as_tensor, check_device, shape_of, varies
from gps_torch.linalg.dense import identity_like
from gps_torch.models.design import (
    column_names,
    distinct_points,
    first_occurrences,
    points_by_name,
    without_twins,
)
from gps_torch.models.kernel import DefaultKernel, check_kernel, coincide, correlation, rule_of_thumb
from gps_torch.models.posterior import SubspacePosterior
from gps_torch.models.predictive import Folds, PredictiveCovariance
from gps_torch.models.prior import Prior
from gps_torch.storage.training import TrainingBases


class SubspaceModel(GP):
    """The base class of the models. It computes in float64, on the device of its training bases.

    In train mode a call returns the prior at the given points, a ``LatentSubspaceProcess``. In eval
    mode it returns the predictive MACG, a :class:`SubspacePosterior`.

    Attributes:
        covar_module: The kernel.
        train_inputs: A tuple that holds the training points, shape (l, d), in their own units.
        parameter_names: The column names of the training frame, if it was one.
        scales_inputs: Whether the kernel sees the points in the unit box, as the default one does.
        used: The indices of the training points that it conditions on.
    """

    used: Tensor
    _cache: dict[str, object]
    size_limit: int | None = None

    def __init__(
        self,
        train_x: Array,
        train_bases: Array | TrainingBases,
        covar_module: Kernel | None,
        nugget: float | None,
        learn_nugget: bool,
    ) -> None:
        super().__init__()
        self.scales_inputs = covar_module is None
        self._concentration = 1.0
        self.register_parameter("raw_nugget", None)
        if nugget is True:
            raise ValueError(
                "nugget is a variance, such as 1e-3. To have one fitted, pass learn_nugget=True."
            )
        if learn_nugget or (nugget is not None and nugget != 0):
            raw = torch.zeros((), dtype=torch.float64, device="cpu")
            self.raw_nugget = torch.nn.Parameter(raw, requires_grad=learn_nugget)
            with torch.device("cpu"):
                self.register_constraint("raw_nugget", Positive(torch.exp, torch.log))
            self.nugget = 1e-4 if nugget is None else nugget
        points = as_points(train_x, "train_x")
        if covar_module is not None:
            check_kernel(covar_module, points.detach())
        self._hold(points, self._read(train_bases, "train_bases", len(points)), rescale=True)
        self.parameter_names = column_names(train_x)
        with torch.device(self.device):
            self.covar_module = DefaultKernel() if covar_module is None else covar_module
        self.to(self.device).covar_module.double()
        if covar_module is None:
            self.covar_module.lengthscale = self.rule_of_thumb()

    @abstractmethod
    def _predict(self, points: Tensor) -> PredictiveCovariance:
        """The covariances at checked points (m, d)."""

    @abstractmethod
    def _folds(self) -> Folds:
        """:meth:`leave_one_out`, for two or more points."""

    def forward(self, x: Array) -> LatentSubspaceProcess | SubspacePosterior:
        """The prior or the posterior at the points x (m, d). A vector is m points if d = 1."""
        if not self.training:
            return self.predict(x)
        points = self.points(x)
        return Prior(self.train_correlation(points) / (1 + self.nugget), self.n, self.k, points)

    def predict(self, x: Array) -> SubspacePosterior:
        """The posterior at the points x (m, d), in either mode."""
        covariance = self._predict(self.points(x))
        covariance.concentration = self.concentration
        return SubspacePosterior(covariance)

    def paths(self, x: Array) -> PosteriorSubspaceProcess:
        """The joint posterior at the points x. Only :class:`~gps_torch.SubspaceGP` has one."""
        raise NotImplementedError(
            f"{type(self).__name__} predicts each target on its own, so it has no joint paths. "
            "Use SubspaceGP for those, or model(x).sample() for independent draws."
        )

    def leave_one_out(self) -> Folds:
        """Each distinct training subspace beside its uncalibrated prediction from the others."""
        if len(self.used) < 2:
            raise ValueError("Leaving one out needs at least 2 distinct training points; this model has 1.")
        return self._folds()

    @contextmanager
    def _without_twins(self) -> Iterator[None]:
        """Set near-repeats aside: a fold that keeps its point's twin says nothing of a new point."""
        used, cache = self.used, self._cache
        kept = without_twins(self.unit_points(self.train_inputs[0]), self.train_coordinates, used)
        try:
            if len(kept) < len(used):
                self.used, self._cache = kept, {}
            yield
        finally:
            self.used, self._cache = used, cache

    @property
    def n(self) -> int:
        """The ambient dimension."""
        return self.data.basis.n

    @property
    def k(self) -> int:
        """The dimension of the subspaces."""
        return self.data.k

    @property
    def device(self) -> torch.device:
        """Where the model computes."""
        return self.data.coordinates.device

    @property
    def global_basis(self) -> Tensor:
        """Q, an orthonormal basis (n, r) that spans all training subspaces."""
        return self.data.basis.matrix

    @property
    def train_coordinates(self) -> Tensor:
        """The orthonormal training bases in the global basis, shape (l, r, k)."""
        return self.data.coordinates

    @property
    def train_targets(self) -> Tensor:
        """The orthonormal training bases (l, n, k). They are formed at first use, and then kept."""
        return self.data.bases

    def lift(self, coordinates: Array) -> Tensor:
        """The vectors (..., n, p) that have these coordinates (..., r, p) in the global basis."""
        coordinates, r = as_tensor(coordinates, "coordinates"), self.data.basis.rank
        if coordinates.dim() < 2 or coordinates.shape[-2] != r:
            raise ValueError(f"coordinates must have shape (..., {r}, p); got {tuple(coordinates.shape)}.")
        return self.data.basis.lift(coordinates.to(self.device))

    @property
    def concentration(self) -> float:
        """kappa, the factor on the k leading variances. It is 1 until ``calibrate`` sets it."""
        return self._concentration

    @concentration.setter
    def concentration(self, value: float) -> None:
        if not 1 <= float(value) < math.inf:
            raise ValueError(f"concentration must be finite and at least 1; got {value}.")
        self._concentration = float(value)

    @property
    def nugget(self) -> Tensor:
        """What is added to the diagonal of the training correlations. It is zero if there is none."""
        if self.raw_nugget is None:
            return self.data.coordinates.new_zeros(())
        return self.raw_nugget_constraint.transform(self.raw_nugget)

    @nugget.setter
    def nugget(self, value: float | Tensor) -> None:
        if self.raw_nugget is None:
            raise ValueError("This model has no nugget to set. Build it with nugget= or learn_nugget=True.")
        variance = as_tensor(value, "nugget").to(self.raw_nugget)
        if variance.numel() != 1 or variance <= 0:
            raise ValueError(f"nugget must be one positive number, or None for exact subspaces; got {value}.")
        self.initialize(raw_nugget=self.raw_nugget_constraint.inverse_transform(variance.reshape(())))

    def rule_of_thumb(self) -> float:
        """The paper's default length-scale for this design, as a share of the parameters' ranges."""
        points = self.used_points
        return rule_of_thumb(len(first_occurrences(points).unique()), max(1, int(varies(points).sum())))

    def points(self, x: Array, name: str = "x") -> Tensor:
        """Check parameter points, and return them as float64 (m, d) on the model's device."""
        if x is self.train_inputs[0]:
            return self.train_inputs[0]
        return points_by_name(x, name, self.train_inputs[0].shape[1], self.parameter_names).to(self.device)

    def unit_points(self, points: Tensor) -> Tensor:
        """Points (..., d) in the unit box of the training points."""
        return UnitBox(self.box_origin, self.box_width)(points)

    def correlation(self, first: Tensor, second: Tensor | None = None) -> Tensor:
        """The correlations between checked points (..., l, d) and (..., m, d), without the nugget."""
        if self.scales_inputs:
            first, second = self.unit_points(first), None if second is None else self.unit_points(second)
        return correlation(self.covar_module, first, second)

    def train_correlation(self, points: Tensor | None = None) -> Tensor:
        """K with its nugget, for the distinct training points or for some of them (..., s, d)."""
        matrix = self.correlation(self.used_points if points is None else points)
        return matrix if self.raw_nugget is None else matrix + self.nugget * identity_like(matrix)

    @property
    def used_points(self) -> Tensor:
        """The training points that the model conditions on: without a nugget, repeats count once."""
        points = self.train_inputs[0]
        return points if len(self.used) == len(points) else points[self.used]

    def set_train_data(
        self, inputs: Array | None = None, targets: Array | None = None, strict: bool = False
    ) -> None:
        """Replace the training points, the bases, or both. The hyperparameters keep their values.

        With the default kernel, the unit box becomes that of the new points. If the new data is refused,
        the model stays as it was. With ``strict``, so is data of another shape.
        """
        self._hold(*self._replacement(inputs, targets, strict), rescale=inputs is not None)
        self.parameter_names = self.parameter_names or column_names(inputs)

    def _replacement(
        self, inputs: Array | None, targets: Array | None, strict: bool
    ) -> tuple[Tensor, TrainingBases]:
        if isinstance(inputs, tuple) and len(inputs) == 1:
            inputs = inputs[0]
        points = self.train_inputs[0] if inputs is None else self.points(inputs, "inputs")
        data = self.data if targets is None else self._read(targets, "targets", len(points)).to(self.device)
        if len(data.coordinates) != len(points):
            raise ValueError(
                f"inputs has {len(points)} points for {len(data.coordinates)} bases; give targets too."
            )
        if strict and (len(points), data.basis.n, data.k) != (len(self.data.coordinates), self.n, self.k):
            raise ValueError("The new data differs in shape from the old. To allow that, pass strict=False.")
        return points, data

    def get_fantasy_model(self, inputs: Array, targets: Array) -> Self:
        """A copy of the model that has also seen the bases ``targets`` at the points ``inputs``.

        The global basis is extended, not rebuilt. The kernel, its units and the concentration carry over.
        One point may come with one (n, k) matrix.
        """
        points = self.points(inputs, "inputs")
        single = (
            len(points) == 1
            and not isinstance(targets, list | tuple)
            and len(shape_of(targets, "targets")) == 2
        )
        bases = [targets] if single else targets
        data = self.data.extended(bases, "targets", len(points), self.size_limit)  # type: ignore[arg-type]
        fantasy = copy.deepcopy(self)
        fantasy._hold(torch.cat([self.train_inputs[0], points]), data, rescale=False)
        return fantasy

    def _read(self, bases: Array | TrainingBases, name: str, count: int) -> TrainingBases:
        if isinstance(bases, TrainingBases):
            return bases
        return TrainingBases.read(bases, name, count, self.size_limit)

    def _hold(self, points: Tensor, data: TrainingBases, rescale: bool) -> None:
        """Take on new data. Whatever can fail comes before the first change."""
        points = points.detach().to(data.coordinates.device, copy=True)
        if self.raw_nugget is None:
            self.used = distinct_points(points, data.coordinates)
        else:
            self.used = torch.arange(len(points), device=points.device)
        self.train_inputs, self.data = (points,), data
        if rescale:
            box = UnitBox.around(points)
            self.register_buffer("box_origin", box.origin)
            self.register_buffer("box_width", box.width)
        self._cache = {}

    def _hits(self, train: Tensor, points: Tensor) -> Tensor | None:
        """Which training points (..., l, d) pin which targets (..., m, d). With a nugget, none does."""
        return coincide(train, points) if self.raw_nugget is None else None

    def distances(self, points: Tensor) -> Tensor:
        """From the points (m, d) to the used training points, in the unit box, shape (m, l)."""
        unit = self.unit_points(points.detach()), self.unit_points(self.used_points)
        return torch.cdist(*unit, compute_mode="donot_use_mm_for_euclid_dist")

    def to(self, *args: object, **kwargs: object) -> Self:
        """Move the model and its data to a device. It stays in float64."""
        for value in (*args, kwargs.get("device")):
            if isinstance(value, str | torch.device):
                check_device(value)
        return super().to(*args, **kwargs)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        device = fn(self.data.coordinates.new_empty(0)).device
        data = self.data.to(device)
        if data is not self.data:
            self.data, self._cache = data, {}
            self.train_inputs, self.used = (self.train_inputs[0].to(device),), self.used.to(device)
        return super()._apply(
            lambda t: t.to(device, torch.float64 if t.is_floating_point() else None), recurse
        )

    def get_extra_state(self) -> Tensor:
        """The concentration, for ``state_dict``, which holds what is fitted but not the data."""
        return torch.tensor(self.concentration, dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """Restore the concentration."""
        self.concentration = float(state)

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_cache": {}}
