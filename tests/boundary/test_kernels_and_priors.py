"""Kernels and priors mean what the user meant, however they arrived."""

import copy
import math

import pytest
import torch
from gpytorch import priors
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from scipy import stats

from gps_torch import SubspaceGP, bayes, compare_criteria, criteria, fit, load, save
from gps_torch.grassmann import distance
from tests.boundary.cases import TARGETS, X, assert_same, build, every_model
from tests.support import family, points, rbf, targets

pytestmark = pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning")


@every_model
def test_a_kernel_keeps_its_units_when_it_is_assigned_or_passed_on(kind):
    x, test, model = 100 + 500 * X, 100 + 500 * TARGETS, build(kind, 100 + 500 * X)
    wanted = model(test)
    assert_same(build(kind, x, kernel=model.covar_module)(test), wanted)
    model.covar_module = ScaleKernel(model.covar_module)
    assert_same(model(test), wanted, 1e-6)
    model.covar_module = rbf(300.0)
    assert_same(model(test), build(kind, x, kernel=rbf(300.0))(test))
    with pytest.raises(ValueError, match="must be a GPyTorch kernel"):
        model.covar_module = "rbf"


@every_model
def test_a_length_scale_in_the_wrong_units_gets_a_warning(kind):
    with pytest.warns(UserWarning, match="uncorrelated.*own units"):
        build(kind, 1e4 * X, kernel=MaternKernel())(1e4 * TARGETS)


class Deep(Kernel):
    def __init__(self):
        super().__init__()
        self.net, self.base = torch.nn.Linear(2, 2), RBFKernel()

    def forward(self, x1, x2, **options):
        return self.base.forward(self.net(x1), self.net(x2), **options)


def test_a_network_in_a_kernel_is_converted_with_a_warning_and_trains():
    with pytest.warns(UserWarning, match="net is being turned from float32 into float64"):
        model = build("dense", kernel=Deep())
    criteria.LeaveOneOutDistance(model)().backward()
    assert model.covar_module.net.weight.grad.abs().min() > 0


def test_priors_that_are_assigned_replaced_and_removed(tmp_path):
    model = build("dense", kernel=RBFKernel(), learn_nugget=True)
    model.nugget_prior = priors.LogNormalPrior(math.log(1e-3), 1e-3)
    for centre in (0.3, 0.6):
        model.covar_module.lengthscale_prior = priors.LogNormalPrior(math.log(centre), 1e-3)
        save(model, tmp_path / "model.gps")
        for one in (load(tmp_path / "model.gps"), model):
            assert fit(one).covar_module.lengthscale.item() == pytest.approx(centre, rel=1e-2)
            assert one.nugget.item() == pytest.approx(1e-3, rel=2e-2)
    model.covar_module.lengthscale_prior = None
    assert [site.name for site in bayes.HyperparameterModel(model).sites] == ["nugget"]
    model.covar_module.lengthscale_constraint = Interval(0.1, 0.2)
    with pytest.raises(ValueError, match="register_constraint"):
        fit(model)


LAWS = {
    "log-normal": (lambda s: priors.LogNormalPrior(0.0, s), stats.lognorm(0.5)),
    "half-Cauchy": (priors.HalfCauchyPrior, stats.halfcauchy(scale=0.5)),
    "half-normal": (priors.HalfNormalPrior, stats.halfnorm(scale=0.5)),
    "gamma": (lambda s: priors.GammaPrior(2.0, s), stats.gamma(2, scale=2)),
    "uniform": (lambda s: priors.UniformPrior(0.0, 4 * s), stats.uniform(0, 2)),
}


