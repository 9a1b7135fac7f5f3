import pickle

import numpy as np
import pytest
import scipy.linalg
import torch
from numpy.testing import assert_allclose

from gps_torch import rom
from gps_torch.distributions import GrassmannUniform


@pytest.mark.parametrize("affine", [True, False])
@pytest.mark.parametrize("two_sided", [True, False])
@pytest.mark.parametrize("shared", [True, False])
def test_projection_matches_the_dense_formula(toy, affine, two_sided, shared):
    V, W = (toy.V[0], toy.W[0]) if shared else (toy.V, toy.W)
    mixing = np.triu(np.ones((3, 3)))
    models = rom.project(
        toy.system if affine else toy.not_affine, toy.x, V @ mixing, W if two_sided else None
    )
    gains = models.transfer_function([0.5, 2j])
    assert gains.shape == (4, 2, 3, 2)
    for i, point in enumerate(toy.x):
        j = 0 if shared else i
        assert_allclose(
            gains[i, 1], toy.gain(point, 2j, toy.V[j], toy.W[j] if two_sided else None), atol=1e-12
        )


def test_a_basis_that_holds_the_trajectory_reproduces_it(toy):
    settings = (0.1, 4, lambda t: [np.sin(t), 1.0], np.linspace(1, 2, 12))
    truth = toy.system.snapshots(toy.x[1], *settings)
    models = rom.project(toy.system, toy.x[1], np.c_[truth, settings[-1]])
    states, outputs = models.simulate(*settings)
    assert_allclose(models.reconstruct(states)[0], truth, atol=1e-11)
    assert_allclose(outputs[0], toy.system.outputs(toy.x[1], truth), atol=1e-11)
    assert models.state_error(states, [truth]) < 1e-11
    assert models.state_error(states / 4, truth) == pytest.approx(0.75)


def test_poles_and_stability(toy):
    models = rom.project(toy.system, toy.x, toy.V)
    wanted = scipy.linalg.eigvals(models.A[2].numpy(), models.E[2].numpy())
    assert_allclose(np.poly(models.poles()[2].numpy()), np.poly(wanted), atol=1e-11)
    sign = torch.tensor([1.0, -1.0, 0.0, torch.nan])[:, None, None]
    broken = rom.ReducedModels(sign * models.E, models.A, models.B, models.C, models.coordinates)
    assert broken.is_stable().tolist() == [True, False, False, False]
    assert_allclose(broken.simulate(0.1, 3).outputs[0], models.simulate(0.1, 3).outputs[0])


def test_gradients_in_the_parameters_and_the_bases(toy):
    def respond(x, V, W):
        models = rom.project(toy.system, x, V, W)
        return models.simulate(0.1, 3).outputs, models.transfer_function(1j).abs()

    arguments = [torch.as_tensor(value[:2]).clone().requires_grad_() for value in (toy.x, toy.V, toy.W)]
    assert torch.autograd.gradcheck(respond, arguments, fast_mode=True)


def test_indexing_and_pickling(toy):
    models = pickle.loads(pickle.dumps(rom.project(toy.system, toy.x, toy.V[0])))
    assert (len(models), models.n, models.k) == (4, 12, 3)
    assert [model.batch_shape for model in models] == [()] * 4
    assert models[torch.tensor([True, False, True, False])].batch_shape == (2,)
    assert_allclose(models[-1].transfer_function(0.3), toy.gain(toy.x[-1], 0.3, toy.V[0]), atol=1e-12)
    with pytest.raises(IndexError):
        models[0, 0]


def test_bad_input(toy):
    with pytest.raises(ValueError, match="n = 11 rows"):
        rom.project(toy.system, toy.x, toy.V[:, 1:])
    with pytest.raises(ValueError, match="3 bases for 4 points"):
        rom.project(toy.system, toy.x, list(toy.V[:3]))
    with pytest.raises(ValueError, match="must agree"):
        rom.project(toy.system, toy.x, toy.V, toy.W[..., :2])
    models = rom.project(toy.system, toy.x, toy.V)
    states = models.simulate(0.1, 5).states
    with pytest.raises(ValueError, match="states must have shape"):
        models.reconstruct(states.mT)
    with pytest.raises(ValueError, match="whole response"):
        models.reconstruct(models.simulate(0.1, 5))
    with pytest.raises(ValueError, match="pass its mean"):
        rom.project(toy.system, toy.x, GrassmannUniform(12, 3))
    with pytest.raises(ValueError, match="snapshots must have shape"):
        models.state_error(states, np.ones((4, 5, 12)))
    with pytest.raises(ValueError, match="NaN"):
        models.transfer_function(np.nan)
