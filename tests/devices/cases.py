"""Running the same code on the CPU and on another device."""

import warnings
from contextlib import nullcontext

import pytest
import torch
from torch.testing import assert_close

from gps_torch import SnapshotGP
from tests.devices.simulation import CPU, DEVICE, second_device
from tests.support import KINDS, family, make_model, training_points

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
on_each_device = pytest.mark.parametrize(
    "device", [pytest.param(DEVICE, id="simulated"), pytest.param(torch.device("cuda"), marks=needs_cuda)]
)
ALL_KINDS = [*KINDS, "named"]


def build(kind, device, kernel=None, n=70, count=None, **options):
    """One of ALL_KINDS, from data on a device. The named variables have a logarithm, a gap and a mask."""
    x = training_points(kind)[:count]
    runs = family(n, 3, 2)(x)
    if kind != "named":
        return make_model(kind, kernel, x.to(device), runs.to(device), **options)
    runs[2, 0, 0] = runs[:, 1, 0] = torch.nan
    variables = {"a": runs[..., 0].to(device), "b": runs[..., 1:].exp().to(device)}
    return SnapshotGP(x.to(device), variables, kernel, transform={"b": "log"}, **options).eval()


def assert_same_on(device, compute, tolerance=1e-7):
    """``compute(device)`` gives a dict of tensors, which must lie on that device and equal the CPU's.

    A GPU has random numbers of its own, so there a result whose name starts with "drawn" need only be finite.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*ended on its")
        torch.manual_seed(0)
        wanted = compute(CPU)
        torch.manual_seed(0)
        with second_device() if device == DEVICE else nullcontext():
            found = compute(device)
            assert {name for name, value in found.items() if value.device.type != device.type} == set()
            found = {name: value.detach().cpu() for name, value in found.items()}
    for name in [name for name in wanted if name.startswith("drawn") and device != DEVICE]:
        assert torch.equal(found.pop(name).isfinite(), wanted.pop(name).isfinite())
    assert_close(found, wanted, rtol=10 * tolerance, atol=tolerance, equal_nan=True)
