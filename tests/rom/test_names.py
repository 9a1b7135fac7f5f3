"""Parameters that have names are matched by them, between frames, models and systems."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.parameters.functionals import ProjectionParameterFunctional

from gps_torch import SubspaceGP, baselines, rom
from tests.support import family, points

FRAME = pd.DataFrame(points(8, 2).numpy(), columns=["viscosity", "speed"])
BASES = family(6, 2, 2)(FRAME.to_numpy())
POINT = FRAME.iloc[[2]]
DECAY = POINT.viscosity.item() + 100 * POINT.speed.item()


@pytest.fixture
def system():
    identity, ones = NumpyMatrixOperator(np.eye(6)), NumpyMatrixOperator(np.ones((6, 1)))
    viscosity, speed = map(ProjectionParameterFunctional, FRAME.columns)
    return rom.from_pymor(LTIModel(identity * (-1 * viscosity) + identity * (-100 * speed), ones, ones.H))


def test_pymors_names(system):
    in_its_order = SubspaceGP(FRAME[["speed", "viscosity"]].to_numpy(), BASES)
    for models in (
        rom.ParametricROM(system, SubspaceGP(FRAME, BASES))(POINT.to_numpy()),
        rom.ParametricROM(system, in_its_order)(POINT),
        rom.project(system, POINT, BASES[2]),
        baselines.MatrixInterpolation(system, FRAME, BASES)(POINT),
    ):
        np.testing.assert_allclose(models.poles().detach().real, -DECAY)
    assert system.at(POINT.iloc[0]).A[0, 0] == pytest.approx(-DECAY)


def test_names_that_half_agree_are_refused(system):
    with pytest.raises(ValueError, match="neither by name nor by position"):
        rom.project(system, POINT.rename(columns={"speed": "wind"}), BASES[2])


def test_a_left_model_with_its_columns_in_another_order(system):
    model, turned = SubspaceGP(FRAME, BASES), SubspaceGP(FRAME[["speed", "viscosity"]], BASES)
    one, other = (rom.ParametricROM(system, model, left)([0.2, 0.7]) for left in (None, turned))
    torch.testing.assert_close(one.transfer_function(1j), other.transfer_function(1j))


ROW = POINT.iloc[0]
CARRIERS = {
    "row": ROW,
    "rows": [ROW],
    "dict": dict(ROW),
    "dicts": [dict(ROW)],
    "Mu": Mu(ROW.to_dict()),
    "Mus": [Mu(ROW.to_dict())],
    "xarray": xr.DataArray(ROW),
    "dataset": POINT.to_xarray(),
    "more columns": POINT.assign(run=7),
}


@pytest.mark.parametrize("carrier", CARRIERS)
def test_every_entry_point_reads_every_carrier(carrier):
    x, one = CARRIERS[carrier], np.ones(6)
    ordered = FRAME[["speed", "viscosity"] if carrier[:2] != "Mu" else ["viscosity", "speed"]]
    i = list(ordered).index("speed")
    A = [(lambda p: -100 * p[i] - p[1 - i], np.eye(6))]
    system = rom.ParametricSystem(A, one, [(lambda p: p[i], one)], parameter_names=list(ordered))
    plain, point = SubspaceGP(ordered.to_numpy(), BASES), ordered.iloc[2].to_numpy()
    models, reduce = rom.project(system, point, BASES[2]), rom.ParametricROM(system, plain)
    for call in (
        lambda x: system.at(x).A.toarray(),
        lambda x: system.snapshots(x, 0.1, 2),
        lambda x: system.outputs(x, one),
        lambda x: rom.project(system, x, BASES[2]).A,
        lambda x: rom.h2_error(system, x, models),
        lambda x: reduce(x).A.detach(),
        lambda x: reduce.solve(x, 0.1, 2).outputs.detach(),
        lambda x: reduce.output_bands(x, 0.1, 2, samples=2).outputs,
        lambda x: baselines.MatrixInterpolation(system, ordered.to_numpy(), BASES)(x).A,
    ):
        np.testing.assert_array_equal(call(x), call(point))


def test_names_that_cannot_be_matched_are_refused(system):
    with pytest.raises(ValueError, match="lacks the columns"):
        system.at({"a": 1.0, "b": 2.0})
    with pytest.raises(ValueError, match="by name"):
        rom.ParametricSystem(-np.eye(2), np.ones(2), np.ones(2)).at({"a": 1.0, "b": 2.0})
