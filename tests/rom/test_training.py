"""Greedy training."""

import warnings

import numpy as np
import pytest
import torch
from pymor.models.examples import thermal_block_example

from gps_torch import problems, rom
from tests.rom.test_solve import solved

PLATE = problems.heat_blocks(100)
CANDIDATES = PLATE.random_points(20)


def train(**options):
    return rom.greedy(PLATE.system, **{"candidates": CANDIDATES, "tolerance": 1e-2} | options)


def test_a_box_is_met_at_points_that_it_never_saw(capsys):
    problem = problems.reaction_diffusion(60)
    clock = problem.dt, problem.steps
    model, history, error, converged = rom.greedy(
        problem.system, *clock, box=problem.parameters, tolerance=1e-7, progress=True
    )
    assert converged
    assert error <= 1e-7 < history[-1].error
    assert "Simulating" in capsys.readouterr().err
    assert torch.equal(model.train_inputs[0], torch.stack([step.point for step in history]))
    assert (model.parameter_names, model.training) == (("log10 rate",), False)
    reduce = rom.ParametricROM(problem.system, model, tolerance=1e-7)
    assert (solved(reduce, problem.random_points(5), *clock)[1] < 1.5e-7).all()


def test_each_point_is_where_the_true_error_was_largest():
    with pytest.warns(rom.ToleranceWarning, match=r"above the tolerance.*model=result\.model"):
        result = train(budget=4)
    assert (len(result.history), result.converged) == (4, False)
    truth = torch.stack([PLATE.system.snapshots(x) for x in CANDIDATES])
    for i, step in enumerate(result.history[1:], 1):
        models = rom.project(PLATE.system, CANDIDATES, result.model.global_basis[:, :i])
        errors = models.state_error(models.simulate().states, truth)
        assert torch.equal(step.point, CANDIDATES[errors.argmax()])
        assert step.error == pytest.approx(errors.max().item(), rel=1e-3)


def test_a_pymor_model_and_its_parameter_space():
    block = thermal_block_example(diameter=0.2)
    space, product = block.parameters.space(0.5, 1.0), block.l2_product.matrix
    result = rom.greedy(
        block, box=space, tolerance=0.02, simulate=lambda x: block.solve(x.tolist()), product=product
    )
    assert result.converged
    assert (
        rom.ParametricROM(block, result.model, tolerance=0.02).solve(space.sample_randomly(3)).error.max()
        <= 0.02
    )


@pytest.mark.parametrize(
    "trouble", [KeyboardInterrupt(), SystemExit(), RuntimeError("diverged"), np.full(100, np.nan)]
)
def test_finished_simulations_are_kept(trouble):
    calls = []

    def simulate(point):
        calls.append(point)
        if len(calls) == 3 and isinstance(trouble, BaseException):
            raise trouble
        return trouble if len(calls) == 3 else PLATE.system.snapshots(point)

    with (
        warnings.catch_warnings(action="error", category=rom.ToleranceWarning),
        pytest.raises(rom.ToleranceWarning, match=r"interrupted|failed") as raised,
    ):
        train(simulate=simulate, budget=4)
    result = raised.value.result
    kept = torch.stack(calls[:2] + calls[3:])
    assert torch.equal(result.model.train_inputs[0], kept)
    assert [step.failure is None for step in result.history] == [True, True, False, True][
        : len(result.history)
    ]
    if isinstance(trouble, KeyboardInterrupt | SystemExit):
        resumed = train(model=result.model, tolerance=0.1)
        assert resumed.converged
        assert len(resumed.model.train_inputs[0]) == 2 + len(resumed.history)
        assert torch.equal(result.model.train_inputs[0], kept)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"box": [[0, 1]] * 3}, "either box"),
        ({"candidates": None, "box": [[1, 0]] * 3}, "low first"),
        ({"candidates": None, "box": [[0, 1]] * 2}, "must have shape"),
        ({"budget": 0}, "budget must be"),
        ({"simulate": lambda point: 1 / 0, "budget": 2}, "All 2 simulations failed.*ZeroDivision"),
        ({"simulate": lambda point: np.ones(99), "budget": 1}, "99 rows, but the system has 100"),
        ({"product": np.eye(3)}, "product"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        train(**options)


def test_a_region_that_fails_does_not_use_up_the_budget():
    def simulate(point):
        return PLATE.system.snapshots(point) if point[0] > -0.3 else 1 / 0

    candidates = PLATE.random_points(100)
    with pytest.warns(rom.ToleranceWarning, match="failed"):
        result = train(candidates=candidates, simulate=simulate, tolerance=1e-3, budget=20)
    assert sum(step.failure is not None for step in result.history) < 10
