"""Containers give the answer of the plain array, and a missing value is never used."""

from collections import UserDict

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
import xarray as xr

from gps_torch import SnapshotGP, WeightedSubspaceGP, baselines, from_snapshots, load, pod, save, select_next
from gps_torch.distributions import MACG, GrassmannUniform
from gps_torch.grassmann import distance
from gps_torch.inputs import as_points, match_runs
from tests.boundary.cases import DATA, TARGETS, X, assert_same, build, every_model

pytestmark = pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning", "ignore:.*(MaskedTensor|Sparse)")
BASES = DATA(X).numpy()
IN_MEMORY = {
    "masked": lambda a: np.ma.masked_equal(a, -999.0),
    "list of masked": lambda a: list(np.ma.masked_equal(a, -999.0)),
    "rows of masked": lambda a: [list(one) for one in np.ma.masked_equal(a, -999.0)],
    "masked tensors": lambda a: [torch.masked.masked_tensor(one, one != -999) for one in torch.tensor(a)],
    "xarray": lambda a: xr.DataArray(a).where(a != -999),
    "nullable frames": lambda a: [pd.DataFrame(one).astype("Float64").replace(-999.0, pd.NA) for one in a],
    "SciPy sparse": lambda a: [scipy.sparse.csr_matrix(one) for one in np.where(a == -999, np.nan, a)],
    "torch sparse": lambda a: [one.to_sparse() for one in torch.tensor(np.where(a == -999, np.nan, a))],
    "big-endian": lambda a: np.ma.masked_equal(a.astype(">f8"), -999.0),
}
LAZY = {
    "masked chunks": lambda a: da.from_array(np.ma.masked_equal(a, -999.0), chunks=(4, 12, 3)),
    "unknown chunks": lambda a: LAZY["masked chunks"](a)[:, da.arange(24, chunks=12) >= 0],
    "xarray of Dask": lambda a: IN_MEMORY["xarray"](a).chunk(12),
}
FORMS = IN_MEMORY | LAZY
HOLED = BASES.copy()
HOLED[2, 3, 1] = -999.0


@pytest.mark.parametrize("form", FORMS)
@every_model
def test_models(kind, form):
    if kind == "local" and form in LAZY:
        with pytest.raises(ValueError, match="in memory"):
            build(kind, X, FORMS[form](BASES))
        return
    prediction = build(kind, X, FORMS[form](BASES))(TARGETS)
    assert torch.is_tensor(prediction.mean) or form in LAZY
    assert_same(prediction, build(kind)(TARGETS))
    if kind == "snapshot" and "xarray" in form:  # That is a variable with a gap.
        assert build(kind, X, FORMS[form](HOLED)).variables["field"].gaps.tolist() == [3 * 3 + 1]
        return
    with pytest.raises(ValueError, match="masked or missing"):
        build(kind, X, FORMS[form](HOLED))


