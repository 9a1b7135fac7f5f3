"""How time and memory grow with n and with the number of test points: ``python -m benchmarks.growth``.

It runs on the 3-parameter anemometer (k = 20, l = 21), and on the same bases with their rows repeated.
That multiplies n and leaves every angle as it was, so both sizes solve the same small problems.
"""

import argparse
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch
from torch import Tensor

from benchmarks.cache import anemometer
from benchmarks.common import add_data_option, markdown, one_line_errors
from benchmarks.meters import PeakMemory, race
from gps_torch import LatentSubspaceGP, SubspaceGP, calibrate, criteria, fit

CRITERIA = (
    criteria.LeaveOneOutDistance,
    criteria.LeaveOneOutDensity,
    criteria.ModifiedMarginalLikelihood,
    criteria.SequentialLikelihood,
    criteria.MarginalLikelihood,
)


def _jobs(x: Tensor, bases: Tensor, test_x: Tensor) -> dict[str, Callable[[], object]]:
    model, fewer = SubspaceGP(x, bases).eval(), SubspaceGP(x[:-1], bases[:-1])
    unfitted = LatentSubspaceGP(x, bases)
    latent = calibrate(unfitted.trial()).eval()
    return {
        "latent model: fit and calibration": lambda: calibrate(fit(unfitted.trial(), progress=False)),
        f"latent model: radii, {len(test_x)} test points": lambda: latent(test_x).radius(0.9),
        f"mean coordinates, {len(test_x)} test points": lambda: model(test_x).mean_coordinates,
        "radii, 10 test points": lambda: model(test_x[:10]).radius(0.9),
        **{criterion.__name__: criterion(model) for criterion in CRITERIA},
        "preprocessing": lambda: SubspaceGP(x, bases),
        "adding a training point": lambda: fewer.get_fantasy_model(x[-1:], bases[-1:]),
        "samples, 10 test points": lambda: model(test_x[:10]).sample(),
    }


@torch.no_grad()
def times(x: Tensor, bases: Tensor, test_x: Tensor, factor: int, rounds: int) -> str:
    """Each kind of work at n and at ``factor`` times n, in turns."""
    small, large = _jobs(x, bases, test_x), _jobs(x, bases.repeat(1, factor, 1), test_x)
    rows = []
    for work in small:
        first, second = race({1: small[work], factor: large[work]}, rounds, pause=0).values()
        rows.append([work, f"{1e3 * first:,.1f} ms", f"{1e3 * second:,.1f} ms", f"{second / first:.2f}"])
    n = bases.shape[1]
    return markdown(["work", f"n = {n:,}", f"n = {factor * n:,}", "ratio"], rows)


def model_memory(x: Tensor, bases: Tensor, test_x: Tensor, factor: int) -> str:
    """The peak while a model is built, fitted, calibrated and asked for coordinates and radii."""
    bases = bases.repeat(1, factor, 1)
    with PeakMemory() as memory:
        posterior = calibrate(fit(SubspaceGP(x, bases), progress=False))(test_x)
        _ = posterior.mean_coordinates, posterior.radius(0.9)
    return (
        f"n = {bases.shape[1]:,}: the bases take {bases.nbytes / 1e6:,.0f} MB, and the peak beyond them is "
        f"{memory.growth / 1e6:,.0f} MB, or {memory.growth / bases.nbytes:.2f} times as much."
    )


def target_memory(x: Tensor, bases: Tensor, count: int) -> str:
    """The peak while the mean coordinates of many test points are computed, ready for a backward pass."""
    model = SubspaceGP(x, bases).eval()
    test_x = torch.rand(count, x.shape[1], generator=torch.Generator().manual_seed(0))
    with PeakMemory() as memory:
        result = model(test_x).mean_coordinates
    return (
        f"{count:,} targets: the mean coordinates take {result.nbytes / 1e6:,.0f} MB, and the peak beyond "
        f"them is {(memory.growth - result.nbytes) / 1e6:,.0f} MB."
    )


def _in_new_process(job: Callable[[], str]) -> str:
    """Memory that earlier work has freed would hide a part of the peak."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job).result()


def main() -> None:
    """Print the table of times, and the peaks of memory."""
    parser = argparse.ArgumentParser("python -m benchmarks.growth", description=__doc__)
    add_data_option(parser)
    parser.add_argument("--rounds", type=int, default=7, help="the best of this many runs counts")
    options = parser.parse_args()
    with one_line_errors(parser):
        study = anemometer(21, options.data)
    x, bases = study.train_x, study.pod(study.train_x, 20)[0]
    print(times(x, bases, study.test_x, 10, options.rounds), flush=True)
    jobs = [partial(model_memory, x, bases, study.test_x, factor) for factor in (1, 10)]
    for job in jobs + [partial(target_memory, x, bases, count) for count in (1_000, 10_000)]:
        print(_in_new_process(job), flush=True)


if __name__ == "__main__":
    main()
