"""The container: an uncompressed zip of one JSON header and some ``.npy`` arrays."""

import json
import math
import os
import shutil
import struct
import uuid
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
import torch
from numpy.lib import format as npy
from numpy.typing import NDArray
from torch import Tensor

from gps_torch.inputs import check_dense_size, check_memory

FORMAT_VERSION = 3
"""The version that ``save`` writes. ``load`` opens it, and every earlier one."""

Json: TypeAlias = dict[str, Any]


class FormatError(ValueError):
    """A file is damaged, is no saved model, or comes from a later release."""


@dataclass(frozen=True)
class Streamed:
    """A float64 matrix that arrives in blocks of rows, since it is too large to hold."""

    shape: tuple[int, int]
    blocks: Iterable[NDArray[np.float64]]


def write(path: Path, header: Json, arrays: Mapping[str, Tensor | Streamed]) -> None:
    """Write a file whole or not at all. Whatever was there stays until the new one is on disk."""
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {path.parent}.")
    if path.exists() and not path.is_file():
        raise OSError(f"Cannot save to {path}: it is a folder or a device. Give the name of a file.")
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        # The new file is never open to more readers than the one that it replaces.
        with open(temporary, "xb", opener=partial(os.open, mode=0o600 if path.exists() else 0o666)) as file:
            with zipfile.ZipFile(file, "w") as archive:
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        _write_array(member, array)
                text = json.dumps({"format": "gps-torch", "version": FORMAT_VERSION, **header}, indent=1)
                archive.writestr(zipfile.ZipInfo("model.json"), text)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            with suppress(OSError, AttributeError):  # Not every user or system may set an owner.
                os.chown(temporary, -1, path.stat().st_gid)
                os.chown(temporary, path.stat().st_uid, -1)
            shutil.copymode(path, temporary)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _write_array(member: IO[bytes], array: Tensor | Streamed) -> None:
    if isinstance(array, Tensor):
        npy.write_array(member, array.detach().cpu().numpy(), allow_pickle=False)
        return
    npy.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": array.shape})
    for block in array.blocks:
        member.write(np.ascontiguousarray(block, "<f8").data)


class Archive:
    """An open file whose checksums, format and version have been checked."""

    def __init__(self, path: Path, contents: zipfile.ZipFile) -> None:
        self.path, self.contents = path, contents
        if "model.json" not in contents.namelist():
            raise FormatError(f"{path} is a zip file, but not one that gps_torch.save wrote.")
        self.names = {name.removesuffix(".npy") for name in contents.namelist() if name.endswith(".npy")}
        check_dense_size(
            (contents.getinfo("model.json").file_size,), "Its header", "No header is that large."
        )
        if (name := contents.testzip()) is not None:
            raise FormatError(f"{path} is damaged: the checksum of {name} is wrong. Restore it from a copy.")
        self.header: Json = json.loads(contents.read("model.json"))
        if not isinstance(self.header, dict) or self.header.get("format") != "gps-torch":
            raise FormatError(f"{path} is a zip file, but not one that gps_torch.save wrote.")
        if self.header["version"] not in range(1, FORMAT_VERSION + 1):
            raise FormatError(
                f"{path} has format version {self.header['version']}, but this release reads up to "
                f"version {FORMAT_VERSION}. Upgrade gps-torch."
            )

    def tensor(self, name: str) -> Tensor:
        """An array, in memory."""
        with self.contents.open(f"{name}.npy") as member:
            shape = self._layout(name, member)[0]
            try:
                check_memory(shape, name, "Load it with out_of_core=True.")
            except ValueError as error:
                raise FormatError(f"{self.path} is too large: {error}") from None
            member.seek(0)
            return torch.from_numpy(npy.read_array(member, allow_pickle=False))

    def _layout(self, name: str, stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
        """Read an array's header, which must not claim more than its member holds."""
        first = npy.read_magic(stream) == (1, 0)
        shape, by_columns, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
        size = self.contents.getinfo(f"{name}.npy").file_size
        if math.prod(shape) * dtype.itemsize > size:
            raise FormatError(
                f"{self.path} is damaged: {name} claims the shape {shape}, but has {size} bytes."
            )
        return shape, by_columns, dtype

    def mapped(self, name: str) -> np.memmap:
        """An array, left in the file."""
        entry = self.contents.getinfo(f"{name}.npy")
        if entry.compress_type != zipfile.ZIP_STORED:
            raise FormatError(f"{self.path} has been compressed, so load it with out_of_core=False.")
        with open(self.path, "rb") as file:
            # A member's data follows 26 fixed bytes, the lengths of its name and extra field, and those two.
            file.seek(entry.header_offset + 26)
            file.seek(sum(struct.unpack("<HH", file.read(4))), os.SEEK_CUR)
            shape, by_columns, dtype = self._layout(name, file)
            if dtype != "<f8":
                raise ValueError(f"{name} has type {dtype}")
            return np.memmap(self.path, dtype, "r", file.tell(), shape, "F" if by_columns else "C")


class CallerError(ValueError):
    """The file is sound, but cannot be loaded with the arguments that were given."""


@contextmanager
def read(path: Path) -> Iterator[Archive]:
    """Open a file. Whatever its contents make the caller's block raise becomes a :class:`FormatError`."""
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise FormatError(f"{path} is not a file that gps_torch.save wrote, or its start is damaged.")
        try:
            with zipfile.ZipFile(file) as contents:
                yield Archive(path, contents)
        except (FormatError, CallerError, ImportError, MemoryError, Warning):
            raise
        except Exception as error:
            raise FormatError(
                f"{path} is damaged or cut short ({type(error).__name__}: {error}). Restore it from a copy."
            ) from error
