"""Whatever carries names is matched by them."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from pymor.parameters.base import Mu

from gps_torch import baselines, problems, select_next
from gps_torch.inputs import as_points, column_names
from tests.boundary.cases import DATA, NAMES, TARGETS, X, assert_same, build, every_model
from tests.support import extra_data


def turned(points):
    return pd.DataFrame(points.numpy(), columns=NAMES).iloc[:, ::-1]


FORMS = {
    "frame": lambda frame: frame,
    "rows": lambda frame: [row if i % 2 else row[::-1] for i, row in frame.iterrows()],
    "frames": lambda frame: [frame[:1], frame[1:].iloc[:, ::-1]],
    "dict of columns": lambda frame: frame.to_dict("list"),
    "dicts": lambda frame: frame.to_dict("records"),
    "Mu": lambda frame: [Mu(row) for row in frame.to_dict("records")],
    "named tuples": lambda frame: list(frame.itertuples()),
    "records": lambda frame: frame.to_records(index=False),
    "DataArray": xr.DataArray,
    "DataArray, transposed": lambda frame: xr.DataArray(frame.rename_axis(columns="parameter")).T,
    "DataArray rows": lambda frame: list(xr.DataArray(frame)),
    "Dataset": lambda frame: frame.to_xarray(),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_read_by_name_and_gives_its_names(form):
    given = FORMS[form](turned(TARGETS))
    assert torch.equal(as_points(given, "x", names=NAMES), TARGETS)
    order = [NAMES.index(name) for name in column_names(given)]
    assert torch.equal(as_points(given, "x"), TARGETS[:, order])


@every_model
def test_a_model_matches_names_in_training_prediction_selection_and_new_data(kind):
    plain, model = build(kind), build(kind, FORMS["Mu"](turned(X)))
    assert model.parameter_names == ("decay", "speed")
    named = pd.DataFrame(TARGETS.numpy(), columns=NAMES)
    for form in ("frame", "rows", "Dataset"):
        assert_same(model(FORMS[form](named)), plain(TARGETS))
    assert_same(model(named.iloc[1]), plain(TARGETS[1]))
    assert select_next(model, named.to_dict("records")) == select_next(model, TARGETS.flip(-1))
    grown = model.get_fantasy_model(named.iloc[0], DATA(TARGETS[:1]), **extra_data(kind, 1))
    assert torch.equal(grown.train_inputs[0][-1], TARGETS[0].flip(0))


def test_baselines_and_problems_match_names():
    method = baselines.TangentGP(turned(X), DATA(X))
    named = [dict(zip(NAMES, point, strict=True)) for point in TARGETS.tolist()]
    torch.testing.assert_close(method(named), method(TARGETS.flip(-1)))
    problem, point = problems.convection_diffusion(16), {"north wind": 0.1, "east wind": 0.9}
    assert torch.equal(problem.snapshots(pd.Series(point)), problem.snapshots([0.9, 0.1]))
    assert torch.equal(problem.from_unit(point), problem.from_unit([0.9, 0.1]))


@pytest.mark.parametrize("header", [[("speed", "m/s"), ("decay", "1/s")], [7, 3]], ids=["levels", "numbers"])
def test_headers_that_are_no_plain_text(header):
    train, test = (pd.DataFrame(x.numpy(), columns=pd.Index(header)) for x in (X, TARGETS))
    assert_same(build("dense", train)(test.iloc[:, ::-1]), build("dense")(TARGETS))


def test_vector_parameters_numbers_for_whole_columns_and_gradients():
    names = ["nu", "k[0]", "k[1]"]
    for given in (Mu(k=[2.0, 3.0], nu=1.0), {"k": [2.0, 3.0], "nu": 1.0}, [{"k": np.r_[2, 3], "nu": 1}]):
        assert as_points(given, "x", names=names).tolist() == [[1, 2, 3]]
    speeds = torch.tensor([0.1, 0.2], requires_grad=True)
    as_points({"decay": 3, "speed": speeds}, "x", names=NAMES).prod(-1).sum().backward()
    assert speeds.grad.tolist() == [3, 3]


@pytest.mark.parametrize(
    ("given", "names", "message"),
    [
        ({"speed": 1, "delay": 2}, NAMES, r"lacks the columns \['decay'\]"),
        ({"speed": 1, "decay": 2}, None, "training points had no names"),
        ({"speed": [1, 2], "decay": [1, 2, 3]}, NAMES, "one length"),
        ([{"speed": 1, "decay": 2}, [1, 2]], NAMES, "others have none"),
        (pd.DataFrame([[1, 2, 3]], columns=[*NAMES, "speed"]), NAMES, "more than once"),
        (Mu(k=[1.0, 2.0, 3.0]), ["k[0]", "k[1]"], "has 3 entries"),
    ],
)
def test_names_that_cannot_be_matched_are_refused(given, names, message):
    with pytest.raises(ValueError, match=message):
        as_points(given, "x", 2, names)
