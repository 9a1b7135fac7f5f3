"""The model of snapshots: fields, their errors, and bases of any order. It extends the paper."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self
from urllib.parse import quote, unquote

import scipy.sparse
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gps_torch.inputs import Array, check_finite
from gps_torch.kernels import WarpedKernel
from gps_torch.kernels.settings import INDEPENDENT_ROWS, LEAST_NUGGET
from gps_torch.linalg.autograd import tracked
from gps_torch.linalg.dense import length
from gps_torch.models.calibration.constants import LEVEL
from gps_torch.models.calibration.errors import Calibration, degrees_of_freedom
from gps_torch.models.core.kriging import Interpolation, Kriging
from gps_torch.models.core.working_copy import Trial
from gps_torch.models.migrations import FoldErrors, basis_hyperparameters
from gps_torch.models.snapshot.bases import (
    LEAST_SIZE,
    Alignment,
    aligned_count,
    projection_errors,
    time_modes,
)
from gps_torch.models.snapshot.errors import error_shapes, is_zero, reference_norms, restricted_fit
from gps_torch.models.snapshot.fields import Fields
from gps_torch.models.snapshot.frozen import frozen_fields
from gps_torch.models.snapshot.gaps import filled, log_density_of_fills
from gps_torch.models.snapshot.named import NamedVariables
from gps_torch.models.snapshot.paths import paths_at
from gps_torch.models.snapshot.prediction import SnapshotPrediction
from gps_torch.models.snapshot.transforms import Transform
from gps_torch.models.snapshot.variable_fields import NO_BASES
from gps_torch.storage.descriptions import describe, rebuild
from gps_torch.storage.out_of_core import DaskBasis
from gps_torch.storage.sensors import Sensors
from gps_torch.storage.snapshots import Snapshots, TrainingSnapshots
from gps_torch.storage.variables import TrainingVariables

BASIS_TRUST = 0.5
"""The bases' kernel moves this far towards the folds' best. They flatter it, having aligned the data."""


class SnapshotGP(NamedVariables):
    """Predicts whole fields from snapshots alone: their mean, their error, and a basis of any order.

    The snapshots are compressed, one point at a time, to coordinates in a global basis. One scalar
    process with a constant mean then weighs them, so that fitting costs nothing in n.

    Args:
        train_x: The parameter points, shape (l, d) or (l,), or a pandas frame, in their own units.
        snapshots: Shape (l, n, t), or (l, n) for steady fields; or a list or a generator of one array or
            pyMOR ``VectorArray`` a point. For memory maps and Dask arrays, the global basis stays on disk.
            Or named variables: a dict of arrays (l, ...), or an xarray Dataset or DataArray. Each may have
            its own unit and grid, and missing values. Then ``model(x)[name]`` is a variable's prediction.
        covar_module: A GPyTorch kernel. By default, a :class:`~gps_torch.kernels.WarpedKernel`.
        product: A mass matrix M (n, n), or its diagonal. Bases are orthonormal, and errors measured, in it.
        tolerance: The fraction of its norm that a point's snapshots may lose in the compression. By default
            1e-10, or the precision that they come in if that is coarser.
        nugget: The variance of noise in the snapshots, relative to their variance over the parameters.
        learn_nugget: Whether to fit it. By default it is fitted if neither it nor a kernel is given.
        transform: ``"log"`` predicts the logarithm, and ``"auto"`` does so for each positive variable whose
            leave-one-out error that cuts by a tenth. A dict gives one of those, or None, for each variable.

    Example:
        >>> from gps_torch import calibrate, fit, problems
        >>> problem = problems.reaction_diffusion(n=60)
        >>> x = problem.design(7)
        >>> model = calibrate(fit(SnapshotGP(x, map(problem.snapshots, x))))
        >>> prediction = model([1.0])
        >>> prediction.mean.shape, prediction.basis(4).shape
        (torch.Size([1, 60, 40]), torch.Size([1, 60, 4]))
        >>> truth = problem.snapshots([1.0])
        >>> bool((prediction.mean - truth).norm() / truth.norm() < prediction.error(0.9) < 0.02)
        True
    """

    basis_hyperparameters: Tensor | None = None
    basis_scale: FoldErrors | None = None  # The bases of a model of format 2 read its calibration.
    constant_mean, any_order = True, True

    def __init__(
        self,
        train_x: Array,
        snapshots: Snapshots | Mapping[str, Snapshots] | TrainingSnapshots | TrainingVariables,
        covar_module: Kernel | None = None,
        *,
        product: Any = None,
        tolerance: float | None = None,
        nugget: float | None = None,
        learn_nugget: bool | None = None,
        transform: Transform = None,
    ) -> None:
        if learn_nugget is None:
            learn_nugget = covar_module is None and nugget is None
            nugget = LEAST_NUGGET if learn_nugget else nugget
        super().__init__(train_x, covar_module, nugget, learn_nugget)
        self.transform = dict(transform) if isinstance(transform, Mapping) else transform
        (given,), options = self.train_inputs, {"product": product, "tolerance": tolerance}
        points, data, attributes = self._take(train_x, given, snapshots, "snapshots", **options)
        self.store_data(points, data) if points is given else self.replace_data(points, data, points)
        self.commit(attributes)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "covar_module":
            self.basis_hyperparameters = None  # They were those of another kernel.

    def default_kernel(self) -> Kernel:
        """A kernel that learns a length-scale and a warp for each parameter."""
        return WarpedKernel()

    @property
    def steady(self) -> bool:
        """Whether each point has one field (n,), and no times."""
        return self.data.steady

    @property
    def product(self) -> scipy.sparse.csr_array | None:
        """M, in which the global basis is orthonormal, or None for the identity."""
        return self.data.product

    @property
    def global_basis(self) -> Tensor:
        """Q, an orthonormal basis (n, r) that spans all snapshots. Named variables have none."""
        self._check_bases()
        return super().global_basis

    def lift(self, coordinates: Array) -> Tensor:
        """The vectors (..., n, p) that have these coordinates (..., r, p) in the global basis."""
        if self.variables:
            raise ValueError(NO_BASES)
        return super().lift(coordinates)

    def _check_bases(self) -> None:
        if self.data.centred:
            raise ValueError(NO_BASES)

    def sensors(self, rows: Any) -> Sensors:
        """Prepare ``rows`` for ``observe`` and ``at``, so that a dense matrix (s, n) is read only once."""
        if self.variables:
            raise ValueError(
                "Each variable has its own grid: pass rows to prediction[name].observe as they are."
            )
        return Sensors(self.data.basis, rows)

    def coordinates(self, test_x: Array, k: int) -> Tensor:
        """The predicted bases of order k in the global basis, shape (m, r, k)."""
        return self.predict(test_x).basis_coordinates(k)

    def prior(self, points: Tensor) -> "Prior":
        """The points, for a criterion. It reads the data from the model."""
        return Prior(points)

    def posterior(self, points: Tensor) -> Any:
        """A :class:`SnapshotPrediction` at checked points (..., m, d), or one for each variable by name."""
        model, points = Trial(self, keep_graph=True).module, points.clone()
        return model._by_variable(points) if self.variables else SnapshotPrediction(model, points)

    def frozen(
        self, level: float | None, variable: str | None = None, rows: Any = None, times: Any = None
    ) -> torch.nn.Module:
        return frozen_fields(self, level, variable, rows, times)

    def paths(self, x: Array) -> Any:
        """The joint posterior at the points x (m, d), in either mode. Its marginals are ``model(x)``.

        It is a :class:`~gps_torch.models.snapshot.paths.FieldPaths`, or one for each variable by name.
        """
        with self.lock:
            return paths_at(self, self.test_points(x))

    def predictive_uncertainty(self, points: Tensor) -> Tensor:
        """The size of the error, which a field of zero does not inflate as it would a relative one."""
        kriging = self.cached_kriging()
        result = self.interpolate(points, kriging)
        return (
            self.error_distribution.size(self, points, kriging, result)
            if len(self.used) > 1
            else result.noise
        )

    def average(self, posteriors: Sequence[Any]) -> Any:
        """Fields with the mean and the variance of the predictions' equal mixture."""
        if not isinstance(posteriors[0], Fields):
            return posteriors[0].mixed_with(posteriors, self.average)
        weights, factors = zip(*((one.weights, one.factor) for one in posteriors), strict=True)
        return posteriors[0].mixed(torch.stack(weights), torch.stack(factors))

    def log_marginal_likelihood(self) -> Tensor:
        """The restricted likelihood, at the best scale. It needs only the snapshots' inner products."""
        kriging = self.kriging()
        scale, fit = restricted_fit(kriging, self._used_root(kriging))
        if not self.data.has_gaps:
            return fit
        return fit - INDEPENDENT_ROWS * log_density_of_fills(
            self.data.root[self.used], kriging.precision, scale
        )

    def _used_root(self, kriging: Kriging) -> Tensor:
        root = self.data.root[self.used]
        return filled(root, kriging.precision) if self.data.has_gaps else root

    def _reference_norms(self) -> Tensor:
        """What each run's error is relative to. For named variables it is the runs' spread, which is 1."""
        root = self.data.root
        return root.new_ones(len(root)) if self.data.centred else reference_norms(root)

    def make_folds(self) -> "Folds":
        """Each point's snapshots beside their prediction from the others, under the present kernel."""
        return Folds(self.residual_norms(self.kriging()) / self._reference_norms()[self.used])

    def reconstruction_errors(self) -> Tensor:
        """How much of each point's snapshots the bases from the others miss, over the low orders, (l,)."""
        self._check_bases()
        self.leave_one_out()
        kriging = self.kriging()
        alignment = self._alignment(kriging)
        errors = projection_errors(alignment.modes(kriging.leave_one_out()[0]), alignment.coordinates)
        return errors.where(~is_zero(self.data.root)[self.used], LEAST_SIZE)  # Any basis holds a zero field.

    def residual_norms(self, kriging: Kriging) -> Tensor:
        root = self._used_root(kriging)
        return length(kriging.residual_weights() @ (root - root.mean(0)))

    def held_out_errors(self, indices: Tensor) -> Tensor:
        points, kriging, root = self.train_inputs[0][indices], self.cached_kriging(), self.data.root
        result = self.interpolate(points, kriging)
        errors = length((root[indices] - result.weights @ self._used_root(kriging)).nan_to_num())
        nominal = self.nominal_error(points, kriging, result)
        return torch.stack([errors, nominal, self._reference_norms()[indices]], -1)

    def leave_one_out_error(self) -> Tensor:
        return self.residual_norms(self.kriging()).mean()

    def refinement(self, refit: Callable[..., Self]) -> Mapping[str, object]:
        """The kernel that suits the bases."""
        hyperparameters = None
        if aligned_count(self._shape):
            trial = self.trial(self.without_twins()).commit(
                {"default_criterion": "LeaveOneOutReconstruction"}
            )
            plan = self.plans()[int(self.is_exact())]
            hyperparameters = _flat(self).lerp(_flat(refit(trial, plan)), BASIS_TRUST)
        calibration = None if self.error_scale is self.basis_scale else self.error_scale
        return {"basis_hyperparameters": hyperparameters, "basis_scale": None, "error_scale": calibration}

    def calibration(self, refit: Callable[..., Self]) -> Mapping[str, object]:
        """As for the latent model, for all variables together and for each, from the same folds."""

        def errors(fold: Self, indices: Tensor) -> list[Tensor]:
            return [
                fold.held_out_errors(indices),
                *(fold._errors_of(name, indices) for name in self.variables),
            ]

        models = [self, *(self._part(name, cells=False) for name in self.variables)]
        found = zip(models, self.calibrations(refit, errors), strict=True)
        whole, *each = (one and replace(one, freedom=model._freedom()) for model, one in found)
        return {"error_scale": whole, "variable_scales": dict(zip(self.variables, each, strict=True))}

    def _freedom(self) -> float:
        """The number of directions in which the residuals vary."""
        kriging = self.kriging()
        root = self._used_root(kriging)
        return degrees_of_freedom(error_shapes(kriging, root, self.level_folds) @ (root - root.mean(0)))

    @property
    def fold_errors(self) -> Any:
        """The calibration, if there is one. Its ``errors()`` and ``bounds(level)`` are the folds'."""
        return self.error_scale

    @property
    def error_distribution(self) -> Any:
        """The calibration or, until there is one, the guess that the nominal errors are right."""
        return self.error_scale or Calibration.guess(max(2, len(self.used)))

    def kriging_deviation(self, kriging: Kriging, result: Interpolation) -> Tensor:
        """The norm of the error as the likelihood has it, in the unit of the data. Bases weigh it so."""
        return restricted_fit(kriging, self._used_root(kriging))[0] * (result.noise + self.nugget).sqrt()

    def median_error(self, points: Tensor, kriging: Kriging, result: Interpolation) -> Tensor:
        """The median norm of the error at checked points, in the unit of the data."""
        distribution = self.error_distribution
        return distribution.size(self, points, kriging, result) * distribution.quantile(0.5)

    def typical_error(self, kriging: Kriging) -> Tensor:
        """The :meth:`median_error` that all but the hardest test points in the training box stay under."""
        points = self.typical_points

        def measure() -> Tensor:
            return self.median_error(points, kriging, self.interpolate(points, kriging)).quantile(LEVEL)

        key = torch.cat([kriging.tril.flatten(), self.error_distribution.table.flatten().to(self.device)])
        return measure() if tracked(key) else self.remember("typical error", measure, key)

    def error_factor(self, level: float) -> float:
        """The error's quantile at a level, over its median."""
        return self.error_distribution.quantile(level) / self.error_distribution.quantile(0.5)

    def aligned_predictor(self) -> Callable[[Tensor], Tensor] | None:
        """From points (m, d) to aligned snapshots (m, r, t), once ``fit`` has chosen their kernel."""
        values, parameters = self.basis_hyperparameters, dict(self.named_parameters())
        sizes = [parameter.numel() for parameter in parameters.values()]
        if values is None or not sizes or not aligned_count(self._shape):
            return None

        def build() -> tuple[Self, Kriging, Alignment]:
            parts = zip(
                parameters.items(),
                basis_hyperparameters(values, parameters).to(self.device).split(sizes),
                strict=True,
            )
            own = {name: part.view(parameter.shape) for (name, parameter), part in parts}
            other: Self = Trial(self, keep_graph=True).call(own, lambda copy: copy)
            return other, other.kriging(), self._alignment(other.kriging())

        model: SnapshotGP
        model, kriging, alignment = self.remember("aligned", build, values)
        return lambda points: alignment.snapshots(model.interpolate(points, kriging).weights)

    @property
    def _shape(self) -> tuple[int, ...]:
        return (len(self.used), *self.data.coordinates.shape[1:])

    def _alignment(self, kriging: Kriging) -> Alignment:
        coordinates = self.remember("coordinates", lambda: self.data.unfilled[self.used] / self.data.unit)
        times = self.remember("times", lambda: time_modes(coordinates, max(1, aligned_count(self._shape))))
        return Alignment.of(coordinates, times, kriging)

    def _extended(self, targets: Any, count: int) -> TrainingSnapshots:
        if self.steady and count == 1 and hasattr(targets, "__getitem__") and hasattr(targets[0], "space"):
            targets = targets[0]
        return self.data.extended(targets, "targets", count)

    def get_extra_state(self) -> dict[str, Tensor]:
        """The calibration, for ``state_dict``, which holds what is fitted but not the data."""
        state = {
            "calibration": self.error_scale.packed() if isinstance(self.error_scale, Calibration) else None,
            "folds": self.basis_scale and self.basis_scale.table,
            "basis": self.basis_hyperparameters,
        }
        for name, variable in self.variables.items():
            scale = self.variable_scales.get(name)
            state[f"calibration of {quote(name, '')}"] = scale and scale.packed()
            state[f"logged {quote(name, '')}"] = torch.tensor(variable.logged, device="cpu")
        return {name: value for name, value in state.items() if isinstance(value, Tensor)}

    def set_extra_state(self, state: Mapping[str, Tensor]) -> None:
        """Restore the calibration."""
        keys = {name: quote(name, "") for name in self.variables}
        logged = {unquote(key[7:]): bool(flag) for key, flag in state.items() if key.startswith("logged ")}
        if logged != (own := {name: variable.logged for name, variable in self.variables.items()}):
            raise ValueError(
                f"This state is of a model whose variables, and whether each is logged, are {logged}; this "
                f"model's are {own}. Build it with the same variables, and with a transform to match."
            )
        found = {name: state.get(f"calibration of {key}") for name, key in keys.items()}
        self.variable_scales = {
            name: Calibration.unpacked(one) for name, one in found.items() if one is not None
        }
        self.error_scale = self.basis_scale = FoldErrors.of(state["folds"]) if "folds" in state else None
        if "calibration" in state:
            self.error_scale = Calibration.unpacked(state["calibration"])
        self.basis_hyperparameters = state.get("basis")

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "fold_errors" in state:  # A pickle of format 2.
            state["error_scale"] = state["basis_scale"] = state.pop("fold_errors")
        super().__setstate__(state)

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        data = self.data
        arrays = {"global_basis": data.basis, "coordinates": data.coordinates, **self.get_extra_state()}
        labels = {"transform": self.transform, "grid": self.grid, "container": self.container}
        header = {"labels": describe(labels, arrays)}
        if self.variables:
            arrays |= {"offset": data.offset, "present": data.present}
            return header | {"variables": describe((data.grids, data.logged, data.failed), arrays)}, arrays
        if data.product is not None:
            arrays |= {f"product_{name}": torch.from_numpy(getattr(data.product, name)) for name in _CSR}
        return header | {"steady": data.steady, "tolerance": data.tolerance, "lost": data.lost}, arrays

    @classmethod
    def restore(cls, header: Mapping[str, Any], arrays: Mapping[str, Any], **arguments: Any) -> Self:
        """The model that :meth:`stored` stood for, given the scalar process's ``arguments``."""
        basis, coordinates, product = arrays["global_basis"], arrays["coordinates"], None
        check_finite(coordinates, "coordinates")
        if coordinates.dim() != 3 or coordinates.shape[:2] != (len(arguments["train_x"]), basis.rank):
            raise ValueError(f"coordinates has shape {tuple(coordinates.shape)}")
        if "product_data" in arrays:
            parts = tuple(arrays[f"product_{name}"].numpy() for name in _CSR)
            product = scipy.sparse.csr_array(parts, (basis.n, basis.n))
            product.check_format()
        on_disk, labels = isinstance(basis, DaskBasis), rebuild(header.get("labels"), arrays) or {}
        basis = basis.paged() if on_disk else basis
        data: TrainingSnapshots | TrainingVariables
        if "variables" in header:
            grids, logged, failed = rebuild(header["variables"], arrays)
            parts = arrays["offset"], arrays["present"], grids, logged, labels["container"], failed
            data = TrainingVariables(basis, *parts, on_disk)
        else:
            entries = header["steady"], product, header["tolerance"], header["lost"]
            data = TrainingSnapshots(basis, coordinates, *entries, on_disk)
        arguments.setdefault("learn_nugget", False)
        model = cls(snapshots=data, **arguments).commit(labels)
        model.set_extra_state(arrays)
        return model


_CSR = ("data", "indices", "indptr")


def _flat(model: SnapshotGP) -> Tensor:
    parameters = [parameter.detach().flatten() for parameter in model.parameters()]
    return torch.cat([model.box_width[:0], *parameters])


@dataclass(frozen=True)
class Folds:
    """The relative errors (l,) of predicting each point's snapshots from the others."""

    relative: Tensor

    def errors(self) -> Tensor:
        """Shape (l,)."""
        return self.relative


@dataclass(frozen=True)
class Prior:
    """What the model returns in train mode. It tells a criterion whose points these are."""

    points: Tensor

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"In train mode a model returns its prior, which has no {name!r}: call model.eval() or "
            "fit(model) before predicting."
        )
