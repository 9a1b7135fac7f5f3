"""The anemometer's snapshots and POD bases, computed once and kept on disk.

The folder is ``GPS_TORCH_CACHE``, or ``~/.cache/gps-torch``; it is safe to delete. A snapshot matrix
takes 12 MB, and all set-ups together about 6 GB. ``python -m benchmarks.cache --data FOLDER`` fills it.
"""

import argparse
import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from benchmarks.common import add_data_option, one_line_errors
from gps_torch import datasets
from gps_torch.problems import Problem
from gps_torch.rom import ParametricSystem


def cache_folder() -> Path:
    """Where the cache lives."""
    return Path(os.environ.get("GPS_TORCH_CACHE") or "~/.cache/gps-torch").expanduser()


def write_atomically(path: Path, write: Callable[[Path], object]) -> None:
    """Call ``write`` on a temporary name, so that an interrupted run leaves no half-written file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{os.getpid()}-{path.name}")
    try:
        write(temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def digest(*arrays: object) -> str:
    """A short name for the contents of some arrays."""
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(np.ascontiguousarray(array, dtype=np.float64).tobytes())
    return hashed.hexdigest()[:16]


@cache
def fingerprint(system: ParametricSystem) -> str:
    """A short name for a system's matrices, so that another system never reads this one's files."""
    matrices = system.at(np.linspace(0.3, 0.7, system.d))
    return digest(*(np.float32(matrix.data) for matrix in matrices))


def cached(key: str, compute: Callable[[], dict[str, object]]) -> dict[str, Tensor]:
    """The named arrays that ``compute`` returns, from disk if they were computed before."""
    path = cache_folder() / f"{key}.npz"
    if not path.exists():
        arrays = {name: np.asarray(array) for name, array in compute().items()}
        write_atomically(path, lambda temporary: np.savez(temporary, **arrays))
    with np.load(path) as stored:
        return {name: torch.from_numpy(stored[name]) for name in stored}


@dataclass(frozen=True)
class Study:
    """A problem with its training points (l, d) and test points (m, d), and cached solutions."""

    problem: Problem
    train_x: Tensor
    test_x: Tensor

    @cached_property
    def key(self) -> str:
        """The name of this problem's folder in the cache."""
        return f"{fingerprint(self.problem.system)}-{self.problem.steps}x{self.problem.dt}"

    def decomposition(self, point: Tensor) -> dict[str, Tensor]:
        """The thin SVD of the snapshots at a point: ``left`` (n, steps), ``values`` and ``right``."""

        def compute() -> dict[str, object]:
            q, r = torch.linalg.qr(self.problem.snapshots(point))
            u, values, right = torch.linalg.svd(r, full_matrices=False)
            return {"left": q @ u, "values": values, "right": right}

        return cached(f"{self.key}/svd-{digest(point)}", compute)

    def snapshots(self, point: Tensor) -> Tensor:
        """The snapshots at a point, shape (n, steps)."""
        svd = self.decomposition(point)
        return svd["left"] @ (svd["values"].unsqueeze(-1) * svd["right"])

    def pod(self, points: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """The POD bases (m, n, k) and singular values (m, k) at the points (m, d)."""
        pairs = [(svd["left"][:, :k].clone(), svd["values"][:k]) for svd in map(self.decomposition, points)]
        bases, values = zip(*pairs, strict=True)
        return torch.stack(bases), torch.stack(values)


def anemometer(l: int, folder: datasets.Folder = None) -> Study:
    """The set-up with l training points: 7 or 11 for one parameter; 14, 18 or 21 for three."""
    if l in (7, 11):
        return Study(_read(datasets.anemometer1, folder), *datasets.anemometer1_design(l))
    return Study(_read(datasets.anemometer3, folder), *datasets.anemometer3_design(l, folder))


@cache
def _read(reader: Callable[[datasets.Folder], Problem], folder: datasets.Folder) -> Problem:
    return reader(folder)


def main() -> None:
    """Fill the cache, training points first."""
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_option(parser)
    folder = parser.parse_args().data
    with one_line_errors(parser):
        studies = [anemometer(l, folder) for l in (21, 7, 11, 14, 18)]
    work = [(study, point) for study in studies for point in study.train_x]
    work += [(study, point) for study in studies for point in study.test_x]
    for study, point in tqdm(work, "Snapshots"):
        study.decomposition(point)


if __name__ == "__main__":
    main()
