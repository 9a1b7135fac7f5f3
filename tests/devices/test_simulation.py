"""The simulated device refuses what a GPU refuses, and counts what it should."""

import pytest
import torch

from gps_torch import criteria
from gps_torch.models.core import kriging
from tests.devices.cases import build
from tests.devices.simulation import DEVICE, second_device
from tests.support import make_model


def test_it_keeps_a_gpus_rules():
    with second_device():
        x = torch.tensor([1.0, 2.0], device=DEVICE, requires_grad=True)
        assert (x[[1]] * torch.tensor(3.0)).tolist() == [6.0]
        for mistake in (lambda: x + torch.ones(2), lambda: torch.ones(3)[x.long()], x.detach().numpy):
            with pytest.raises((RuntimeError, TypeError), match="host"):
                mistake()
        x.register_hook(lambda gradient: gradient + torch.zeros(2))
        with pytest.raises(RuntimeError, match="mixes"):
            x.sum().backward()


def test_it_counts_waits():
    with second_device() as traffic:
        x = torch.ones(3, 3, device=DEVICE).exp() @ torch.ones(3, 3).to(DEVICE)
        assert not traffic.waits
        float(x.sum()), x.cpu(), x[x > 0], x.unique(), torch.linalg.eigvalsh(x), torch.equal(x, x)
        assert (len(traffic.waits), traffic.copies) == (6, [9])


def test_it_catches_a_planted_mistake(monkeypatch):
    monkeypatch.setattr(kriging, "identity_like", lambda matrix: torch.eye(matrix.shape[-1]).double())
    assert criteria.LeaveOneOutDistance(make_model("dense")).score().isfinite()
    with second_device(), pytest.raises(RuntimeError, match="mixes"):
        criteria.LeaveOneOutDistance(build("dense", DEVICE)).score()


def test_mps_and_a_missing_gpu_are_explained(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    for device, message in (("mps", "MPS has no float64"), ("cuda", "no CUDA device")):
        with pytest.raises(ValueError, match=message):
            make_model("dense").to(device)
