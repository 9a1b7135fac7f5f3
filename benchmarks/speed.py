"""gps-torch beside the paper's algorithms in SciPy, and beside GPyS: ``python -m benchmarks.speed``.

It runs on the 3-parameter anemometer with k = 20. Each side's answer is checked before its time counts.
SciPy is timed with one thread and with all, and the better time is kept.
"""

import argparse
import contextlib
import copy
import importlib.util
import io
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import torch
from gpytorch.kernels import RBFKernel
from threadpoolctl import ThreadpoolController
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode
from tqdm import tqdm

from benchmarks.cache import anemometer
from benchmarks.common import add_data_option, markdown, one_line_errors
from benchmarks.meters import race
from benchmarks.reference import PaperGPS
from gps_torch import BoundWarning, LatentSubspaceGP, SubspaceGP, SubspaceModel, calibrate, criteria, fit
from gps_torch.grassmann import distance
from gps_torch.inputs import check_device

AGREEMENT = 1e-7
"""In radians for subspaces, and relative for LOOCV errors."""

HEADER = ["work", "gps-torch", "SciPy", "GPyS", "times faster than SciPy", "largest disagreement"]
LATENT_HEADER = ["work", "LatentSubspaceGP", "beside", "its time", "times faster", "over its bare products"]
Job = Callable[[], object]


@dataclass(frozen=True)
class Workload:
    """Training data in the unit cube, a length-scale, and test points."""

    x: Tensor
    bases: Tensor
    lengthscale: float
    test_x: Tensor
    device: torch.device
    rounds: int
    with_gpys: bool = False

    def build(self, ard: bool = False) -> SubspaceGP:
        """The model, with one length-scale or one for each parameter."""
        kernel = RBFKernel(ard_num_dims=self.x.shape[1] if ard else None).double()
        kernel.lengthscale = self.x.new_tensor(self.lengthscale)
        return SubspaceGP(self.x, self.bases.to(self.device), kernel).eval()

    @cached_property
    def model(self) -> SubspaceGP:
        """The model, built once."""
        return self.build()

    @cached_property
    def paper(self) -> PaperGPS:
        """The SciPy side, built once."""
        return PaperGPS(self.x.numpy(), self.bases.numpy(), self.lengthscale)

    @cached_property
    def stacked(self) -> np.ndarray:
        """The bases side by side, (n, kl), in the memory order that LAPACK likes."""
        return np.asfortranarray(np.hstack(list(self.bases.numpy())))

    def times(self, ours: Job, paper: Job, count: int) -> tuple[float, float]:
        """The two sides' seconds for each of ``count`` items."""
        pools = ThreadpoolController().select(internal_api="openblas")
        times = race({"ours": ours, "all": paper, "one": pools.wrap(limits=1)(paper)}, self.rounds)
        return times["ours"] / count, min(times["all"], times["one"]) / count

    def row(
        self, work: str, ours: Job, paper: Job, count: int, error: float, gpys: float | None
    ) -> list[str]:
        """Time the two sides, for each of ``count`` items."""
        if not error <= AGREEMENT:
            raise SystemExit(f"{work}: the answers differ by {error:.2g}, so no time counts.")
        mine, theirs = self.times(ours, paper, count)
        shown = [f"{1e3 * value:,.2f} ms" if value else "" for value in (mine, theirs, gpys)]
        return [f"{work}, l = {len(self.x)}", *shown, f"{theirs / mine:.1f}", f"{error:.0e}"]


@torch.no_grad()
def prediction(load: Workload, singly: bool = False) -> list[str]:
    """Mean coordinates. A batch includes factoring K and B; single calls find them cached."""
    model, test_x = load.model, load.test_x
    batches, unused = test_x.split(1 if singly else len(test_x)), copy.deepcopy(model)
    _ = unused.columns  # Part of preprocessing, on both sides.
    preprocessed = dict(unused._cache)

    def ours() -> list[Tensor]:
        if not singly:
            unused._cache = dict(preprocessed)
        return [unused(batch).mean_coordinates for batch in batches]

    def paper() -> list[np.ndarray]:
        return [load.paper.mean_coordinates(batch.numpy()) for batch in batches]

    # Both global bases span all training bases, so a small matrix takes one's coordinates to the other's.
    change = torch.from_numpy(load.paper.global_basis.T @ model.global_basis.cpu().numpy())
    error = float(distance(change @ torch.cat(ours()).cpu(), np.concatenate(paper())).max())
    gpys = None
    if load.with_gpys and singly:
        from GPyS.GPyS_prediction import Prediction

        def peer() -> np.ndarray:
            scales = [load.lengthscale]
            return Prediction.predict(load.stacked, load.x.numpy(), test_x[:1].numpy(), scales, model.k)[0]

        error = max(error, float(distance(peer(), model(test_x[:1]).mean.cpu())))
        gpys = race({"gpys": peer}, 2)["gpys"]
    work = "mean coordinates, one test point a call" if singly else f"mean coordinates, each of {len(test_x)}"
    return load.row(work, ours, paper, len(test_x), error, gpys)


