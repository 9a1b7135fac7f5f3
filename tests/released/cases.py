"""The models whose files are kept, and the questions that they are asked."""

import warnings

import pandas as pd
import torch
from gpytorch import kernels, priors

from gps_torch import BoundWarning, LocalSubspaceGP, SubspaceGP, WeightedSubspaceGP, calibrate, fit

NAMES = ["wind x", "wind y"]


def frame(x):
    return pd.DataFrame(x.numpy(), columns=NAMES)


def own_kernel(data, prior):
    kernel = kernels.MaternKernel(ard_num_dims=2, lengthscale_prior=prior)
    return SubspaceGP(frame(data["x"]), data["bases"], kernel, learn_nugget=True)


MODELS = {
    "default": lambda data: SubspaceGP(data["x"], data["bases"]),
    "iterative": lambda data: SubspaceGP(data["many x"], data["many bases"]),
    "frame": lambda data: own_kernel(data, None),
    "prior": lambda data: own_kernel(data, priors.LogNormalPrior(2.0, 1.0)),
    "weighted": lambda data: WeightedSubspaceGP(data["x"], data["bases"], data["singular values"]),
    "local": lambda data: LocalSubspaceGP(data["x"], data["bases"], neighbors=5),
}


def trained(name, data):
    with warnings.catch_warnings(action="ignore", category=BoundWarning):
        return calibrate(fit(MODELS[name](data), progress=False))


def projector(bases):
    return bases @ bases.mT


@torch.no_grad()
def posterior_answers(posterior):
    # Two columns of the mean's projector identify it, and keep the file small.
    return {
        "mean": projector(posterior.mean) @ torch.vander(torch.linspace(-1, 1, posterior.n).double(), 2),
        "variances": posterior.principal_components(posterior.k + 1)[1],
        "noise": posterior.noise.clone(),
        "radius": posterior.radius(0.9),
    }


def model_answers(model, x):
    """A model with names gets its columns in the other order."""
    return posterior_answers(model(x if model.parameter_names is None else frame(x)[NAMES[::-1]]))


@torch.no_grad()
def reduced_answers(models):
    response = models.simulate(0.01, 5)
    return {
        "gains": models.transfer_function([1.0, 10j]),
        "outputs": response.outputs,
        "last state": models.reconstruct(response.states)[..., -1].clone(),
    }


ANSWERS = {
    "model": model_answers,
    "posterior": lambda posterior, x: posterior_answers(posterior),
    "rom": lambda reduce, x: reduced_answers(reduce(x)),
    "subspaces": lambda predict, x: {"mean": projector(predict(x))[..., ::12].clone()},
}
"""By the first word of a pickle's name."""


def answers(name, thing, data):
    return ANSWERS[name.split("-")[0]](thing, data["targets"])
