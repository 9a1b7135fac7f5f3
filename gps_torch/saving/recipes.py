"""Kernels, constraints and priors as recipes: a class's name and its constructor's arguments, in JSON.

A name is looked up among GPyTorch's own classes and those that the caller passed. Nothing is imported.
"""

import copy
import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus
from torch import Tensor

from gps_torch.inputs import check_dense_size, private_names
from gps_torch.kernels import WarpedKernel
from gps_torch.models.core.correlation import DefaultKernel
from gps_torch.models.core.prior_sync import register_prior
from gps_torch.saving.archive import CallerError, Json

_KINDS = (Kernel, Interval, Prior)
_BUILT_IN: dict[str, type] = {
    item.__name__: item
    for module in (gpytorch.kernels, gpytorch.constraints, gpytorch.priors)
    for item in (DefaultKernel, WarpedKernel, *vars(module).values())
    if isinstance(item, type) and issubclass(item, _KINDS)
}
_UNIFORM_NAMES = {"a": "low", "b": "high"}
"""Where ``UniformPrior`` keeps its arguments."""

_FUNCTIONS: dict[str, object] = {
    "exp": torch.exp,
    "log": torch.log,
    "sigmoid": torch.sigmoid,
    "inv_sigmoid": inv_sigmoid,
    "softplus": torch.nn.functional.softplus,
    "inv_softplus": inv_softplus,
}


def describe(value: object) -> Any:
    """A recipe for a value. Raises a ``TypeError`` for what JSON cannot stand for."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Tensor):
        return {"tensor": value.tolist(), "whole": not value.is_floating_point()}
    if isinstance(value, list | tuple | torch.nn.ModuleList):
        return [describe(item) for item in value]
    if isinstance(value, _KINDS):
        return _describe_module(value)
    if isinstance(value, torch.nn.Softplus) and value.beta == 1:
        return {"function": "softplus"}
    for name, function in _FUNCTIONS.items():
        if value is function:
            return {"function": name}
    if hasattr(value, "tolist"):
        return describe(value.tolist())
    raise TypeError(f"{value!r} is code, not data")


def _describe_module(module: object) -> Json:
    kind = type(module)
    recipe: Json = {"class": kind.__name__, "own": _BUILT_IN.get(kind.__name__) is not kind, "arguments": {}}
    for parameter in _constructor_parameters(kind):
        name = parameter.name
        # Constraints and priors are attached afterwards, since users can also do so themselves.
        if name.endswith(("_constraint", "_prior")) or name in ("batch_shape", "initial_value"):
            continue
        keys = (private_names.constructor_argument(module, name), _UNIFORM_NAMES.get(name, name))
        values = [getattr(module, key) for key in keys if hasattr(module, key)]
        if not values or inspect.ismethod(values[0]) or (values[0] is None and parameter.default is None):
            continue
        if parameter.kind is parameter.VAR_POSITIONAL:
            recipe["parts"] = describe(values[0])
        else:
            recipe["arguments"][name] = describe(values[0])
    return recipe


def _constructor_parameters(kind: type) -> Iterator[inspect.Parameter]:
    """Those of a class, and of each base to which it passes ``**kwargs``."""
    for owner in kind.__mro__:
        if "__init__" in vars(owner):
            parameters = list(inspect.signature(vars(owner)["__init__"]).parameters.values())[1:]
            yield from (parameter for parameter in parameters if parameter.kind is not parameter.VAR_KEYWORD)
            if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters):
                return


def build(recipe: Any, own_classes: Iterable[type]) -> Any:
    """The value that :func:`describe` described."""
    if isinstance(recipe, list):
        return [build(item, own_classes) for item in recipe]
    if not isinstance(recipe, dict):
        return recipe
    if "tensor" in recipe:
        return torch.tensor(recipe["tensor"], dtype=torch.long if recipe["whole"] else torch.float64)
    if "function" in recipe:
        return _FUNCTIONS[recipe["function"]]
    name, own = recipe["class"], {kind.__name__: kind for kind in own_classes}
    if recipe["own"] and name not in own:
        raise CallerError(
            f"The model uses the class {name}, which is not GPyTorch's, and a file holds no code. "
            f"Pass the class: load(path, kernel={name}), or a list of them if there are several."
        )
    arguments = {key: build(value, own_classes) for key, value in recipe["arguments"].items()}
    counts = [max(1, value) for value in arguments.values() if type(value) is int]
    check_dense_size(counts, f"The parameters of a {name}", "No saved kernel is that large.")
    return (own if recipe["own"] else _BUILT_IN)[name](
        *build(recipe.get("parts", []), own_classes), **arguments
    )


def describe_attachments(module: gpytorch.Module) -> Json:
    """The constraints and priors of one module, without those of its children."""
    return {
        "constraints": {
            name.removesuffix("_constraint"): describe(getattr(module, name))
            for name in private_names.constraint_names(module)
        },
        "priors": {
            name: {"prior": describe(prior), "on": _target(module, closure)}
            for name, (prior, closure, _) in private_names.registered_priors(module).items()
        },
    }


def attach(module: gpytorch.Module, attachments: Json, own_classes: Iterable[type]) -> None:
    """Give a module the constraints and priors that :func:`describe_attachments` described."""
    for name, recipe in attachments["constraints"].items():
        module.register_constraint(name, build(recipe, own_classes))
    for name, entry in attachments["priors"].items():
        register_prior(module, name, build(entry["prior"], own_classes), entry["on"])


def _target(module: gpytorch.Module, closure: Callable[[gpytorch.Module], Tensor]) -> str:
    """The name of the hyperparameter that a prior's closure returns. Distinct values tell them apart."""
    module = copy.deepcopy(module)
    with torch.no_grad():
        for i, raw in enumerate(module.parameters(recurse=False)):
            raw.fill_(0.3 + 0.1 * i)
        for raw_name, _ in module.named_parameters(recurse=False):
            for name in (raw_name.removeprefix("raw_"), raw_name):
                if hasattr(module, name) and torch.equal(closure(module), getattr(module, name)):
                    return str(name)
    raise TypeError("a prior is placed on a function of the hyperparameters")