@torch.no_grad()
def loocv(load: Workload) -> list[str]:
    """The LOOCV error, from the kernel on."""
    ours, gpys = criteria.LeaveOneOutDistance(load.model).score, None
    errors = [load.paper.loocv_error()]
    if load.with_gpys:
        from GPyS.GPyS_LOOCV_error import LOOCV

        peer = LOOCV(load.stacked, load.x.numpy(), [load.lengthscale])
        with contextlib.redirect_stdout(io.StringIO()):
            errors.append(peer.hSSDist(load.lengthscale) * (math.pi / 2) ** 2)
            gpys = race({"gpys": lambda: peer.hSSDist(load.lengthscale)}, 2)["gpys"]
    error = float(np.abs(np.array(errors) / -float(ours()) - 1).max())
    return load.row("LOOCV error", ours, load.paper.loocv_error, 1, error, gpys)


def preprocessing(load: Workload) -> list[str]:
    """Building the model, with all its checks, beside one QR of the bases."""
    error = float(distance(load.model.train_targets.cpu(), load.bases).max())
    stacked = load.stacked

    def factor() -> object:
        return scipy.linalg.qr(stacked, mode="economic", check_finite=False)

    return load.row("preprocessing", lambda: load.build().columns, factor, 1, error, None)


def gradient(load: Workload) -> Iterator[str]:
    """What the gradient adds to the LOOCV error."""
    for ard in (False, True):
        mll = criteria.LeaveOneOutDistance(load.build(ard))
        times = race({"alone": torch.no_grad()(mll), "both": lambda mll=mll: mll().backward()}, load.rounds)
        yield (
            f"LOOCV with its gradient, l = {len(load.x)}, {load.x.shape[1] if ard else 1} length-scales: "
            f"{times['both'] / times['alone']:.2f} times the error alone."
        )


@torch.no_grad()
def product_share(load: Workload) -> str:
    """Prediction's matrix-product operations a second, over those of one large product in float64."""

    def predict() -> Tensor:
        return load.model(load.test_x).mean_coordinates

    def in_place(_: object, left: torch.Size, right: torch.Size, **__: object) -> int:
        return 2 * left.numel() * right[-1]

    predict()
    extra = {torch.ops.aten.baddbmm_: in_place, torch.ops.aten.addmm_: in_place}
    with FlopCounterMode(display=False, custom_mapping=extra) as counter:
        predict()
    square = torch.ones(2000, 2000, dtype=torch.float64, device=load.device)
    times = race({"predict": predict, "product": lambda: square @ square}, load.rounds)
    reached, peak = counter.get_total_flops() / times["predict"], 2 * 2000**3 / times["product"]
    return (
        f"Prediction, l = {len(load.x)}: {reached / 1e9:.0f} GFLOP/s in matrix products, which is "
        f"{reached / peak:.0%} of the {peak / 1e9:.0f} of one large product."
    )


def latent(load: Workload) -> list[list[str]]:
    """The fitted latent model beside SciPy's means, and its fit beside that of the paper's model.

    Its answers differ from the paper's by design; ``benchmarks.accuracy`` checks them. Its coefficients A
    count as part of the fit.
    """
    bases, fitted = load.bases.to(load.device), {}

    def train(kind: type[SubspaceModel]) -> Job:
        unused = kind(load.x, bases)
        return lambda: fitted.update({kind: calibrate(fit(copy.deepcopy(unused), progress=False))})

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundWarning)
        fits = race({kind: train(kind) for kind in (LatentSubspaceGP, SubspaceGP)}, min(2, load.rounds))
    ours, theirs = fits.values()
    last = [
        "fit and calibration",
        f"{ours:.1f} s",
        "SubspaceGP's",
        f"{theirs:.1f} s",
        f"{theirs / ours:.1f}",
        "",
    ]
    return [row for size in (len(load.test_x), 1) for row in calls(load, fitted[LatentSubspaceGP], size)] + [
        last
    ]


