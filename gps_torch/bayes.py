"""A posterior over a model's hyperparameters, from its GPyTorch priors, and predictions averaged over it.

Example:
    >>> import gpytorch
    >>> from gps_torch import SubspaceGP, criteria, problems
    >>> kernel = gpytorch.kernels.RBFKernel(lengthscale_prior=gpytorch.priors.LogNormalPrior(0.5, 0.5))
    >>> model = SubspaceGP(*problems.rotating_line_data(), kernel)
    >>> posterior = svi(model, criteria.SequentialLikelihood, steps=50, progress=False)
    >>> posterior.samples["covar_module.lengthscale"].shape
    torch.Size([200, 1, 1])
    >>> posterior([1.0, 2.0]).mean.shape
    torch.Size([2, 2, 1])
"""

import math
from collections.abc import Callable, Mapping
from typing import TypeAlias, TypeVar

import pyro
import torch
from pyro.infer import MCMC, NUTS, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_value
from pyro.infer.mcmc.util import diagnostics
from torch import Tensor
from tqdm import trange

from gps_torch.criteria import Criterion, MarginalLikelihood
from gps_torch.fitting import resolve_criterion
from gps_torch.fitting.priors import sites_of
from gps_torch.inputs import MOST_DRAWS, Array, check_count
from gps_torch.models import Model
from gps_torch.models.core.working_copy import Trial, redirected
from gps_torch.models.mixture import PosteriorMixture

__all__ = ["HyperparameterModel", "HyperparameterPosterior", "PosteriorMixture", "nuts", "svi"]

Likelihood: TypeAlias = Callable[[Model], Criterion] | Criterion
Result = TypeVar("Result")


class HyperparameterModel:
    """A Pyro model whose latent sites are the hyperparameters that have a GPyTorch prior.

    Pass it to any Pyro algorithm; :func:`nuts` and :func:`svi` do so for you. The sites are named as
    ``covar_module.kernels.0.lengthscale`` is, and hold values in the kernel's units. A prior is cut off at
    its parameter's constraint. Hyperparameters without a prior stay fixed, and the model is never changed.

    Args:
        model: A model with at least one prior.
        criterion: The log-likelihood, as a class from :mod:`gps_torch.criteria` or an instance. The
            default suits n >> k. ``SequentialLikelihood`` is an exact density at any n. The others are no
            densities of the data, so the width of their posterior means little.
    """

    redirect = False

    def __init__(self, model: Model, criterion: Likelihood = MarginalLikelihood) -> None:
        self.criterion = resolve_criterion(model, criterion)
        self.model = model
        self.sites, self.redirect = sites_of(model), self.criterion.trial().redirect

    def __call__(self) -> dict[str, Tensor]:
        """Run the Pyro model, and return the values of its sites."""
        if torch.jit.is_tracing():
            raise ValueError(
                "jit_compile=True would freeze the criterion's iterations at one point; leave it out."
            )
        values = {site.name: pyro.sample(site.name, site.base_measure) for site in self.sites}
        # Vectorised particles come as leading axes, but a model takes one set of values at a time.
        batch = torch.broadcast_shapes(*(site.batch_shape(values[site.name]) for site in self.sites))
        columns = [
            values[site.name].expand(batch + site.start.shape).reshape(-1, *site.start.shape)
            for site in self.sites
        ]
        rows = [dict(zip(values, row, strict=True)) for row in zip(*columns, strict=True)]
        pyro.factor("log_joint", torch.stack([self.log_joint(row) for row in rows]).reshape(batch))
        return values

    @property
    def start(self) -> dict[str, Tensor]:
        """Where inference starts: the model's values, moved inside their priors' supports."""
        return {site.name: site.start.clone() for site in self.sites}

    def log_joint(self, values: Mapping[str, Tensor]) -> Tensor:
        """The log-likelihood plus the log-prior at one value of each site. It is -inf where that fails."""
        try:
            total = self._on_a_copy(values, lambda criterion: criterion.log_likelihood())
        except torch.linalg.LinAlgError:
            total = self.sites[0].start.new_full((), math.nan)
        total = total + sum(site.log_prior(values[site.name]) for site in self.sites)
        return torch.where(total.isnan(), -math.inf, total)

    def evaluate(self, values: Mapping[str, Tensor], function: Callable[[], Result]) -> Result:
        """Call ``function`` as if the model had these values of the sites, differentiably."""
        return redirected(
            self.model, {site.raw_name: site.raw(values[site.name]) for site in self.sites}, function
        )

    def _on_a_copy(self, values: Mapping[str, Tensor], function: Callable[[Criterion], Result]) -> Result:
        with self.model.lock:
            raw = {name: value.clone() for name, value in self.criterion.named_parameters()}
            trial = Trial(self.criterion, self.redirect)
        return trial.call(raw | {f"model.{s.raw_name}": s.raw(values[s.name]) for s in self.sites}, function)


