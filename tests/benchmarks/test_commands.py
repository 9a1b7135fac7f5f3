"""The benchmarks at toy sizes. Their answers are checked, never their times."""

import mmap
import os
import re
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

from benchmarks import frozen, growth, many_points, out_of_core, speed, uncertainty
from benchmarks.meters import PeakMemory, race
from gps_torch import LatentSubspaceGP, problems
from tests.support import family, points, targets

pytestmark = pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning")


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    for module in (frozen, growth, speed):
        monkeypatch.setattr(module, "race", partial(race, pause=0))


@pytest.fixture
def data():
    x = points(18, 2)
    return x, family(70, 3, 2)(x), targets(10, 2)


def test_the_speed_comparison_checks_each_answer_before_its_time_counts(data):
    load = speed.Workload(*data[:2], 0.3, data[2], torch.device("cpu"), rounds=1)
    rows = [speed.prediction(load), speed.prediction(load, singly=True), speed.loocv(load)]
    assert all(float(row[-1]) < 1e-7 for row in [*rows, speed.preprocessing(load)])
    assert len(list(speed.gradient(load))) == 2
    assert "GFLOP/s" in speed.product_share(load)
    wrong = replace(load)
    wrong.paper.lengthscale = 0.31
    for work in (speed.prediction, speed.loocv):
        with pytest.raises(SystemExit, match="no time counts"):
            work(wrong)


def test_frozen_models_are_timed_beside_the_others(data):
    load = speed.Workload(*data[:2], 0.3, data[2], torch.device("cpu"), rounds=1)
    rows = [row for size in (10, 1) for row in speed.calls(load, LatentSubspaceGP(*data[:2]).eval(), size)]
    assert [len(row) for row in rows] == [len(speed.LATENT_HEADER)] * 6
    peers = {"the first run": lambda x, fields: lambda points: fields[:1].repeat(len(points), 0)}
    rows = frozen.compare(data[0][:3], data[1][:3].flatten(1), peers, load.device, rounds=1, count=20)
    assert [row[0] for row in rows] == ["1", "20"]


def test_growth_covers_every_criterion(data):
    table = growth.times(*data, factor=2, rounds=1)
    assert all(criterion.__name__ in table for criterion in growth.CRITERIA)
    assert growth.model_memory(*data, factor=2).startswith("n = 140")
    assert growth.target_memory(*data[:2], 50).startswith("50 targets")


def test_the_memory_meter_counts_a_new_array():
    with PeakMemory() as memory:
        array = np.frombuffer(mmap.mmap(-1, 8 * 10**7))  # The allocator might reuse pages that are resident.
        array[:] = 1
    assert memory.growth == pytest.approx(array.nbytes, rel=0.5)


def test_both_remedies_for_many_points_beat_the_nearest_basis():
    rows = many_points.compare(*many_points.simulate(120, 64, 2, 0), *many_points.simulate(20, 64, 2, 1))
    errors = {row[1]: float(row[-2]) for row in rows}
    assert (
        max(errors["local, fitted"], errors["exact"], errors["compact kernel"]) < errors["nearest basis"] / 2
    )


def test_the_out_of_core_answer_is_the_one_in_memory(data, tmp_path):
    report = out_of_core.run(*data, repeats=3, folder=tmp_path, workers=[os.getpid()])
    assert float(re.search(r"is (\S+) radians", report)[1]) < 1e-9


@pytest.mark.parametrize("make", [problems.heat_blocks, problems.rlc_line])
def test_calibrated_balls_cover_unseen_subspaces(make):
    _, _, _, before, covered, ratio, _ = uncertainty.bundled_row(make(144), tests=40)
    assert int(covered[:-1]) >= 80
    assert 0.5 < float(ratio) < 2 < float(before)


@pytest.mark.usefixtures("few_draws")
def test_choosing_by_uncertainty_lowers_the_largest_error():
    table = uncertainty.selection(problems.heat_blocks(64), (8, 16), seeds=3, k=2, pool=80)
    chosen, random = map(float, re.findall(r"(\S+) ±", table.splitlines()[-1]))
    assert chosen < random
