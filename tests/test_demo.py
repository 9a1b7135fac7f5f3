import re
import sys
from functools import partial

import pytest

from gps_torch import demo, problems


def means(text):
    rows = re.findall(r"^  (\S.*?) +(\d\.\de[+-]\d+) +\d\.\de[+-]\d+$", text, re.MULTILINE)
    return {name: float(value) for name, value in rows}


def test_the_demo_beats_its_baselines_and_draws(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    demo.main([])
    text = capsys.readouterr().out
    errors = means(text)
    assert errors["WeightedSubspaceGP"] < errors["global POD"] / 2
    assert errors["SubspaceGP"] < errors["nearest training basis"] / 2
    assert max(errors["SnapshotGP"], errors["LatentSubspaceGP"]) < errors["global POD"] / 2
    rows = re.findall(r"(\S+) +\S+ +(\S+) +(\d+) of 10$", text, re.MULTILINE)
    assert len(rows) == 3
    for median_error, median_bound, covered in rows:
        assert float(median_error) < float(median_bound)
        assert int(covered) >= 8
    assert float(re.search(r"largest true error is (\S+),", text)[1]) < 1.5e-4
    assert (tmp_path / "gps-torch-demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("few_draws")
def test_the_demo_runs_without_matplotlib(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    monkeypatch.setattr(problems, "convection_diffusion", partial(problems.convection_diffusion, 100))
    demo.main(["--figure", str(tmp_path / "figure.png")])
    assert "'plot' extra" in capsys.readouterr().out
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--device", "mps"], "float64"),
        (["--device", "gpu"], "Unknown device"),
        (["--data", "missing"], "Download"),
        (["--figure", "missing/figure.png"], "no folder"),
    ],
)
def test_errors_take_one_line(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match="2"):
        demo.main(arguments)
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
