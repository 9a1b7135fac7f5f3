"""The model that interpolates the most probable matrices behind the subspaces. It extends the paper."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gps_torch.distributions import PerturbedSubspaceProcess
from gps_torch.inputs import Array, check_count, check_memory
from gps_torch.kernels import WarpedKernel
from gps_torch.kernels.search_plan import Candidate, Plan
from gps_torch.linalg.autograd import first_order, plain, tracked, varied
from gps_torch.linalg.dense import (
    block_precision,
    cholesky,
    identity_like,
    log_det,
    map_chunks,
    orthonormal_factor,
    side_by_side,
)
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
from gps_torch.models.core.error_scale import ErrorScale, between
from gps_torch.models.core.kriging import Interpolation, Kriging, underflow, unit_weights
from gps_torch.models.core.repeats import typical_spacing
from gps_torch.models.core.subspace import SIZE_LIMIT, SubspaceModel
from gps_torch.models.latent.errors import error_shape, fold_error_scale, law_size, nominal_error
from gps_torch.models.latent.posterior import LatentFolds, LatentPosterior

ROWS = 3
"""The n rows of a basis are far from independent, so the likelihood counts as that of this many."""

LEAST_NUGGET, MOST_NUGGET = 1e-12, 10.0
"""Where a nugget is sought. The least stands for none: it is of the size of the jitter."""

CLEAR_GAIN = 0.95
"""``fit`` takes a nugget, or a later search's kernel, only if that cuts the error to this share."""

NOISE_EVIDENCE = 5.0
"""If a nugget gains this many nats, any cut of the folds' error will do."""

JUMP_ROUGHNESS = 10.0
"""A kernel that is this rough, and as short as the points' spacing, keeps a jump from ringing beside it."""

JUMP_HANDICAP = 1.1
"""Folds lie further from the data than targets do, which flatters that kernel. Its errors count this much."""

MOST_FOLDS = 64
"""Choosing and calibrating use at most this many folds, since each factors a matrix of order k l."""


