"""What a model of named variables predicts, and the tools that take one."""

import pickle

import numpy as np
import pyro
import pytest
import scipy.sparse
import torch
import xarray as xr
from matplotlib import pyplot
from torch.autograd import gradcheck

from gps_torch import SnapshotGP, calibrate, criteria, fit, load, plots, problems, rom, save, select_next
from tests.variables.cases import (
    DEPTH,
    FRAME,
    LAND,
    TEST,
    X,
    assert_same,
    dataset,
    simulate,
    trained,
    untrained,
)

RUNS = simulate(X)
TRUTH = {name: torch.tensor(values) for name, values in simulate(TEST).items()}


@pytest.mark.parametrize("name", RUNS)
def test_each_variable_is_accurate_and_covered(name):
    fields, truth = trained()(TEST)[name], TRUTH[name]
    known, (lower, upper) = truth.isfinite(), fields.interval(0.9)
    assert (fields.mean - truth)[known].norm() < 0.05 * (truth - truth.mean(0))[known].norm()
    assert ((lower <= truth) & (truth <= upper))[known].double().mean() > 0.7
    errors, norms = (
        part.nan_to_num().reshape(len(TEST), -1).norm(dim=-1) for part in (fields.mean - truth, truth)
    )
    assert (errors / norms < fields.error(0.9)).double().mean() > 0.7
    torch.manual_seed(0)
    draws = fields.sample((500,))
    assert ((lower < draws) & (draws < upper))[:, known].double().mean() == pytest.approx(0.9, abs=0.05)
    assert (draws.std(0) / fields.stddev)[known].nanmean() == pytest.approx(1, abs=0.05)


def test_logarithms_are_taken_where_they_help_and_stay_positive():
    assert [name for name, one in trained().variables.items() if one.logged] == ["tracer"]
    far = trained()([[3.0, -2.0]])["tracer"]
    assert (far.interval(0.999)[0] > 0).all()
    assert (far.sample((20,)) > 0).all()
    with_wall = np.column_stack([np.zeros(16), RUNS["tracer"]])
    fields = untrained(with_wall, transform="log")(TEST)
    torch.testing.assert_close(fields.mean[:, 1:].log(), untrained(np.log(RUNS["tracer"]))(TEST).mean)
    assert not fields.mean[:, 0].any()
    assert not fields.stddev[:, 0].any()


def test_units_and_order_change_no_prediction():
    changed = {
        "drag": 1e12 * RUNS["drag"],
        "tracer": 1e6 * RUNS["tracer"],
        "pressure": RUNS["pressure"] / 133 - 700,
    }
    found = calibrate(fit(SnapshotGP(X, changed, transform="auto")), progress=False)(TEST)
    for name, (factor, shift) in {"drag": (1e12, 0), "tracer": (1e6, 0), "pressure": (1 / 133, -700)}.items():
        wanted = trained()(TEST)[name]
        assert ((found[name].mean - shift) / factor - wanted.mean).div(
            wanted.stddev
        ).nan_to_num().abs().max() < 1e-3
        torch.testing.assert_close(
            found[name].stddev / factor, wanted.stddev, rtol=1e-3, atol=0, equal_nan=True
        )


def test_a_noisy_variable_does_not_widen_the_others_error_bars():
    noise = np.random.default_rng(0).standard_normal((16, 5))
    prediction = calibrate(untrained({"noise": noise, "line": X}), progress=False)(TEST)
    assert prediction["line"].stddev.mean() / X.std() < 0.2 * prediction["noise"].stddev.mean()


def test_to_xarray_returns_what_came_in():
    prediction, runs = trained()(TEST), dataset()
    result = prediction.to_xarray()
    assert list(result) == list(runs)
    assert result.attrs == runs.attrs
    for name in runs:
        given = runs[name].transpose("member", ...)
        assert (result[name].dims, result[name].attrs) == (given.dims, given.attrs)
        np.testing.assert_array_equal(result[name], prediction[name].mean)
    xr.testing.assert_identical(result.lat, runs.lat)
    np.testing.assert_array_equal(result.rate, TEST[:, 1])
    np.testing.assert_array_equal(
        prediction.to_xarray(0.5).tracer_upper, prediction["tracer"].interval(0.5)[1]
    )


def test_cells_can_be_chosen_in_several_ways():
    fields, flags = trained()(TEST)["pressure"], np.zeros((5, 7), bool)
    flags[[2, 4], [1, 6]] = True
    labelled = dataset().pressure[0].copy(data=flags).T[::-1]
    matrix = scipy.sparse.csr_array(np.eye(35)[[15, 34]])
    for rows in ([15, -1], ([2, 4], [1, 6]), [(2, 1), (4, 6)], flags, labelled, matrix, matrix.toarray()):
        part = fields.at(rows)
        torch.testing.assert_close(part.mean, fields.mean[:, flags], rtol=1e-12, atol=0)
        torch.testing.assert_close(part.stddev, fields.stddev[:, flags])
    torch.testing.assert_close(fields.at([2, 4], times=[1, 6]).mean, fields.mean[:, [2, 4]][..., [1, 6]])
    torch.testing.assert_close(
        fields.at(np.ones((1, 35)) * ~LAND.ravel()).mean[:, 0], fields.mean.nansum((1, 2))
    )
    assert torch.equal(part.error(), fields.error())


