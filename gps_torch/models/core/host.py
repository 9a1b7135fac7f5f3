"""Small copies of a model on the host, for searches that would otherwise wait for a GPU at every step.

A search takes thousands of operations on small matrices, and decides after every few what to do next. So it
runs on the host, on a copy that holds the coordinates of the data but nothing of size n.
"""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NoReturn, Self, TypeVar

import torch
from torch import Tensor

from gps_torch.linalg.dense import side_by_side
from gps_torch.models.core.prior_sync import sync_priors
from gps_torch.storage.basis import GlobalBasis, StandardBasis, as_blocks
from gps_torch.storage.variables import TrainingVariables, Variable

AnyModel = TypeVar("AnyModel")

LARGEST_ON_HOST = 2000
"""Above this order of a model's matrices, one factorisation on the host takes far longer than the waits."""


class CoordinatesOnly(GlobalBasis):
    """The sizes of a global basis, without its matrix."""

    def __init__(self, n: int, rank: int, fill_rank: int = 0) -> None:
        self.n, self.rank, self.fill_rank = n, rank, fill_rank

    def _refuse(self, *_: object) -> NoReturn:
        raise NotImplementedError("This copy of the model holds coordinates alone, and no global basis.")

    matrix, lift, split, extended = property(_refuse), _refuse, _refuse, _refuse  # type: ignore[assignment]

    def to(self, device: torch.device) -> Self:
        return self


def is_known(code: Iterable[object]) -> bool:
    """Whether classes and functions are all the libraries' own. A user's may read tensors on the device."""
    libraries = ("gps_torch.", "gpytorch.", "torch.")
    return all(getattr(getattr(part, "func", part), "__module__", "").startswith(libraries) for part in code)


def suits_host(model: Any) -> bool:
    """Whether a model lies on another device, and a copy on the host would search faster."""
    if model.device.type == "cpu" or len(model.data.coordinates) * getattr(model, "k", 1) > LARGEST_ON_HOST:
        return False
    closures = [subject.func for _, _, subject in model.distinct_priors()]
    return is_known([*map(type, model.modules()), *closures])


def copy_to_host(model: AnyModel, keep_graph: bool = False) -> AnyModel:
    """A private copy on the host. After the first, which also brings the data, each takes one transfer.

    With ``keep_graph``, gradients in its parameters flow back to the model's.
    """
    source: Any = model
    with source.lock:
        data, cache = source.remember("on the host", lambda: (_small_data(source.data), {}))
        tables = [
            table for part in source.modules() for table in (part._parameters, part._buffers, vars(part))
        ]
        found = [value for table in tables for value in table.values() if isinstance(value, Tensor)]
        found = list({id(tensor): tensor for tensor in (*source.train_inputs, *found)}.values())
        with torch.set_grad_enabled(keep_graph and torch.is_grad_enabled()):
            copies = to_host(found)
        memo: dict[int, Any] = {id(source.data): data}
        for tensor, own in zip(found, copies, strict=True):
            is_parameter = isinstance(tensor, torch.nn.Parameter) and not keep_graph
            memo[id(tensor)] = torch.nn.Parameter(own, tensor.requires_grad) if is_parameter else own
        clone = copy.deepcopy(source, memo)
    clone.train_inputs, clone._cache = (copies[0],), cache
    sync_priors(clone)
    return clone


def to_host(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Copies of real or whole-numbered tensors, made by one transfer."""
    remote = [tensor.flatten().double() for tensor in tensors if not tensor.is_cpu]
    parts = iter(torch.cat(remote).cpu().split([len(part) for part in remote]) if remote else ())
    copies = [t.clone() if t.is_cpu else next(parts).view(t.shape).to(t.dtype, copy=True) for t in tensors]
    return [
        own if tensor.requires_grad else own.detach() for tensor, own in zip(tensors, copies, strict=True)
    ]


def _small_data(data: Any) -> Any:
    """What searches need of a model's data, on the host."""
    if isinstance(data, TrainingVariables):
        return _small_variables(data)
    coordinates, basis = data.coordinates, data.basis
    if isinstance(
        basis, StandardBasis
    ):  # The bases are their own coordinates, so a QR first makes those small.
        coordinates = as_blocks(torch.linalg.qr(side_by_side(coordinates), mode="r").R, coordinates.shape[-1])
    basis = CoordinatesOnly(basis.n, coordinates.shape[1], basis.fill_rank)
    return replace(data, basis=basis, coordinates=coordinates.cpu())


def _small_variables(data: TrainingVariables) -> TrainingVariables:
    """Each variable's root has the inner products and the gaps of its cells, so it stands in for them."""
    present, *roots = to_host([data.present, *(variable.root for variable in data.variables.values())])
    variables = {}
    for (name, variable), root, runs in zip(data.variables.items(), roots, present, strict=True):
        variables[name] = Variable(variable.grid, root * variable.unit, root[0, :0], runs, variable.logged)
        vars(variables[name]).update(root=root, unit=variable.unit)
    table = torch.cat([variable.table for variable in variables.values()], -1)
    small = replace(data, basis=type(data.basis)(table.mT), offset=table[0, :0], present=present)
    vars(small).update(variables=variables)
    return small