def calls(load: Workload, model: LatentSubspaceGP, size: int) -> Iterator[list[str]]:
    """The latent model, frozen and as it is, at ``size`` test points a call. Gradients are not turned off."""
    frozen, test_x = model.freeze(), load.test_x.to(load.device)
    error = float((frozen(test_x) - model(test_x).mean_coordinates).detach().abs().max())
    if not error <= AGREEMENT:
        raise SystemExit(f"The frozen model's answers differ by {error:.2g}, so no time counts.")
    works = {"frozen, mean coordinates": frozen, "mean coordinates": lambda x: model(x).mean_coordinates}
    if size > 1:
        works |= {"frozen, 90% radii": frozen.radius, "90% radii": lambda x: model(x).radius(0.9)}
    mean_products, radius_products = bare_products(frozen, size)
    works |= {"mean's products": mean_products, "radius's products": radius_products}

    def job(work: Callable[[Tensor], object], points: Tensor = test_x) -> Job:
        batches = points.split(size)

        def run() -> None:
            for batch in batches:
                work(batch)

        return run

    paper = job(lambda x: load.paper.mean_coordinates(x.numpy()), load.test_x)
    pools = ThreadpoolController().select(internal_api="openblas")
    jobs = {name: job(work) for name, work in works.items()} | {
        "all": paper,
        "one": pools.wrap(limits=1)(paper),
    }
    times = {name: 1e3 * time / len(test_x) for name, time in race(jobs, load.rounds).items()}
    theirs, batch = (
        min(times["all"], times["one"]),
        f"each of {size}" if size > 1 else "one test point a call",
    )
    for name in list(works)[:-2]:
        ours, bare = times[name], times["radius's products" if "radii" in name else "mean's products"]
        shown = f"{ours:.3f} ms", "SciPy's means", f"{theirs:.2f} ms"
        yield [f"{name}, {batch}", *shown, f"{theirs / ours:.1f}", f"{ours / bare:.1f}"]


def bare_products(frozen: torch.nn.Module, m: int) -> tuple[Callable[[Tensor], object], ...]:
    """The matrix products alone that the frozen model's means, and its radii, take at m points."""
    (l, k, r), terms = frozen.transposes.shape, frozen.terms
    weights, pairs, square = terms.new_ones(m, l), terms.new_ones(m, l * l), terms.new_ones(m, k, k)

    def mean(_: Tensor) -> object:
        rows = (weights @ terms).view(m, k, r)
        tabulated = m > 1 and frozen.products is not None
        return pairs @ frozen.products if tabulated else rows.bmm(rows.mT), square.bmm(rows)

    def radius(_: Tensor) -> object:
        rows = (weights @ terms).view(m, k, r)
        return rows.bmm(rows.mT), rows @ frozen.leading

    return mean, radius


def workload(l: int, count: int, options: argparse.Namespace) -> Workload:
    """The paper's design and test points for l = 21. Larger designs add those test points to it."""
    study = anemometer(21, options.data)
    low, high = study.train_x.new_tensor(list(study.problem.parameters.values())).mT
    points = torch.cat([study.train_x, study.test_x])
    unit = (points - low) / (high - low)
    tests = unit[21:] if l == 21 else torch.from_numpy(np.random.default_rng(0).random((count, 3)))
    peer = l == 21 and importlib.util.find_spec("GPyS") is not None
    # The length-scale keeps its ratio to the spacing of the points.
    lengthscale, rounds = 0.7 * (21 / l) ** (1 / 3), options.rounds if l == 21 else 2
    return Workload(unit[:l], study.pod(points[:l], 20)[0], lengthscale, tests, options.device, rounds, peer)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    add_data_option(parser)
    parser.add_argument("--device", default="cpu", help="for gps-torch: cpu (the default), cuda or cuda:N")
    parser.add_argument("--rounds", type=int, default=7, help="the best of this many runs counts, at l = 21")
    parser.add_argument("--sizes", type=int, nargs="+", choices=(21, 60, 100), default=(21, 60, 100))
    parser.add_argument("--latent", action="store_true", help="time the latent model alone")
    options = parser.parse_args()
    rows, latent_rows, notes = [], [], []
    with one_line_errors(parser):
        options.device = check_device(options.device)
        anemometer(21, options.data)
    if options.latent:
        return print(markdown(LATENT_HEADER, latent(workload(21, 100, options))))
    for l in tqdm(options.sizes, "Designs", leave=False):
        load = workload(l, 100, options)
        if l != 60:
            rows.append(prediction(load))
            notes.append(product_share(load))
        if l == 21:
            rows += [prediction(load, singly=True), preprocessing(load)]
            latent_rows = latent(load)
            notes += [] if load.with_gpys else ["GPyS is not installed; it is in the 'benchmark' extra."]
        if l != 100:
            rows.append(loocv(load))
            notes += gradient(load)
    print(markdown(HEADER, rows), *notes, sep="\n")
    if latent_rows:
        print(f"\n{markdown(LATENT_HEADER, latent_rows)}")


if __name__ == "__main__":
    main()
