"""Whatever form the runs come in, the model is that of the same numbers."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from gps_torch import SnapshotGP, calibrate, fit, load, save
from tests.variables.cases import FRAME, LAND, LAT, LON, TEST, X, assert_same, dataset, simulate, untrained

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RUNS, ORDER = simulate(X), np.random.default_rng(0).permutation(len(X))
WANTED = untrained(RUNS)(TEST)
SHUFFLED = dataset().isel(member=ORDER)


def test_each_variable_is_kriged_as_a_plain_array_would_be():
    for name, values in RUNS.items():
        cells = np.isfinite(values[0]).ravel()
        plain, own = untrained(values.reshape(len(X), -1)[:, cells])(TEST), WANTED[name]
        assert own.mean.shape == own.stddev.shape == (len(TEST), *values.shape[1:])
        torch.testing.assert_close(own.mean.reshape(len(TEST), -1)[:, cells], plain.mean, rtol=1e-7, atol=0)
        torch.testing.assert_close(
            own.stddev.reshape(len(TEST), -1)[:, cells], plain.stddev, rtol=1e-5, atol=0
        )
        torch.testing.assert_close(own.error(), plain.error(), rtol=1e-2, atol=0)
    fields = WANTED["pressure"]
    for values in (fields.mean, fields.stddev, *fields.interval(), fields.rsample()):
        assert (values.isnan().numpy() == LAND).all()


FORMS = {
    "Dataset": lambda: (FRAME, SHUFFLED),
    "lazy Dataset": lambda: (FRAME, SHUFFLED.chunk(member=5)),
    "runs last": lambda: (X, dataset().transpose(..., "member")),
    "parameters inside": lambda: (
        FRAME.reset_index(drop=True),
        SHUFFLED.merge(FRAME.to_xarray(), join="left"),
    ),
    "other contents": lambda: (FRAME, SHUFFLED.assign(floor=("cell", np.ones(16)), host=SHUFFLED.member)),
    "variables in different orders": lambda: (X, {**SHUFFLED, "pressure": dataset().pressure}),
    "pandas": lambda: (
        FRAME,
        {**RUNS, "drag": SHUFFLED.drag.to_pandas(), "tracer": SHUFFLED.tracer.to_pandas()},
    ),
    "a dict a run": lambda: (X, [{name: values[i] for name, values in RUNS.items()} for i in range(16)]),
    "a Dataset a run": lambda: (FRAME, [SHUFFLED.isel(member=i) for i in range(16)]),
    "tensors and lists": lambda: (X, {name: list(torch.tensor(values)) for name, values in RUNS.items()}),
    "masked": lambda: (
        X,
        {**RUNS, "pressure": np.ma.array(np.nan_to_num(RUNS["pressure"]), mask=[LAND] * 16)},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    x, runs = FORMS[form]()
    model = untrained(runs, x)
    assert set(model.variables) == set(RUNS)
    assert_same(model(TEST), WANTED)


@pytest.mark.parametrize("value", [9.96921e36, 1e20, -1e34, -9999, -999.9, -32767])
def test_fill_values_are_masked(value):
    assert_same(untrained({**RUNS, "pressure": np.nan_to_num(RUNS["pressure"], nan=value)})(TEST), WANTED)


def test_large_values_that_are_data_stay():
    density = np.column_stack([np.full(16, 1e20), 1e19 * (1 + X)])
    counts = np.column_stack([5e6 + 1e6 * X[:, 0], X[:, 1]])
    prediction = untrained({"density": density, "counts": counts, "level": np.full(16, 1e20)})(TEST)
    assert all(fields.mean.isfinite().all() for fields in prediction.values())


@pytest.mark.parametrize("fill", [None, -1.0])
@pytest.mark.parametrize("kind", ["f4", "i4", "packed"])
def test_netcdf_files_with_unwritten_cells(tmp_path, kind, fill):
    for i, run in enumerate(RUNS["pressure"]):
        with netCDF4.Dataset(tmp_path / f"run{i:02}.nc", "w") as file:
            for name, values in {"time": [0], "lat": LAT, "lon": LON}.items():
                file.createDimension(name, len(values))
                file.createVariable(name, "f8", name)[:] = values
            file["time"].setncatts({"units": "days since 2001-02-28", "calendar": "noleap"})
            variable = file.createVariable(
                "p", kind.replace("packed", "i2"), ("time", "lat", "lon"), fill_value=fill
            )
            variable.units = "Pa"
            if kind == "packed":
                variable.setncatts({"scale_factor": 0.1, "add_offset": 99500.0})
            if i != 3:
                variable[0, 2:], variable[0, :2, 3:] = run[2:], run[:2, 3:]
    wanted = untrained({"p": np.delete(RUNS["pressure"], 3, 0)}, np.delete(X, 3, 0))(TEST)["p"].mean
    with xr.open_mfdataset(str(tmp_path / "*.nc"), combine="nested", concat_dim="run") as runs:
        for given in (runs, runs["p"], runs["p"][:, 0]):
            with pytest.warns(UserWarning, match=r"positions \[3\]"):
                model = untrained(given)
            assert model.data.on_disk
            found = model(TEST)["p"].mean.squeeze(1)
            torch.testing.assert_close(found, wanted, rtol=0, atol=10, equal_nan=True)
        with pytest.warns(UserWarning, match="failed"):
            save(untrained(runs), tmp_path / "model.gps")
        result = load(tmp_path / "model.gps")(TEST).to_xarray()
        xr.testing.assert_identical(result.time, runs.time)
    assert result["p"].dims == ("run", "time", "lat", "lon")
    assert result["p"].attrs == {"units": "Pa"}


def test_failed_runs_are_dropped_and_named():
    kept = np.delete(np.arange(16), [2, 9])
    wanted = untrained(simulate(X[kept]), X[kept])(TEST)
    crashed = dataset().where(~dataset().member.isin(["r02", "r09"]))
    for runs in (
        crashed,
        crashed.fillna(np.inf).where(dataset().notnull()),
        dataset().isel(member=kept[::-1]),
    ):
        with pytest.warns(UserWarning, match=r"\[2, 9\], labelled \['r02', 'r09'\]"):
            model = untrained(runs, FRAME)
        assert model.failed_runs == (2, 9)
        assert model.run_positions.tolist() == kept.tolist()
        assert_same(model(TEST), wanted)
    assert_same(untrained(SHUFFLED, FRAME.iloc[kept])(TEST), wanted)


def test_a_cell_is_predicted_from_the_runs_that_have_it():
    tracer, drag = RUNS["tracer"].copy(), RUNS["drag"].copy()
    tracer[[1, 4, 5], 6], tracer[1:, 2], drag[7] = np.nan, np.nan, np.nan
    model = untrained({"tracer": tracer, "drag": drag})
    prediction, kept = model(TEST), np.isfinite(tracer[:, 6])
    alone = model.fold(torch.tensor([1, 4, 5]))(TEST)["tracer"]
    torch.testing.assert_close(prediction["tracer"].mean[:, 6], alone.mean[:, 6], rtol=1e-6, atol=0)
    torch.testing.assert_close(prediction["tracer"].mean[:, 7], WANTED["tracer"].mean[:, 7])
    assert prediction["tracer"].mean[:, 2].isnan().all()
    assert_same(prediction, untrained(RUNS).fold(torch.tensor([7]))(TEST), ["drag"])
    # At a run that lacks the cell, the error bar must not vanish as the other cells' do.
    there = model(X[~kept])["tracer"]
    assert ((there.mean - torch.tensor(RUNS["tracer"][~kept]))[:, 6].abs() < 4 * there.stddev[:, 6]).all()
    assert (there.stddev[:, 6] > 100 * there.stddev[:, 7]).all()


def test_scattered_gaps_are_fitted_and_covered():
    holes = np.random.default_rng(0).random(RUNS["pressure"].shape) < 0.15
    model = calibrate(fit(SnapshotGP(X, {"p": np.where(holes, np.nan, RUNS["pressure"])}), progress=False))
    fields, truth = model(TEST)["p"], torch.tensor(simulate(TEST)["pressure"])
    (lower, upper), errors = fields.interval(), (fields.mean - truth)[:, ~LAND]
    assert errors.norm() < 0.03 * (truth - truth.mean(0))[:, ~LAND].norm()
    assert 0.8 < ((lower < truth) & (truth < upper))[:, ~LAND].double().mean() < 0.995
    torch.manual_seed(0)
    ratios = (fields.sample((400,)).std(0) / fields.stddev)[:, ~LAND]
    assert ratios.log().abs().mean() < 0.1


def test_constant_variables_change_nothing():
    rounding = np.float32(0.7) + np.float32(6e-8) * (X[:, :1] > 0.5).astype("f4")
    extras = {"zero": np.zeros((16, 3)), "count": np.full(16, 7), "rounding": rounding}
    model = untrained(RUNS | extras | {"unwritten": np.full((16, 2), np.nan)}, transform={"count": "log"})
    gram, wanted = (one.data.root @ one.data.root.mT for one in (model, untrained(RUNS)))
    torch.testing.assert_close(gram / gram.trace(), wanted / wanted.trace())
    prediction = calibrate(model, progress=False)(TEST)
    for name, values in extras.items():
        for found in (prediction[name].mean, *prediction[name].interval(), prediction[name].rsample()):
            np.testing.assert_allclose(found, np.broadcast_to(values[0], found.shape), rtol=1e-6)
        assert (prediction[name].error() == 0).all()
    assert prediction["unwritten"].mean.isnan().all()


def test_a_data_array_keeps_the_order_of_its_axes():
    values = np.sin(X[:, :1, None] * np.arange(12).reshape(3, 4))
    runs = xr.DataArray(
        values, {"run": range(16), "time": [0.0, 1, 2], "x": range(4)}, name="u", attrs={"units": "m"}
    )
    for given in (runs, runs.where(runs.x > 0)):
        model = untrained(given[:15], X[:15]).get_fantasy_model(X[15], given[15].T[::-1])
        prediction = model(X[14:])
        np.testing.assert_allclose(prediction.mean, given[14:], atol=1e-5)
        assert prediction["u"].mean is prediction.mean
        assert prediction.at([1]).mean.shape == (2, 1, 4)
        xr.testing.assert_allclose(prediction.to_xarray(), given[14:].drop_vars("run"), atol=1e-5)
        assert prediction.to_xarray().attrs == {"units": "m"}


@pytest.mark.parametrize(
    ("runs", "options", "message"),
    [
        ({**RUNS, "drag": RUNS["drag"][1:]}, {}, r"\['drag'\] has 15 runs"),
        ({**RUNS, "dt": 0.1}, {}, r"\['dt'\] has 0 runs"),
        ({"u": [np.ones(3)] * 15 + [np.ones(2)]}, {}, "run 15 of 'u' is .2,.*pad"),
        ({"u": np.where(0.99 * X.max() < X, np.inf, X)}, {}, "of 'u' is infinite"),
        ({"u": X * np.nan}, {}, "Every run"),
        ({}, {}, "no variable"),
        (dict(zip(FRAME.index, np.eye(16), strict=True)), {}, "keyed by run"),
        (RUNS, {"transform": "log"}, "'drag' is -.* no logarithm"),
        (RUNS, {"transform": "sqrt"}, "None, 'log' or 'auto'"),
        (RUNS, {"transform": {"presure": "log"}}, "names .'presure'."),
        (RUNS, {"product": np.ones(9)}, "one plain array"),
        (RUNS["pressure"], {}, "NaN.*named variable"),
        (dataset().assign_coords(member=[*FRAME.index[1:], "other"]), {}, "do not match"),
        (xr.Dataset({"u": ("cell", np.ones(3))}), {}, "No dimension"),
    ],
)
def test_refusals(runs, options, message):
    with pytest.raises(ValueError, match=message):
        SnapshotGP(FRAME, runs, **options)


def test_unrelated_grids_with_the_same_names_stay_apart():
    first = xr.DataArray(X, {"run": range(16), "x": [0.0, 1.0]})
    second = xr.DataArray(RUNS["tracer"], {"run": range(16), "x": pd.date_range("2001", periods=9)})
    result = untrained({"a": first, "b": second})(TEST).to_xarray()
    assert result.a.dims == ("run", "x")
    assert (result.b.b_x.values == second.x.values).all()


def test_a_complete_data_array_can_gain_a_run_with_gaps():
    runs = dataset().tracer.where(lambda tracer: (tracer.member != "r15") | (tracer.depth < 0.5))
    grown = untrained(runs[:, :15], X[:15]).get_fantasy_model(X[15], runs[:, 15])
    assert_same(
        grown(TEST),
        untrained(dataset()[["tracer"]].isel(member=slice(15)), X[:15]).get_fantasy_model(
            X[15], {"tracer": runs[:, 15]}
        )(TEST),
        rtol=1e-5,
    )


def test_a_quiet_start_is_no_small_variable():
    times = np.arange(200.0)
    SnapshotGP(X, 1e-5 * X[:, 1:] + 1 / (1 + np.exp(100 + 3 * X[:, :1] - times)) * (1 + X[:, 1:]))
