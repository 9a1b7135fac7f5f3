"""A derivative is true, by finite differences, or it is refused. Batches and autocast change nothing."""

from contextlib import suppress

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel, ScaleKernel
from torch import func
from torch.autograd import forward_ad, functional

from gps_torch import SubspaceGP, criteria, grassmann
from gps_torch.distributions import MACG, LatentSubspaceProcess, SequentialSubspaceProcess
from tests.boundary.cases import DATA, TARGETS, X, build, centre, every_model
from tests.support import error_bound, family, points, rbf, targets

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*moment", "ignore::DeprecationWarning", "ignore:There is a perf"
)
ONE = torch.ones((), dtype=torch.float64)
AT = 0.4 * ONE


def dual(f):
    def slope(t):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(f(forward_ad.make_dual(t, ONE))).tangent

    return slope


def backward(f):
    return lambda t: functional.jacobian(f, t)


def through_a_gradient(f):
    def curvature(t):
        t = t.clone().requires_grad_()
        return torch.autograd.grad(func.grad(f)(t), t)[0]

    return curvature


FIRST = [backward, dual, func.jacrev, func.jacfwd]
SECOND = [
    lambda f: lambda t: functional.hessian(f, t),
    func.hessian,
    lambda f: func.jacfwd(func.jacfwd(f)),
    lambda f: func.jacrev(func.jacfwd(f)),
    through_a_gradient,
]


def check_first(f, at, transforms):
    wanted = (f(at + 1e-6) - f(at - 1e-6)).detach() / 2e-6
    for transform in transforms:
        torch.testing.assert_close(transform(f)(at), wanted, rtol=1e-4, atol=1e-7)


def check(f, at=AT):
    """First derivatives are true, and second ones true or refused. Returns how many were given."""
    check_first(f, at, FIRST)
    wanted, given = (f(at + 1e-4) - 2 * f(at) + f(at - 1e-4)).detach() / 1e-8, 0
    for transform in SECOND:
        try:
            torch.testing.assert_close(transform(f)(at), wanted, rtol=2e-3, atol=1e-4)
            given += 1
        except NotImplementedError as error:
            assert "first derivatives only" in str(error)  # noqa: PT017
    return given


def spread(prediction):
    return (
        prediction.log_prob(DATA(TARGETS[0]))[0]
        if hasattr(prediction, "log_prob")
        else prediction.stddev.sum()
    )


READINGS = {
    "mean": lambda p: centre(p)[0, 0].sum(),
    "spread": spread,
    "width": lambda p: error_bound(p).sum(),
}


@pytest.mark.parametrize("reading", READINGS)
@every_model
def test_in_the_targets(kind, reading):
    model = build(kind).requires_grad_(False)
    before = centre(model(TARGETS))
    check(lambda t: READINGS[reading](model(torch.stack([t, 0.1 + t**2]))))
    assert torch.equal(centre(model(TARGETS)), before)


def test_through_the_iterative_solver():
    x = points(18, 2)
    model = SubspaceGP(x, family(70, 3, 2)(x)).eval()
    check(lambda t: centre(model(torch.stack([t, t])))[0, 0].sum())


@pytest.mark.parametrize(
    ("kernel", "nugget"), [(None, None), (None, 1e-2), (RQKernel, 1e-2), (MaternKernel, 1e-2)]
)
def test_at_a_training_point(kernel, nugget):
    model = build("dense", kernel=kernel and kernel(), nugget=nugget).requires_grad_(False)
    given = check(lambda t: model(torch.stack([t, X[2, 1]])).noise.sum(), X[2, 0].clone())
    assert given == (len(SECOND) if (kernel, nugget) == (None, 1e-2) else 0)


@pytest.mark.parametrize("criterion", ["LeaveOneOutDistance", "LeaveOneOutDensity", "MarginalLikelihood"])
def test_in_a_hyperparameter(criterion):
    mll = getattr(criteria, criterion)(build("dense", kernel=rbf(0.5)))
    name = "model.covar_module.raw_lengthscale"
    check(lambda t: func.functional_call(mll, {name: t.reshape(1, 1)}, ()))


