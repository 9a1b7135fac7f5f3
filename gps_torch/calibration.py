"""Making the posterior's width agree with the errors that the model really makes."""

from functools import partial

import torch

from gps_torch.fitting import AnyModel, check_model, progress_bar, refit


@torch.inference_mode(False)
@torch.no_grad()
def calibrate(model: AnyModel, *, progress: bool | None = None) -> AnyModel:
    """Set the size of the error bars by cross-validation, and return the model.

    No mean and no basis changes. Call this again after the kernel or the data change. On a factorial
    design it also holds out whole levels of each parameter, since test points lie between those.

    The latent and the snapshot model fit their kernel again in each fold, and learn how their errors compare
    with the nominal ones. The paper's posterior ranks errors well but is far too wide, so its k leading
    principal variances are multiplied by ``model.concentration``, kappa >= 1.

    Args:
        model: The model, which is changed in place.
        progress: Whether to show progress. By default it appears once the work has taken 3 seconds.

    Warns:
        UserWarning: If the paper's posterior is too narrow even at kappa = 1.

    Example:
        >>> from gps_torch import SubspaceGP
        >>> x = torch.linspace(0, 1, 6, dtype=torch.float64)
        >>> bumps = torch.exp(-(torch.linspace(0, 1, 200) - x[:, None]).square()).unsqueeze(-1)
        >>> calibrate(SubspaceGP(x, bumps)).concentration > 100
        True
    """
    searched = check_model(model).on_host()
    trial = searched.trial(searched.without_twins())
    with progress_bar(progress, desc="Calibrating", unit=" evaluations") as bar:
        return model.commit(trial.calibration(partial(refit, bar=bar)))
