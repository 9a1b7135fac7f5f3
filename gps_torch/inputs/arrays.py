"""Convert user input to checked float64 tensors."""

import cmath
import warnings
from collections.abc import Mapping, Sequence, Set
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from gps_torch.inputs.extras import require
from gps_torch.inputs.limits import check_dense_size, check_memory
from gps_torch.linalg.autograd import plain, varied

Array: TypeAlias = Tensor | ArrayLike | Sequence[Tensor]
"""A tensor, nested lists, or an array of NumPy, SciPy, pandas, xarray, Dask or pyMOR."""


def check_device(device: torch.device | str) -> torch.device:
    """Return the device, or say why gps-torch cannot compute on it."""
    try:
        device = torch.device(device)
    except RuntimeError as error:
        raise ValueError(f"Unknown device {device!r}: use 'cpu', 'cuda' or 'cuda:N'.") from error
    if device.type == "mps":
        raise ValueError("Apple's MPS has no float64, which gps-torch computes in. Use the device 'cpu'.")
    if device.type == "cuda" and not torch.cuda.is_available():
        raise ValueError("CUDA was asked for, but this PyTorch finds no CUDA device. Use the device 'cpu'.")
    return device


def as_real(value: Array, name: str) -> Tensor:
    """A floating-point tensor that shares the value's memory, precision and device where it can.

    Masked or missing values become NaN, which :func:`check_finite` reports.
    """
    if isinstance(value, list | tuple) and _contains_arrays(value):
        items = [as_real(item, f"{name}[{i}]") for i, item in enumerate(value)]
        if len({item.shape for item in items}) > 1:
            raise ValueError(f"The items of {name} differ in shape; give them all the same one.")
        check_memory((len(items), *items[0].shape), name, "Pass fewer at a time.", items[0].device)
        return torch.stack(items)
    tensor = value if isinstance(value, Tensor) else torch.from_numpy(as_numpy(value, name))
    if isinstance(tensor, torch.masked.MaskedTensor):
        tensor = as_real(tensor.get_data(), name).masked_fill(~tensor.get_mask().to_dense(), torch.nan)
    if tensor.layout != torch.strided:
        check_memory(tensor.shape, f"The sparse {name}, made dense", "Pass a part of it.", tensor.device)
        tensor = tensor.to_dense()
    if tensor.is_complex():
        raise ValueError(
            f"{name} is complex, but must be real. For a real basis of a complex subspace and its "
            "conjugate, put the real and imaginary parts side by side."
        )
    return tensor if tensor.is_floating_point() else tensor.double()


def _contains_arrays(items: list | tuple) -> bool:
    """Whether NumPy would fail to read some item of a nested list, or lose its gradient or its mask."""
    return any(
        _contains_arrays(item)
        if isinstance(item, list | tuple)
        else type(item) not in (float, int, np.ndarray, np.float64)
        for item in items
    )


def is_lazy(value: Any) -> bool:
    """Whether this is a Dask array, or wraps one. An xarray in memory has no task graph."""
    return hasattr(value, "__dask_graph__") and value.__dask_graph__() is not None


def is_xarray(value: Any) -> bool:
    """Whether this is a DataArray."""
    return hasattr(value, "dims") and hasattr(value, "coords") and not hasattr(value, "data_vars")


def unwrapped(value: Any) -> Any:
    """The array inside an xarray. A Dask array of unknown shape has its shape computed, in one pass."""
    value = value.data if is_xarray(value) else value
    unknown = hasattr(value, "compute_chunk_sizes") and np.isnan(value.shape).any()
    return value.copy().compute_chunk_sizes() if unknown else value


def as_numpy(value: Any, name: str) -> NDArray[Any]:
    """A dense, writable array in a native floating-point type, with NaN for what is masked or missing."""
    if isinstance(value, Mapping | Set) and not hasattr(value, "to_numpy"):
        raise ValueError(
            f"{name} must be an array of numbers, not a {type(value).__name__}. The keys of a dict or a set "
            "are not data: pass the values, in their order."
        )
    value = unwrapped(value)
    if not isinstance(value, np.ndarray) or not value.flags.writeable or value.dtype.kind != "f":
        check_memory(
            getattr(value, "shape", ()), name, "Pass a part of it, or a memory map where one is taken."
        )
    try:
        value = value.compute() if is_lazy(value) else value
        value = value.todense() if hasattr(value, "todense") else value
        array = np.asanyarray(value.to_numpy() if hasattr(value, "to_numpy") else value)
        if array.dtype.kind in "mM":
            raise TypeError("dates and durations must first be turned into numbers")
        if array.dtype == object and hasattr(value, "isna"):
            array = np.where(np.asarray(value.isna()), np.nan, array)
        kept = array.dtype.kind == "f" and array.itemsize <= 8
        wanted = (
            array.dtype.newbyteorder("=") if kept else np.dtype(complex if array.dtype.kind == "c" else float)
        )
        array = np.asarray(np.ma.filled(array.astype(wanted, copy=False), np.nan))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    if not array.flags.writeable or any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    return array


