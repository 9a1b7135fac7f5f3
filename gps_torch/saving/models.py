"""Saving and loading a model."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gps_torch import models
from gps_torch.inputs import Axis, Layout, check_device
from gps_torch.inputs.private_names import public_key
from gps_torch.models import Model
from gps_torch.models.core.prior_sync import own_keys, register_assigned_priors
from gps_torch.saving.archive import Archive, CallerError, Json, Streamed, read, write
from gps_torch.saving.kernels import OwnKernel, own_classes, restore_kernel, store_kernel
from gps_torch.saving.recipes import attach, describe_attachments
from gps_torch.storage.basis import DenseBasis
from gps_torch.storage.out_of_core import DaskBasis, SavedBasis


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model's data, kernel, fit and calibration to one file, whole or not at all.

    The file holds no code. Bases that are out of core are streamed into it, so it does not depend on
    their files.

    Example:
        >>> import tempfile
        >>> from gps_torch import SubspaceGP
        >>> model = SubspaceGP([0.0, 1.0], [[[1.0], [0.0]], [[1.0], [1.0]]])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(model, f"{folder}/lines.gps")
        ...     load(f"{folder}/lines.gps").train_inputs[0].tolist()
        [[0.0], [1.0]]
    """
    if type(model) not in _kinds().values():
        raise ValueError(
            f"save(model, path) takes one of {list(_kinds())}; got a {type(model).__name__}. "
            "For a subclass of your own, use its state_dict or pickle."
        )
    register_assigned_priors(model)
    original, model = model, model.trial()
    try:
        attachments = describe_attachments(model)
    except TypeError as error:
        raise ValueError(f"The model's own priors or constraints cannot be saved: {error}.") from error
    (points,), basis, (own, arrays) = model.train_inputs, model.data.basis, model.stored()
    kernel, small = store_kernel(
        model.covar_module, model.unit_points(points) if model.scales_inputs else points
    )
    header: Json = {
        "model": type(model).__name__,
        "parameter_names": model.parameter_names,
        "scales_inputs": model.scales_inputs,
        "training": model.training,
        "out_of_core": isinstance(basis, DaskBasis) or getattr(model.data, "on_disk", False),
        "axes": [{"name": axis.name, "default": axis.default} for axis in basis.layout],
        "fill_rank": basis.fill_rank,
        "nugget": None if model.raw_nugget is None else {"learned": model.raw_nugget.requires_grad},
        "attachments": attachments,
        "kernel": kernel,
    }
    # The basis comes first, so that it keeps its place for other models that map this file.
    if "global_basis" in arrays:
        lazy = isinstance(basis, DaskBasis)
        matrix = Streamed((basis.n, basis.rank), basis.row_blocks()) if lazy else basis.matrix
        arrays = {"global_basis": matrix} | arrays | {"global_basis": matrix}
    arrays |= {"train_x": points, **small} | {
        f"model/{name}": value for name, value in _own_state(model).items()
    }
    for i, axis in enumerate(basis.layout):
        if axis.labels is not None:
            arrays[f"labels/{i}"] = torch.tensor(axis.labels, device="cpu")
    path = Path(path).expanduser().resolve()
    write(path, header | own, arrays)
    if isinstance(basis, DaskBasis) and basis.origin == str(path):
        # The file that the model was reading is gone, so it reads the new one from here on.
        with read(path) as archive:
            saved = SavedBasis(archive.mapped("global_basis"))
        saved.layout = basis.layout
        original.commit({"data": replace(model.data, basis=saved)})


def load(
    path: str | os.PathLike[str],
    kernel: OwnKernel = None,
    *,
    device: torch.device | str = "cpu",
    out_of_core: bool | None = None,
) -> Any:
    """Read a model that :func:`save` wrote, in the mode that it had. No code from the file is run.

    Args:
        path: The file.
        kernel: Only if the model uses a kernel class of your own: that class, or a list of such classes.
            It may also be a whole kernel that is built like the saved one; a copy takes the saved values.
        device: Where the model is to compute.
        out_of_core: Whether the global basis stays on disk: in the file, read through Dask, or for a
            ``SnapshotGP`` in a temporary copy. By default it does if the saved model was out of core.

    Raises:
        FormatError: If the file is damaged, foreign, or from a later release. It is a ``ValueError``.
    """
    device, classes = check_device(device), own_classes(kernel)
    with read(Path(path).expanduser()) as archive, torch.device("cpu"):
        header, arrays = archive.header, _arrays(archive, out_of_core)
        nugget = (
            {} if header["nugget"] is None else {"nugget": 1.0, "learn_nugget": header["nugget"]["learned"]}
        )
        kernel = restore_kernel(header["kernel"], archive, kernel)
        model = _kinds()[header["model"]].restore(
            header, arrays, train_x=arrays["train_x"], covar_module=kernel, **nugget
        )
        model.data.basis.layout = _layout(archive)
        attach(model, header["attachments"], classes)
        stored = {
            name.removeprefix("model/"): archive.tensor(name)
            for name in archive.names
            if name.startswith("model/")
        }
        if missing := _own_state(model.double()).keys() - map(public_key, stored):
            raise ValueError(f"it lacks {sorted(missing)}")
        model.load_state_dict(model.state_dict() | own_keys(model, stored))
        names = header["parameter_names"]
        model.parameter_names = None if names is None else tuple(names)
        model.scales_inputs = header["scales_inputs"]
        model.train(header["training"])
    return model.to(device)


def _own_state(model: Model) -> dict[str, Tensor]:
    """The unit box, and the nugget with its constraint and prior."""
    return {
        public_key(name): value
        for name, value in model.state_dict().items()
        if not name.startswith(("covar_module.", "_"))
    }


def _kinds() -> dict[str, Any]:
    """The models that can be saved, by name: the exported ones that are not abstract."""
    found = {name: getattr(models, name) for name in models.__all__}
    return {
        name: kind for name, kind in found.items() if issubclass(kind, Model) and not kind.__abstractmethods__
    }


def _layout(archive: Archive) -> Layout:
    """The labelled axes of one run. Earlier releases saved none."""
    keys = {f"labels/{i}": axis for i, axis in enumerate(archive.header.get("axes", []))}
    return tuple(
        Axis(labels=archive.tensor(key).numpy() if key in archive.names else None, **axis)
        for key, axis in keys.items()
    )


def _arrays(archive: Archive, out_of_core: bool | None) -> dict[str, Any]:
    """The arrays of a model's data. The global basis may stay in the file."""
    names = archive.names
    arrays: dict[str, Any] = {
        name: archive.tensor(name) for name in names - {"global_basis"} if "/" not in name
    }
    if "global_basis" in names:
        mapped = archive.header["out_of_core"] if out_of_core is None else out_of_core
        arrays["global_basis"] = (
            SavedBasis(archive.mapped("global_basis"))
            if mapped
            else DenseBasis(archive.tensor("global_basis"))
        )
        arrays["global_basis"].fill_rank = archive.header.get("fill_rank", 0)
    elif out_of_core:
        raise CallerError(
            f"A {archive.header['model']} keeps its bases in memory, so it cannot be loaded out of core."
        )
    return arrays
