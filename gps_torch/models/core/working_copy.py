"""Trying hyperparameters on a private copy, so that other users of the model never see them."""

import copy
import threading
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any, Generic, TypeVar

import gpytorch
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from gps_torch.inputs.private_names import copy_registered_priors

Module = TypeVar("Module", bound=nn.Module)
Result = TypeVar("Result")


class Trial(Generic[Module]):
    """A copy of a model or a criterion, ``module``, that has its own parameters and shares all else.

    ``torch.func.functional_call`` would change the original during a call, which other threads would see.
    With ``keep_graph``, gradients in the copy's parameters flow back to the original's.
    """

    def __init__(self, original: Module, redirect: bool = False, keep_graph: bool = False) -> None:
        self.copied: Callable[[Tensor], Tensor] = torch.clone if keep_graph else copy.deepcopy
        self.parameters, self.redirect = dict(original.named_parameters(remove_duplicate=False)), redirect
        self.values: dict[int, Tensor] = {}
        self.slots: list[tuple[dict, str, int]] = []
        self.module: Module = self._copy(original, {})

    def _copy(self, module: Any, made: dict[int, Any]) -> Any:
        if module is not None and id(module) not in made:
            with vars(module).get("lock") or nullcontext():
                made[id(module)] = clone = object.__new__(type(module))
                own = dict(module._parameters)
                for key, value in own.items():
                    if value is not None:
                        own[key] = self.values.setdefault(id(value), self.copied(value))
                        self.slots.append((own, key, id(value)))
                children = {name: self._copy(child, made) for name, child in module._modules.items()}
                vars(clone).update(
                    vars(module), _parameters=own, _modules=children, _buffers=dict(module._buffers)
                )
                if isinstance(module, gpytorch.Module):  # Its table of priors must follow its children.
                    copy_registered_priors(clone, lambda prior: self._copy(prior, made))
                vars(clone).update({"lock": threading.RLock()} if "lock" in vars(module) else {})
        return made.get(id(module))

    def call(self, values: Mapping[str, Tensor], function: Callable[[Module], Result]) -> Result:
        """Give the copy these raw parameters, by name, and call ``function`` on it."""
        self.values.update({id(self.parameters[name]): value for name, value in values.items()})
        for table, key, original in self.slots:
            table[key] = self.values[original]
        with _Redirect(self.values) if self.redirect else nullcontext():
            return function(self.module)


def redirected(module: nn.Module, values: Mapping[str, Tensor], function: Callable[[], Result]) -> Result:
    """Call a function that reads ``module`` itself, as if it had these raw parameters."""
    parameters = dict(module.named_parameters(remove_duplicate=False))
    with _Redirect({id(parameters[name]): value for name, value in values.items()}) as mode:
        return mode.swap(function())  # The result may be a parameter itself, which no operation has met.


class _Redirect(TorchFunctionMode):
    """In this thread alone, an operation on an original parameter gets its trial value. It is slow."""

    def __init__(self, values: Mapping[int, Tensor]) -> None:
        self.values = values

    def swap(self, item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(map(self.swap, item))
        return self.values.get(id(item), item)

    def __torch_function__(
        self, func: Callable, _: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        return func(*self.swap(args), **{name: self.swap(value) for name, value in (kwargs or {}).items()})
