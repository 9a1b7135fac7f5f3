"""The model that interpolates the most probable matrices behind the subspaces. It extends the paper."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gps_torch.distributions import PerturbedSubspaceProcess
from gps_torch.grassmann import angles_between
from gps_torch.inputs import Array, check_count, check_memory
from gps_torch.kernels import WarpedKernel
from gps_torch.kernels.settings import EVIDENCE, INDEPENDENT_ROWS, LEAST_NUGGET
from gps_torch.linalg.autograd import first_order, plain, tracked, transformed, varied
from gps_torch.linalg.dense import (
    block_precision,
    cholesky,
    identity_like,
    length,
    log_det,
    map_chunks,
    orthonormal_factor,
    side_by_side,
)
from gps_torch.models.calibration.constants import REFIT_EVALUATIONS, WIDEST_ANGLE
from gps_torch.models.calibration.errors import Calibration
from gps_torch.models.calibration.folds import FEWEST_POINTS, without
from gps_torch.models.core.alignment import (
    LOOSE,
    TIGHT,
    ascend,
    following,
    log_determinants,
    most_probable,
    updated,
)
from gps_torch.models.core.correlation import coincide
from gps_torch.models.core.cross_validated import CrossValidated
from gps_torch.models.core.kriging import Interpolation, Kriging, underflow, unit_weights
from gps_torch.models.core.subspace import SIZE_LIMIT, SubspaceModel
from gps_torch.models.core.working_copy import Trial
from gps_torch.models.latent.errors import error_shape, nominal_tangent, normal_residuals, posterior_arguments
from gps_torch.models.latent.frozen import FrozenLatent
from gps_torch.models.latent.posterior import LatentFolds, LatentPosterior
from gps_torch.models.migrations import ErrorScale, latent_arguments

CHOOSING_FOLDS = 64
"""``fit`` compares kernels on at most this many folds, since each factors a matrix of order k l."""


class LatentSubspaceGP(CrossValidated, SubspaceModel):
    r"""Subspace regression by the most probable latent matrices. It is this project's extension of the paper.

    The subspaces are the spans of a matrix of Gaussian processes, :math:`X_i A_i` at the training points.
    The paper averages over all A. This model takes the most probable, so that its mean is the span of

    .. math:: M(\theta) = \sum_i v_i(\theta) X_i A_i ,

    and its posterior a :class:`~gps_torch.distributions.PerturbedSubspace` about that.

    Args:
        train_x: The parameter points in their own units, shape (l, d) or (l,), or a pandas frame.
        train_bases: As for :class:`SubspaceGP`, as are ``nugget`` and ``size_limit``.
        covar_module: Any GPyTorch kernel. By default a :class:`~gps_torch.kernels.WarpedKernel`.
        learn_nugget: Whether the nugget is a hyperparameter. By default it is, unless ``nugget`` is given.
            It then starts at next to nothing, and ``fit`` raises it only if the data is noisy.

    Example:
        >>> from gps_torch import calibrate, fit
        >>> rates = torch.logspace(-2, 2, 9, dtype=torch.float64)
        >>> lines = torch.stack([(rates.log() / 3).cos(), (rates.log() / 3).sin()], -1).unsqueeze(-1)
        >>> x, y = calibrate(fit(LatentSubspaceGP(rates, lines)))([math.exp(-3)]).mean.flatten()
        >>> round(torch.atan(y / x).item(), 2)
        -1.0
    """

    options: ClassVar[tuple[str, ...]] = ("size_limit",)
    _start: Tensor | None = None  # In a fold, the A_i of its points as the whole model has them.

    def __init__(
        self,
        train_x: Array,
        train_bases: Array,
        covar_module: Kernel | None = None,
        *,
        nugget: float | None = None,
        learn_nugget: bool | None = None,
        size_limit: int = SIZE_LIMIT,
    ) -> None:
        self.size_limit = check_count(size_limit, "size_limit")
        if nugget is None and learn_nugget is None:
            nugget, learn_nugget = LEAST_NUGGET, True
        super().__init__(train_x, train_bases, covar_module, nugget, bool(learn_nugget))

    def default_kernel(self) -> Kernel:
        """A warped kernel, at the rule of thumb."""
        kernel = WarpedKernel()
        kernel.lengthscale = self.rule_of_thumb()
        return kernel

    def cached_kriging(self) -> Kriging:
        """As for any model. With the warped kernel and no derivative to take, K is not even formed again."""
        if type(self.covar_module) is WarpedKernel:
            key = torch.cat([self.covar_module.fingerprint(), self.nugget[None]])
            if not (tracked(key) or self.train_inputs[0].requires_grad):
                return self.remember("warped", super().cached_kriging, key)
        return super().cached_kriging()

    def pins(self, train: Tensor, points: Tensor) -> Tensor:
        """As for any model, except that the least nugget counts as none. Of repeats, the first pins."""
        hits = coincide(train, points) & self.is_exact()
        return hits & (hits.cumsum(-2) == 1)

    @property
    def gram(self) -> Tensor:
        """G, the Gram matrix (kl, kl) of the distinct training bases."""
        return self.remember("gram", lambda: (columns := side_by_side(self._bases())).mT @ columns)

    def _bases(self) -> Tensor:
        return self.remember("bases", lambda: self.train_coordinates[self.used])

    def _matrices(self, coefficients: Tensor) -> Tensor:
        """The X_i A_i in coordinates, shape (..., l, r, k)."""
        return self._bases() @ coefficients.unflatten(-2, (-1, self.k))

    def _aligned(self, kriging: Kriging) -> tuple[Tensor, Tensor]:
        """A, and the X_i A_i. A's free turn is fixed by making its first block triangular."""

        def fixed(coefficients: Tensor) -> tuple[Tensor, Tensor]:
            coefficients = coefficients @ orthonormal_factor(coefficients[: self.k].mT)
            return coefficients, self._matrices(coefficients)

        def solve() -> tuple[Tensor, Tensor, Tensor]:
            tril = cholesky(block_precision(self.gram, kriging.inverse.detach()))
            if self._start is None:
                return tril, *fixed(most_probable(tril, self.k))
            return tril, *fixed(ascend(tril, tril.mT @ self._start, LOOSE))

        tril, coefficients, matrices = self.remember("alignment", solve, kriging.tril)
        if not tracked(kriging.tril):
            return coefficients, matrices
        return fixed(following(coefficients, tril, block_precision(self.gram, kriging.inverse)))

    def posterior(self, points: Tensor) -> LatentPosterior:
        return self._predict(points)[0]

    def _predict(self, points: Tensor) -> tuple[LatentPosterior, Interpolation]:
        """The posterior, and that of the scalar process, whose noise includes the nugget."""
        kriging = self.cached_kriging()
        scalar, (_, matrices) = self.interpolate(points, kriging), self._aligned(kriging)
        nearest = self.distances(points).argmin(-1) if plain(underflow(scalar.weights)).any() else None
        weights, size = unit_weights(scalar.weights, nearest)
        check_memory(
            (*size.shape, *matrices.shape[1:]), "The coordinates", "Pass fewer points.", self.device, 3
        )
        centre = torch.tensordot(weights, matrices.mT, 1).mT  # LAPACK's memory order.
        # Only error bars need these, so a private copy computes them when they are asked for.
        private = Trial(self, keep_graph=True).module
        arguments = partial(private._arguments, points.clone(), kriging, scalar, size, matrices)
        # The radii of format 2 came from draws, and still do.
        earlier = isinstance(self.error_scale, ErrorScale)
        kept: dict[str, Tensor] | None = None if earlier else self.remember("shape", dict, kriging.tril)
        posterior = LatentPosterior(self.data.basis, centre, arguments, len(self.gram), varied(points), kept)
        return posterior, replace(scalar, noise=self.predictive_variance(kriging, scalar))

    def _arguments(
        self, points: Tensor, kriging: Kriging, scalar: Interpolation, size: Tensor, matrices: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """sigma, F and gamma of the posterior."""
        if not (torch.is_grad_enabled() or transformed(kriging.tril)):
            kriging = replace(kriging, tril=kriging.tril.detach())  # What was computed before then serves.
        divisor = size.clamp_min(1e-100) * self.concentration**0.5
        shape = partial(error_shape, self._bases(), matrices, kriging.inverse)
        if isinstance(self.error_scale, ErrorScale):
            deviation = self.predictive_variance(kriging, scalar).sqrt() / divisor
            return latent_arguments(deviation, shape, self.error_scale, self.unit_points(points))
        nominal = self.nominal_error(points, kriging, scalar) / divisor
        # The residuals flatter the model, since A was fitted to them. Hence the widest guess.
        return posterior_arguments(nominal, shape, self.error_scale or Calibration.guess(2))

    def frozen(self, level: float | None) -> FrozenLatent:
        kriging = self.cached_kriging()
        matrices = self._aligned(kriging)[1]
        return FrozenLatent(self, level, matrices, error_shape(self._bases(), matrices, kriging.inverse))

    def paths(self, x: Array) -> PerturbedSubspaceProcess:
        """The joint posterior at the points x (m, d), with event shape (m, n, k), in either mode.

        Its marginals are ``model(x)``. Its draws are as smooth as the kernel and pass through the data,
        unless there is a nugget: they are then those of new, noisy observations.
        """
        self.data.basis.require_memory("A path")
        points = self.test_points(x)
        check_memory(
            (len(points),) * 2, "The covariance between the points", "Use a coarser grid.", self.device, 8
        )
        with self.lock:
            posterior, scalar = self._predict(points)
            prior, floor = self.correlation(points), self.nugget + self.cached_kriging().jitter
            # The least nugget is no noise of the data, and must not roughen the paths.
            prior = prior + floor * torch.where(self.is_exact(), prior, coincide(points, points))
        errors, free = prior - scalar.whitened.mT @ scalar.whitened, ~scalar.pinned
        return PerturbedSubspaceProcess(
            posterior, errors.diagonal_scatter(scalar.noise) * (free[:, None] & free)
        )

    def log_marginal_likelihood(self, draws: int | None = None) -> Tensor:
        """The score of :class:`~gps_torch.criteria.MarginalLikelihood`: that of a few rows, not n."""
        if draws is not None:
            raise ValueError(
                "draws= is for the exact likelihood of a SubspaceGP. Leave it out for this model."
            )
        kriging, scratch = Kriging.factor(first_order(self.train_correlation())), self.scratch
        with torch.no_grad():
            tril = cholesky(
                block_precision(self.gram, Kriging(kriging.tril.detach(), kriging.jitter).inverse)
            )
            best, old = (scratch or {}).get("alignment", (-math.inf, self._start))
            coefficients = most_probable(tril, self.k) if old is None else updated(tril, old)
        # At a maximum the gradient is that with A held fixed. This form of tr(A'BA) cancels nothing.
        whitened = torch.linalg.solve_triangular(
            kriging.tril, self._matrices(coefficients).flatten(1), upper=False
        )
        score = (
            log_determinants(coefficients)
            + (len(tril) - whitened.square().sum() - self.k * log_det(kriging.tril)) / 2
        )
        # A wild trial step must not spoil the later starts, so the best is kept, not the last.
        if scratch is not None and score > best:
            scratch["alignment"] = score.detach(), coefficients
        return INDEPENDENT_ROWS * score

    def make_folds(self, chosen: Tensor | None = None, tolerance: float = TIGHT) -> LatentFolds:
        """Each fold solves for A again: one that had seen the held-out subspace would flatter the model."""
        kriging, k = self.kriging(), self.k
        weights, noise = kriging.leave_one_out()
        start, columns = self._aligned(kriging)[0].detach(), side_by_side(self._bases())
        identity = identity_like(self.gram).unflatten(-1, (-1, k)).transpose(0, 1)

        def centres(folds: Tensor) -> Tensor:
            # The held-out point stays in B as an unrelated one, whose block of A is the identity.
            precision, own = block_precision(self.gram, kriging.inverse_without(folds)), identity[folds]
            tril, others = cholesky(precision.detach()), start - own @ (own.mT @ start)
            coefficients = following(ascend(tril, tril.mT @ (others + own), tolerance), tril, precision)
            return columns @ (weights[folds].repeat_interleave(k, -1).unsqueeze(-1) * coefficients)

        chosen = torch.arange(len(noise), device=self.device) if chosen is None else chosen
        centre, deviation = map_chunks(centres, chosen, self.gram.numel() // 4), noise[chosen].sqrt()
        shape = partial(centre.new_zeros, len(columns), 1)
        arguments = partial(posterior_arguments, deviation, shape, Calibration.guess(2))
        return LatentFolds(LatentPosterior(self.data.basis, centre, arguments, 1), self._bases()[chosen])

    def calibration(self, refit: Callable[..., Self]) -> Mapping[str, object]:
        """As for the snapshot model. A kernel that is far from its best fit is kept in the folds too.

        Folds that fitted it would measure the errors of another kernel than the one that predicts.
        """
        self.check_folds()
        fitted = refit(self.trial(), self.present_plan(), REFIT_EVALUATIONS)
        unfitted = (
            fitted.log_marginal_likelihood() - self.log_marginal_likelihood() > EVIDENCE * INDEPENDENT_ROWS
        )
        return super().calibration((lambda fold, *_: fold) if unfitted else refit)

    def fold(self, held: Tensor) -> Self:
        """As for any model. Its search for A starts from this one's."""
        blocks = self._aligned(self.cached_kriging())[0].detach().unflatten(0, (-1, self.k))
        return super().fold(held).commit({"_start": without(blocks, held).flatten(0, 1)})

    def residual_norms(self, kriging: Kriging) -> Tensor:
        """A was fitted to these residuals. So they tell where errors are large, and the prior how large."""
        variances = kriging.leave_one_out()[1]
        if len(self.used) < FEWEST_POINTS:
            return variances.sqrt()
        coefficients, matrices = self._aligned(kriging)
        inverses = torch.linalg.inv_ex(coefficients.unflatten(0, (-1, self.k))).inverse
        tangents = normal_residuals(self._bases(), matrices, kriging.residual_weights()) @ inverses
        norms = length(tangents.flatten(1)) / length(inverses.flatten(1))
        return norms / (norms.square() / variances).mean().sqrt()

    def held_out_errors(self, indices: Tensor) -> Tensor:
        """The distances, and nominal errors whose ratio to them is that of the angles' tangents."""
        points, kriging = self.train_inputs[0][indices], self.cached_kriging()
        scalar = self.interpolate(points, kriging)
        centre = torch.tensordot(scalar.weights, self._aligned(kriging)[1], 1)
        angles = angles_between(self.train_coordinates[indices], orthonormal_factor(centre))
        errors, tangents = length(angles), length(angles.clamp_max(WIDEST_ANGLE).tan())
        nominal = nominal_tangent(centre, self.nominal_error(points, kriging, scalar))
        return torch.stack([errors, nominal * errors / tangents, torch.ones_like(errors)], -1)

    def leave_one_out_error(self) -> Tensor:
        return self.make_folds(self.spread_out(CHOOSING_FOLDS), LOOSE).errors().mean()

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = super().stored()
        name = "error_scale" if isinstance(self.error_scale, ErrorScale) else "calibration"
        return header, arrays | ({} if self.error_scale is None else {name: self.error_scale.packed()})

    @classmethod
    def restore(cls, header: Mapping[str, Any], arrays: Mapping[str, Any], **arguments: Any) -> Self:
        model = super().restore(header, arrays, **{"learn_nugget": False, **arguments})
        if "calibration" in arrays:
            model.error_scale = Calibration.unpacked(arrays["calibration"])
        elif "error_scale" in arrays:
            model.error_scale = ErrorScale.unpacked(arrays["error_scale"])
        return model

    def get_extra_state(self) -> Tensor:
        """For ``state_dict``: a matrix of the concentration beside the calibration, or else a vector."""
        concentration = super().get_extra_state().view(1)
        if isinstance(self.error_scale, Calibration):
            packed = self.error_scale.packed()
            return torch.column_stack([concentration.expand(len(packed)), packed])
        scale = [] if self.error_scale is None else [self.error_scale.packed().flatten().cpu()]
        return torch.cat([concentration, *scale])

    def set_extra_state(self, state: Tensor) -> None:
        """Restore the concentration and the calibration."""
        super().set_extra_state(state.flatten()[0])
        if state.dim() == 2:
            self.error_scale = Calibration.unpacked(state[:, 1:])
        else:
            matrix = state[1:].view(-1, self.train_inputs[0].shape[1] + 2).clone()
            self.error_scale = ErrorScale.unpacked(matrix) if len(matrix) else None
