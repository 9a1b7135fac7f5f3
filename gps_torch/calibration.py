"""Making the posterior's width agree with the errors that the model really makes."""

import torch

from gps_torch.fitting import AnyModel, check_model, refit


@torch.inference_mode(False)
@torch.no_grad()
def calibrate(model: AnyModel) -> AnyModel:
    """Set the posterior's width from the leave-one-out errors, and return the model.

    The mean does not change. Call this again after the kernel or the data change. The paper's posterior
    ranks errors well but is far too wide, so its k leading principal variances are multiplied by
    ``model.concentration``, kappa >= 1. It still widens to the uniform distribution far from the data.

    Warns:
        UserWarning: If the posterior is too narrow even at kappa = 1.

    Example:
        >>> from gps_torch import SubspaceGP
        >>> x = torch.linspace(0, 1, 6, dtype=torch.float64)
        >>> bumps = torch.exp(-(torch.linspace(0, 1, 200) - x[:, None]).square()).unsqueeze(-1)
        >>> calibrate(SubspaceGP(x, bumps)).concentration > 100
        True
    """
    return model.commit(check_model(model).trial(model.without_twins()).calibration(refit))