def test_sensors_on_two_variables_find_the_parameters_together():
    true, rows = torch.tensor([0.6, 0.3], dtype=torch.float64), {"pressure": [20], "tracer": [8]}
    readings = {name: torch.tensor(simulate([true.tolist()])[name].ravel()[rows[name]]) for name in rows}

    def observed(x):
        prediction = trained()(x)
        for name, noise in (("pressure", 1.0), ("tracer", 2e-10)):
            pyro.sample(name, prediction[name].observe(rows[name], noise), obs=readings[name])

    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 41, dtype=torch.float64)] * 2)
    trace = pyro.poutine.trace(observed).get_trace(grid)
    trace.compute_log_prob()
    each = [trace.nodes[name]["log_prob"] for name in rows]
    distances = [(logs.softmax(0) @ (grid - true).norm(dim=-1)) for logs in (*each, sum(each))]
    assert distances[2] < 0.02 < 0.1 < min(distances[:2])


@pytest.mark.parametrize("transform", [None, "log"])
def test_readings_are_those_of_a_plain_array(transform):
    runs, truth, noise, cells = 50 + np.sin(3 * X @ [DEPTH, 1 - DEPTH]), 50.5, 1e-3, [2, 4, 7]
    own = untrained({"u": runs}, transform=transform)(TEST)["u"].observe(cells, noise)
    if transform is None:
        plain, values = untrained(runs)(TEST).observe(cells, noise), own.mean + noise
        wanted, field = plain.log_prob(values), plain.given(values).mean
    else:  # The variable is near 50 throughout, so its logarithm is all but linear.
        plain, values = untrained(np.log(runs))(TEST).observe(cells, noise / truth), own.mean + noise
        wanted = plain.log_prob(values.log()) - values.log().sum(-1)
        field = plain.given(values.log()).mean.exp()
    torch.testing.assert_close(own.log_prob(values), wanted, rtol=0, atol=0.1 if transform else 1e-5)
    torch.testing.assert_close(own.given(values).mean, field, rtol=0, atol=noise / 20)


def test_derivatives_pass_masked_cells_gaps_and_logarithms():
    tracer = RUNS["tracer"] * 1e9
    tracer[[2, 3], 4], tracer[:, 0] = np.nan, np.nan
    model, x = (
        untrained({"tracer": tracer}, transform="log", nugget=1e-4),
        torch.tensor(TEST[:1], requires_grad=True),
    )

    def results(x):
        prediction = model(x)
        prediction.to_xarray()  # It must not leave the later results without a gradient.
        fields = prediction["tracer"]
        density = fields.observe([4, 5], 0.5).log_prob(TRUTH["tracer"][0, 4:6] * 1e9)
        return (
            fields.mean.nansum(),
            fields.stddev.nansum(),
            fields.interval()[0].nansum(),
            fields.error(),
            density,
        )

    assert all(result.requires_grad for result in results(x))
    assert gradcheck(results, x, atol=1e-4)
    jacobian = torch.func.jacrev(lambda x: model(x)["tracer"].mean[0, 4])(x.detach())
    torch.testing.assert_close(jacobian, torch.autograd.grad(model(x)["tracer"].mean[0, 4], x)[0])


def test_an_average_counts_the_errors_that_gaps_add():
    tracer = RUNS["tracer"] * 1e9
    tracer[[2, 3], 4], tracer[:, 0], tracer[:, 1] = np.nan, np.nan, 2.0
    x = torch.tensor(X[2] + [[0.0], [1e-3]], requires_grad=True)
    fields = untrained({"tracer": tracer}, nugget=1e-4)(x)["tracer"]
    given = fields.observe([6], 0.5).given(tracer[2, [6]])
    for each in (fields, given):
        wanted, average = each.variance.mean(0) + each.mean.var(0, correction=0), each.average()
        torch.testing.assert_close(average.variance, wanted, rtol=1e-6, atol=0, equal_nan=True)
        torch.testing.assert_close(average.at([4, 5]).variance, wanted[4:6], rtol=1e-6, atol=0)
        assert torch.autograd.grad(average.stddev.nansum(), x, retain_graph=True)[0].isfinite().all()


def test_it_trains_in_a_plain_loop():
    model = SnapshotGP(X, RUNS, transform="auto")
    mll, optimizer, losses = criteria.MarginalLikelihood(model), torch.optim.Adam(model.parameters(), 0.1), []
    for targets in [RUNS] + [model.train_targets] * 9:
        optimizer.zero_grad()
        losses.append(-mll(model(*model.train_inputs), targets))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] - 0.5
    np.testing.assert_allclose(model.train_targets["tracer"], RUNS["tracer"])
    with pytest.raises(ValueError, match="training runs"):
        mll(model(*model.train_inputs), simulate(X[::-1]))


