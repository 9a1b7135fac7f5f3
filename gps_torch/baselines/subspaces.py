"""Other ways to predict a subspace at new parameters."""

import math
from abc import ABC, abstractmethod

import torch
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from torch import Tensor

from gps_torch import grassmann
from gps_torch.baselines.base import Baseline
from gps_torch.baselines.neighbors import Design, NeighborWeights, Scheme, distances
from gps_torch.inputs import Aligner, Array, as_constant, as_number, check_memory, match_runs, split_runs
from gps_torch.linalg.dense import side_by_side
from gps_torch.models.core.scalar_gp import ScalarGP
from gps_torch.storage.pod import named_pod, snapshot_matrices


def factor_bases(bases: Tensor) -> tuple[Tensor, Tensor]:
    """Write orthonormal bases (l, n, k) as one basis Q (n, r) times coordinates (l, r, k)."""
    basis, triangle = torch.linalg.qr(side_by_side(as_constant(bases, "train_bases")))
    return basis, triangle.unflatten(-1, (len(bases), -1)).transpose(0, 1)


class SubspacePredictor(Baseline, ABC):
    """A rule that gives a subspace of ``global_basis`` (n, r) for each parameter point.

    :class:`gps_torch.rom.ParametricROM` takes one in place of a GP model.
    """

    @abstractmethod
    def coordinates(self, test_x: Array) -> Tensor:
        """The predicted bases in ``global_basis``, shape (m, r, k), at a cost free of n."""

    def __call__(self, test_x: Array) -> Tensor:
        """Orthonormal bases (m, n, k) at the points (m, d)."""
        coordinates = self.coordinates(test_x)
        shape = (len(coordinates), len(self.global_basis), coordinates.shape[-1])
        check_memory(shape, "The predicted bases", "Ask for fewer points, or for coordinates(test_x).")
        return self.global_basis @ coordinates


class SubspaceInterpolation(SubspacePredictor):
    """Interpolation in the tangent space of the nearest training subspace (Amsallem and Farhat, 2008).

    The prediction is exp_X(sum_i w_i log_X X_i), where X is that subspace. Geodesics stay within the span
    of the training bases, so after one QR factorisation they are computed in its coordinates.

    Args:
        train_x: Shape (l, d) or (l,). Distances are taken after scaling it to the unit box.
        train_bases: Shape (l, n, k), or a list of (n, k) bases.
        neighbors: How many nearest points take part; by default 3 for one parameter and 5 for more.
        scheme: ``"lagrange"`` (the default for one parameter), ``"linear"``, or ``"rbf"``.

    Example:
        >>> from gps_torch.problems import rotating_line
        >>> method = SubspaceInterpolation([0.0, 0.5, 1.0], rotating_line([0.0, 0.5, 1.0]), neighbors=3)
        >>> bool(grassmann.distance(method([0.3]), rotating_line([0.3])) < 1e-12)
        True
    """

    def __init__(
        self,
        train_x: Array,
        train_bases: Array,
        neighbors: int | None = None,
        *,
        scheme: Scheme | None = None,
    ) -> None:
        super().__init__(train_x)
        bases = self._bases(train_bases, "train_bases", train_x)
        self.weights = NeighborWeights(self.train_x.to(bases.device), neighbors, scheme)
        self.global_basis, self.train_coordinates = factor_bases(bases)

    def coordinates(self, test_x: Array) -> Tensor:
        nearest, weights = self.weights(self.points(test_x))
        known = self.train_coordinates
        result = known.new_empty(len(weights), *known.shape[1:])
        for reference in nearest.unique():
            rows = nearest == reference
            used = (weights[rows] != 0).any(0)
            tangents = grassmann.log(known[reference], known[used])
            result[rows] = grassmann.exp(
                known[reference], torch.tensordot(weights[rows][:, used], tangents, 1)
            )
        return result