class HyperparameterPosterior:
    """Draws of the hyperparameters. Call it like the model, for predictions averaged over them.

    Args:
        pyro_model: What the draws belong to.
        samples: By site, values with the draws along a new first axis, as ``MCMC.get_samples`` gives.
        diagnostics: Whatever the algorithm reported.

    Attributes:
        samples: As given.
        diagnostics: From :func:`nuts`, ``MCMC.diagnostics()``. From :func:`svi`, each step's ``"elbo"``.
    """

    def __init__(
        self,
        pyro_model: HyperparameterModel,
        samples: Mapping[str, Tensor],
        diagnostics: Mapping[str, object] | None = None,
    ) -> None:
        missing = [site.name for site in pyro_model.sites if site.name not in samples]
        if missing:
            raise ValueError(f"samples lacks the sites {missing}; it has {list(samples)}.")
        self.pyro_model = pyro_model
        self.samples = {
            site.name: samples[site.name].detach().reshape(-1, *site.start.shape) for site in pyro_model.sites
        }
        self.diagnostics = dict(diagnostics or {})

    def __len__(self) -> int:
        return len(next(iter(self.samples.values())))

    def __repr__(self) -> str:
        lines = [f"{type(self).__name__} of {len(self)} draws (mean +- standard deviation)"]
        for name, values in self.samples.items():
            deviations, means = torch.std_mean(values.reshape(len(self), -1), 0, correction=0)
            entries = (
                f"{m:.4g} +- {s:.2g}" for m, s in zip(means.tolist(), deviations.tolist(), strict=True)
            )
            lines.append(f"  {name}: {', '.join(entries)}")
        return "\n".join(lines)

    def __call__(self, x: Array, count: int = 30) -> PosteriorMixture:
        """The prediction at the points x (m, d), averaged over at most ``count`` evenly spaced draws.

        Each component has the model's present concentration.
        """
        model, count = self.pyro_model.model, min(check_count(count, "count"), len(self))
        rows = [{name: v[i * len(self) // count] for name, v in self.samples.items()} for i in range(count)]
        return model.average([self.pyro_model._on_a_copy(row, lambda c: c.model.predict(x)) for row in rows])


@torch.enable_grad()
def nuts(
    model: Model,
    criterion: Likelihood = MarginalLikelihood,
    *,
    num_samples: int = 200,
    warmup_steps: int = 100,
    num_chains: int = 1,
    progress: bool = True,
) -> HyperparameterPosterior:
    """Draw the hyperparameters by NUTS, from their present values; ``fit`` first if the posterior is narrow.

    Args:
        model: A model with priors. It is not changed.
        criterion: The log-likelihood; see :class:`HyperparameterModel`.
        num_samples: How many draws to keep of each chain.
        warmup_steps: How many to discard while the step size is tuned.
        num_chains: How many chains to run, one after another, from scattered starts. Their draws are joined.
        progress: Whether to show a progress bar.
    """
    pyro_model = HyperparameterModel(model, criterion)
    kept = check_count(num_samples, "num_samples", 4, MOST_DRAWS)
    warmup = check_count(warmup_steps, "warmup_steps", 0, MOST_DRAWS)
    runs = []
    for chain in range(check_count(num_chains, "num_chains", 1, MOST_DRAWS // kept)):
        start = (
            {site.name: site.base_measure.sample() for site in pyro_model.sites}
            if chain
            else pyro_model.start
        )
        kernel = NUTS(
            pyro_model, step_size=0.1, max_plate_nesting=0, init_strategy=init_to_value(values=start)
        )
        runs.append(MCMC(kernel, kept, warmup, disable_progbar=not progress))
        runs[-1].run()
    samples = {name: torch.stack([run.get_samples()[name] for run in runs]) for name in pyro_model.start}
    reports = [run.diagnostics() for run in runs]
    chains = {
        key: {f"chain {i}": one[key]["chain 0"] for i, one in enumerate(reports)}
        for key in reports[0]
        if key not in samples
    }
    return HyperparameterPosterior(pyro_model, samples, diagnostics(samples) | chains)


@torch.enable_grad()
def svi(
    model: Model,
    criterion: Likelihood = MarginalLikelihood,
    *,
    steps: int = 400,
    num_samples: int = 200,
    progress: bool = True,
) -> HyperparameterPosterior:
    """Fit a Gaussian guide to the unconstrained hyperparameters, from their present values, and draw from it.

    Args:
        model: A model with priors. It is not changed, and nor is Pyro's parameter store.
        criterion: The log-likelihood; see :class:`HyperparameterModel`.
        steps: The number of Adam steps. Each evaluates the criterion once.
        num_samples: How many draws to take from the guide.
        progress: Whether to show a progress bar.
    """
    pyro_model = HyperparameterModel(model, criterion)
    steps = check_count(steps, "steps", 1, MOST_DRAWS)
    num_samples = check_count(num_samples, "num_samples", 1, MOST_DRAWS)
    guide = AutoMultivariateNormal(pyro_model, init_loc_fn=init_to_value(values=pyro_model.start))
    elbo, history = Trace_ELBO(max_plate_nesting=0), []
    with pyro.get_param_store().scope():
        guide()
        # A short memory of the gradient's size, since it falls by orders on the way to a narrow posterior.
        optimizer = torch.optim.Adam(guide.parameters(), lr=0.15, betas=(0.8, 0.95))
        schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.03 ** (1 / steps))
        for _ in trange(steps, desc="SVI", disable=not progress):
            optimizer.zero_grad()
            loss = elbo.differentiable_loss(pyro_model, guide)
            history.append(-float(loss.detach()))
            if not math.isfinite(history[-1]):
                raise ValueError(
                    f"The log-density is not finite at step {len(history)}. Narrow the priors, or call "
                    "fit first so that the search starts near the posterior."
                )
            loss.backward(inputs=list(guide.parameters()))
            optimizer.step()
            schedule.step()
        with torch.no_grad(), pyro.plate("draws", num_samples):
            samples = guide()
    return HyperparameterPosterior(pyro_model, samples, {"elbo": history})