def test_files_pickles_and_state_dicts(tmp_path):
    model, fresh = trained(), untrained(dataset(), FRAME, transform="auto")
    save(model, tmp_path / "model.gps")
    fresh.load_state_dict(model.state_dict())
    loaded = [load(tmp_path / "model.gps", out_of_core=flag) for flag in (False, True)]
    new = dataset(TEST[:2], ["a", "b"])
    for other in (*loaded, pickle.loads(pickle.dumps(model)), fresh):
        xr.testing.assert_allclose(other(TEST).to_xarray(0.9), model(TEST).to_xarray(0.9), rtol=1e-9, atol=0)
        xr.testing.assert_identical(other(TEST).to_xarray().lat, model(TEST).to_xarray().lat)
        grown = other.get_fantasy_model(TEST[:2], new.isel(lon=slice(None, None, -1)))
        assert_same(grown(TEST[2:]), model.get_fantasy_model(TEST[:2], new)(TEST[2:]), rtol=1e-6)
    with pytest.raises(ValueError, match="transform to match"):
        untrained(dataset(), FRAME).load_state_dict(model.state_dict())


def test_runs_can_be_chosen_added_and_replaced():
    model, (best,) = trained(), select_next(trained(), TEST).tolist()
    assert best in model(TEST)["pressure"].size.topk(5).indices
    run = {name: values[best] for name, values in TRUTH.items()}
    grown = model.get_fantasy_model(TEST[best], run)
    for name, fields in grown(TEST[best]).items():
        before = model(TEST[best])[name].stddev
        assert ((fields.mean - run[name]) / before).nan_to_num().abs().max() < 0.05
    with pytest.warns(UserWarning, match="failed"):
        same = model.get_fantasy_model(TEST[0], {name: values * np.nan for name, values in run.items()})
    assert same.failed_runs == (16,)
    assert_same(same(TEST), model(TEST), rtol=1e-6)
    with pytest.warns(UserWarning, match="no logarithm"):
        assert (
            not model.get_fantasy_model(TEST[best], {**run, "tracer": -run["tracer"]})
            .variables["tracer"]
            .logged
        )
    with pytest.raises(ValueError, match="the model has"):
        model.get_fantasy_model(TEST[best], {"drag": 1.0})
    other = untrained(simulate(TEST[:9]), TEST[:9], transform={"tracer": "log"})
    other.set_train_data(FRAME, dataset().isel(member=slice(None, None, -1)))
    assert_same(other(TEST), untrained(RUNS, transform={"tracer": "log"})(TEST))


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_few_runs(count):
    model = untrained(simulate(X[:count]), X[:count], transform="auto")
    np.testing.assert_allclose(model(X[0])["tracer"].mean[0], RUNS["tracer"][0], rtol=1e-6)
    if count > 1:
        assert (calibrate(fit(model))(TEST)["drag"].stddev > 0).all()


def test_what_cannot_work_says_why():
    problem = problems.reaction_diffusion(n=50)
    x, prediction = problem.design(3), trained()(TEST)
    logged = untrained(torch.stack([problem.snapshots(point) for point in x]), x, transform="log")
    assert logged([1.0]).observe([3, 4], 0.1).event_shape == (2, 40)
    for call, message in [
        (lambda: rom.ParametricROM(problem.system, logged, order=2)([1.0]), "logarithms"),
        (lambda: logged([1.0]).basis(2), "no bases"),
        (lambda: prediction.basis(2), "no bases"),
        (lambda: prediction["tracer"].at(np.ones((1, 9))), "logarithms"),
        (lambda: prediction["pressure"].observe([20, 0], 1.0), r"\[1\] lie on masked cells"),
        (lambda: plots.plot_variable(prediction["drag"]), "1-D or a 2-D"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(AttributeError, match=r"prediction\['pressure'\].mean"):
        _ = prediction.mean
    with pytest.raises(KeyError, match="the model has"):
        prediction["presure"]


def test_plots():
    prediction, truth = trained()(TEST), dataset(TEST, range(len(TEST)))
    ax = plots.plot_variable(prediction["tracer"], truth.tracer[::-1], point=3)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("depth", "tracer (kg/kg)")
    np.testing.assert_array_equal(ax.lines[1].get_data(), [DEPTH, TRUTH["tracer"][3]])
    axes = plots.plot_variable(prediction["pressure"], TRUTH["pressure"][3], point=3)
    wanted = prediction["pressure"].mean[3], prediction["pressure"].stddev[3], TRUTH["pressure"][3]
    for ax, values in zip(axes, wanted, strict=False):
        np.testing.assert_array_equal(ax.collections[0].get_array().filled(np.nan), values)
    assert axes[0].get_ylabel() == "lat (degrees_north)"
    assert len(plots.plot_variable(prediction["pressure"].at((2,))).lines[0].get_ydata()) == 7
    pyplot.close("all")