@pytest.mark.parametrize("kernel", [MaternKernel, lambda: ScaleKernel(RBFKernel())])
def test_gpytorchs_kernels_have_true_second_derivatives(kernel):
    model = build("dense", kernel=kernel())
    mll, name = (
        criteria.SequentialLikelihood(model),
        next(name for name, _ in model.named_parameters() if "length" in name),
    )
    assert check(lambda t: func.functional_call(mll, {f"model.{name}": t.reshape(1, 1)}, ())) == len(SECOND)
    assert check(lambda t: model(torch.stack([t, t])).noise.sum()) == len(SECOND)


A, B, C = torch.randn(3, 6, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
GRID = torch.linspace(0, 1, 3, dtype=torch.float64)


def correlations(t):
    return torch.exp(-((GRID[:, None] - GRID) / t).square())


FUNCTIONS = {
    "distance": lambda t: grassmann.distance(A + t * B, C.to(t)),
    "log": lambda t: grassmann.log(A + t * B, C.to(t))[0].sum(),
    "exp": lambda t: grassmann.exp(A.to(t), t * B)[0].square().sum(),
    "density": lambda t: MACG(2, cov_factor=A + t * B, noise=t).log_prob(C),
    "mean": lambda t: MACG(1, cov_factor=A + t * B, noise=t).mean[0, 0].square(),
    "latent": lambda t: LatentSubspaceProcess(correlations(t), 6, 2).from_standard_normal(
        torch.stack([A, B, C])
    )[0, 0, 0],
    "sequential": lambda t: SequentialSubspaceProcess(correlations(t), 6, 2).log_prob(torch.stack([A, B, C])),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_geometry_and_distributions(name):
    check(FUNCTIONS[name])
    torch.testing.assert_close(func.vmap(FUNCTIONS[name])(GRID + 0.2)[0], FUNCTIONS[name](0.2 * ONE))


def test_the_radius_of_a_macg_moves_under_a_transform():
    check_first(lambda t: MACG(1, cov_factor=A + t * B, noise=t).radius(draws=20), AT, FIRST[1:])


@every_model
def test_batches_of_targets_and_vmap(kind):
    model, grid = build(kind), targets(6, 2).view(2, 1, 3, 2)
    flat, batched = model(grid.view(6, 2)), model(grid)
    torch.testing.assert_close(centre(batched), centre(flat).view(2, 1, 3, 24, 24))
    torch.testing.assert_close(error_bound(batched), error_bound(flat).view(2, 1, 3))
    torch.testing.assert_close(func.vmap(lambda x: centre(model(x)))(grid[:, 0]), centre(batched)[:, 0])
    assert batched.rsample((4,)).shape == (4, 2, 1, 3, 24, 3)
    with suppress(AttributeError):  # A field has no density of its own.
        values = DATA(X[:4])
        wanted = flat.log_prob(values[:, None]).view(4, 2, 3).transpose(0, 1)
        torch.testing.assert_close(batched.log_prob(values[:, None]), wanted)
        assert batched.rsample_coordinates().shape == batched.mean_coordinates.shape


def test_autocast_changes_nothing():
    x, a, b = points(16), A.float(), B.float()
    bases = family(300, 16)(x) + 0.01 * torch.randn(16, 300, 16)

    def results():
        law = MACG(2, cov_factor=a, noise=0.1)
        mean = SubspaceGP(x, bases).predict(targets(6)).mean
        return (
            mean,
            grassmann.distance(a, b),
            grassmann.log(a, b),
            law.log_prob(b),
            law.mean,
            law.radius(draws=20),
        )

    with torch.autocast("cpu", torch.bfloat16):
        inside = results()
    torch.testing.assert_close(inside, results(), rtol=0, atol=0)


@every_model
def test_learnable_training_points_are_followed_or_warned_of(kind):
    def f(x):
        return centre(build(kind, x, kernel=rbf(0.5))(TARGETS))[:, 0].sum()

    x, step = X.clone().requires_grad_(), torch.randn_like(X)
    slope = (torch.autograd.grad(f(x), x)[0] * step).sum()
    torch.testing.assert_close(
        slope, (f(X + 1e-6 * step) - f(X - 1e-6 * step)).detach() / 2e-6, rtol=1e-4, atol=0
    )
    model = build(kind, x, kernel=rbf(0.5))
    x.data += 1e-4 * step
    torch.testing.assert_close(centre(model(TARGETS))[:, 0].sum(), f(x.detach()))
    with pytest.warns(UserWarning, match="train_x carries a gradient"):
        build(kind, x)
    with pytest.warns(UserWarning, match="carries a gradient"):
        build(kind, X, DATA(X).requires_grad_())
