"""torch.export of frozen models, and the saved programs where gps-torch is not installed."""

import subprocess
import sys

import pytest
import torch
from gpytorch import kernels
from torch.testing import assert_close

from tests.frozen.cases import KERNELS, awkward_points, exported, total
from tests.support import fitted_model, make_model, points, targets

ONLY_TORCH = """
import sys
sys.modules.update(dict.fromkeys(["gps_torch", "gpytorch", "linear_operator", "pyro", "scipy"]))
import torch
for name, cases in torch.load("cases.pt").items():
    program = torch.export.load(f"{name}.pt2").module()
    for x, wanted in cases:
        torch.testing.assert_close(program(x), wanted, rtol=1e-7, atol=1e-7, equal_nan=True)
        print(name)
"""


def test_saved_programs_need_only_torch(tmp_path):
    models = {kind: fitted_model(kind) for kind in ("dense", "latent", "snapshot")}
    models["Matern"], cases = make_model("latent", KERNELS["Matern"]()), {}
    for name, model in models.items():
        frozen = model.freeze(level=0.9 if name in ("latent", "snapshot") else None)
        program, x = exported(frozen), targets(3, 2).requires_grad_()
        torch.export.save(program, tmp_path / f"{name}.pt2")
        cases[name] = [(x, frozen(x)) for x in (targets(1, 2), targets(40, 2), awkward_points(model))]
        results = (module(x) if frozen.level else [module(x)] for module in (program.module(), frozen))
        assert_close(*(torch.autograd.grad(sum(map(total, parts)), x) for parts in results))
    torch.save(cases, tmp_path / "cases.pt")
    output = subprocess.check_output([sys.executable, "-c", ONLY_TORCH], cwd=tmp_path, text=True)
    assert output.split() == [name for name in models for _ in range(3)]


@pytest.mark.parametrize("kernel", ["sum in the unit box", "product", "compact", "not stationary"])
def test_gpytorchs_kernels_are_exported(kernel):
    frozen = make_model("latent", KERNELS[kernel]()).freeze()
    program = exported(frozen).module()
    for x in (targets(1, 2), targets(8, 2), points(8, 2)):
        assert_close(program(x), frozen(x))


@pytest.mark.filterwarnings("ignore:.*only varied together")
def test_a_bound_outside_the_directions_of_the_design_is_exported():
    frozen = make_model("snapshot", x=points(9).expand(-1, 2) ** torch.tensor([1, 3])).freeze(level=0.9)
    assert_close(exported(frozen).module()(targets(5, 2)), frozen(targets(5, 2)))


def test_what_cannot_be_exported_says_why():
    class Branching(kernels.MaternKernel):
        def forward(self, x1, x2, **options):
            return super().forward(x1, x2 if x2.max() < 9 else x2 / 2, **options)

    for frozen, message in [
        (make_model("latent", Branching()).freeze(), "code of this Branching"),
        (make_model("dense").freeze(level=0.9), "Monte Carlo"),
    ]:
        with pytest.raises(NotImplementedError, match=message):
            exported(frozen)
