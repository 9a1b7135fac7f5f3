"""What all models of subspaces share: the training bases, and a width that ``calibrate`` sets."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NoReturn, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gps_torch.distributions import LatentSubspaceProcess, SubspaceDistribution
from gps_torch.inputs import Array, as_constant, as_tensor, check_finite, shape_of
from gps_torch.models.base import Model
from gps_torch.models.concentration import fitted_concentration
from gps_torch.models.posterior import SubspacePosterior
from gps_torch.storage.basis import StandardBasis
from gps_torch.storage.training import TrainingBases


class SubspaceModel(Model):
    """The base class of the models of subspaces. It computes in float64, on the device of its bases.

    Its posterior offers ``mean_coordinates`` and ``radius(level, draws=)``, and its folds offer
    ``median_radii(concentration)``. In train mode a call returns a ``LatentSubspaceProcess``.

    Attributes:
        has_global_basis: If not, the bases are their own coordinates.
        options: The constructor's arguments that a file keeps, as attributes of the same names.
    """

    data: TrainingBases
    size_limit: int | None = None
    has_global_basis: ClassVar[bool] = True
    options: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        train_x: Array,
        train_bases: Array | TrainingBases,
        covar_module: Kernel | None,
        nugget: float | None,
        learn_nugget: bool,
    ) -> None:
        super().__init__(train_x, covar_module, nugget, learn_nugget)
        self._concentration, (points,) = 1.0, self.train_inputs
        self.hold(points, self._read(train_bases, "train_bases", len(points)))

    def prior(self, points: Tensor) -> LatentSubspaceProcess:
        """The span of a matrix of such processes."""
        return Prior(self.train_correlation(points) / (1 + self.nugget), self.n, self.k, points)

    def calibration(self, refit: Callable[..., Self]) -> Mapping[str, object]:
        """The concentration at which the median, over the folds, of error / median radius is 1."""
        return {"concentration": fitted_concentration(self.leave_one_out())}

    def coordinates(self, test_x: Array) -> Tensor:
        """The predicted bases in the global basis, shape (m, r, k)."""
        return self.predict(test_x).mean_coordinates

    def paths(self, x: Array) -> SubspaceDistribution:
        """The joint posterior at the points x, for a model that has one."""
        raise NotImplementedError(
            f"{type(self).__name__} predicts each target on its own, so it has no joint paths. "
            "Use SubspaceGP for those, or model(x).sample() for independent draws."
        )

    @property
    def n(self) -> int:
        """The ambient dimension."""
        return self.data.basis.n

    @property
    def k(self) -> int:
        """The dimension of the subspaces."""
        return self.data.k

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

    def set_train_data(
        self, inputs: Array | None = None, targets: Array | None = None, strict: bool = False
    ) -> None:
        """Replace the training points, the bases, or both. The hyperparameters keep their values.

        With the default kernel, the unit box becomes that of the new points. If the new data is refused,
        the model stays as it was. With ``strict``, so is data of another shape.
        """
        self.replace_data(*self._replacement(inputs, targets, strict), inputs)

    def _replacement(
        self, inputs: Array | None, targets: Array | None, strict: bool
    ) -> tuple[Tensor, TrainingBases]:
        inputs = inputs[0] if type(inputs) is tuple and len(inputs) == 1 else inputs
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
        fantasy.hold(torch.cat([fantasy.train_inputs[0], as_constant(points, "inputs")]), data, rescale=False)
        return fantasy

    def _read(self, bases: Array | TrainingBases, name: str, count: int) -> TrainingBases:
        if isinstance(bases, TrainingBases):
            return bases
        return TrainingBases.read(bases, name, count, self.size_limit, self.has_global_basis)

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header = {"options": {name: getattr(self, name) for name in self.options}}
        arrays = {"global_basis": self.data.basis} if self.has_global_basis else {}
        return header | {"concentration": self.concentration}, arrays | {
            "coordinates": self.train_coordinates
        }

    @classmethod
    def restore(cls, header: Mapping[str, Any], arrays: Mapping[str, Any], **arguments: Any) -> Self:
        """The model that :meth:`stored` stood for, given the scalar process's ``arguments``."""
        coordinates = arrays["coordinates"]
        check_finite(coordinates, "coordinates")
        basis = arrays["global_basis"] if cls.has_global_basis else StandardBasis(coordinates.shape[1])
        if coordinates.dim() != 3 or coordinates.shape[:2] != (len(arguments["train_x"]), basis.rank):
            raise ValueError(f"coordinates has shape {tuple(coordinates.shape)}")
        options = {name: header["options"][name] for name in cls.options}
        model = cls(train_bases=TrainingBases(basis, coordinates), **options, **arguments)
        return model.commit({"concentration": header["concentration"]})

    def get_extra_state(self) -> Tensor:
        """The concentration, for ``state_dict``, which holds what is fitted but not the data."""
        return torch.tensor(self.concentration, dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """Restore the concentration."""
        self.concentration = float(state)


_CALL_EVAL = "A model returns its prior in train mode: call model.eval() or fit(model) before predicting."


class Prior(LatentSubspaceProcess):
    """A model's prior, which remembers its points so that a criterion can tell whose they are."""

    def __init__(self, correlation: Tensor, n: int, k: int, points: Tensor) -> None:
        super().__init__(correlation, n, k, validate_args=False)
        self.points = points

    @property
    def mean(self) -> NoReturn:
        raise NotImplementedError(f"The prior is uniform, and has no mean. {_CALL_EVAL}")

    def __getattr__(self, name: str) -> NoReturn:
        hint = f" {_CALL_EVAL}" if hasattr(SubspacePosterior, name) else ""
        raise AttributeError(f"A model's prior has no attribute {name!r}.{hint}")