def as_sparse(matrix: Any, name: str, vector_is_row: bool = False) -> scipy.sparse.csr_array:
    """A real, finite float64 CSR matrix. A vector becomes a column, or a row if so asked."""
    if isinstance(matrix, scipy.sparse.linalg.LinearOperator):
        raise ValueError(f"{name} is a LinearOperator, but its entries are needed; give a sparse matrix.")
    if is_operator(matrix):
        matrix = _operator_matrix(matrix, name)
    if isinstance(matrix, Tensor):
        matrix = as_constant(matrix, name).cpu()
    if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
        entries = matrix.to_sparse_coo().coalesce()
        matrix = scipy.sparse.coo_array(
            (entries.values().numpy(), tuple(entries.indices().numpy())), tuple(entries.shape)
        )
    if scipy.sparse.issparse(matrix):
        array = scipy.sparse.coo_array(matrix)
        array.data = as_tensor(array.data, name).numpy()
    else:
        array = as_tensor(matrix, name).detach().cpu().numpy()
    if array.ndim == 1:
        array = array.reshape((1, -1) if vector_is_row else (-1, 1))
    if array.ndim != 2 or 0 in array.shape[vector_is_row:]:
        raise ValueError(f"{name} must be a matrix, sparse or dense; got shape {array.shape}.")
    return scipy.sparse.csr_array(array)


def is_operator(value: Any) -> bool:
    """Whether this is a pyMOR operator."""
    return hasattr(value, "assemble") and hasattr(value, "source")


def _operator_matrix(operator: Any, name: str) -> Any:
    """The entries of a pyMOR operator. One that pyMOR cannot convert is applied to the identity."""
    if operator.parametric or not operator.linear:
        raise ValueError(f"{name} must be a linear operator without parameters. Pass operator.assemble(mu).")
    try:
        return require("pymor.algorithms.to_matrix", "pymor").to_matrix(operator, format="csr")
    except (require("pymor.core.exceptions", "pymor").NoMatchingRuleError, NotImplementedError):
        size = operator.source.dim
    check_dense_size((max(operator.range.dim, size), size), f"The entries of {name}", "Give a sparse matrix.")
    try:
        return operator.apply(operator.source.from_numpy(np.eye(size))).to_numpy()
    except NotImplementedError as error:
        raise ValueError(f"pyMOR cannot give the entries of {name}. Give a sparse matrix.") from error


def as_constant(tensor: Tensor, name: str) -> Tensor:
    """Detach a tensor that is fixed data, with a warning if it carries a gradient."""
    if varied(tensor):
        warnings.warn(
            f"{name} carries a gradient, but is taken as fixed data, so none will flow back to it. "
            "Pass it with .detach().",
            stacklevel=3,
        )
    return tensor.detach()


def check_finite(tensor: Tensor, name: str) -> None:
    """Raise a ``ValueError`` that locates the first NaN or infinity, if there is one."""
    tensor = plain(tensor)
    # The sum is the quick test; it may also overflow, so the entries are checked as well.
    if not cmath.isfinite(tensor.sum().item()) and not tensor.isfinite().all():
        index = tuple(tensor.isfinite().logical_not().nonzero()[0].tolist())
        raise ValueError(
            f"{name} holds NaN or infinity, or a masked or missing value, first at index {index}; "
            "all values must be finite. Recompute it or leave it out."
        )


def as_tensor(value: Array, name: str) -> Tensor:
    """A real, finite float64 tensor. Gradients and the device of a tensor are kept."""
    tensor = as_real(value, name)
    check_device(tensor.device)
    check_finite(tensor, name)
    return tensor.double()


def as_number(value: Array, name: str) -> float:
    """One finite number, which may come in a tensor or an array."""
    tensor = as_tensor(value, name)
    if tensor.numel() != 1:
        raise ValueError(f"{name} must be one number; got shape {tuple(tensor.shape)}.")
    return as_constant(tensor, name).item()


def as_level(level: Array) -> float:
    """One probability, strictly between 0 and 1."""
    if not 0 < (value := as_number(level, "level")) < 1:
        raise ValueError(f"level must lie between 0 and 1, as a probability such as 0.9 does; got {value!r}.")
    return value


def check_count(value: Any, name: str, lowest: int = 1, highest: int | None = None) -> int:
    """Return a whole number that lies within the given limits."""
    value = value.item() if isinstance(value, Tensor | np.ndarray) and value.ndim == 0 else value
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not whole or value < lowest or (highest is not None and value > highest):
        limits = f"of at least {lowest}" if highest is None else f"from {lowest} to {highest}"
        raise ValueError(f"{name} must be a whole number {limits}; got {value!r}.")
    return int(value)


def broadcasts(first: Sequence[int], second: Sequence[int]) -> bool:
    """Whether two shapes broadcast together."""
    return all(a == b or 1 in (a, b) for a, b in zip(reversed(first), reversed(second), strict=False))


def shape_of(value: Array, name: str) -> tuple[int, ...]:
    """The shape of an array, without reading its entries where it can tell."""
    return tuple(unwrapped(value).shape if hasattr(value, "shape") else as_real(value, name).shape)
