import copy
import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from gps_torch import (
    LocalSubspaceGP,
    SubspaceGP,
    WeightedSubspaceGP,
    baselines,
    calibrate,
    from_snapshots,
    problems,
    rom,
)
from gps_torch.snapshots import pod

PROBLEM = problems.reaction_diffusion(122)
CLOCK = PROBLEM.dt, PROBLEM.steps
TRAIN_X = PROBLEM.design(6)
SNAPSHOTS = [PROBLEM.snapshots(point) for point in TRAIN_X]
BASES = torch.stack([pod(states, 4)[0] for states in SNAPSHOTS])
X = torch.tensor([[0.2], [1.3], [2.2]], dtype=torch.float64)


@pytest.fixture(scope="module")
def weighted():
    return from_snapshots(TRAIN_X, SNAPSHOTS, 4)


@pytest.fixture(params=["plain", "weighted", "interpolation", "global"])
def predictor(request, weighted):
    return {
        "plain": lambda: SubspaceGP(TRAIN_X, BASES).eval(),
        "weighted": lambda: weighted,
        "interpolation": lambda: baselines.SubspaceInterpolation(TRAIN_X, BASES),
        "global": lambda: baselines.GlobalPOD(TRAIN_X, SNAPSHOTS, 4),
    }[request.param]()


def weighted_model(x, bases):
    return WeightedSubspaceGP(x, bases, [pod(states, 4)[1] for states in SNAPSHOTS])


def gains(models):
    return models.transfer_function([2.0, 5j]).detach()


def test_models_are_those_of_the_predicted_bases(predictor):
    predicted = predictor(X)
    bases = predicted if isinstance(predicted, torch.Tensor) else predicted.mean
    direct = rom.project(PROBLEM.system, X, bases)
    models = pickle.loads(pickle.dumps(rom.ParametricROM(PROBLEM.system, predictor)))(X.numpy()[:, 0])
    assert_allclose(gains(models), gains(direct), rtol=1e-8)
    states = [each.reconstruct(each.simulate(*CLOCK).states).detach() for each in (models, direct)]
    assert_allclose(*states, atol=1e-8)


def test_local_and_out_of_core_models_give_the_exact_models_answer():
    exact, local = SubspaceGP(TRAIN_X, BASES), LocalSubspaceGP(TRAIN_X, BASES, neighbors=6)
    lazy = SubspaceGP(TRAIN_X, dask.array.from_array(BASES.numpy(), chunks=(-1, 61, -1)))
    local.covar_module.lengthscale = exact.covar_module.lengthscale
    wanted = gains(rom.ParametricROM(PROBLEM.system, exact)(X))
    for models in ([local], [lazy], [exact, local]):
        reduce = rom.ParametricROM(PROBLEM.system, *models)
        assert_allclose(gains(reduce(X)), wanted, rtol=1e-7)
        assert reduce.sample(X, 2).simulate(*CLOCK).outputs.shape == (2, 3, 1, PROBLEM.steps)


def test_an_out_of_core_weighted_model_gives_the_same_models():
    lazy = dask.array.from_array(BASES.numpy(), chunks=(-1, 61, -1))
    found = (gains(rom.ParametricROM(PROBLEM.system, weighted_model(TRAIN_X, b))(X)) for b in (lazy, BASES))
    assert_allclose(*found, rtol=1e-7)


def test_the_columns_of_a_frame_are_matched_by_name(toy):
    frame = pd.DataFrame(toy.x.numpy(), columns=["a", "b"])
    methods = SubspaceGP, baselines.SubspaceInterpolation, baselines.TangentGP
    reducers = [rom.ParametricROM(toy.system, method(frame, toy.V)) for method in methods]
    for reduce in (*reducers, baselines.MatrixInterpolation(toy.system, frame, toy.V)):
        assert_allclose(gains(reduce(frame[["b", "a"]])), gains(reduce(toy.x)))


