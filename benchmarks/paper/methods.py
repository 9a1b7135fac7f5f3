"""Every method, as a function from a set-up to its reduced models."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import torch
from gpytorch.kernels import RBFKernel
from torch import Tensor

from benchmarks.fields import snapshot_gp
from benchmarks.paper.setups import PODSetup, Setup
from gps_torch import LatentSubspaceGP, SubspaceGP, WeightedSubspaceGP, baselines, fit, rom

Reducer = Callable[[Tensor], rom.ReducedModels]


@dataclass(frozen=True)
class Trained:
    """A method after training: ``reducer(system)(points)`` gives models, and ``notes`` what it chose."""

    reducer: Callable[[rom.ParametricSystem], Reducer]
    notes: dict[str, object] = field(default_factory=dict)


def paper_gp(train_x: Tensor, bases: Tensor, lengthscale: float) -> SubspaceGP:
    """The paper's model, with an RBF kernel of the given length-scale on the raw parameters."""
    kernel = RBFKernel().double()
    kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    return SubspaceGP(train_x, bases, kernel).eval()


def _from_predictors(predictors: list, **notes: object) -> Trained:
    return Trained(lambda system: rom.ParametricROM(system, *predictors), notes)


def _fitted(models: list) -> Trained:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for model in models:
            fit(model, progress=False)
    lengthscales = [model.covar_module.lengthscale.flatten().tolist() for model in models]
    chosen = [model.method for model in models if isinstance(model, WeightedSubspaceGP)]
    return _from_predictors(
        models, lengthscales=lengthscales, method=chosen, warnings=[str(w.message) for w in caught]
    )


def _local(setup: Setup) -> Trained:
    return Trained(lambda system: lambda x: rom.project(system, x, *setup.local_bases(x)))


def _gps(setup: Setup) -> Trained:
    pairs = zip(setup.local_bases(setup.train_x), setup.lengthscales, strict=True)
    return _from_predictors([paper_gp(setup.train_x, bases, lengthscale) for bases, lengthscale in pairs])


def _default(kind: type, setup: Setup) -> Trained:
    return _fitted([kind(setup.train_x, bases) for bases in setup.local_bases(setup.train_x)])


def _snapshot(setup: Setup) -> Trained | None:
    if not isinstance(setup, PODSetup):
        return None
    model = snapshot_gp(setup.train_x, map(setup.study.snapshots, setup.train_x))
    return Trained(lambda system: rom.ParametricROM(system, model, order=setup.k))


def _weighted(setup: Setup) -> Trained | None:
    if not isinstance(setup, PODSetup):
        return None  # IRKA's bases come with no singular values.
    return _fitted([WeightedSubspaceGP(setup.train_x, *setup.study.pod(setup.train_x, setup.k))])


def _global_pod(setup: Setup) -> Trained:
    if isinstance(setup, PODSetup):
        collections = [[setup.study.snapshots(point) for point in setup.train_x]]
    else:
        collections = setup.local_bases(setup.train_x)
    return _from_predictors([baselines.GlobalPOD(setup.train_x, items, setup.k) for items in collections])


def _of_subspaces(method: Callable[[Tensor, Tensor], object], setup: Setup) -> Trained:
    return _from_predictors([method(setup.train_x, bases) for bases in setup.local_bases(setup.train_x)])


def _of_matrices(method: Callable[..., Reducer], setup: Setup) -> Trained:
    right, *left = setup.local_bases(setup.train_x)
    return Trained(lambda system: method(system, setup.train_x, right, left_bases=left[0] if left else None))


METHODS: dict[str, Callable[[Setup], Trained | None]] = {
    "local": _local,
    "gps": _gps,
    "gps-fit": partial(_default, SubspaceGP),
    "latent": partial(_default, LatentSubspaceGP),
    "snapshot": _snapshot,
    "weighted": _weighted,
    "global": _global_pod,
    "subspace": partial(_of_subspaces, baselines.SubspaceInterpolation),
    "tangent": partial(_of_subspaces, baselines.TangentGP),
    "manifold": partial(_of_matrices, baselines.ManifoldInterpolation),
    "manifold-std": partial(_of_matrices, partial(baselines.ManifoldInterpolation, standardize=True)),
    "matrix": partial(_of_matrices, baselines.MatrixInterpolation),
    "matrix-std": partial(_of_matrices, partial(baselines.MatrixInterpolation, standardize=True)),
}

LABELS = {
    "local": "local POD or IRKA",
    "gps": "GPS, paper's length-scale",
    "gps-fit": "GPS after fit",
    "latent": "LatentSubspaceGP",
    "snapshot": "SnapshotGP",
    "weighted": "weighted GPS after fit",
    "global": "global POD",
    "subspace": "subspace interpolation",
    "tangent": "tangent-space GP",
    "manifold": "manifold interpolation",
    "manifold-std": "manifold interpolation, standardised",
    "matrix": "matrix interpolation",
    "matrix-std": "matrix interpolation, standardised",
}
