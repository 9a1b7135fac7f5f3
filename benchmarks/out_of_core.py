"""Bases that are twice the size of a Dask cluster's memory: ``python -m benchmarks.out_of_core``.

The 3-parameter anemometer's bases are written to ``.npy`` files with their rows repeated. That leaves
every angle as it was, so each answer can be checked against the small model in memory.
"""

import argparse
import math
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil
import torch
from dask.distributed import Client, LocalCluster
from torch import Tensor

from benchmarks.cache import anemometer
from benchmarks.common import add_data_option, markdown, one_line_errors
from benchmarks.meters import PeakMemory, seconds
from gps_torch import SubspaceGP, calibrate, fit, save
from gps_torch.grassmann import distance

WORKERS = 2


def write_bases(bases: Tensor, repeats: int, folder: Path) -> list[np.memmap]:
    """One memory-mapped file a basis, with its rows repeated."""
    paths = [folder / f"basis-{i}.npy" for i in range(len(bases))]
    for basis, path in zip(bases, paths, strict=True):
        np.save(path, np.tile(basis.numpy(), (repeats, 1)))
    return [np.load(path, mmap_mode="r") for path in paths]


def run(x: Tensor, bases: Tensor, test_x: Tensor, repeats: int, folder: Path, workers: list[int]) -> str:
    """Time each step on the current scheduler, whose processes have the given ids, and check the answers."""
    files, rows, found = write_bases(bases, repeats, folder), [], {}

    def step(name: str, job: Callable[[], object]) -> object:
        with PeakMemory(files=False) as driver, PeakMemory(workers) as cluster:
            took = seconds(lambda: found.update({name: job()}))
        rows.append([name, f"{took:.1f} s", f"{cluster.peak / 1e9:.2f} GB", f"{driver.growth / 1e9:.2f} GB"])
        return found[name]

    model = step("preprocessing", lambda: SubspaceGP(x, files))
    step("fit and calibrate", lambda: calibrate(fit(model, progress=False)))
    with torch.no_grad():
        posterior = model(test_x)
        step(f"mean coordinates, {len(test_x)} test points", lambda: posterior.mean_coordinates)
        radii = step("their radii", lambda: posterior.radius(0.9))
        mean = step("one predicted basis, computed", lambda: posterior.mean[0].compute())
        step("save", lambda: save(model, folder / "model.gps"))
        small = SubspaceGP(x, bases).eval()
        small.load_state_dict(model.state_dict())
        error = distance(mean, small(test_x[:1]).mean[0].repeat(repeats, 1))
    if not error < 1e-7 or not radii.isfinite().all():
        raise SystemExit(f"The predicted basis is {error:.2g} radians from the one in memory.")
    return (
        f"{markdown(['step', 'time', 'peak of all workers', 'growth of the driver'], rows)}\n"
        f"n = {model.n:,}, and {sum(file.nbytes for file in files) / 1e9:.2f} GB of bases. "
        f"The predicted basis is {error:.0e} radians from the one in memory."
    )


def main() -> None:
    """Start a cluster on this machine, and print the table."""
    parser = argparse.ArgumentParser("python -m benchmarks.out_of_core", description=__doc__)
    add_data_option(parser)
    parser.add_argument("--gigabytes", type=float, default=4.3, help="of bases; the disk needs twice that")
    parser.add_argument("--folder", help="where the files go (default: the temporary folder)")
    options = parser.parse_args()
    with one_line_errors(parser):
        study, scratch = anemometer(21, options.data), tempfile.TemporaryDirectory(dir=options.folder)
    bases = study.pod(study.train_x, 20)[0]
    repeats = math.ceil(options.gigabytes * 1e9 / bases.nbytes)
    limit = repeats * bases.nbytes // (2 * WORKERS)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        scratch as folder,
        LocalCluster(n_workers=WORKERS, memory_limit=limit, **settings) as cluster,
        Client(cluster),
    ):
        workers = [nanny.pid for nanny in cluster.workers.values()]
        print(run(study.train_x, bases, study.test_x, repeats, Path(folder), workers))
        restarted = sum(not psutil.pid_exists(pid) for pid in workers)
    print(f"{WORKERS} workers, capped at {WORKERS * limit / 1e9:.2f} GB together; {restarted} restarted.")


if __name__ == "__main__":
    main()