OTHERS = {
    "distance": lambda a: distance(a, BASES[0]),
    "log_prob": lambda a: MACG(3, cov_factor=BASES[0], noise=0.1).log_prob(a),
    "pod": lambda a: pod(a[2], 2)[0],
    "interpolation": lambda a: baselines.SubspaceInterpolation(X, a)(TARGETS),
    "global POD": lambda a: baselines.GlobalPOD(X, a, 2).global_basis,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("entry", OTHERS)
def test_other_entry_points(entry, form):
    torch.testing.assert_close(OTHERS[entry](FORMS[form](BASES)), OTHERS[entry](BASES))
    with pytest.raises(ValueError, match="masked or missing"):
        OTHERS[entry](FORMS[form](HOLED))


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_big_endian_float32_keeps_its_precision(wrap):
    dependent = BASES.copy()
    dependent[2, :, 1] = 0.3 * dependent[2, :, 0]
    with pytest.raises(ValueError, match="rank-deficient"):
        build("dense", X, wrap(dependent.astype(">f4")))


def test_tensors_of_no_dimensions_serve_as_scalars():
    two, small = torch.tensor(2), torch.tensor(1e-3, dtype=torch.float64)
    model = build("dense", nugget=small, size_limit=100 * two)
    assert_same(model(TARGETS), build("dense", nugget=1e-3)(TARGETS))
    assert torch.equal(model(TARGETS).radius(small, draws=10 * two), model(TARGETS).radius(1e-3, draws=20))
    assert len(select_next(model, TARGETS, two)) == pod(BASES[0], two)[0].shape[1] == 2
    assert GrassmannUniform(2 * two, two).event_shape == (4, 2)
    assert baselines.TangentGP(X, BASES, lengthscale=small * 500).lengthscale == 0.5


@pytest.mark.parametrize(
    "entry",
    [lambda s: pod(s[0], 2), lambda s: from_snapshots(X, s, 2), lambda s: baselines.GlobalPOD(X, s, 2)],
)
def test_transposed_snapshots_get_a_warning(entry, few_draws):
    with pytest.warns(UserWarning, match="24 states of only 3 unknowns.*transpose"):
        entry(BASES.transpose(0, 2, 1))


READERS = {
    "subspaces": lambda x, a: build("dense", x, a)(TARGETS).mean,
    "local": lambda x, a: build("local", x, a)(TARGETS).mean,
    "snapshots": lambda x, a: build("snapshot", x, a)(TARGETS).mean,
    "interpolation": lambda x, a: baselines.SubspaceInterpolation(x, a)(TARGETS),
    "tangents": lambda x, a: baselines.TangentGP(x, a, lengthscale=0.5)(TARGETS),
    "global POD": lambda x, a: baselines.GlobalPOD(x, a, 2).global_basis,
    "from_snapshots": lambda x, a: from_snapshots(x, a, 2).train_targets,
}
RUNS, ORDER = list("abcdefgh"), [3, 0, 7, 1, 6, 2, 5, 4]
FRAME = pd.DataFrame(X.numpy(), index=RUNS, columns=["speed", "decay"])
STACK = xr.DataArray(BASES, {"id": RUNS, "x": np.linspace(0, 1, 24), "time": [0.1, 0.2, 0.3]})
CELLS = np.random.default_rng(0).permutation(24)


def assert_same_product(first, second):
    torch.testing.assert_close(first @ first.mT, second @ second.mT, rtol=0, atol=1e-7)


@pytest.mark.parametrize("entry", READERS)
@pytest.mark.parametrize(
    ("runs", "message"),
    [
        ({(i, i): one for i, one in enumerate(BASES)}, "keyed by run"),
        (UserDict(zip(RUNS, BASES, strict=True)), "keyed by run"),
        ({"u": BASES}, r"variables \['u'\]"),
        (STACK.to_dataset(name="u"), r"variables \['u'\]"),
        (dict.fromkeys(range(8)).keys(), "dict's keys"),
        ([UserDict({0: 1.0, 1: 2.0})] * 8, "not data"),
        (BASES.reshape(8, 4, 6, 3), "Flatten"),
        (list(BASES.reshape(8, 4, 6, 3)), "Flatten"),
        ([*STACK[:7], STACK[7].assign_coords(x=STACK.x**2)], "along 'x' do not match"),
    ],
)
def test_what_is_no_stack_of_runs_is_named(entry, runs, message):
    if entry == "snapshots" and "variables" in message:
        assert list(SnapshotGP(X, runs).variables) == ["u"]
        return
    message = "keys are not" if (entry, message) == ("snapshots", "not data") else message
    with pytest.raises(ValueError, match=message):
        READERS[entry](X, runs)


def test_the_column_names_of_a_frame_are_not_runs():
    with pytest.raises(ValueError, match="must have shape"):
        baselines.GlobalPOD(X, pd.DataFrame(np.ones((8, 8))), 1)


def rearranged(runs):
    """One run is transposed, one has its rows shuffled, and one is reversed with float32 coordinates."""
    single = runs[6].assign_coords(x=runs[6].x.astype(np.float32))
    return [runs[0].T, runs[1], runs[2][CELLS], *runs[3:6], single[::-1].T, runs[7]]


LABELLED = {
    "runs last": STACK.transpose("time", "x", "id"),
    "xarray": rearranged(STACK),
    "pandas": [
        run.to_pandas().rename_axis(index=None, columns=None) for run in [STACK[0], *rearranged(STACK)[1:]]
    ],
    "mesh": [run.assign_coords(z=run.x.astype(np.float32)).drop_vars("x") for run in rearranged(STACK)],
}


@pytest.mark.parametrize("entry", READERS)
@pytest.mark.parametrize("form", LABELLED)
@pytest.mark.filterwarnings("error:.*(label|transpose)")
def test_labels_decide_the_axes_and_their_order(entry, form, few_draws):
    found = READERS[entry](X, LABELLED[form])
    if entry == "snapshots" and form != "pandas":  # Fields keep the axes of the first run, (time, x).
        found = found.mT
    assert_same_product(found, READERS[entry](X, BASES))


def test_a_grid_may_be_stacked_in_either_order():
    grids = xr.DataArray(
        BASES.reshape(8, 4, 6, 3), {"id": RUNS, "a": list("pqrs"), "b": range(6), "t": range(3)}
    )
    runs = [grid.stack(cell=("b", "a") if i == 3 else ("a", "b")) for i, grid in enumerate(grids)]
    np.testing.assert_allclose(SnapshotGP(X, runs).train_targets.mT, BASES, atol=1e-9)


def test_pod_puts_the_times_in_the_columns():
    torch.testing.assert_close(pod(STACK[0].T, 2), pod(BASES[0], 2))


@pytest.mark.parametrize("kind", ["dense", "local", "latent", "snapshot"])
def test_a_model_and_its_file_remember_the_labels(kind, tmp_path):
    model = build(kind, X[:7], STACK[:7])
    save(model, tmp_path / "model.gps")
    for one in (model, load(tmp_path / "model.gps")):
        grown = one.get_fantasy_model(X[7], STACK[7][CELLS].T)
        assert_same(grown(TARGETS), one.get_fantasy_model(X[7], BASES[7])(TARGETS))


def test_other_times_are_refused_and_unrelated_labels_get_a_warning():
    with pytest.raises(ValueError, match=r"snapshots\[7\] along 'time' do not match"):
        SnapshotGP(X, [*STACK[:7], STACK[7].assign_coords(time=[0.1, 0.25, 0.4])])
    with pytest.warns(UserWarning, match="matched by position"):
        SnapshotGP(X, [*STACK[:7], STACK[7].assign_coords(time=[1, 2, 3])])


BY_PARAMETERS = STACK.drop_vars("id").assign_coords({key: ("id", FRAME[key].to_numpy()) for key in FRAME})
SHUFFLED = {
    "frame": (FRAME, STACK[ORDER].transpose("x", "id", "time")),
    "Dask": (FRAME, STACK.chunk(id=4)[ORDER]),
    "Dataset": (FRAME.rename_axis("id").to_xarray(), STACK[ORDER]),
    "DataArray": (xr.DataArray(FRAME.T, dims=("parameter", "id")), STACK[ORDER]),
    "list": (FRAME.rename_axis("id"), list(STACK[ORDER])),
    "series of matrices": (FRAME, pd.Series(list(BASES), RUNS).iloc[ORDER]),
    "parameters as coordinates": (FRAME.reset_index(drop=True), BY_PARAMETERS[ORDER]),
}


@pytest.mark.parametrize("form", SHUFFLED)
def test_runs_are_matched_to_the_points_by_label(form, few_draws):
    x, runs = SHUFFLED[form]
    np.testing.assert_array_equal([*match_runs(runs, x, "runs", 8)], BASES)
    for entry in ("interpolation", "tangents", "from_snapshots"):
        assert_same_product(READERS[entry](x, runs), READERS[entry](X, BASES))


def test_runs_whose_labels_are_in_doubt():
    fields = pd.DataFrame(BASES[..., 0], RUNS)
    np.testing.assert_array_equal(match_runs(fields.iloc[ORDER].T, FRAME, "runs", 8), fields)
    with pytest.raises(ValueError, match="runs in fields do not match"):
        match_runs(fields.rename({"a": "z"}), FRAME, "fields", 8)
    with pytest.warns(UserWarning, match="default index"):
        found = match_runs(fields.reset_index(drop=True).iloc[ORDER], pd.DataFrame(X.numpy()), "runs", 8)
    np.testing.assert_array_equal(found, fields)


def test_the_columns_of_points_are_aligned():
    torch.testing.assert_close(as_points({"a": FRAME["speed"], "b": FRAME["decay"].iloc[ORDER]}, "x"), X)
    torch.testing.assert_close(as_points(xr.DataArray(X[:2].T, dims=("parameter", "run")), "x"), X[:2])


def test_a_product_sensors_and_readings_follow_the_labels():
    weights = pd.Series(np.linspace(1, 2, 24), STACK.x.to_index())
    model = SnapshotGP(X, STACK, product=weights.iloc[CELLS]).eval()
    np.testing.assert_array_equal(model.product.diagonal(), weights)
    matrix = pd.DataFrame(np.eye(24)[[2, 9]], ["left", "right"], weights.index)
    sensors = model.sensors(matrix.iloc[:, CELLS])
    torch.testing.assert_close(model(TARGETS).at(sensors).mean, model(TARGETS).mean[:, [2, 9]])
    readings = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], ["left", "right"], [0.1, 0.3])
    found = sensors.aligned(readings.iloc[::-1, ::-1].T, "value", torch.tensor([0, 2]))
    np.testing.assert_array_equal(found, readings)


