import pytest
import torch

from gps_torch import LocalSubspaceGP, SubspaceGP, WeightedSubspaceGP, baselines, rom
from tests.devices.cases import assert_same_on, on_each_device

PREDICTORS = {
    "plain": SubspaceGP,
    "local": LocalSubspaceGP,
    "weighted": lambda x, bases: WeightedSubspaceGP(x, bases, torch.ones_like(bases[:, 0])),
    "interpolation": baselines.SubspaceInterpolation,
    "tangent": baselines.TangentGP,
    "global": lambda x, bases: baselines.GlobalPOD(x, bases, 3),
}
REDUCERS = {"matrix": baselines.MatrixInterpolation, "manifold": baselines.ManifoldInterpolation}
NAMES = [*PREDICTORS, *REDUCERS]


def gradient(name, system, x, bases):
    """Use all of a method, and return a gradient in the parameters."""
    if name in PREDICTORS:
        reduce = rom.ParametricROM(system, PREDICTORS[name](x, bases))
    else:
        reduce = REDUCERS[name](system, x, bases)
    test_x = (0.9 * x[:2] + 0.05).requires_grad_()
    models = reduce(test_x)
    states, outputs = models.simulate(0.1, 3, x0=bases[0, :, 0])
    assert models.is_stable().device == x.device
    if isinstance(getattr(reduce, "model", None), torch.nn.Module):
        assert reduce.output_bands(test_x, 0.1, 3, samples=3).upper.device == x.device
    total = outputs.sum() + models.transfer_function(2j).abs().sum() + models.reconstruct(states).sum()
    if name in PREDICTORS:
        total = total + reduce.solve(test_x, 0.1, 3, x0=x.new_ones(12)).error.sum()
    return torch.autograd.grad(total, test_x)[0]


@on_each_device
@pytest.mark.parametrize("name", NAMES)
def test_another_device_gives_the_cpus_gradients(toy, name, device):
    def compute(device):
        return {"gradient": gradient(name, toy.system, toy.x.to(device), torch.from_numpy(toy.V).to(device))}

    assert_same_on(device, compute)
