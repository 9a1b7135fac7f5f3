"""Every private name of GPyTorch and Pyro in use. ``make oldest`` tests the first versions allowed."""

from collections.abc import Callable
from typing import Any

_BUFFER_PREFIXES = ("_transformed_", "_buffered_")
"""Where a prior such as the log-normal keeps copies of its arguments: GPyTorch 1.15.0, and from 1.15.1 on."""


def public_key(key: str) -> str:
    """A ``state_dict`` key as it is in every version, such as ``lengthscale_prior.loc``."""
    owner, dot, name = key.rpartition(".")
    for prefix in _BUFFER_PREFIXES:
        name = name.removeprefix(prefix)
    return owner + dot + name


def constructor_argument(module: object, name: str) -> str:
    """The attribute that keeps an argument: constraints and priors hide their transforms."""
    return f"_{name}" if hasattr(module, f"_{name}") else name


def registered_priors(module: Any) -> dict[str, tuple]:
    """A module's own table of (prior, closure, setting closure), by name. GPyTorch cannot remove an entry."""
    return module._priors


def copy_registered_priors(module: Any, copied: Callable[[Any], Any]) -> None:
    """Give a shallow copy of a module a table of its own, of the ``copied`` priors."""
    module._priors = {name: (copied(prior), *closures) for name, (prior, *closures) in module._priors.items()}


def constraint_names(module: Any) -> list[str]:
    """The names of a module's own constraints."""
    return list(module._constraints)


def is_chosen_start(value: object) -> bool:
    """Whether a starting value is the user's. Pyro marks those of its default initialisers."""
    return getattr(value, "_pyro_custom_init", True)


def unwrap(reparam: Any, distribution: Any) -> tuple[Any, int]:
    """A site's distribution without its ``Independent`` wrappers, and its number of event axes."""
    return reparam._unwrap(distribution)
