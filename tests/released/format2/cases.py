"""The models whose files of format 2 are kept, and the questions that they are asked."""

import tempfile

import numpy as np
import torch

from gps_torch import LatentSubspaceGP, LocalSubspaceGP, SnapshotGP, SubspaceGP, WeightedSubspaceGP
from tests.released.cases import frame, projector, reduced_answers
from tests.support import mass_matrix, rbf


def mapped(array):
    with tempfile.NamedTemporaryFile(suffix=".npy", delete=False) as file:
        np.save(file, array.numpy())
    return np.load(file.name, mmap_mode="r")


MODELS = {
    "paper": lambda data: SubspaceGP(data["x"], data["bases"]),
    "paper-mapped": lambda data: SubspaceGP(data["x"], mapped(data["bases"])),
    "weighted": lambda data: WeightedSubspaceGP(data["x"], data["bases"], data["singular values"]),
    "local": lambda data: LocalSubspaceGP(data["x"], data["bases"], neighbors=5),
    "latent": lambda data: LatentSubspaceGP(frame(data["x"]), data["bases"]),
    "latent-mapped": lambda data: LatentSubspaceGP(data["x"], mapped(data["bases"])),
    "latent-uncalibrated": lambda data: LatentSubspaceGP(data["x"], data["bases"]),
    "snapshot": lambda data: SnapshotGP(data["x"], data["snapshots"]),
    "snapshot-steady": lambda data: SnapshotGP(frame(data["x"]), data["snapshots"][..., -1]),
    "snapshot-product": lambda data: SnapshotGP(data["x"], data["snapshots"], product=mass_matrix(16)),
    "snapshot-mapped": lambda data: SnapshotGP(data["x"], mapped(data["snapshots"])),
    "snapshot-rbf": lambda data: SnapshotGP(data["x"], data["snapshots"], rbf(30.0)),
    "snapshot-uncalibrated": lambda data: SnapshotGP(data["x"], data["snapshots"]),
}


def computed(values):
    return torch.as_tensor(values.compute() if hasattr(values, "compute") else values)


def subspace_answers(posterior):
    mean = computed(posterior.mean)
    return {"mean": projector(mean)[..., ::8].clone(), "radius": posterior.radius(0.9)}


def field_answers(fields):
    answers = {"mean": fields.mean, "stddev": fields.stddev}
    if hasattr(fields, "basis"):
        answers |= {"basis": projector(fields.basis(3))[..., ::8].clone(), "bound": fields.error(0.9)}
    return answers


@torch.no_grad()
def answers(name, thing, data):
    """Those of a model, a prediction or a reduced model, told apart by the first word of its name."""
    kind = name.split("-")[0]
    if kind == "rom":
        return {"states": thing.solve(data["test x"], 0.01, 5).states[..., -1].clone()}
    if kind == "reduced":
        return reduced_answers(thing)
    if kind == "readings":
        return {"mean": thing.mean, "stddev": thing.stddev}
    prediction = thing(data["test x"]) if kind == "model" else thing
    return field_answers(prediction) if "snapshot" in name else subspace_answers(prediction)
