"""What all models of subspaces share: the training bases, and a width that ``calibrate`` sets."""

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NoReturn, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gps_torch.distributions import LatentSubspaceProcess, SubspaceDistribution
from gps_torch.grassmann import distance
from gps_torch.inputs import Array, check_finite, match_runs, run_axis
from gps_torch.models.calibration.concentration import fitted_concentration
from gps_torch.models.calibration.folds import Family
from gps_torch.models.core.global_basis import SpannedModel
from gps_torch.storage.basis import StandardBasis
from gps_torch.storage.training import TrainingBases

SIZE_LIMIT = 10_000
"""The default limit on k l. A matrix of that order takes 0.8 GB, and a model holds about five."""


class SubspaceModel(SpannedModel):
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
        self.run_labels = run_axis(train_x, len(points))
        train_bases = match_runs(train_bases, train_x, "train_bases", len(points))
        self.store_data(points, self._read(train_bases, "train_bases", len(points)))

    def prior(self, points: Tensor) -> LatentSubspaceProcess:
        """The span of a matrix of such processes."""
        return Prior(self.train_correlation(points) / (1 + self.nugget), self.n, self.k, points)

    def calibration(self, refit: Callable[..., Self]) -> Mapping[str, object]:
        """The least concentration at which a family of folds has a median error / median radius of 1."""
        folds = self.leave_one_out()
        concentration = fitted_concentration(folds.errors(), folds.median_radii)
        return {"concentration": min([concentration, *map(self._level_concentration, self.level_folds)])}

    def _level_concentration(self, family: Family) -> float:
        folds = [(self.fold(held), self.used_points[held]) for held in family]
        means = torch.cat([fold.posterior(points).mean_coordinates for fold, points in folds])

        def median_radii(concentration: float) -> Tensor:
            setting = {"concentration": concentration}
            return torch.cat([fold.commit(setting).predictive_uncertainty(points) for fold, points in folds])

        errors = distance(means, self.train_coordinates[self.used[torch.cat(family)]])
        return fitted_concentration(errors, median_radii)

    def coordinates(self, test_x: Array) -> Tensor:
        """The predicted bases in the global basis, shape (m, r, k)."""
        return self.predict(test_x).mean_coordinates

    def paths(self, x: Array) -> SubspaceDistribution:
        """The joint posterior at the points x, for a model that has one."""
        raise NotImplementedError(
            f"{type(self).__name__} predicts each test point on its own, so it has no joint paths. "
            "Use SubspaceGP for those, or model(x).sample() for independent draws."
        )

    @property
    def k(self) -> int:
        """The dimension of the subspaces."""
        return self.data.k

    @property
    def concentration(self) -> float:
        """kappa, the factor on the k leading variances. It is 1 until ``calibrate`` sets it."""
        return self._concentration

    @concentration.setter
    def concentration(self, value: float) -> None:
        if not 1 <= float(value) < math.inf:
            raise ValueError(f"concentration must be finite and at least 1; got {value}.")
        self._concentration = float(value)

    def _read(self, bases: Array | TrainingBases, name: str, count: int) -> TrainingBases:
        if isinstance(bases, TrainingBases):
            return bases
        layout = self.data.basis.layout if hasattr(self, "data") else ()
        return TrainingBases.read(bases, name, count, self.size_limit, self.has_global_basis, layout)

    def _extended(self, bases: Array, count: int) -> TrainingBases:
        return self.data.extended(bases, "targets", count, self.size_limit)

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
        raise AttributeError(f"A model's prior has no attribute {name!r}. {_CALL_EVAL}")
