"""Turn what users bring into checked float64 tensors."""

import cmath
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

Array: TypeAlias = Tensor | ArrayLike | Sequence[Tensor]
"""A tensor, a NumPy array, nested lists, or an object with ``to_numpy`` (pandas, pyMOR)."""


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
    """A floating-point tensor that shares the value's memory, precision and device where it can."""
    if isinstance(value, list | tuple) and any(_is_own_array(item) for item in value):
        items = [as_real(item, f"{name}[{i}]") for i, item in enumerate(value)]
        if len({item.shape for item in items}) > 1:
            raise ValueError(f"The items of {name} differ in shape; give them all the same one.")
        return torch.stack(items)
    tensor = value if isinstance(value, Tensor) else _from_numpy(value, name)
    if tensor.is_complex():
        raise ValueError(
            f"{name} is complex, but must be real. For a real basis of a complex subspace and its "
            "conjugate, put the real and imaginary parts side by side."
        )
    return tensor if tensor.is_floating_point() else tensor.double()


def _is_own_array(item: object) -> bool:
    """Whether NumPy would fail to read this item of a list, or lose its gradient."""
    return isinstance(item, Tensor) or hasattr(item, "to_numpy")


def _from_numpy(value: object, name: str) -> Tensor:
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.where(value.mask, np.nan, value.data)
    try:
        array = np.asarray(value.to_numpy() if hasattr(value, "to_numpy") else value)
        if array.dtype.kind in "mM":
            raise TypeError("dates and durations must first be turned into numbers")
        if array.dtype not in (np.float16, np.float32, np.float64):
            array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    if not array.flags.writeable or any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    return torch.from_numpy(array)


def check_finite(tensor: Tensor, name: str) -> None:
    """Raise a ``ValueError`` that locates the first NaN or infinity, if there is one."""
    # The sum is the quick test; it may also overflow, so the entries have the last word.
    if not cmath.isfinite(tensor.detach().sum().item()) and not tensor.isfinite().all():
        index = tuple(tensor.isfinite().logical_not().nonzero()[0].tolist())
        raise ValueError(
            f"{name} holds NaN or infinity, first at index {index}; all values must be finite. "
            "Recompute it or leave it out."
        )


def as_tensor(value: Array, name: str) -> Tensor:
    """A real, finite float64 tensor. Gradients and the device of a tensor are kept."""
    tensor = as_real(value, name)
    check_device(tensor.device)
    check_finite(tensor, name)
    return tensor.double()


def check_count(value: int, name: str, lowest: int = 1, highest: int | None = None) -> int:
    """Return a whole number that lies within the given limits."""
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
    return tuple(value.shape if hasattr(value, "shape") else as_real(value, name).shape)
