"""Keeping GPyTorch's priors in step with what the user did to them."""

from collections.abc import Callable, Mapping
from functools import partial

import gpytorch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from gps_torch.inputs.private_names import public_key, registered_priors


def register_assigned_priors(root: gpytorch.Module) -> None:
    """Make ``kernel.lengthscale_prior = prior`` count, or ``= None``. GPyTorch would ignore both."""
    for module in [part for part in root.modules() if isinstance(part, gpytorch.Module)]:
        table = registered_priors(module)
        for name, (prior, *closures) in list(table.items()):
            if (assigned := getattr(module, name, None)) is None:
                del table[name]
            elif assigned is not prior:
                table[name] = (assigned, *closures)
        for name, child in list(module.named_children()):
            subject, _, kind = name.rpartition("_")
            if not hasattr(module, f"raw_{subject}"):
                continue
            if kind == "prior" and isinstance(child, Prior) and name not in table:
                register_prior(module, name, child, subject)
            elif kind == "constraint" and isinstance(child, Interval):
                raise ValueError(
                    f"GPyTorch ignores a constraint that is assigned to {name}. Delete it, and pass it to "
                    f"the constructor, or call register_constraint('raw_{subject}', constraint)."
                )


def register_prior(module: gpytorch.Module, name: str, prior: Prior, subject: str) -> None:
    """Put a prior on a hyperparameter, with closures that can be pickled."""
    module.register_prior(name, prior, partial(read, subject), partial(write, subject))


def read(name: str, module: gpytorch.Module) -> Tensor:
    """A hyperparameter's value."""
    return getattr(module, name)


def write(name: str, module: gpytorch.Module, value: Tensor) -> None:
    """Set a hyperparameter."""
    module.initialize(**{name: value})


def sync_priors(root: gpytorch.Module, convert: Callable[[Tensor], Tensor] = lambda tensor: tensor) -> None:
    """After ``.to`` or ``load_state_dict``, which reach only a prior's buffers, update what it computes with.

    ``convert`` is applied to the arguments that are no buffers, as a uniform prior's are not.
    """
    for prior in [part for part in root.modules() if isinstance(part, Prior)]:
        vars(prior).update(
            {key: convert(value) for key, value in vars(prior).items() if isinstance(value, Tensor)}
        )
        for key, value in prior.named_buffers(recurse=False):
            if public_key(key) != key:
                setattr(prior.base_dist, public_key(key), value)


def own_keys(module: gpytorch.Module, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A state from any version of GPyTorch, under the keys that this one uses."""
    keys = {public_key(key): key for key in module.state_dict()}
    return {keys.get(public_key(key), key): value for key, value in state.items()}
