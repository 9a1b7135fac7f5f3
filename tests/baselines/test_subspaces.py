import pickle

import numpy as np
import pytest
import scipy.interpolate
import scipy.linalg
import torch
from numpy.testing import assert_allclose
from pymanopt.manifolds import Grassmann
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

from gps_torch.baselines import GlobalPOD, SubspaceInterpolation, TangentGP
from gps_torch.baselines.neighbors import NeighborWeights
from gps_torch.grassmann import distance

N, K = 30, 2
MANIFOLD = Grassmann(N, K)


def curved(points):
    """Smooth bases (m, N, K) for points (m, d)."""
    slopes = np.random.default_rng(1).standard_normal((points.shape[1], N, K))
    return np.linalg.qr(np.eye(N, K) + 0.1 * np.tensordot(np.sin(2 * points), slopes, 1))[0]


def design(l, d):
    points = np.random.default_rng(2).random((l, d))
    return (points - points.min(0)) / np.ptp(points, axis=0)


@pytest.mark.parametrize(("d", "neighbors"), [(1, 2), (1, 3), (1, 6), (3, 5), (3, 9)])
def test_subspace_interpolation_matches_the_method_written_out(d, neighbors):
    x, targets = design(9, d), np.random.default_rng(3).random((4, d))
    bases = curved(x)
    predicted = SubspaceInterpolation(x, bases, neighbors=neighbors)(targets)
    for target, got in zip(targets, predicted, strict=True):
        near = np.linalg.norm(x - target, axis=1).argsort()[:neighbors]
        tangents = np.stack([MANIFOLD.log(bases[near[0]], bases[i]).ravel() for i in near])
        if d == 1:
            tangent = scipy.interpolate.BarycentricInterpolator(x[near, 0], tangents)(target[0])
        else:
            shift = np.ptp(x[near], axis=0).max() / 10
            rbf = scipy.interpolate.Rbf(
                *x[near].T,
                tangents,
                function=lambda rbf, r: (r**2 + rbf.epsilon) ** 0.25,
                epsilon=shift,
                mode="N-D",
            )
            tangent = rbf(*target)
        assert distance(got, MANIFOLD.exp(bases[near[0]], tangent.reshape(N, K))) < 1e-9


def test_linear_weights_use_the_points_on_either_side():
    x = torch.tensor([[1.0], [0.0], [0.1], [0.2]], dtype=torch.float64)
    nearest, weights = NeighborWeights(x, None, "linear")(x.new_tensor([[0.3], [-0.1]]))
    assert nearest.tolist() == [3, 1]
    assert_allclose(weights, [[1 / 8, 0, 0, 7 / 8], [0, 2, -1, 0]], atol=1e-14)


@pytest.mark.parametrize("d", [1, 2])
def test_one_neighbor_gives_the_nearest_basis(d):
    x = design(6, d)
    assert distance(SubspaceInterpolation(x, curved(x), 1)(x + 1e-4), curved(x)).max() < 1e-12


@pytest.mark.parametrize("method", [SubspaceInterpolation, TangentGP])
def test_interpolants_pass_through_the_data_whatever_the_units_and_the_basis(method):
    x, targets = design(8, 2), design(11, 2)[8:]
    plain = pickle.loads(pickle.dumps(method(x, curved(x))))
    assert distance(plain(x), curved(x)).max() < 1e-7
    units = np.array([1e3, 1e-3])
    other = method((x + 5) * units, list(curved(x) @ np.array([[1.0, 2.0], [3.0, -1.0]])))
    assert distance(other((targets + 5) * units), plain(targets)).max() < 1e-7
    assert plain(targets[0]).shape == (1, N, K)


def test_the_tangent_gp_matches_scikit_learn():
    x, targets = design(9, 2), design(12, 2)[9:]
    bases, model = curved(x), TangentGP(x, curved(x), lengthscale=0.4)
    assert model.reference == np.argmin([sum(MANIFOLD.dist(a, b) ** 2 for b in bases) for a in bases])
    tangents = np.stack([MANIFOLD.log(bases[model.reference], basis).ravel() for basis in bases])
    # A constant of huge prior variance is an estimated mean.
    gp = GaussianProcessRegressor(RBF(0.4) + ConstantKernel(1e6), alpha=0, optimizer=None).fit(x, tangents)
    wanted = [MANIFOLD.exp(bases[model.reference], t.reshape(N, K)) for t in gp.predict(targets)]
    assert distance(model(targets), np.stack(wanted)).max() < 1e-5


def test_the_tangent_gp_chooses_a_good_lengthscale():
    x, targets = design(15, 2), np.random.default_rng(3).random((20, 2))
    chosen, short = (TangentGP(x, curved(x), lengthscale=value)(targets) for value in (None, 0.2))
    assert distance(chosen, curved(targets)).mean() < 0.2 * distance(short, curved(targets)).mean()


def test_global_pod_takes_the_top_singular_vectors_of_all_snapshots():
    rng = np.random.default_rng(0)
    snapshots = [rng.standard_normal((N, steps)) for steps in (3, 5, 2)]
    bases = GlobalPOD([0, 1, 2], snapshots, 4)([0.5, 7.0])
    assert bases.shape == (2, N, 4)
    assert distance(bases, scipy.linalg.svd(np.hstack(snapshots))[0][:, :4]).max() < 1e-12


X, BASES = design(5, 2), curved(design(5, 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SubspaceInterpolation(X, BASES, 6), "neighbors must be a whole number from 1 to 5"),
        (lambda: SubspaceInterpolation(X, BASES, scheme="lagrange"), "for one parameter"),
        (lambda: SubspaceInterpolation(X, BASES, scheme="spline"), "scheme must be"),
        (lambda: SubspaceInterpolation(X[:, 0], BASES, 3, scheme="linear"), "uses 2 neighbors"),
        (lambda: SubspaceInterpolation(X[[0, 1, 2, 3, 1]], BASES), r"train_x\[1\] and train_x\[4\]"),
        (lambda: SubspaceInterpolation(X, BASES[:4]), "4 bases for 5 points"),
        (lambda: SubspaceInterpolation(X, BASES)(np.ones((2, 3))), "test_x must have shape"),
        (lambda: TangentGP(X[:1], BASES[:1]), "at least two"),
        (lambda: TangentGP(X, BASES, lengthscale=0), "lengthscale"),
        (lambda: GlobalPOD(X, BASES[:4], 2), "4 items for 5 points"),
        (lambda: GlobalPOD(X[:2], [BASES[0], BASES[1].T], 2), r"snapshots\[1\] has shape"),
        (lambda: GlobalPOD(X, BASES, 11), "k"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("padding", [0, 3])
def test_the_tangent_gp_follows_a_subspace_past_a_right_angle(padding):
    def planes(x):
        first = np.stack([np.cos(x), np.sin(x), 0 * x, 0 * x], -1)
        both = np.stack([first, np.stack([0 * x, 0 * x, np.cos(x / 3), np.sin(x / 3)], -1)], -1)
        return np.pad(both, ((0, 0), (0, padding), (0, 0)))

    x = np.linspace(0, 6, 40)
    assert distance(TangentGP(x, planes(x))(x[1:] - 0.07), planes(x[1:] - 0.07)).max() < 1e-4
