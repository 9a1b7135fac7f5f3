"""Parameters that have names are matched by them, between frames, models and systems."""

import numpy as np
import pandas as pd
import pytest
import torch
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional

from gps_torch import SubspaceGP, baselines, rom
from tests.support import family, points

FRAME = pd.DataFrame(points(8, 2).numpy(), columns=["viscosity", "speed"])
BASES = family(6, 2, 2)(FRAME.to_numpy())
TARGET = FRAME.iloc[[2]]
DECAY = TARGET.viscosity.item() + 100 * TARGET.speed.item()


@pytest.fixture
def system():
    identity, ones = NumpyMatrixOperator(np.eye(6)), NumpyMatrixOperator(np.ones((6, 1)))
    viscosity, speed = map(ProjectionParameterFunctional, FRAME.columns)
    return rom.from_pymor(LTIModel(identity * (-1 * viscosity) + identity * (-100 * speed), ones, ones.H))


def test_pymors_names(system):
    in_its_order = SubspaceGP(FRAME[["speed", "viscosity"]].to_numpy(), BASES)
    for models in (
        rom.ParametricROM(system, SubspaceGP(FRAME, BASES))(TARGET.to_numpy()),
        rom.ParametricROM(system, in_its_order)(TARGET),
        rom.project(system, TARGET, BASES[2]),
        baselines.MatrixInterpolation(system, FRAME, BASES)(TARGET),
    ):
        np.testing.assert_allclose(models.poles().detach().real, -DECAY)
    assert system.at(TARGET.iloc[0]).A[0, 0] == pytest.approx(-DECAY)


def test_names_that_half_agree_are_refused(system):
    with pytest.raises(ValueError, match="neither by name nor by position"):
        rom.project(system, TARGET.rename(columns={"speed": "wind"}), BASES[2])


def test_a_left_model_with_its_columns_in_another_order(system):
    model, turned = SubspaceGP(FRAME, BASES), SubspaceGP(FRAME[["speed", "viscosity"]], BASES)
    one, other = (rom.ParametricROM(system, model, left)([0.2, 0.7]) for left in (None, turned))
    torch.testing.assert_close(one.transfer_function(1j), other.transfer_function(1j))