@pytest.mark.parametrize("kind", ["dense", "local", "latent", "snapshot"])
def test_models_match_runs_to_points(kind):
    wanted = build(kind)(TARGETS)
    for x, runs in SHUFFLED.values():
        if kind != "local" or getattr(runs, "chunks", None) is None:
            assert_same(build(kind, x, runs)(TARGETS), wanted)


@pytest.mark.parametrize("kind", ["dense", "local", "latent", "snapshot"])
def test_new_data_is_matched_to_the_points_and_to_the_mesh(kind):
    model = build(kind, FRAME[:5], STACK[:5])
    grown = model.get_fantasy_model(FRAME[5:], STACK[[7, 5, 6]])
    assert_same(grown(TARGETS), model.get_fantasy_model(X[5:], BASES[5:])(TARGETS))
    model = build(kind, FRAME, STACK)
    for inputs in (None, FRAME.iloc[::-1], None):
        model.set_train_data(inputs, STACK[ORDER][:, CELLS])
        assert_same(model(TARGETS), build(kind)(TARGETS))


def test_singular_values_are_matched_to_the_points():
    values = pd.DataFrame(np.arange(24.0, 0, -1).reshape(8, 3), RUNS)
    np.testing.assert_array_equal(
        WeightedSubspaceGP(FRAME, BASES, values.iloc[ORDER]).singular_values, values
    )


def test_labelled_readings_are_aligned():
    rows, noise = pd.Series([2, 9], ["left", "right"]), pd.Series([0.1, 0.2], ["left", "right"])
    readings = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], rows.index, [0.1, 0.3])
    prediction = SnapshotGP(X, STACK).predict(TARGETS)
    found = prediction.observe(rows, noise.iloc[::-1], times=[0, 2]).log_prob(readings.iloc[::-1].T)
    torch.testing.assert_close(
        found, prediction.observe([2, 9], [0.1, 0.2], times=[0, 2]).log_prob(readings.values)
    )
