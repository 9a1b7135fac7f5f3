"""Choosing hyperparameters."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import torch
from tqdm import tqdm

from gps_torch import criteria
from gps_torch.criteria import Criterion
from gps_torch.fitting.hyperparameters import Bounds
from gps_torch.fitting.search import Search
from gps_torch.kernels.search_plan import Candidate, Plan
from gps_torch.models import Model

AnyModel = TypeVar("AnyModel", bound=Model)


class BoundWarning(UserWarning):
    """A fitted hyperparameter lies on one of its bounds."""


def fit(
    model: AnyModel,
    criterion: Callable[[AnyModel], Criterion] | Criterion | None = None,
    *,
    bounds: Bounds | None = None,
    progress: bool | None = None,
) -> AnyModel:
    """Choose the hyperparameters, and return the model in eval mode.

    It scans the length-scales and the nugget, since the criteria can jump, and then follows the exact
    gradient with L-BFGS-B. A ``WarpedKernel`` brings its own starts and bounds, for several nested
    searches. A model that has gained points first takes their box and their spacing.
    Hyperparameters that do not require a gradient stay as they are. The search
    runs on a copy, so if it fails or is interrupted, the model is unchanged. For a model on a GPU, that copy
    is on the host and holds nothing of size n, unless the model's matrices have an order above 2,000.

    Args:
        model: The model, which is changed in place. Calibrate it afterwards.
        criterion: A class from :mod:`gps_torch.criteria`, or an instance for this model. By default,
            the model's ``default_criterion``.
        bounds: (low, high) for every length-scale, in the kernel's units, or a dict of such pairs by
            name, such as ``{"lengthscale": (0.1, 2), "nugget": (1e-8, 1e-2)}``. By default the default
            kernel stays within a factor of 3 of the rule of thumb. Another kernel stays within its
            ``Interval`` constraint or ``UniformPrior``, or else within a factor of 10 of that rule,
            or out to a start nearby.
        progress: Whether to show progress. By default it appears once the work has taken 3 seconds.

    Warns:
        BoundWarning: If a hyperparameter ends on a bound.

    Example:
        >>> from gps_torch import SubspaceGP
        >>> angles = torch.linspace(0, 3, 9, dtype=torch.float64)
        >>> lines = torch.stack([(3 * angles).cos(), (3 * angles).sin(), angles], -1).unsqueeze(-1)
        >>> fit(SubspaceGP(angles, lines)).training
        False
    """
    objective = resolve_criterion(model, criterion).on_host()
    searched, rescaled = objective.model, objective.model.rescaled()
    plans = searched.trial().commit(rescaled).plans()
    if torch.is_inference_mode_enabled():
        raise ValueError("fit needs gradients, so call it outside torch.inference_mode().")
    found: dict[Search, Candidate] = {}
    with progress_bar(progress, desc="Fitting", unit=" evaluations") as bar:
        for plan in plans:
            search = Search(objective, replace(plan, settings={**rescaled, **plan.settings}), bounds, bar)
            if not any(map(search.allows, found)):
                found[search] = search.run(earlier=found)
        best = searched.choose(list(found.values()))
        values = {**best.values, **searched.trial().commit(best.values).refinement(partial(refit, bar=bar))}
    # The warnings come first: where warnings are errors, the model must still be unchanged.
    for message in best.warnings:
        warnings.warn(message, BoundWarning, stacklevel=2)
    return model.commit(values).eval()


def refit(trial: AnyModel, plan: Plan | None = None, evaluations: int = 100, *, bar: tqdm) -> AnyModel:
    """Descend from a private copy's present hyperparameters, with no scan, and return it."""
    search = Search(resolve_criterion(trial, None), plan or Plan(), None, bar)
    return trial.commit(search.run(evaluations=evaluations).values)


def progress_bar(progress: bool | None, **options: object) -> tqdm:
    """A bar that shows as ``progress`` says, or by default once the work has taken 3 seconds."""
    return tqdm(disable=progress is False, delay=0 if progress else 3, **options)


def check_model(model: AnyModel) -> AnyModel:
    """Return the model, if it is one."""
    if not isinstance(model, Model):
        raise ValueError(f"This takes a model, such as SubspaceGP(train_x, train_bases); got {model!r}.")
    return model


def resolve_criterion(
    model: AnyModel, criterion: Callable[[AnyModel], Criterion] | Criterion | None
) -> Criterion:
    """The criterion that a ``criterion=`` argument stands for."""
    default = getattr(criteria, check_model(model).default_criterion)
    given = default if criterion is None else criterion
    made = given if isinstance(given, Criterion) or not callable(given) else given(model)
    if not isinstance(made, Criterion) or made.model is not model:
        raise ValueError(
            "criterion must be a class from gps_torch.criteria, such as LeaveOneOutDistance, "
            f"or an instance made for this model; got {criterion!r}."
        )
    return made
