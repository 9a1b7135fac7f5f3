"""What the tests of frozen models share."""

import torch
from gpytorch import kernels

from gps_torch.kernels import WarpedKernel
from gps_torch.models.core.correlation import DefaultKernel
from tests.support import predicts_subspaces, targets

FROZEN_KINDS = ["dense", "iterative", "latent", "snapshot"]
KERNELS = {
    "warped": WarpedKernel,
    "Matern": lambda: kernels.ScaleKernel(kernels.MaternKernel(1.5, ard_num_dims=2)),
    "sum in the unit box": lambda: DefaultKernel() + kernels.RQKernel(),
    "product": lambda: WarpedKernel(active_dims=[0]) * kernels.PeriodicKernel(active_dims=[1]),
    "compact": kernels.PiecewisePolynomialKernel,
    "not stationary": lambda: kernels.LinearKernel() + kernels.MaternKernel(),
}


def answers(model, x):
    """What a model that is frozen with level=0.9 is to return."""
    prediction = model.predict(x)
    if predicts_subspaces(prediction):
        return prediction.mean_coordinates, prediction.radius(0.9)
    return prediction.mean, prediction.error(0.9)


def bound(frozen, x):
    return frozen.radius(x) if hasattr(frozen, "radius") else frozen.error(x)


def awkward_points(model):
    """Two training points, one just outside their box, and one so far away that its correlations vanish."""
    train = model.train_inputs[0]
    return torch.cat([train[1:3], train.new_tensor([[1.1, -0.1], [3e4, -2e4]])])


def total(values):
    """A number that depends on every entry."""
    return (values.flatten() * torch.arange(values.numel(), device=values.device).to(values).cos()).sum()


def exported(frozen):
    return torch.export.export(frozen, (targets(2, 2),), dynamic_shapes=({0: torch.export.Dim("m")},))