class TangentGP(SubspacePredictor):
    """A Gaussian process on the entries of the tangent vectors at one training subspace.

    The reference is the medoid, which keeps the tangents short. The process has an RBF kernel and an
    estimated constant mean, and the prediction is the exponential of its posterior mean. Tangents are
    continued past a right angle where that lowers the leave-one-out error.

    Args:
        train_x: Shape (l, d) or (l,).
        train_bases: Shape (l, n, k), or a list of (n, k) bases.
        lengthscale: In the unit box of ``train_x``. By default the one, up to 10, with the least
            leave-one-out error in the tangent space.

    Attributes:
        reference: The index of the medoid.
        lengthscale: The length-scale in use.
    """

    def __init__(self, train_x: Array, train_bases: Array, *, lengthscale: float | None = None) -> None:
        super().__init__(train_x)
        bases = self._bases(train_bases, "train_bases", train_x)
        lengthscale = None if lengthscale is None else as_number(lengthscale, "lengthscale")
        if lengthscale is not None and lengthscale <= 0:
            raise ValueError(f"lengthscale must be positive and finite; got {lengthscale!r}.")
        self.design = Design(self.train_x.to(bases.device))
        self.global_basis, known = factor_bases(bases)
        spread = torch.stack([grassmann.angles_between(one, known).square().sum() for one in known])
        self.reference = int(spread.argmin())
        self._origin = known[self.reference]
        shortest = grassmann.log(self._origin, known)
        branches = [shortest.flatten(1), _continued(shortest, self.design.points, self.reference).flatten(1)]
        lowest = min(0, math.floor(math.log(1 / len(known) / 0.03, 1.1)))
        scales = [lengthscale] if lengthscale else [0.03 * 1.1**step for step in range(lowest, 62)]
        _, branch, self.lengthscale = min(
            (error, branch, scale)
            for scale in scales
            for branch, error in enumerate(self._loo_errors(scale, branches))
        )
        self._tangents, self._process = branches[branch], self._scalar_gp(self.lengthscale)

    def _scalar_gp(self, lengthscale: float) -> ScalarGP:
        process = ScalarGP(self.design.points).requires_grad_(False)
        process.constant_mean, process.covar_module.lengthscale = True, lengthscale
        return process

    def _loo_errors(self, lengthscale: float, branches: list[Tensor]) -> list[float]:
        weights = self._scalar_gp(lengthscale).kriging().leave_one_out()[0]
        return [float((weights @ tangents - tangents).square().sum()) for tangents in branches]

    def coordinates(self, test_x: Array) -> Tensor:
        weights = self._process.interpolate(self.design.box(self.points(test_x))).weights
        return grassmann.exp(self._origin, (weights @ self._tangents).unflatten(1, self._origin.shape))

    def __setstate__(self, state: dict[str, Tensor]) -> None:
        vars(self).update(state)
        if "_dual" in state:  # Release 0.1 kept the kriging coefficients.
            self._process = self._scalar_gp(self.lengthscale)
            self._tangents = state["_mean"] + self._process.train_correlation() @ state["_dual"]


def _continued(tangents: Tensor, points: Tensor, reference: int) -> Tensor:
    """Add to each angle of the tangents (l, r, k) the multiple of pi that best follows a neighbour's.

    The shortest tangent jumps where an angle passes pi / 2, although the subspace moves smoothly.
    """
    tree = minimum_spanning_tree(distances(points, points).cpu().numpy())
    order, parents = breadth_first_order(tree, reference, directed=False)
    tangents = tangents.clone()
    for i in order[1:]:
        previous = tangents[parents[i]]
        # An angle of zero has no direction of its own, so it takes the neighbour's.
        left, angles, right = torch.linalg.svd(tangents[i] + 1e-10 * previous, full_matrices=False)
        turns = (((left.mT @ previous @ right.mT).diagonal() - angles) / math.pi).round()
        tangents[i] += math.pi * (left * turns) @ right
    return tangents


class GlobalPOD(SubspacePredictor):
    """One basis for every parameter: the top k left singular vectors of all snapshots together.

    Args:
        train_x: Shape (l, d) or (l,). Only its shape is used.
        snapshots: One (n, steps) matrix for each point; the steps may differ. If only POD bases were
            kept, pass each one times its singular values.
        k: The size of the basis.

    Attributes:
        global_basis: The basis, shape (n, k).
        singular_values: Its singular values, shape (k,).
    """

    def __init__(self, train_x: Array, snapshots: Array, k: int) -> None:
        super().__init__(train_x)
        l, align = len(self.train_x), Aligner(free_columns=True)
        runs = list(split_runs(match_runs(snapshots, train_x, "snapshots", l), "snapshots", l, "steps"))
        if len(runs) != l:
            raise ValueError(f"snapshots has {len(runs)} items for {l} points; give one matrix per point.")
        items = [matrix for _, matrix in snapshot_matrices(runs, l, align)]
        self.global_basis, self.singular_values = named_pod(torch.cat(items, dim=1), k, "snapshots")

    def coordinates(self, test_x: Array) -> Tensor:
        ones = torch.ones_like(self.singular_values).expand(len(self.points(test_x)), -1)
        return torch.diag_embed(ones)
