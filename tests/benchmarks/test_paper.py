import json
import math

import numpy as np
import pytest
import torch

from benchmarks import cache
from benchmarks.paper import references, report, setups
from benchmarks.paper.__main__ import main
from benchmarks.paper.methods import LABELS, METHODS
from gps_torch import problems, rom
from gps_torch.snapshots import pod


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("GPS_TORCH_CACHE", str(tmp_path / "cache"))


@pytest.mark.usefixtures("own_cache", "few_draws")
def test_the_small_run_covers_every_method_and_resumes(tmp_path, monkeypatch):
    arguments = ["--small", "--output", str(tmp_path), "--methods", *METHODS]
    main(arguments)
    results = {path: json.loads(path.read_text()) for path in tmp_path.glob("results/*/*.json")}
    assert len(results) == len(METHODS) * len(setups.SMALL)
    tables = (tmp_path / "tables.md").read_text()
    assert all(label in tables for label in LABELS.values())
    assert "covers the truth on 100%" in tables
    assert {"circle.png", "small-l2.png", "small-h2.png"} <= {path.name for path in tmp_path.glob("*.png")}
    for setup in setups.SMALL:
        local, gps, *others = (
            results[tmp_path / "results" / setup / f"{name}.json"]
            for name in ("local", "gps", "global", "manifold", "matrix")
        )
        assert local["h2-check"]["stand-in"] == pytest.approx(local["h2-check"]["full model"], rel=1e-4)
        # POD aims at the state error. Its H2 error is mostly that of the truncation, which all methods share.
        aim = "l2" if "l2" in gps else "h2"
        assert all(np.mean(gps[aim]) < np.mean(other[aim]) for other in others)
        if len(gps["train_x"][0]) == 1:  # Twelve points in three dimensions are too few for this.
            assert np.mean(gps["h2"]) < 2 * np.mean(local["h2"])

    lost = tmp_path / "results" / "small-pod1" / "subspace.json"
    lost.unlink()
    kept = {path: path.stat().st_mtime_ns for path in results if path != lost}
    monkeypatch.setattr(report, "write", lambda *_: "")  # The figures need not be drawn twice.
    main(arguments)
    assert json.loads(lost.read_text())["l2"] == pytest.approx(results[lost]["l2"])
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in kept.items())


@pytest.mark.usefixtures("own_cache")
def test_the_stand_in_gives_pymors_h2_error_for_a_larger_system():
    problem = problems.convection_diffusion(1100)
    x = problem.random_points(1)
    models = rom.project(problem.system, x, pod(problem.snapshots(x[0]), 4)[0])
    assert references.stand_in(problem.system, x[0])[0].k < 200
    wanted = rom.h2_error(problem.system, x, models).item()
    assert references.h2_error(problem.system, x[0], models[0]) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.usefixtures("own_cache")
def test_the_cache_keeps_problems_apart_and_survives_a_failed_write(tmp_path):
    x = torch.ones(1, 2, dtype=torch.float64)
    for problem in (problems.rlc_line(20), problems.elastic_beam(20), problems.rlc_line(20)):
        assert torch.allclose(cache.Study(problem, x, x).snapshots(x[0]), problem.snapshots(x[0]))
    assert len(list(tmp_path.rglob("*.npz"))) == 2

    def fail(path):
        path.write_text("half")
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cache.write_atomically(tmp_path / "results" / "file", fail)
    assert not list((tmp_path / "results").iterdir())


def test_unstable_models_are_counted_and_not_averaged():
    assert report.summary([0.1, math.inf, 0.3]) == "2.00e-01 (1 unstable)"
    assert report.summary([math.inf]) == "all unstable"
