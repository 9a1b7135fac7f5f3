"""The joint posterior of fields."""

import pyro
import pytest
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

from gps_torch import SnapshotGP
from gps_torch.distributions import SubspaceReparam
from tests.analysis.cases import design, field, field_model, variables_model

POINTS = torch.tensor([[0.3, 0.5, 0.6], [0.3001, 0.5, 0.6], [0.9, 0.1, 0.2]], dtype=torch.float64)


@pytest.mark.parametrize("nugget", ["fitted", None, 1e-2])
def test_near_points_draw_alike_with_the_deviation_of_the_prediction(nugget):
    x = design(12)
    model = (
        field_model() if nugget == "fitted" else SnapshotGP(x, field(x), nugget=nugget, learn_nugget=False)
    )
    prediction = model.predict(POINTS)
    errors = model.paths(POINTS).sample((8000,)) - prediction.mean
    assert errors.shape == (8000, 3, 24)
    assert (errors.square().mean(0).sqrt() / prediction.stddev - 1).abs().max() < 0.08
    assert (errors[:, 0] - errors[:, 1]).norm() < 0.01 * errors[:, 0].norm()
    assert torch.corrcoef(errors[:, ::2, 5].T)[0, 1].abs() < 0.8


def test_paths_pass_through_exact_data_at_all_times():
    x = design(8)
    runs = torch.as_tensor(field(x)).view(8, 6, 4)
    draws = SnapshotGP(x, runs, learn_nugget=False).paths(x[[0, 1, 1]]).sample((5,))
    assert torch.allclose(draws, runs[[0, 1, 1]], atol=1e-8)


def test_draws_have_the_gradient_of_finite_differences():
    z = torch.randn(field_model().paths(POINTS[::2]).standard_normal_shape, dtype=torch.float64)

    def errors(x):
        paths = field_model().paths(x).at([3, 7])
        return paths.from_standard_normal(z) - paths.mean

    assert torch.autograd.gradcheck(
        errors, POINTS[::2].clone().requires_grad_(), eps=1e-4, atol=1e-5, rtol=1e-2
    )


def test_pyro_samples_paths_and_infers_them_through_the_reparameteriser():
    with torch.no_grad():
        paths = field_model().paths(POINTS).at([5])
        mean, deviation = paths.mean, paths.stddev

    def model():
        error = (pyro.sample("path", paths) - mean) / deviation
        pyro.sample("reading", pyro.distributions.Normal(error[..., 0, 0], 0.3), obs=error.new_tensor(2.0))

    def plated():
        with pyro.plate("copies", 4):
            return pyro.sample("path", paths)

    assert Predictive(plated, num_samples=2)()["path"].shape == (2, 4, 3, 1)
    with pytest.raises(NotImplementedError, match="SubspaceReparam"):
        pyro.poutine.trace(model).get_trace().log_prob_sum()
    model = pyro.poutine.reparam(model, config={"path": SubspaceReparam()})
    guide = AutoNormal(model)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO())
    for _ in range(120):
        svi.step()
    draws = Predictive(model, guide=guide, num_samples=30, return_sites=["path"])()["path"]
    assert ((draws - mean) / deviation)[..., 1, 0].mean() > 1  # The near point follows the reading.


def test_named_variables_draw_on_their_grids_in_their_units():
    model = variables_model()
    prediction, paths = model(POINTS), model.paths(POINTS)
    draws = paths.sample((4000,))
    assert draws["pressure"].shape == (4000, 3, 6, 4)
    assert draws["pressure"][..., 0, 0].isnan().all()
    for name in ("pressure", "fraction", "drag"):
        ratios = draws[name].std(0) / prediction[name].stddev
        assert (ratios.nan_to_num(1.0) - 1).abs().max() < 0.1
    assert (pyro.sample("fraction", paths["fraction"]) > 0).all()
    with pytest.raises(ValueError, match="one variable's paths"):
        pyro.sample("all", paths)


def test_the_only_variable_need_not_be_named():
    x = design(8)
    paths = SnapshotGP(x, {"u": field(x)}, transform="log").paths(POINTS)
    assert paths.rsample((2,)).shape == paths["u"].rsample((2,)).shape == (2, 3, 24)