@pytest.mark.parametrize("law", LAWS)
def test_a_prior_has_its_saved_numbers_after_any_loading_and_casting(law, tmp_path):
    make, wanted = LAWS[law]
    saved, other = (build("dense", kernel=RBFKernel(lengthscale_prior=make(s))) for s in (0.5, 3.0))
    save(saved, tmp_path / "model.gps")
    models = [saved, load(tmp_path / "model.gps"), load(tmp_path / "model.gps", other.covar_module)]
    if law != "uniform":  # GPyTorch keeps none of its numbers in a state_dict.
        for prefix in ("_transformed_", "_buffered_"):
            state = {
                k.replace("_buffered_", prefix).replace("_transformed_", prefix): v
                for k, v in saved.state_dict().items()
            }
            models.append(copy.deepcopy(other).float().to("cpu"))
            models[-1].load_state_dict(state)
    for model in models:
        density = model.double().covar_module.lengthscale_prior.log_prob(torch.tensor(0.4).double())
        assert density.item() == pytest.approx(wanted.logpdf(0.4), rel=1e-6)


def test_a_weak_prior_does_not_take_over_in_fit_a_loop_or_a_comparison():
    x, truth, test = points(6), family(8, 2), targets(20)

    def model(prior):
        return SubspaceGP(x, truth(x), RBFKernel(lengthscale_prior=prior))

    def error(one):
        return distance(one.predict(test).mean, truth(test)).mean()

    best, weak = fit(model(None)), priors.LogNormalPrior(0.0, 3.0)
    assert error(fit(model(weak))) < 2 * error(best)
    looped = model(weak)
    mll, optimizer = criteria.LeaveOneOutDistance(looped), torch.optim.Adam(looped.parameters(), lr=0.05)
    for _ in range(40):
        optimizer.zero_grad()
        (-mll()).backward()
        optimizer.step()
    assert error(looped) < 5 * error(best)
    peaks = [
        compare_criteria(model(p), [0.05, 0.2, 0.8], [criteria.LeaveOneOutDistance]).best
        for p in (None, weak)
    ]
    assert peaks[0] == peaks[1]


def test_closures_that_read_the_model_itself_still_see_the_trial_values():
    model = build("dense", kernel=rbf(0.5))

    class Near(criteria.Criterion):
        def score(self):
            return -(model.covar_module.lengthscale - 0.9).square().sum()

    assert fit(model, Near).covar_module.lengthscale.item() == pytest.approx(0.9, rel=1e-3)
    kernel = model.covar_module
    kernel.register_prior("sharp", priors.NormalPrior(0.4, 1e-3), lambda _: kernel.lengthscale)
    assert fit(model).covar_module.lengthscale.item() == pytest.approx(0.4, rel=1e-2)
    values = {"covar_module.lengthscale": torch.full((1, 1), 0.7).double()}
    assert_same(
        bayes.HyperparameterModel(model).evaluate(values, lambda: model(TARGETS)),
        build("dense", kernel=rbf(0.7))(TARGETS),
    )


def test_a_prior_on_a_raw_parameter_counts_as_any_other():
    model = build("dense", kernel=RBFKernel())
    model.covar_module.register_prior("raw_prior", priors.NormalPrior(0.3, 1e-3), "raw_lengthscale")
    (site,) = bayes.HyperparameterModel(model).sites
    value = torch.nn.functional.softplus(torch.full((1, 1), 0.301, dtype=torch.float64))
    # The Jacobian of the softplus turns the raw value's density into the length-scale's.
    expected = stats.norm(0.3, 1e-3).logpdf(0.301) + math.log1p(math.exp(-0.301))
    assert float(site.log_prior(value)) == pytest.approx(expected, abs=1e-3)
    assert fit(model).covar_module.raw_lengthscale.item() == pytest.approx(0.3, abs=1e-3)


def test_bounds_with_names_go_to_the_parameters_of_those_names():
    x = {"speed": X[:, 0], "decay": X[:, 1]}
    bounds = {"decay": 2.0, "speed": 0.2}, {"decay": 2.1, "speed": 0.21}
    found = fit(build("dense", x, kernel=RBFKernel(ard_num_dims=2)), bounds=bounds).covar_module.lengthscale
    assert found.flatten().tolist() == pytest.approx([0.205, 2.05], rel=0.03)
