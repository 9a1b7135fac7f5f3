"""What cannot fit in memory is refused at once, with its size."""

import io
import json
import resource
import zipfile

import numpy as np
import pytest
import scipy.sparse
import torch
from gpytorch.priors import LogNormalPrior
from numpy.lib import format as npy

from gps_torch import FormatError, SubspaceGP, bayes, criteria, grassmann, load, pod, problems, save
from gps_torch.distributions import MACG, GrassmannUniform
from gps_torch.inputs import limits
from tests.boundary.cases import TARGETS, X, build, every_model
from tests.support import rbf

SIZE = r"GB of memory|from \d+ to 10000000"


@pytest.fixture
def _one_gigabyte(monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda device=None: 2**30)


@pytest.mark.usefixtures("_one_gigabyte")
@every_model
def test_too_many_draws_targets_and_entries(kind):
    with pytest.raises(ValueError, match=SIZE):
        build(kind)(TARGETS).rsample((10**9,))
    with pytest.raises(ValueError, match=SIZE):
        build(kind)(TARGETS[0].expand(10**7, 2))
    with pytest.raises(ValueError, match=SIZE):
        _ = build(kind, X, torch.randn(8, 20_000, 3))(torch.rand(5_000, 2)).mean


CALLS = {
    "radius": lambda: MACG(1, torch.eye(3)).radius(draws=10**9),
    "uniform": lambda: GrassmannUniform(10**12, 2).sample(),
    "its mean": lambda: GrassmannUniform(10**12, 2).mean,
    "prior": lambda: build("dense").train()(torch.rand(10**5, 2)),
    "pairs": lambda: grassmann.distance(torch.ones(10**5, 1, 3, 1), torch.ones(10**5, 3, 1)),
    "scores": lambda: MACG(1, torch.eye(3).expand(10**5, 3, 3)).log_prob(torch.ones(10**5, 1, 3, 1)),
    "sparse": lambda: pod(scipy.sparse.eye_array(10**6), 2),
    "view": lambda: pod(np.broadcast_to(1.0, (10**9, 50)), 2),
    "size_limit": lambda: SubspaceGP(np.arange(10**4), np.ones((10**4, 30, 20)), size_limit=10**6),
    "likelihood": lambda: criteria.MarginalLikelihood(build("dense"), draws=10**10),
    "problem": lambda: problems.heat_blocks(10**12),
    "design": lambda: problems.rlc_line().design(10**10),
}


@pytest.mark.usefixtures("_one_gigabyte")
@pytest.mark.parametrize("call", CALLS)
def test_other_entry_points(call):
    with pytest.raises(ValueError, match=SIZE):
        CALLS[call]()


@pytest.mark.parametrize("method", [bayes.nuts, bayes.svi])
def test_too_many_samples_of_hyperparameters(method):
    with pytest.raises(ValueError, match=SIZE):
        method(build("dense", kernel=rbf(0.5, lengthscale_prior=LogNormalPrior(0, 1))), num_samples=10**10)


def test_the_limit_is_the_machines_or_the_processs(monkeypatch):
    assert 2**29 < limits.memory_limit() < 2**45
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2**28, 2**28))
    assert limits.memory_limit() == 2**28


def huge_header(_):
    header = io.BytesIO()
    npy.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**9, 8)})
    return header.getvalue() + bytes(512)


def huge_kernel(text):
    header = json.loads(text)
    header["kernel"]["recipe"]["kernel"]["arguments"]["ard_num_dims"] = 10**11
    return json.dumps(header)


@pytest.mark.parametrize("out_of_core", [False, True])
@pytest.mark.parametrize("member", ["global_basis.npy", "train_x.npy", "model/box_width.npy", "model.json"])
def test_a_file_that_claims_a_huge_size(member, out_of_core, tmp_path):
    save(build("dense"), tmp_path / "sound")
    change = huge_kernel if member == "model.json" else huge_header
    with zipfile.ZipFile(tmp_path / "sound") as sound, zipfile.ZipFile(tmp_path / "huge", "w") as huge:
        for name in sound.namelist():
            huge.writestr(name, change(sound.read(name)) if name == member else sound.read(name))
    with pytest.raises(FormatError, match="1000000000"):
        load(tmp_path / "huge", out_of_core=out_of_core)
