"""A kernel in a file: its recipe, its values, and a probe that tells whether it came back the same."""

import copy
import warnings
from collections.abc import Sequence
from typing import TypeAlias

import gpytorch
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gps_torch.inputs.private_names import public_key
from gps_torch.models.core.correlation import correlation
from gps_torch.models.core.prior_sync import own_keys, register_assigned_priors, sync_priors
from gps_torch.saving.archive import Archive, CallerError, Json
from gps_torch.saving.recipes import attach, build, describe, describe_attachments

OwnKernel: TypeAlias = type | Sequence[type] | Kernel | None
"""A user's own classes, or a whole kernel that is built like the saved one."""


@torch.no_grad()
def store_kernel(kernel: Kernel, points: Tensor) -> tuple[Json, dict[str, Tensor]]:
    """The header and arrays for a kernel that sees these points (l, d). The recipe is tried out first."""
    kernel, points = copy.deepcopy(kernel).cpu(), points.cpu()
    steps = torch.logspace(-3, 0, 7, dtype=points.dtype, device="cpu").unsqueeze(-1)
    probe = torch.cat([points[:8], points[0].lerp(points[-1], steps)])
    arrays = {"probe_points": probe, "probe_correlations": correlation(kernel, probe)}
    state = {public_key(key): value for key, value in kernel.state_dict().items()}
    frozen = [name for name, parameter in kernel.named_parameters() if not parameter.requires_grad]
    header: Json = {"name": type(kernel).__name__, "state": list(state), "frozen": frozen, "recipe": None}
    try:
        modules = {name: module for name, module in kernel.named_modules() if isinstance(module, Kernel)}
        attachments = {name: describe_attachments(module) for name, module in modules.items()}
        recipe = {"kernel": describe(kernel), "attachments": attachments}
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            trial = _with_state(_from_recipe(recipe, [type(module) for module in kernel.modules()]), state)
        if not _agrees(trial, *arrays.values()) or _summary(trial) != _summary(kernel):
            raise ValueError("its constructor's arguments are not kept as attributes of the same names")
        header["recipe"] = recipe
    except Exception as error:  # A user's constructor may raise anything.
        warnings.warn(
            f"The kernel's values are saved, but not how to build it ({error}). To load the model, "
            "pass a kernel that is built in the same way: load(path, kernel=that_kernel).",
            stacklevel=3,
        )
    return header, arrays | {f"kernel/{name}": value for name, value in state.items()}


@torch.no_grad()
def restore_kernel(header: Json, archive: Archive, given: OwnKernel) -> Kernel:
    """The kernel that :func:`store_kernel` stored."""
    state = {name: archive.tensor(f"kernel/{name}") for name in header["state"]}
    probe = archive.tensor("probe_points"), archive.tensor("probe_correlations")
    if header["recipe"] is None and not isinstance(given, Kernel):
        raise CallerError(
            f"The file holds the values of a {header['name']}, but not how to build it. "
            "Pass a kernel that is built in the same way: load(path, kernel=that_kernel)."
        )
    try:
        if isinstance(given, Kernel):
            kernel = copy.deepcopy(given).cpu()
            register_assigned_priors(kernel)
            if header["recipe"] is not None:  # Not every prior keeps its numbers in the state.
                _attach_all(kernel, header["recipe"], own_classes(given))
            kernel = _with_state(kernel, state)
        else:
            with torch.random.fork_rng(devices=[]):
                kernel = _with_state(_from_recipe(header["recipe"], own_classes(given)), state)
        agrees = _agrees(kernel, *probe)
    except (RuntimeError, TypeError, AttributeError) as error:
        if given is None:
            raise
        raise CallerError(f"kernel= does not take the saved values of a {header['name']}: {error}") from error
    if not agrees and given is not None:
        raise CallerError(f"kernel= gives other correlations than the {header['name']} that was saved.")
    if not agrees:
        warnings.warn("This GPyTorch computes the kernel otherwise than the one that saved it.", stacklevel=3)
    for name, parameter in kernel.named_parameters():
        parameter.requires_grad_(
            name not in header["frozen"] if public_key(name) in state else not header["frozen"]
        )
    return kernel


def own_classes(given: OwnKernel) -> list[type]:
    """The classes that ``load`` was given."""
    if isinstance(given, Kernel):
        return [type(module) for module in given.modules()]
    classes = list(given) if isinstance(given, list | tuple | set) else [] if given is None else [given]
    if not all(isinstance(kind, type) for kind in classes):
        raise CallerError(f"kernel must be a class, a list of classes, or a GPyTorch kernel; got {given!r}.")
    return classes  # type: ignore[return-value]


def _from_recipe(recipe: Json, classes: list[type]) -> Kernel:
    return _attach_all(build(recipe["kernel"], classes), recipe, classes)


def _attach_all(kernel: Kernel, recipe: Json, classes: list[type]) -> Kernel:
    for name, attachments in recipe["attachments"].items():
        attach(kernel.get_submodule(name), attachments, classes)
    return kernel


def _with_state(kernel: Kernel, state: dict[str, Tensor]) -> Kernel:
    present = kernel.double().state_dict()
    for name in state.keys() - present.keys():
        # Some kernels make their buffers at first use, as RFFKernel does.
        owner, _, key = name.rpartition(".")
        if key == "randn_weights":
            kernel.get_submodule(owner).register_buffer(key, state[name])
    kernel.load_state_dict(own_keys(kernel, state))
    sync_priors(kernel)
    return kernel


def _agrees(kernel: Kernel, points: Tensor, correlations: Tensor) -> bool:
    return torch.allclose(correlation(kernel, points), correlations, rtol=0, atol=1e-7, equal_nan=True)


def _summary(kernel: gpytorch.Module) -> tuple[list[str], list[str]]:
    """What a probe cannot show: which parameters are distinct, and the priors' values."""
    priors = [
        f"{name} {prior.log_prob(closure(module)).sum():.6g}"
        for name, module, prior, closure, _ in kernel.named_priors()
    ]
    return sorted(name for name, _ in kernel.named_parameters()), sorted(priors)
