"""From snapshot matrices to bases, and to a fitted model."""

from collections.abc import Iterable

from gpytorch.kernels import Kernel

from gps_torch.calibration import calibrate
from gps_torch.fitting import Bounds, fit
from gps_torch.inputs import Aligner, Array, as_points, match_runs
from gps_torch.models import WeightedSubspaceGP
from gps_torch.storage.pod import named_pod, pod, snapshot_matrices

__all__ = ["from_snapshots", "pod"]


def from_snapshots(
    train_x: Array,
    snapshots: Array | Iterable[Array],
    k: int,
    covar_module: Kernel | None = None,
    *,
    learn_nugget: bool = False,
    progress: bool | None = None,
    bounds: Bounds | None = None,
) -> WeightedSubspaceGP:
    """Take POD bases, and return a :class:`WeightedSubspaceGP` of them that is fitted and calibrated.

    Args:
        train_x: The parameter points, shape (l, d) or (l,), or a pandas frame.
        snapshots: One matrix (n, steps) a point, or a pyMOR ``VectorArray``; the steps may differ.
            They are read one at a time, so a generator keeps only one in memory.
        k: The number of modes.
        covar_module: As for :class:`SubspaceGP`.
        learn_nugget: Whether to fit a nugget, for noisy snapshots.
        progress: As for :func:`fit`, as is ``bounds``.

    Example:
        >>> from gps_torch.problems import reaction_diffusion
        >>> problem = reaction_diffusion(n=60)
        >>> x = problem.design(7)
        >>> model = from_snapshots(x, map(problem.snapshots, x), k=4)
        >>> model([1.0]).mean.shape
        torch.Size([1, 60, 4])
    """
    bases, values, count, align = [], [], len(as_points(train_x, "train_x")), Aligner(free_columns=True)
    for name, matrix in snapshot_matrices(match_runs(snapshots, train_x, "snapshots", count), count, align):
        basis, weights = named_pod(matrix, k, name)
        if weights[0] == 0:
            raise ValueError(f"{name} is all zero, so it spans no subspace. Leave that point out.")
        bases.append(basis)
        values.append(weights)
    model = WeightedSubspaceGP(train_x, bases, values, covar_module, learn_nugget=learn_nugget)
    model.data.basis.layout = align.layout
    return calibrate(fit(model, bounds=bounds, progress=progress))
