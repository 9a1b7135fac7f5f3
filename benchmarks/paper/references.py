"""What the methods are measured against, cached point by point: H2 stand-ins and IRKA bases."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from benchmarks.cache import cached, digest, fingerprint
from gps_torch import rom
from gps_torch.rom.projection import ProjectedSystem
from gps_torch.rom.pymor.models import quiet_pymor
from gps_torch.rom.system import SystemMatrices, sparse_lu

MOMENTS = 10
"""How many moments the stand-in matches from each side, at each shift."""

STAND_IN_TOLERANCE = 1e-3
"""Dropping two moments may change the stand-in by this much, relatively, in the H2 norm."""

IRKA_ITERATIONS = 40


def stand_in(system: rom.ParametricSystem, point: Tensor) -> tuple[rom.ReducedModels, float]:
    """A model of order 100 to 200 with the full model's transfer function, and its H2 norm.

    It is a rational Krylov projection.
    A few sparse factorisations then serve every method at this point, where the H2 norm of each
    difference from the full model would take dozens. The system has one input and a diagonal E.
    """

    def compute() -> dict[str, object]:
        for moments in (MOMENTS, 2 * MOMENTS):
            vectors = _krylov_vectors(system.at(point), moments)
            basis = torch.linalg.qr(torch.from_numpy(vectors)).Q
            whole = ProjectedSystem(system, basis, basis)
            columns = torch.eye(basis.shape[1], dtype=basis.dtype)[None]
            fewer = vectors.shape[1] * (moments - 2) // moments
            fine, coarse = (whole(point[None], columns[..., :count])[0] for count in (None, fewer))
            norm = _h2_norm(fine)
            if _h2_norm(fine, minus=coarse) < STAND_IN_TOLERANCE * norm:
                return {"norm": norm} | {name: getattr(fine, name) for name in "EABC"}
        raise RuntimeError(f"The stand-in at {point.tolist()} has not converged.")

    matrices = cached(f"{fingerprint(system)}/stand-in-{digest(point)}", compute)
    norm = matrices.pop("norm").item()
    return rom.ReducedModels(**matrices, coordinates=torch.eye(len(matrices["A"]), dtype=torch.float64)), norm


def _krylov_vectors(matrices: SystemMatrices, moments: int) -> np.ndarray:
    """Moments from both sides at shifts across the spectrum, as columns, the highest moments last."""
    E, A, B, C = matrices
    source, sensor, static = B.toarray()[:, 0], C.sum(axis=0), sparse_lu(-A)
    steady = static.solve(source)
    slowest = np.linalg.norm(steady) / np.linalg.norm(static.solve(E @ steady))
    fastest = (abs(A).sum(axis=1) / E.diagonal()).max()
    shifts = np.geomspace(slowest, fastest, 2 + int(0.7 * math.log10(fastest / slowest)))
    chains = []
    for shift in shifts:
        factors = sparse_lu(shift * E - A)
        for vector, side in ((source, "N"), (sensor, "T")):
            chain = np.zeros((moments, len(vector)))
            for j in range(moments):
                vector = factors.solve(vector, side)
                for _ in range(2):
                    vector -= chain[:j].T @ (chain[:j] @ vector)
                chain[j] = vector / np.linalg.norm(vector)
                vector = E @ chain[j]
            chains.append(chain)
    return np.stack(chains, axis=1).reshape(-1, len(source)).T


def _h2_norm(model: rom.ReducedModels, minus: rom.ReducedModels | None = None) -> float:
    if not all(part.is_stable() for part in (model, minus) if part is not None):
        return math.inf
    whole = rom.to_pymor(model) if minus is None else rom.to_pymor(model) - rom.to_pymor(minus)
    with quiet_pymor():
        return float(whole.h2_norm())


def h2_error(system: rom.ParametricSystem, point: Tensor, model: rom.ReducedModels) -> float:
    """What :func:`gps_torch.rom.h2_error` gives for one model, with the stand-in as the full model."""
    full, norm = stand_in(system, point)
    return _h2_norm(full, minus=model) / norm


def irka_sweep(system: rom.ParametricSystem, points: Tensor, k: int, continued: bool) -> dict[str, Tensor]:
    """IRKA along one parameter, returned in the given order.

    If ``continued``, each point starts from its left neighbour's result, and otherwise from pyMOR's default.
    """
    order = points[:, 0].argsort()
    results, start = [], None
    for count, point in enumerate(tqdm(points[order], f"IRKA, k = {k}", leave=False), 1):

        def compute(point: Tensor = point, start: rom.ReducedModels | None = start) -> dict[str, object]:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "IRKA did not converge")  # The tables count these.
                return rom.irka(system, point, k, start=start, maxit=IRKA_ITERATIONS)._asdict()

        history = points[order[:count]] if continued else point
        found = cached(f"{fingerprint(system)}/irka-{digest(k, IRKA_ITERATIONS, history)}", compute)
        if continued:
            start = rom.project(system, point, found["bases"], found["left_bases"])[0]
        results.append(found)
    return {name: torch.cat([found[name] for found in results])[order.argsort()] for name in results[0]}