class Sizes(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.seen.update(size for leaf in tree_leaves((args, result)) for size in getattr(leaf, "shape", ()))
        return result


def test_nothing_of_size_n_is_touched(predictor):
    reduce = rom.ParametricROM(PROBLEM.system, predictor)
    with Sizes() as sizes:
        models = reduce(X)
        states = models.simulate(*CLOCK).states
        if isinstance(predictor, torch.nn.Module):
            reduce.output_bands(X, *CLOCK, samples=5)
        assert 122 not in sizes.seen
        models.reconstruct(states)
        assert 122 in sizes.seen


@pytest.mark.parametrize("affine", [True, False])
def test_petrov_galerkin_with_two_models(toy, affine):
    right, left = (SubspaceGP(toy.x, bases).eval() for bases in (toy.V, toy.W))
    reduce = rom.ParametricROM(toy.system if affine else toy.not_affine, right, left)
    point = toy.x.mean(0)
    V, W = (model(point).mean[0].detach().numpy() for model in (right, left))
    assert_allclose(gains(reduce(point))[0, 1], toy.gain(point, 5j, V, W), atol=1e-10)
    drawn = reduce.sample(toy.x[:2], 3)
    assert drawn.batch_shape == (3, 2)
    # At a training point the posterior has all but no spread.
    assert_allclose(gains(drawn)[2, 1, 1], toy.gain(toy.x[1], 5j, toy.V[1], toy.W[1]), atol=1e-3)


@pytest.mark.parametrize("make", [SubspaceGP, partial(LocalSubspaceGP, neighbors=4), weighted_model])
def test_gradients_in_the_parameters_and_the_lengthscale(make):
    model = make(TRAIN_X, BASES).eval()
    reduce, raw = rom.ParametricROM(PROBLEM.system, model), model.covar_module.raw_lengthscale

    def final_output(x, _):
        return reduce(x).simulate(*CLOCK).outputs[..., -1]

    assert torch.autograd.gradcheck(final_output, (X.clone().requires_grad_(), raw), eps=1e-5, atol=1e-6)


def test_new_training_data_is_projected_anew():
    model = SubspaceGP(TRAIN_X[:3], BASES[:3])
    reduce = rom.ParametricROM(PROBLEM.system, model)
    reduce(X)
    assert model.training
    model.set_train_data(TRAIN_X[3:], BASES[3:])
    assert_allclose(
        gains(reduce(TRAIN_X[4])), gains(rom.project(PROBLEM.system, TRAIN_X[4], BASES[4])), rtol=1e-7
    )


def test_bands_cover_their_fraction_of_fresh_samples_and_shrink_with_calibration():
    model = SubspaceGP(TRAIN_X, BASES).eval()
    raw = rom.ParametricROM(PROBLEM.system, copy.deepcopy(model)).output_bands(X, *CLOCK, level=0.8)
    calibrate(model)
    reduce = rom.ParametricROM(PROBLEM.system, model)
    bands = reduce.output_bands(X, *CLOCK, level=0.8, samples=1000)
    fresh = reduce.sample(X, 1000).simulate(*CLOCK).outputs
    inside = ((bands.lower <= fresh) & (fresh <= bands.upper)).double().mean(0)
    assert inside.mean() == pytest.approx(0.8, abs=0.03)
    assert ((raw.lower <= fresh) & (fresh <= raw.upper)).double().mean() > 0.9
    assert not bands.unstable.any()


def test_unstable_samples_make_the_band_infinite():
    system = rom.ParametricSystem(np.diag([-1.0, 1.0]), np.ones(2), np.ones(2))
    model = SubspaceGP([0.0, 1.0], problems.rotating_line([0.0, 0.1]))
    bands = rom.ParametricROM(system, model).output_bands([0.0, 1e3], 0.1, 3, samples=400)
    # Far from the data the line is uniform, and half of all lines give a growing model.
    assert bands.unstable.tolist() == [0, pytest.approx(0.5, abs=0.1)]
    assert bands.upper.isfinite().all(-1).flatten().tolist() == [True, False]


def test_bad_input(toy, weighted):
    reduce = rom.ParametricROM(PROBLEM.system, weighted)
    with pytest.raises(ValueError, match="level must"):
        reduce.output_bands(X, *CLOCK, level=90)
    with pytest.raises(ValueError, match="x must have shape"):
        reduce(np.ones((2, 2)))
    with pytest.raises(ValueError, match=r"rom\.project"):
        rom.ParametricROM(PROBLEM.system, BASES)
    with pytest.raises(ValueError, match="n = 122 rows"):
        rom.ParametricROM(problems.reaction_diffusion(40).system, weighted)
    with pytest.raises(ValueError, match="no posterior"):
        rom.ParametricROM(PROBLEM.system, baselines.GlobalPOD(TRAIN_X, SNAPSHOTS, 4)).sample(X, 2)
    with pytest.raises(ValueError, match="must agree"):
        rom.ParametricROM(PROBLEM.system, weighted, SubspaceGP(TRAIN_X, BASES[..., :2]))(X)
    with pytest.raises(ValueError, match="the subspace model has 1"):
        rom.ParametricROM(toy.system, SubspaceGP(toy.x[:, 0], toy.V))(toy.x[:, 0])


def test_a_coefficient_that_is_only_partly_torch_gives_no_wrong_gradient():
    system = rom.ParametricSystem([(lambda p: -p[1] * math.exp(p[0]), np.eye(3))], np.ones(3), np.ones(3))
    x = torch.tensor([[0.5, 2.0]], dtype=torch.float64)
    assert rom.project(system, x, np.eye(3, 1)).A.item() == pytest.approx(-2 * math.exp(0.5))
    with pytest.raises(ValueError, match="not differentiable"):
        rom.project(system, x.requires_grad_(), np.eye(3, 1))


def test_a_projection_made_in_inference_mode_serves_gradients_later():
    problem = problems.reaction_diffusion(20)
    x = problem.design(6)
    model = SubspaceGP(x, [problem.snapshots(point)[:, ::20] for point in x])
    with torch.inference_mode():
        reduce = rom.ParametricROM(problem.system, model)
    point = torch.tensor([0.8], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda p: reduce(p).A[0].trace(), point)


def test_targets_with_batch_dimensions(predictor):
    x, reduce = torch.stack([X, X.flip(0)]), rom.ParametricROM(PROBLEM.system, predictor)
    assert_allclose(gains(reduce(x))[1], gains(reduce(x[1])))
    assert_allclose(
        reduce.solve(x, *CLOCK)[1].states.detach(), reduce.solve(x[1], *CLOCK).states.detach(), atol=1e-10
    )
    models = rom.project(PROBLEM.system, x, BASES.unflatten(0, (2, 3)))
    assert_allclose(gains(models)[1], gains(rom.project(PROBLEM.system, x[1], BASES[3:])))
    if isinstance(predictor, torch.nn.Module):
        assert reduce.sample(x, 4).batch_shape == (4, 2, 3)
        assert reduce.output_bands(x, *CLOCK, samples=2).upper.shape == (2, 3, 1, PROBLEM.steps)


def test_data_that_another_thread_replaces_during_a_call():
    class Interrupted(SubspaceGP):
        def coordinates(self, test_x):
            if self.train_inputs[0][0] == TRAIN_X[0]:
                with ThreadPoolExecutor(1) as pool:
                    pool.submit(self.set_train_data, TRAIN_X[3:], BASES[3:]).result()
            return super().coordinates(test_x)

    models = rom.ParametricROM(PROBLEM.system, Interrupted(TRAIN_X[:3], BASES[:3]))(TRAIN_X[4])
    assert_allclose(gains(models), gains(rom.project(PROBLEM.system, TRAIN_X[4], BASES[4])), rtol=1e-7)


def test_what_cannot_fit_in_memory_is_refused(weighted):
    reduce = rom.ParametricROM(PROBLEM.system, weighted)
    models = reduce(X[:1])[torch.zeros(10**5, dtype=torch.long)]
    for call in (
        lambda: PROBLEM.system.snapshots(1.0, 0.1, 10**12, math.sin),
        lambda: reduce.solve(X, 0.1, 10**12),
        lambda: reduce.sample(X, 10**12),
        lambda: reduce.output_bands(X, *CLOCK, samples=10**12),
        lambda: models.simulate(0.1, 10**7),
        lambda: models.transfer_function(np.broadcast_to(1j, 10**12)),
    ):
        with pytest.raises(ValueError, match=r"got 1000000000000| GB"):
            call()


def test_scalars_as_tensors_and_masked_or_sparse_arrays(weighted):
    reduce, x0 = rom.ParametricROM(PROBLEM.system, weighted), np.eye(122, 1, -5)
    dt, steps = torch.tensor(PROBLEM.dt, dtype=torch.float64), torch.tensor(PROBLEM.steps)
    for call in (
        partial(PROBLEM.system.snapshots, 1.0),
        lambda *clock, x0: reduce(X).simulate(*clock, x0=x0).outputs.detach(),
        lambda *clock, x0: reduce.solve(X, *clock, x0=x0).outputs.detach(),
    ):
        assert_allclose(call(dt, steps, x0=scipy.sparse.csr_array(x0)), call(*CLOCK, x0=x0))
        with pytest.raises(ValueError, match="masked"):
            call(*CLOCK, x0=np.ma.masked_equal(x0, 1))
    with pytest.raises(ValueError, match="masked"):
        reduce(X).transfer_function(np.ma.masked_equal([1j, 2j], 2j))
