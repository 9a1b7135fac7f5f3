"""Saving and loading a model."""

import os
from pathlib import Path

import torch
from torch import Tensor

from gps_torch.inputs import check_device, check_finite
from gps_torch.models import LocalSubspaceGP, SubspaceGP, SubspaceModel, WeightedSubspaceGP
from gps_torch.saving.archive import Archive, CallerError, Json, Streamed, read, write
from gps_torch.saving.kernels import OwnKernel, own_classes, restore_kernel, store_kernel
from gps_torch.saving.recipes import attach, describe_attachments
from gps_torch.storage.basis import DenseBasis, GlobalBasis, StandardBasis
from gps_torch.storage.out_of_core import DaskBasis
from gps_torch.storage.training import TrainingBases

_OPTIONS: dict[type[SubspaceModel], tuple[str, ...]] = {
    SubspaceGP: ("size_limit",),
    WeightedSubspaceGP: ("size_limit", "method"),
    LocalSubspaceGP: ("neighbors", "folds"),
}


def save(model: SubspaceModel, path: str | os.PathLike[str]) -> None:
    """Write a model's data, kernel, fit and calibration to one file, whole or not at all.

    The file holds no code. Bases that are out of core are streamed into it, so it does not depend on
    their files.

    Example:
        >>> import tempfile
        >>> model = SubspaceGP([0.0, 1.0], [[[1.0], [0.0]], [[1.0], [1.0]]])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(model, f"{folder}/lines.gps")
        ...     load(f"{folder}/lines.gps").train_inputs[0].tolist()
        [[0.0], [1.0]]
    """
    if type(model) not in _OPTIONS:
        raise ValueError(
            f"save(model, path) takes one of {[kind.__name__ for kind in _OPTIONS]}; got a "
            f"{type(model).__name__}. For a subclass of your own, use its state_dict or pickle."
        )
    try:
        attachments = describe_attachments(model)
    except TypeError as error:
        raise ValueError(f"The model's own priors or constraints cannot be saved: {error}.") from error
    points, basis = model.train_inputs[0], model.data.basis
    kernel, small = store_kernel(
        model.covar_module, model.unit_points(points) if model.scales_inputs else points
    )
    header: Json = {
        "model": type(model).__name__,
        "options": {name: getattr(model, name) for name in _OPTIONS[type(model)]},
        "parameter_names": model.parameter_names,
        "scales_inputs": model.scales_inputs,
        "concentration": model.concentration,
        "training": model.training,
        "out_of_core": isinstance(basis, DaskBasis),
        "nugget": None if model.raw_nugget is None else {"learned": model.raw_nugget.requires_grad},
        "attachments": attachments,
        "kernel": kernel,
    }
    # The basis comes first, so that it keeps its place for other models that map this file.
    arrays: dict[str, Tensor | Streamed] = {}
    if isinstance(basis, DaskBasis):
        arrays["global_basis"] = Streamed((basis.n, basis.rank), basis.row_blocks())
    elif isinstance(basis, DenseBasis):
        arrays["global_basis"] = basis.matrix
    arrays |= {"coordinates": model.train_coordinates, "train_x": points, **small}
    arrays |= {f"model/{name}": value for name, value in _own_state(model).items()}
    if isinstance(model, WeightedSubspaceGP):
        header["methods"], arrays["singular_values"] = model.methods, model.singular_values
    path = Path(path).expanduser().resolve()
    write(path, header, arrays)
    if isinstance(basis, DaskBasis) and basis.origin == str(path):
        # The file that the model was reading is gone, so it reads the new one from here on.
        with read(path) as archive:
            model.data = TrainingBases(
                DaskBasis.mapped(archive.mapped("global_basis")), model.train_coordinates
            )


def load(
    path: str | os.PathLike[str],
    kernel: OwnKernel = None,
    *,
    device: torch.device | str = "cpu",
    out_of_core: bool | None = None,
) -> SubspaceModel:
    """Read a model that :func:`save` wrote, in the mode that it had. No code from the file is run.

    Args:
        path: The file.
        kernel: Only if the model uses a kernel class of your own: that class, or a list of such classes.
            It may also be a whole kernel that is built like the saved one; a copy takes the saved values.
        device: Where the model is to compute.
        out_of_core: Whether the global basis stays in the file and is read through Dask. By default it
            does if the saved model's bases were out of core.

    Raises:
        FormatError: If the file is damaged, foreign, or from a later release. It is a ``ValueError``.
    """
    device, classes = check_device(device), own_classes(kernel)
    with read(Path(path).expanduser()) as archive, torch.device("cpu"):
        header = archive.header
        kind = {kind.__name__: kind for kind in _OPTIONS}[header["model"]]
        options = {name: header["options"][name] for name in _OPTIONS[kind]}
        if kind is WeightedSubspaceGP:
            options["singular_values"] = archive.tensor("singular_values")
        if header["nugget"] is not None:
            options |= {"nugget": 1.0, "learn_nugget": header["nugget"]["learned"]}
        options["covar_module"] = restore_kernel(header["kernel"], archive, kernel)
        mapped = header["out_of_core"] if out_of_core is None else out_of_core
        points = archive.tensor("train_x")
        model = kind(
            points, _training_bases(archive, len(points), kind is LocalSubspaceGP, mapped), **options
        )
        attach(model, header["attachments"], classes)
        state = {name: archive.tensor(f"model/{name}") for name in _own_state(model.double())}
        model.load_state_dict(model.state_dict() | state)
        names = header["parameter_names"]
        model.parameter_names = None if names is None else tuple(names)
        model.scales_inputs, model.concentration = header["scales_inputs"], header["concentration"]
        if isinstance(model, WeightedSubspaceGP):
            model.methods = tuple(header["methods"])
        model.train(header["training"])
    return model.to(device)


def _own_state(model: SubspaceModel) -> dict[str, Tensor]:
    """The unit box, and the nugget with its constraint and prior."""
    return {
        name: value
        for name, value in model.state_dict().items()
        if not name.startswith(("covar_module.", "_"))
    }


def _training_bases(archive: Archive, count: int, local: bool, mapped: bool) -> TrainingBases:
    coordinates = archive.tensor("coordinates")
    check_finite(coordinates, "coordinates")
    basis: GlobalBasis
    if local and mapped:
        raise CallerError("A LocalSubspaceGP keeps its bases in memory, so it cannot be loaded out of core.")
    if local:
        basis = StandardBasis(coordinates.shape[1])
    elif mapped:
        basis = DaskBasis.mapped(archive.mapped("global_basis"))
    else:
        basis = DenseBasis(archive.tensor("global_basis"))
    if coordinates.dim() != 3 or coordinates.shape[:2] != (count, basis.rank):
        raise ValueError(f"coordinates has shape {tuple(coordinates.shape)}")
    return TrainingBases(basis, coordinates)
