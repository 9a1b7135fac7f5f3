"""A model's GPyTorch priors as Pyro sites.

GPyTorch's own ``pyro_sample_from_prior`` assigns values to parameters, which loses their gradients inside
sum and product kernels. Here values go into a copy of the model.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import biject_to, constraints

from gps_torch.models import Model
from gps_torch.models.core.working_copy import redirected


class _Flat(TorchDistribution):
    """Lebesgue measure on a support. Pyro's initialisers need draws, so it gives points near ``start``."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}

    def __init__(self, support: constraints.Constraint, start: Tensor) -> None:
        self._support, self.start = constraints.independent(support, start.dim()), start
        super().__init__(torch.Size(), start.shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return self._support

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        transform = biject_to(self.support)
        centre = transform.inv(self.start).expand(torch.Size(sample_shape) + self.event_shape)
        return transform(centre + 0.3 * torch.randn_like(centre))

    def log_prob(self, value: Tensor) -> Tensor:
        return value.new_zeros(value.shape[: value.dim() - self.event_dim])


@dataclass(frozen=True)
class Site:
    """One hyperparameter and its prior.

    Attributes:
        model: The model that owns it.
        raw_name: Its name in ``model.named_parameters()``.
        constraint: The map from its raw value to its value, if it has one.
        prior: The prior.
        subject: Computes from the model what the prior is stated for, often the value itself.
        base_measure: Where the value may lie.
        start: A value in there.
    """

    model: Model
    raw_name: str
    constraint: Interval | None
    prior: Prior
    subject: Callable[[], Tensor]
    base_measure: TorchDistribution
    start: Tensor

    @property
    def name(self) -> str:
        """The name of the value, such as ``covar_module.lengthscale``."""
        return self.raw_name.replace("raw_", "")

    def raw(self, value: Tensor) -> Tensor:
        """The raw parameter that gives this value."""
        return value if self.constraint is None else self.constraint.inverse_transform(value)

    def batch_shape(self, value: Tensor) -> torch.Size:
        """The axes of ``value`` that lie before the hyperparameter's own."""
        return value.shape[: value.dim() - self.start.dim()]

    def log_prior(self, value: Tensor) -> Tensor:
        """The log-density of the value. A prior on a function of it, such as its log, brings a Jacobian."""
        tracked = value.requires_grad and torch.is_grad_enabled()
        with torch.enable_grad():
            value = value if tracked else value.detach().requires_grad_()
            subject = redirected(self.model, {self.raw_name: self.raw(value)}, self.subject)
            stated = self.prior.transform(subject)
            (derivative,) = torch.autograd.grad(stated.sum(), value, create_graph=tracked)
        density = self.prior.log_prob(subject).sum() + derivative.abs().log().sum()
        return density if tracked else density.detach()


def sites_of(model: Model) -> list[Site]:
    """One site for each prior of the model."""
    sites: dict[str, Site] = {}
    for prior_name, prior, subject in model.distinct_priors():
        found = _parameter_of(model, subject)
        if found is None or found[0] in sites:
            raise ValueError(
                f"The prior {prior_name} must be the only prior of one hyperparameter, and be stated "
                "for that hyperparameter or a one-to-one function of each of its entries."
            )
        name, value, constraint = found
        support, start = _support(value, *_limits(value, constraint, prior, subject, prior_name))
        sites[name] = Site(model, name, constraint, prior, subject, _Flat(support, start), start)
    if not sites:
        raise ValueError(
            "The model has no priors. Give it a kernel that has one, "
            "such as RBFKernel(lengthscale_prior=LogNormalPrior(0, 1))."
        )
    return list(sites.values())


def allowed_ranges(model: Model) -> dict[str, tuple[Tensor, Tensor]]:
    """By raw name, the lowest and highest values that a hyperparameter's constraint and prior allow."""
    ranges = {
        name: (constraint.lower_bound, constraint.upper_bound)
        for name, _, constraint in model.named_parameters_and_constraints()
        if constraint is not None
    }
    for prior_name, prior, subject in model.distinct_priors():
        unbounded = getattr(prior, "support", None) is constraints.real  # Finding the owner is slow.
        if not unbounded and (found := _parameter_of(model, subject)):
            ranges[found[0]] = _limits(*found[1:], prior, subject, prior_name)
    return ranges


@torch.inference_mode(False)
def _parameter_of(model: Model, subject: Callable[[], Tensor]) -> tuple[str, Tensor, Interval | None] | None:
    """The raw name, value and constraint of the one hyperparameter that a prior is stated for, if any."""
    parameters = [entry for entry in model.named_parameters_and_constraints() if entry[1].is_floating_point()]
    trial = {name: raw.detach().clone().requires_grad_() for name, raw, _ in parameters}
    with torch.enable_grad():
        stated = redirected(model, trial, subject)
        if not stated.requires_grad:
            return None
        gradients = torch.autograd.grad(stated.sum(), list(trial.values()), allow_unused=True)
    used = [entry for entry, derivative in zip(parameters, gradients, strict=True) if derivative is not None]
    if len(used) != 1 or used[0][1].numel() != stated.numel():
        return None
    name, raw, constraint = used[0]
    return name, (raw if constraint is None else constraint.transform(raw)).detach(), constraint


def _limits(
    value: Tensor, constraint: Interval | None, prior: Prior, subject: Callable[[], Tensor], prior_name: str
) -> tuple[Tensor, Tensor]:
    """Where the constraint allows the value, and so does the prior if it is stated for the value itself."""
    direct = torch.equal(prior.transform(subject()).flatten(), value.flatten())
    low, high = torch.full_like(value, -math.inf), torch.full_like(value, math.inf)
    for limits in (constraint, getattr(prior, "support", None) if direct else None):
        low = low.maximum(torch.as_tensor(getattr(limits, "lower_bound", -math.inf), device=low.device))
        high = high.minimum(torch.as_tensor(getattr(limits, "upper_bound", math.inf), device=low.device))
    if (low >= high).any():
        raise ValueError(
            f"The prior {prior_name} lies outside its hyperparameter's constraint, {constraint}."
        )
    return low, high


def _support(value: Tensor, low: Tensor, high: Tensor) -> tuple[constraints.Constraint, Tensor]:
    """The range as a Pyro support, and a start in there."""
    support: constraints.Constraint = constraints.real
    if low.isfinite().all():
        support = constraints.interval(low, high) if high.isfinite().all() else constraints.greater_than(low)
    elif high.isfinite().all():
        support = constraints.less_than(high)
    inside = (low < value) & (value < high)
    return support, torch.where(inside, value, biject_to(support)(torch.zeros_like(value)))
