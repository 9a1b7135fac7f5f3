"""Geometry, distributions, solvers and criteria on a second device."""

import pytest
import torch

from gps_torch import criteria, grassmann
from gps_torch.distributions import MACG, GrassmannUniform, LatentSubspaceProcess, SequentialSubspaceProcess
from gps_torch.solver.columns import Columns
from tests.devices.cases import ALL_KINDS, assert_same_on, build, on_each_device
from tests.distributions.cases import gaussian
from tests.support import SUBSPACE_KINDS, projector, rbf, small_model, targets

CRITERIA = [getattr(criteria, name) for name in criteria.__all__ if name != "Criterion"]
UNDEFINED = {("named", criteria.LeaveOneOutReconstruction)} | {
    (kind, criteria.LeaveOneOutDensity) for kind in ALL_KINDS if kind not in SUBSPACE_KINDS
}


def gradient(results, leaf):
    return torch.autograd.grad(sum(result.square().sum() for result in results), leaf)[0]


@on_each_device
def test_geometry_and_distributions(device):
    def compute(device):
        factor = gaussian(2, 6, 6).to(device).requires_grad_()
        square, (x, y) = factor @ factor.mT, factor[..., :2]
        fixed, drawn = [grassmann.exp(x, grassmann.log(x, y))[0], grassmann.distance(x, y)], []
        for macg in (
            MACG(2, square),
            MACG(2, scale_tril=torch.linalg.cholesky(square)),
            MACG(2, cov_factor=factor[..., :3], noise=0.1),
        ):
            draws = macg.expand((3, 2)).rsample()
            fixed += [projector(macg.mean)[:, 0], macg.radius([0.5], draws=20)]
            drawn += [macg.log_prob(draws), macg.credible_level(draws, draws=20)]
        uniform, sequential = GrassmannUniform(6, 2, device=device), SequentialSubspaceProcess(square, 5, 2)
        drawn += [uniform.log_prob(uniform.rsample()), sequential.log_prob(sequential.rsample((2,)))]
        drawn.append(LatentSubspaceProcess(square, 5, 2).rsample((2,))[..., 0, :])
        fixed.append(MACG(1, square[:, :2, :2]).radius())
        both = torch.autograd.grad(sum(one.sum() for one in drawn), factor, retain_graph=True)[0]
        return {"drawn": both, "fixed": gradient(fixed, factor)}

    assert_same_on(device, compute)


@on_each_device
def test_the_cheap_forms_of_a_large_gram_matrix(device):
    blocks = gaussian(250, 400, 4) * torch.logspace(0, -30, 400).unsqueeze(-1) / 30

    def compute(device):
        columns = Columns.of(blocks.to(device))
        return {"root": columns.root.square().sum(), "combined": columns.combine(columns.gram[:2])}

    assert_same_on(device, compute, 1e-5)


@on_each_device
@pytest.mark.parametrize("l", [33, 104], ids=["subspace iteration", "Lanczos"])
def test_the_solvers_that_start_in_float32(l, device):
    def compute(device):
        model = small_model(120, 8, l, 3, 0.2)[0].to(device)
        mean = model(targets(2, 3)).mean
        results = [mean[:, 0], criteria.LeaveOneOutDistance(model).score()] if l < 50 else [mean[:, 0]]
        return {"mean": projector(mean), "gradient": gradient(results, model.covar_module.raw_lengthscale)}

    assert_same_on(device, compute, 1e-5)


@on_each_device
@pytest.mark.parametrize("kind", ALL_KINDS)
def test_criteria_and_their_gradients_on_the_device_and_by_way_of_the_host(kind, device):
    def compute(device):
        model, results = build(kind, device, rbf(0.4), learn_nugget=True).train(), {}
        for criterion in CRITERIA:
            if isinstance(model, criterion.model_class) and (kind, criterion) not in UNDEFINED:
                mll = criterion(model)
                # Only a call goes by way of the host, and only for a model as small as this.
                for way, value in {"score": mll.score(), "call": mll(model(*model.train_inputs))}.items():
                    gradients = torch.autograd.grad(value, list(model.parameters()))
                    results[f"{criterion.__name__} {way}"] = torch.stack([value, *map(torch.sum, gradients)])
        return results

    assert_same_on(device, compute, 1e-6)
