"""A design that a spreadsheet saved gives the right points, or a message with the column and the cure."""

import io

import numpy as np
import pandas as pd
import pytest

from gps_torch import SnapshotGP, SubspaceGP

POINTS = [[1.52, 0.31], [0.75, 0.925], [1.1, 0.55], [1.875, 0.12], [0.6, 0.47]]
RUNS = np.exp(-np.array(POINTS) @ np.linspace([0, 1], [1, 0], 8).T)
ROWS = [f"{wind},{decay}" for wind, decay in POINTS]
PLAIN = "\n".join(["wind,decay", *ROWS])


def numbered(heading, labels=range(1, 6)):
    return "\n".join([f"{heading},wind,decay", *(f"{i},{row}" for i, row in zip(labels, ROWS, strict=True))])


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


SEMICOLONS = PLAIN.replace(",", ";")
MISREAD = {
    "semicolons": (SEMICOLONS, "'wind;decay'.*sep=';'", {"sep": ";"}),
    "tabs": (PLAIN.replace(",", "\t"), r"single column.*sep='\\t'", {"sep": "\t"}),
    "decimal commas": (
        SEMICOLONS.replace(".", ","),
        "'wind;decay'.*decimal=','",
        {"sep": ";", "decimal": ","},
    ),
    "quoted decimal commas": (
        read(PLAIN).to_csv(index=False, decimal=","),
        "'wind'.*'1,52'.*decimal=','",
        {"decimal": ","},
    ),
    "title": (f"Design\n{PLAIN}", "'Design'.*title.*skiprows", {"skiprows": 1}),
    "padded title": (f"Design,\n{PLAIN}", "'Design'.*title.*skiprows", {"skiprows": 1}),
    "units": ("\n".join(["wind,decay", "m/s,1/s", *ROWS]), "'wind'.*'m/s'.*skiprows", {"skiprows": [1]}),
    "no header": ("\n".join(ROWS), "no header.*names=", {"names": ["wind", "decay"]}),
    "run numbers": (numbered("run"), "'run'.*numbers the runs", {"index_col": "run"}),
    "shuffled run numbers": (numbered("Run ID", [7, 3, 12, 5, 1]), "'Run ID'.*numbers the", {"index_col": 0}),
    "unnamed run numbers": (read(PLAIN).to_csv(), "'Unnamed: 0'.*numbers the runs", {"index_col": 0}),
    "run names": (numbered("name", "abcde"), "'name'.*set_index", {"index_col": "name"}),
    "empty column": (PLAIN.replace("\n", ",\n") + ",", "'Unnamed: 2'.*empty", {"usecols": [0, 1]}),
    "trailing commas": (",\n".join(["wind,decay\n" + ROWS[0], *ROWS[1:], ""]), "empty", {"index_col": False}),
    "empty rows": (f"{PLAIN}\n,\n,", "Row 5 of train_x.*dropna", {"nrows": 5}),
}


@pytest.mark.parametrize(("text", "message", "cure"), MISREAD.values(), ids=MISREAD)
def test_a_misread_file_is_refused_and_the_cure_gives_the_points(text, message, cure):
    with pytest.raises(ValueError, match=message):
        SnapshotGP(read(text), RUNS)
    model = SnapshotGP(read(text, **cure), RUNS)
    assert (model.parameter_names, model.train_inputs[0].tolist()) == (("wind", "decay"), POINTS)


@pytest.mark.parametrize(
    ("cell", "message"), [("", "Row 2 of column 'decay'"), ("?", r"'decay'.*'\?'.*cell")]
)
def test_a_bad_cell_is_located(cell, message):
    with pytest.raises(ValueError, match=message):
        SubspaceGP(read(PLAIN.replace("0.55", cell)), RUNS[..., None])


def test_a_counter_under_another_name_is_kept_with_a_warning():
    with pytest.warns(UserWarning, match="'Versuch'.*run number"):
        assert SnapshotGP(read(numbered("Versuch")), RUNS).parameter_names[0] == "Versuch"


@pytest.mark.filterwarnings("error")
def test_real_parameters_pass_in_silence():
    tables = [
        dict(read(numbered("blades"))),
        read(numbered("blades", [3, 5, 2, 4, 6])),
        read(numbered("case", [1, 1, 2, 2, 3])),
        read(numbered("runoff", [10, 20, 30, 40, 50])),
    ]
    assert [SnapshotGP(table, RUNS).train_inputs[0].shape for table in tables] == [(5, 3)] * 4


@pytest.mark.filterwarnings("error")
def test_test_points_may_have_other_columns():
    model = SnapshotGP(read(PLAIN), RUNS).eval()
    table = read(numbered("run")).assign(remark="fine", empty=np.nan)
    assert model(table).mean.equal(model(POINTS).mean)
