"""Memory maps by file name, so that workers open the file and no data travels with a task."""

import hashlib
import mmap
import os
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class MappedFile:
    """An array that lies in a file, at any strides. Indexing it reads a copy of that part.

    Attributes:
        path: The file, which every worker must see under this name.
        offset: The position of the first entry, in bytes.
        shape: The array's shape.
        strides: Its strides, in bytes.
        dtype: Its type.
        fingerprint: A hash of a sample of its entries, which tells if the file was replaced.
    """

    path: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype
    fingerprint: str

    @classmethod
    def of(cls, array: np.memmap) -> Self:
        """Describe a memory map, or a view of one."""
        root = array
        while isinstance(root.base, np.memmap):
            root = root.base
        offset = root.offset + array.ctypes.data - root.ctypes.data
        path = os.path.abspath(str(array.filename))
        return cls(path, offset, array.shape, array.strides, array.dtype, _fingerprint(array))

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[np.generic]:
        # The map is closed after each read, so that its pages do not count against a worker's memory.
        try:
            with open(self.path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
                array = np.ndarray(self.shape, self.dtype, data, self.offset, self.strides)
                part = array[index].copy() if _fingerprint(array) == self.fingerprint else None
                del array
        except (OSError, ValueError, TypeError) as error:
            raise OSError(f"Cannot read the bases in {self.path}, which the model needs: {error}") from error
        if part is None:
            raise OSError(f"The bases in {self.path} have changed since the model was built. Build it again.")
        return part


@dataclass(frozen=True)
class MappedColumns:
    """Matrices in files, side by side. One task reads some rows of them all, so no part changes workers."""

    files: tuple[MappedFile, ...]
    dtype, ndim = np.dtype(np.float64), 2

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the joined matrix."""
        return self.files[0].shape[0], sum(file.shape[1] for file in self.files)

    def __getitem__(self, index: tuple[slice, slice]) -> NDArray[np.float64]:
        return np.hstack([file[index[:1]] for file in self.files], dtype=self.dtype)[:, index[1]]


def is_mapped(value: object) -> bool:
    """Whether an array is backed by a file. A copy of a memory map has the same class, but no file."""
    return isinstance(value, np.memmap) and value.filename is not None and value.mode != "c"


def _fingerprint(array: NDArray[np.generic]) -> str:
    return hashlib.sha256(array[:: max(1, len(array) // 16), :8].tobytes()).hexdigest()