class LatentSubspaceGP(SubspaceModel):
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

    Attributes:
        error_scale: How the errors compare with the nominal ones. It is None until ``calibrate`` sets it.

    Example:
        >>> from gps_torch import calibrate, fit
        >>> rates = torch.logspace(-2, 2, 9, dtype=torch.float64)
        >>> lines = torch.stack([(rates.log() / 3).cos(), (rates.log() / 3).sin()], -1).unsqueeze(-1)
        >>> x, y = calibrate(fit(LatentSubspaceGP(rates, lines)))([math.exp(-3)]).mean.flatten()
        >>> round(torch.atan(y / x).item(), 2)
        -1.0
    """

    default_criterion: ClassVar[str] = "MarginalLikelihood"
    counts_copies: ClassVar[bool] = False
    options: ClassVar[tuple[str, ...]] = ("size_limit",)
    error_scale: ErrorScale | None = None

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
        hits = coincide(train, points) & self._is_exact()
        return hits & (hits.cumsum(-2) == 1)

    def _is_exact(self) -> Tensor:
        return self.nugget < 1.01 * LEAST_NUGGET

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
            return tril, *fixed(most_probable(tril, self.k))

        tril, coefficients, matrices = self.remember("alignment", solve, kriging.tril)
        if not tracked(kriging.tril):
            return coefficients, matrices
        return fixed(following(coefficients, tril, block_precision(self.gram, kriging.inverse)))

    def posterior(self, points: Tensor) -> LatentPosterior:
        return self._predict(points)[0]

    def _predict(self, points: Tensor) -> tuple[LatentPosterior, Interpolation, Tensor]:
        """The posterior, the scalar one with the nugget in its noise, and the deviation of its centre."""
        kriging = self.cached_kriging()
        scalar, (_, matrices) = self.interpolate(points, kriging), self._aligned(kriging)
        scalar = replace(scalar, noise=scalar.noise + (self.nugget + kriging.jitter) * ~scalar.pinned)
        nearest = self.distances(points).argmin(-1) if plain(underflow(scalar.weights)).any() else None
        weights, size = unit_weights(scalar.weights, nearest)
        check_memory(
            (*size.shape, *matrices.shape[1:]), "The coordinates", "Pass fewer points.", self.device, 3
        )
        centre = (weights @ matrices.flatten(1)).unflatten(-1, matrices.shape[1:])
        deviation = scalar.noise.sqrt() / size.clamp_min(1e-100)
        arguments = partial(
            law_size,
            deviation / self.concentration**0.5,
            partial(error_shape, self._bases(), matrices, kriging.inverse),
            self.error_scale,
            self.unit_points(points),
        )
        posterior = LatentPosterior(self.data.basis, centre, arguments, len(self.gram), varied(points))
        return posterior, scalar, deviation

    def paths(self, x: Array) -> PerturbedSubspaceProcess:
        """The joint posterior at the points x (m, d), with event shape (m, n, k), in either mode.

        Its marginals are ``model(x)``. Its draws are as smooth as the kernel and pass through the data,
        unless there is a nugget: they are then those of new, noisy observations.
        """
        self.data.basis.require_memory("A path")
        points = self.points(x)
        check_memory(
            (len(points),) * 2, "The covariance between the points", "Use a coarser grid.", self.device, 8
        )
        with self.lock:
            posterior, scalar, _ = self._predict(points)
            prior, floor = self.correlation(points), self.nugget + self.cached_kriging().jitter
            # The least nugget is no noise of the data, and must not roughen the paths.
            prior = prior + floor * torch.where(self._is_exact(), prior, coincide(points, points))
        errors, free = prior - scalar.whitened.mT @ scalar.whitened, ~scalar.pinned
        return PerturbedSubspaceProcess(
            posterior, errors.diagonal_scatter(scalar.noise) * (free[:, None] & free)
        )

    def log_marginal_likelihood(self, draws: int | None = None) -> Tensor:
        """The score of :class:`~gps_torch.criteria.MarginalLikelihood`: that of :data:`ROWS` rows, not n."""
        if draws is not None:
            raise ValueError(
                "draws= is for the exact likelihood of a SubspaceGP. Leave it out for this model."
            )
        kriging, scratch = Kriging.factor(first_order(self.train_correlation())), self.scratch
        with torch.no_grad():
            tril = cholesky(
                block_precision(self.gram, Kriging(kriging.tril.detach(), kriging.jitter).inverse)
            )
            best, old = (scratch or {}).get("alignment", (-math.inf, None))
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
        return ROWS * score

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
        arguments = partial(law_size, deviation, partial(centre.new_zeros, len(columns), 1), None, None)
        posterior = LatentPosterior(self.data.basis, centre, arguments, 1)
        return LatentFolds(posterior, self._bases()[chosen], nominal_error(centre, deviation))

    @torch.no_grad()
    def _assessment(self) -> tuple[ErrorScale, Tensor, Tensor]:
        """The error scale, the folds' mean error, and the mean error that is expected between the points."""
        points, chosen = self.used_points, self.spread_out(MOST_FOLDS)
        folds, unit = self.make_folds(chosen, LOOSE), self.unit_points(points)
        posterior, _, deviation = self._predict(between(points, unit, chosen))
        nominal = nominal_error(posterior.centre, deviation)
        scale, typical = fold_error_scale(unit[chosen], folds.angles(), folds.nominal, nominal)
        return scale, folds.errors().mean(), typical * nominal.mean()

    def calibration(self, refit: Callable[[Self], Self]) -> Mapping[str, object]:
        """The distribution of the folds' errors over their nominal sizes."""
        self.check_folds()
        return {"error_scale": self._assessment()[0]}

    def plans(self) -> Sequence[Plan]:
        """The kernel's widest search with a free nugget, and then each with the least, and one for jumps."""
        plans = list(super().plans())
        if isinstance(self.covar_module, WarpedKernel):
            spacing = typical_spacing(len(self.used), self.used_points.detach())
            limits = {"lengthscale": (spacing / 3, 2 * spacing), "roughness": (JUMP_ROUGHNESS,) * 2}
            plans.append(Plan(starts=[{"power": 0.0}, {"power": 1.0}], bounds=limits))
        pairs = [(plans[0], MOST_NUGGET), *((plan, LEAST_NUGGET) for plan in plans)]
        return [replace(plan, bounds={**plan.bounds, "nugget": (LEAST_NUGGET, most)}) for plan, most in pairs]

    def choose(self, candidates: Sequence[Candidate]) -> Candidate:
        """The one with the least sum of the folds' error and the error expected between the points.

        The second sees what no fold does: an M that nearly loses rank where there is no data.
        """
        used = self.without_twins()
        if len(candidates) == 1 or len(used) < 3:
            return candidates[-1]
        first, exact = candidates[0], [c for c in candidates if c.model._is_exact()]
        points = self.train_inputs[0][used].detach()
        if not exact or len(points.unique(dim=0)) < len(points):  # Replicates that differ prove the noise.
            return first
        rows = [torch.stack(c.model.trial(used)._assessment()[1:]).nan_to_num(math.inf) for c in candidates]
        if isinstance(self.covar_module, WarpedKernel):
            rows[-1] = JUMP_HANDICAP * rows[-1]
        if first is not exact[0]:
            noisy, *rows = rows
            # Its rival is the same search without a nugget. A later one's kernel must be clearly better.
            evident = (exact[0].loss - first.loss) * len(used) > NOISE_EVIDENCE
            rival = rows[0][0] * (1.0 if evident else CLEAR_GAIN)
            if noisy[0] < rival and CLEAR_GAIN * noisy[0] < min(row[0] for row in rows):
                return first
        best = 0
        for i, row in enumerate(rows):
            # A smoother kernel always expects less, so the folds must agree, unless they missed a pole.
            agreed = row[0] < CLEAR_GAIN * rows[best][0] or rows[best][1] > rows[best][0]
            best = i if agreed and row.sum() < CLEAR_GAIN * rows[best].sum() else best
        return exact[best]

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = super().stored()
        return header, arrays | (
            {} if self.error_scale is None else {"error_scale": self.error_scale.packed()}
        )

    @classmethod
    def restore(cls, header: Mapping[str, Any], arrays: Mapping[str, Any], **arguments: Any) -> Self:
        model = super().restore(header, arrays, **{"learn_nugget": False, **arguments})
        if "error_scale" in arrays:
            model.commit({"error_scale": ErrorScale.unpacked(arrays["error_scale"])})
        return model

    def get_extra_state(self) -> Tensor:
        """The concentration and the error scale, for ``state_dict``."""
        scale = [] if self.error_scale is None else [self.error_scale.packed().flatten().cpu()]
        return torch.cat([super().get_extra_state().view(1), *scale])

    def set_extra_state(self, state: Tensor) -> None:
        """Restore the concentration and the error scale."""
        super().set_extra_state(state[0])
        columns = self.train_inputs[0].shape[1] + 2
        self.error_scale = (
            ErrorScale.unpacked(state[1:].view(-1, columns).clone()) if len(state) > 1 else None
        )
