"""What the credible balls cover, and what choosing points by them gains.

Run as ``python -m benchmarks.uncertainty [coverage] [anemometer] [selection]``.
Only ``anemometer`` needs data.
"""

import argparse
import warnings

import torch
from scipy.stats import spearmanr
from torch import Tensor
from tqdm import tqdm

from benchmarks.cache import Study, anemometer
from benchmarks.common import add_data_option, markdown, one_line_errors, print_tables
from benchmarks.reduced import TRAINING_POINTS
from gps_torch import BoundWarning, SubspaceGP, calibrate, fit, pod, problems, select_next
from gps_torch.grassmann import distance

COVERAGE = [
    "problem",
    "n, k, l",
    "uncalibrated: 90% balls cover",
    "50% radius / error",
    "calibrated: 90% balls cover",
    "50% radius / error",
    "rank correlation",
]


def pod_bases(problem: problems.Problem, points: Tensor, k: int) -> Tensor:
    """The POD bases (m, n, k) at the points."""
    return torch.stack([pod(problem.snapshots(point), k)[0] for point in points])


def fitted(x: Tensor, bases: Tensor) -> SubspaceGP:
    """The model that a call of ``fit`` gives, on a bound or not."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundWarning)
        return fit(SubspaceGP(x, bases), progress=False).requires_grad_(False)


def coverage(model: SubspaceGP, test_x: Tensor, truth: Tensor) -> list[float]:
    """The 90% balls' coverage, the median of 50% radius / error, and those two's rank correlation."""
    posterior = model(test_x)
    errors, (half, most) = distance(posterior.mean, truth), posterior.radius([0.5, 0.9])
    coverage, ratio = (errors <= most).double().mean(), (half / errors).quantile(0.5)
    return [coverage.item(), ratio.item(), spearmanr(half, errors).statistic]


def coverage_row(name: str, x: Tensor, bases: Tensor, test_x: Tensor, truth: Tensor) -> list[str]:
    """:func:`coverage` after ``fit``, before and after ``calibrate``."""
    model = fitted(x, bases)
    before, after = coverage(model, test_x, truth), coverage(calibrate(model), test_x, truth)
    shown = [text for coverage, ratio, _ in (before, after) for text in (f"{coverage:.0%}", f"{ratio:.2f}")]
    return [name, f"{model.n:,}, {model.k}, {len(x)}", *shown, f"{after[2]:.2f}"]


def bundled_row(problem: problems.Problem, k: int = 4, tests: int = 100) -> list[str]:
    """A space-filling design, and random test points."""
    x, test_x = problem.design(TRAINING_POINTS[problem.d]), problem.random_points(tests, seed=1)
    return coverage_row(problem.name, x, pod_bases(problem, x, k), test_x, pod_bases(problem, test_x, k))


def anemometer_row(study: Study) -> list[str]:
    """The paper's design and test points, with k = 20."""
    x, test_x = study.train_x, study.test_x
    return coverage_row(study.problem.name, x, study.pod(x, 20)[0], test_x, study.pod(test_x, 20)[0])


def selection(
    problem: problems.Problem, sizes: tuple[int, ...], seeds: int, k: int = 3, pool: int = 300
) -> str:
    """Grow a Latin hypercube of ``sizes[0]`` points, by ``select_next`` or at random, from the same pool."""
    test_x, candidates = problem.random_points(100, seed=1000), problem.random_points(pool, seed=1001)
    truth, simulated = pod_bases(problem, test_x, k), pod_bases(problem, candidates, k)
    errors = torch.empty(2, seeds, len(sizes) - 1, len(test_x), dtype=torch.float64)
    for seed in tqdm(range(seeds), "selection", leave=False):
        start = problem.design(sizes[0], seed)
        first = pod_bases(problem, start, k)
        shuffled = torch.randperm(pool, generator=torch.Generator().manual_seed(seed))

        def model_of(picks: Tensor, start: Tensor = start, first: Tensor = first) -> SubspaceGP:
            return fitted(torch.cat([start, candidates[picks]]), torch.cat([first, simulated[picks]]))

        picks = shuffled[:0]
        for step, size in enumerate(sizes[1:]):
            while (missing := size - len(start) - len(picks)) > 0:
                picks = torch.cat(
                    [picks, select_next(calibrate(model_of(picks)), candidates, min(2, missing))]
                )
            for side, chosen in enumerate((picks, shuffled[: len(picks)])):
                errors[side, seed, step] = distance(model_of(chosen)(test_x).mean, truth)
    rows = []
    for step, size in enumerate(sizes[1:]):
        for name, values in (("mean", errors[:, :, step].mean(-1)), ("largest", errors[:, :, step].amax(-1))):
            shown = [f"{side.mean():.4f} ± {side.std() / seeds**0.5:.4f}" for side in values]
            rows.append([str(size), name, *shown, f"{(values[0] < values[1]).sum()} of {seeds}"])
    return markdown(["l", "error (rad)", "by uncertainty", "at random", "seeds won"], rows)


def main() -> None:
    """Print the chosen tables."""
    parser = argparse.ArgumentParser("python -m benchmarks.uncertainty", description=__doc__)
    parser.add_argument("tables", nargs="*", help="coverage, anemometer or selection; all by default")
    add_data_option(parser)
    options = parser.parse_args()

    def real() -> str:
        with one_line_errors(parser):
            studies = [anemometer(l, options.data) for l in (7, 21)]
        return markdown(COVERAGE, [anemometer_row(study) for study in studies])

    tables = {
        "coverage": lambda: markdown(COVERAGE, [bundled_row(make()) for make in problems.ALL]),
        "selection": lambda: selection(problems.heat_blocks(), (8, 16, 24, 32), seeds=10),
        "anemometer": real,
    }
    print_tables(parser, options.tables, tables)


if __name__ == "__main__":
    main()
