"""The two remedies for many training points, beside the exact model: ``python -m benchmarks.many_points``.

The problem is heat conduction with three unknown conductivities, at random points. It needs no data.
"""

import argparse
import time
import warnings

import torch
from gpytorch.kernels import PiecewisePolynomialKernel
from torch import Tensor
from tqdm import tqdm

from benchmarks.common import markdown
from gps_torch import BoundWarning, LocalSubspaceGP, SubspaceGP, baselines, fit, pod, problems
from gps_torch.grassmann import distance

SUPPORT = 0.5
"""The radius of the compact kernel, in the unit cube."""

HEADER = ["l", "model", "set-up", "a test point", "mean error (rad)", "mean distance from exact"]


def simulate(count: int, n: int, k: int, seed: int) -> tuple[Tensor, Tensor]:
    """Random points of the unit cube, and the POD bases there."""
    problem = problems.heat_blocks(n)
    unit = torch.rand(count, problem.d, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    points = tqdm(problem.from_unit(unit), "Snapshots", leave=False, delay=3)
    return unit, torch.stack([pod(problem.snapshots(point), k)[0] for point in points])


def compare(x: Tensor, bases: Tensor, test_x: Tensor, truth: Tensor) -> list[list[str]]:
    """The fitted local model, and the exact one with that length-scale or with a compact kernel."""

    def local() -> LocalSubspaceGP:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BoundWarning)
            return fit(LocalSubspaceGP(x, bases), progress=False)

    def exact() -> SubspaceGP:
        model = SubspaceGP(x, bases).eval()
        model.covar_module.lengthscale = models["local, fitted"].covar_module.lengthscale
        return model

    def compact() -> SubspaceGP:
        kernel = PiecewisePolynomialKernel(q=2)
        kernel.lengthscale = SUPPORT
        return SubspaceGP(x, bases, kernel).eval()

    models, means, costs = {}, {}, {}
    for name, make in {"local, fitted": local, "exact": exact, "compact kernel": compact}.items():
        start = time.perf_counter()
        models[name] = make()
        with torch.no_grad():
            _ = models[name](test_x[:1]).mean  # The first prediction factors what all share.
            ready = time.perf_counter()
            means[name] = models[name](test_x).mean
        costs[name] = [
            f"{ready - start:.1f} s",
            f"{1e3 * (time.perf_counter() - ready) / len(test_x):.1f} ms",
        ]
    means["nearest basis"] = baselines.SubspaceInterpolation(x, bases, neighbors=1)(test_x)
    return [
        [f"{len(x):,}", name, *costs.get(name, ["", ""])]
        + [f"{distance(mean, other).mean():.1e}" for other in (truth, means["exact"])]
        for name, mean in means.items()
    ]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser("python -m benchmarks.many_points", description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=(250, 2000), help="the values of l")
    sizes = parser.parse_args().sizes
    (x, bases), tests = simulate(max(sizes), 900, 3, seed=0), simulate(100, 900, 3, seed=1)
    print(markdown(HEADER, [row for l in sizes for row in compare(x[:l], bases[:l], *tests)]))


if __name__ == "__main__":
    main()
