"""From snapshot matrices to bases, and to a fitted model."""

from collections.abc import Iterable

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gps_torch.calibration import calibrate
from gps_torch.fitting import fit
from gps_torch.inputs import Array, as_points, as_tensor, check_count, check_stack_shape
from gps_torch.linalg.spectral import with_fixed_signs
from gps_torch.models import WeightedSubspaceGP


def from_snapshots(
    train_x: Array,
    snapshots: Array | Iterable[Array],
    k: int,
    covar_module: Kernel | None = None,
    *,
    learn_nugget: bool = False,
    progress: bool | None = None,
) -> WeightedSubspaceGP:
    """Take POD bases, and return a :class:`WeightedSubspaceGP` of them that is fitted and calibrated.

    Args:
        train_x: The parameter points, shape (l, d) or (l,), or a pandas frame.
        snapshots: One matrix (n, steps) a point, or a pyMOR ``VectorArray``; the steps may differ.
            They are read one at a time, so a generator keeps only one in memory.
        k: The number of modes.
        covar_module: As for :class:`SubspaceGP`.
        learn_nugget: Whether to fit a nugget, for noisy snapshots.
        progress: As for :func:`fit`.

    Example:
        >>> from gps_torch.problems import reaction_diffusion
        >>> problem = reaction_diffusion(n=60)
        >>> x = problem.design(7)
        >>> model = from_snapshots(x, map(problem.snapshots, x), k=4)
        >>> model([1.0]).mean.shape
        torch.Size([1, 60, 4])
    """
    count = len(as_points(train_x, "train_x"))
    if hasattr(snapshots, "shape"):
        check_stack_shape(tuple(snapshots.shape), "snapshots", count, "steps")
    if not isinstance(snapshots, Iterable):
        raise ValueError(f"snapshots must hold one (n, steps) matrix a point; got {snapshots!r}.")
    bases: list[Tensor] = []
    values = []
    for i, matrix in enumerate(snapshots):
        basis, weights = _pod(matrix, k, f"snapshots[{i}]")
        if bases and len(basis) != len(bases[0]):
            raise ValueError(
                f"snapshots[{i}] has {len(basis)} rows, but snapshots[0] has {len(bases[0])}. "
                "Use one mesh, and make each state a column."
            )
        if weights[0] == 0:
            raise ValueError(f"snapshots[{i}] is all zero, so it spans no subspace. Leave that point out.")
        bases.append(basis)
        values.append(weights)
    if len(bases) != count:
        raise ValueError(f"snapshots holds {len(bases)} matrices for {count} points; give one a point.")
    model = WeightedSubspaceGP(train_x, bases, values, covar_module, learn_nugget=learn_nugget)
    return calibrate(fit(model, progress=progress))


def pod(snapshots: Array, k: int) -> tuple[Tensor, Tensor]:
    """The k leading left singular vectors (n, k) and singular values (k,) of snapshots (n, steps).

    It uses QR and SVD. The method of snapshots would lose all modes below 1e-8 of the first.

    Example:
        >>> basis, values = pod([[3.0, 0.0], [0.0, 2.0], [0.0, 0.0]], 1)
        >>> basis.abs().flatten().tolist(), values.tolist()
        ([1.0, 0.0, 0.0], [3.0])
    """
    return _pod(snapshots, k, "snapshots")


def _pod(snapshots: Array, k: int, name: str) -> tuple[Tensor, Tensor]:
    matrix = as_tensor(snapshots, name)
    if matrix.dim() != 2:
        raise ValueError(f"{name} must have shape (n, steps), one state a column; got {tuple(matrix.shape)}.")
    check_count(k, f"k, for {name} of shape {tuple(matrix.shape)},", 1, min(matrix.shape))
    q, triangle = torch.linalg.qr(matrix)
    left, values, _ = torch.linalg.svd(triangle, full_matrices=False)
    return with_fixed_signs(q @ left[:, :k]), values[:k]
