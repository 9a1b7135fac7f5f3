"""How the time and the memory of a model of named variables grow with the cells.

Run as ``python -m benchmarks.emulation.growth``. Each size runs in a process of its own. It builds, fits and
calibrates a model of two variables, one of them masked and one logged, and predicts their intervals.
"""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from scipy.stats import qmc

from benchmarks.common import markdown
from gps_torch import SnapshotGP, calibrate, fit

RUNS, TEST_POINTS = 20, 4


def measure(cells: int) -> tuple[float, float]:
    """The processor time in seconds, and the growth of the peak memory in MB, with the runs themselves."""
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    design, along = qmc.LatinHypercube(2, seed=0).random(RUNS + TEST_POINTS), np.linspace(0, 1, cells // 2)
    runs = {
        "pressure": [
            np.where(along < 0.1, np.nan, 1e5 + np.sin(3 * a * along + b)) for a, b in design[:RUNS]
        ],
        "tracer": [1e-9 * np.exp(6 * a * along - 3 * b * along**2) for a, b in design[:RUNS]],
    }
    start = time.process_time()
    model = calibrate(fit(SnapshotGP(design[:RUNS], runs, transform="auto"), progress=False), progress=False)
    for fields in model.requires_grad_(False)(design[RUNS:]).values():
        fields.interval()
    return time.process_time() - start, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def main() -> None:
    """Print each size's cost, and its ratio to that of the size before."""
    parser = argparse.ArgumentParser("python -m benchmarks.emulation.growth", description=__doc__)
    parser.add_argument(
        "--cells", type=int, nargs="+", default=[10**4, 10**5, 10**6], help="in all variables"
    )
    sizes, rows = parser.parse_args().cells, []
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        costs = np.array(list(pool.map(measure, sizes)))
    for i, (cells, (seconds, megabytes)) in enumerate(zip(sizes, costs, strict=True)):
        ratios = [f"{ratio:.1f}" for ratio in costs[i] / costs[i - 1]] if i else ["", ""]
        rows.append([f"{cells:,}", f"{seconds:.1f}", ratios[0], f"{megabytes:.0f}", ratios[1]])
    print(markdown(["cells", "seconds", "growth", "MB", "growth"], rows))


if __name__ == "__main__":
    main()
