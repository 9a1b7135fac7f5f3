"""The formulas for the likelihood of snapshots, and for the shape of a prediction's error.

They need only ``root`` (l, q), whose rows have the same inner products as the flattened snapshots.
"""

import torch
from torch import Tensor

from gps_torch.kernels.settings import INDEPENDENT_ROWS
from gps_torch.linalg.dense import length, log_det
from gps_torch.models.calibration.folds import Family
from gps_torch.models.core.kriging import ROUNDING, Kriging


def restricted_fit(kriging: Kriging, root: Tensor) -> tuple[Tensor, Tensor]:
    """The best scale sigma of the process, and the restricted log-likelihood there, less a constant."""
    columns = torch.cat([torch.ones_like(root[:, :1]), root - root.mean(0)], -1)
    ones, whitened = torch.linalg.solve_triangular(kriging.tril, columns, upper=False).tensor_split([1], -1)
    total, freedom = ones.square().sum(), len(root) - 1
    scale = length((whitened - ones @ (ones.mT @ whitened) / total).flatten()) / max(freedom, 1) ** 0.5
    return scale, -INDEPENDENT_ROWS * (freedom * scale.log() + (log_det(kriging.tril) + total.log()) / 2)


def error_shapes(kriging: Kriging, root: Tensor, levels: list[Family]) -> Tensor:
    """The weights (p, l) of the residuals, scaled so that standard normal multiples sum to a norm of 1.

    The leave-one-out residuals count alike. Those of whole ``levels`` join them, each family by its size.
    """
    centred = root - root.mean(0)
    families = [torch.cat([kriging.residual_weights(held) for held in family]) for family in levels]
    shapes, sizes = [], []
    for weights in (kriging.residual_weights(), *families):
        norms = length(weights @ centred)
        shapes.append(weights / norms.unsqueeze(-1) * length(norms) / len(norms))
        sizes.append(length(norms) / len(norms) ** 0.5)
    return torch.cat(shapes) / torch.linalg.vector_norm(torch.stack(sizes))


def unseen_fraction(kriging: Kriging, root: Tensor) -> Tensor:
    """The fraction of a fold's error that no combination of the other points' snapshots could mend."""
    padded = torch.nn.functional.pad(root, (0, max(0, len(root) - root.shape[1])))
    left, values, _ = torch.linalg.svd(padded, full_matrices=False)
    distances = 1 / length(left / values.clamp_min(ROUNDING))
    return length((distances / length(kriging.residual_weights() @ root)).clamp_max(1)) / len(root) ** 0.5


def is_zero(root: Tensor) -> Tensor:
    """Which runs are zero, but for rounding, shape (l,)."""
    norms = length(root)
    return norms < ROUNDING**0.75 * norms.max()


def reference_norms(root: Tensor) -> Tensor:
    """What each run's error is relative to, (l,): its own norm or, if it is zero, the runs' mean norm."""
    return torch.where(is_zero(root), length(root).mean(), length(root))


def relative_error(mean: Tensor, errors: Tensor, logged: bool) -> Tensor:
    """The norm of errors (..., n) in a variable or its logarithm, over that of the mean's known cells."""
    mean = mean.nan_to_num()
    errors = mean * errors.expm1() if logged else errors
    unit = mean.detach().abs().amax(-1, keepdim=True).maximum(errors.detach().amax(-1, keepdim=True))
    unit = unit.clamp_min(1e-300)
    return torch.linalg.vector_norm(errors / unit, dim=-1) / length(mean / unit)
