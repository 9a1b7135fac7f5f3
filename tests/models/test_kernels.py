"""The warped kernel, and the searches that it asks for."""

import math
import pickle

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.distance import cdist
from scipy.special import boxcox
from torch.testing import assert_close

from gps_torch import SubspaceGP, criteria, fit, load, save
from gps_torch.fitting import progress_bar
from gps_torch.fitting.search import Search
from gps_torch.kernels import WarpedKernel
from tests.support import (
    ONE_KIND_PER_CLASS,
    extra_data,
    family,
    gap,
    gradcheck_model,
    make_model,
    mean_error,
    points,
    targets,
)

UNIT = points(9, 3)
RAW = torch.stack([10 ** (4 * UNIT[:, 0] - 2), 300 + 50 * UNIT[:, 1], 2 * UNIT[:, 2] - 1], -1)


def adapted(power=(0.0, 2.0, -0.7), x=RAW):
    kernel = WarpedKernel()
    kernel.adapt(x)
    kernel.lengthscale, kernel.power, kernel.roughness = [0.3, 0.8, 2.0], power, 0.4
    return kernel


def test_it_is_scipys_box_cox_under_an_rbf_and_a_matern():
    warped = boxcox(RAW.numpy() + np.array([0, 0, 1.2]), [0.0, 2.0, -0.7])
    scaled = (warped - warped.min(0)) / np.ptp(warped, axis=0) / [0.3, 0.8, 2.0]
    rho = cdist(scaled, scaled)
    wanted = (np.exp(-(rho**2) / 2) + 0.4 * (1 + 3**0.5 * rho) * np.exp(-(3**0.5) * rho)) / 1.4
    kernel = adapted()
    assert_close(kernel(RAW).to_dense(), torch.from_numpy(wanted), atol=1e-7, rtol=0)
    assert (kernel(RAW).to_dense().diagonal() == 1).all()
    assert_close(kernel(RAW, RAW.flip(0), diag=True), kernel(RAW, RAW.flip(0)).to_dense().diagonal())
    assert kernel(RAW.float().expand(2, -1, -1)).to_dense().dtype == torch.float32


@pytest.mark.parametrize("power", [-1.5, 0.0, 1.0, 2.5])
def test_far_test_points_are_uncorrelated_and_the_matrix_stays_valid(power):
    kernel, (low, high) = adapted(power), RAW.aminmax(dim=0)
    steps = torch.tensor([-1e200, -30, 30, 1e200], dtype=torch.float64)[:, None, None] * torch.diag(
        high - low
    )
    far = (low + steps).flatten(0, 1)
    assert kernel.correlation(RAW, far).max() < 1e-6
    assert torch.linalg.eigvalsh(kernel(torch.cat([RAW, far])).to_dense()).min() > -1e-12


def test_derivatives_are_exact_outside_the_box_and_at_a_zero_power():
    x = torch.cat([RAW[2:5], 1.5 * RAW[-1:], -RAW[:1]])
    assert gradcheck_model(adapted(), lambda kernel, x: kernel.correlation(RAW[1:-1], x), [1.01 * x])


def test_the_curvature_at_coincident_points_is_the_formulas():
    kernel, x = adapted(1.0, UNIT), torch.full((1, 3), 0.4, dtype=torch.float64)
    hessian = torch.autograd.functional.hessian(lambda y: kernel.correlation(x, y[None]).sum(), x[0])
    assert_close(hessian, -(1 + 3 * 0.4) / 1.4 * torch.diag(kernel.lengthscale[0] ** -2))


def test_it_trains_in_an_ordinary_gpytorch_model():
    class Regression(gpytorch.models.ExactGP):
        def __init__(self, x, y):
            super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
            self.kernel = gpytorch.kernels.ScaleKernel(WarpedKernel())
            self.kernel.base_kernel.adapt(x)

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.kernel(x))

    x = torch.logspace(-2, 2, 20).unsqueeze(-1)
    model = Regression(x, x[:, 0].log().sin())
    model.likelihood.noise = 1e-3
    mll = gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.Adam(model.parameters(), 0.1, (0.5, 0.9))
    for _ in range(60):
        optimizer.zero_grad()
        (-mll(model(x), model.train_targets)).backward()
        optimizer.step()
    assert abs(model.kernel.base_kernel.power.item()) < 0.25


def test_every_model_takes_it_with_a_constant_parameter(kind):
    x = torch.cat([RAW[:, :2], torch.full((9, 1), 7.0)], -1)
    bases = family(20, 3, 2)(UNIT[:, :2])
    assert mean_error(make_model(kind, WarpedKernel(), x, bases)(x), bases) < 1e-6


@pytest.mark.parametrize("kind", ONE_KIND_PER_CLASS)
def test_a_model_keeps_it_whole_and_prints_it_by_name(kind, tmp_path):
    frame, bases = pd.DataFrame(RAW.numpy(), columns=["rate", "heat", "tilt"]), family(8, 3, 3)(UNIT)
    first = make_model(kind, WarpedKernel(), frame[:6], bases[:6], nugget=1e-5)
    first.covar_module.power = [0.0, 1.0, 2.0]
    model = first.get_fantasy_model(frame[6:], bases[6:], **extra_data(kind, 3))
    assert torch.equal(model.covar_module.width, first.covar_module.width)
    save(model, tmp_path / "model.gps")
    rebuilt = make_model(kind, WarpedKernel(), frame, bases, nugget=1.0)
    rebuilt.load_state_dict(model.state_dict())
    tolerance = 1e-8 if kind == "latent" else 1e-10  # Its alignment is iterative.
    for other in (load(tmp_path / "model.gps"), pickle.loads(pickle.dumps(model)), rebuilt):
        assert mean_error(other(1.1 * RAW), model(1.1 * RAW).mean) < tolerance
        assert "tilt: lengthscale 0.5, warp power 2" in repr(other)
        assert "nugget 1e-05" in repr(other)
    model.set_train_data(2 * frame)
    assert_close(model.covar_module.origin, 2 * RAW.amin(0))


def test_bad_values_are_refused():
    with pytest.raises(ValueError, match=r"ard_num_dims=2.*have 3"):
        SubspaceGP(RAW, family(8, 2, 3)(UNIT), WarpedKernel(2))
    for name, value in [("lengthscale", 0.0), ("roughness", -1.0), ("power", math.nan)]:
        with pytest.raises(ValueError, match=name):
            setattr(WarpedKernel(), name, value)


def test_the_plain_search_ties_and_pins():
    model = SubspaceGP(RAW, family(8, 2, 3)(UNIT), WarpedKernel())
    found = Search(criteria.LeaveOneOutDistance(model), model.plans()[-1], None, progress_bar(False)).run()
    kernel = found.model.covar_module
    assert (len(kernel.lengthscale.unique()), kernel.power.unique().tolist(), found.warnings) == (
        1,
        [1.0],
        [],
    )


def test_the_papers_model_finds_a_logarithm_with_it():
    def errors(kernel):
        x, test_x, truth = points(9), targets(20), family(8, 2)
        model = fit(SubspaceGP(10 ** (4 * x), truth(x), kernel), criteria.MarginalLikelihood, bounds=(0.1, 3))
        return gap(model(10 ** (4 * test_x)).mean, truth(test_x))

    with pytest.warns(UserWarning, match="bound"):
        plain = errors(None)
    assert errors(WarpedKernel()) < plain / 20
