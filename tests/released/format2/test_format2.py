"""Programs, files and pickles of the release of format 2 keep working. ``capture.py`` wrote the files."""

import importlib
import json
import operator
import pickle
import pkgutil
import zipfile
from pathlib import Path

import pytest
import torch

import gps_torch
from gps_torch import load, save
from tests.released import interface
from tests.released.format2 import cases

FILES = Path(__file__).parent / "files"
API, FLAGS, MODULES = (
    json.loads((FILES / f"{name}.json").read_text()) for name in ("api", "flags", "modules")
)
VALUES = torch.load(FILES / "values.pt")
DATA, ANSWERS, STATES = VALUES["data"], VALUES["answers"], VALUES["states"]
PICKLES = sorted(path.stem for path in FILES.glob("*.pickle"))


def assert_answers(name, thing):
    found = cases.answers(name, thing, DATA)
    for key, wanted in ANSWERS[name].items():
        if "uncalibrated" in name and key in ("radius", "stddev", "bound"):
            assert found[key].isfinite().all()  # These were a guess, and are another now.
            continue
        floor = 1e-7 * float(wanted.abs().max())
        torch.testing.assert_close(
            found[key], wanted, rtol=1e-6, atol=floor, msg=lambda text, key=key: f"{key}: {text}"
        )


def test_the_api_only_grows():
    found = [
        text for name, old in API.items() for text in interface.breaks(old, pkgutil.resolve_name(name), name)
    ]
    assert found == []


@pytest.mark.parametrize("command", FLAGS)
def test_a_commands_flags_only_grow(command):
    assert list(interface.flag_breaks(FLAGS[command], interface.flags(command))) == []


def test_every_module_imports_under_its_old_name():
    for name in MODULES:
        module = importlib.import_module(name)
        assert operator.attrgetter(name.removeprefix("gps_torch."))(gps_torch) is module, name


@pytest.mark.parametrize("name", STATES)
def test_a_saved_file_opens_and_saves_again(name, tmp_path):
    with zipfile.ZipFile(FILES / f"{name}.gps") as archive:
        assert json.loads(archive.read("model.json"))["version"] == 2
    model = load(FILES / f"{name}.gps")
    assert_answers(f"model-{name}", model)
    save(model, tmp_path / "again.gps")
    assert_answers(f"model-{name}", load(tmp_path / "again.gps"))


@pytest.mark.parametrize("name", STATES)
def test_a_state_dict_loads(name):
    model = cases.MODELS[name](DATA)
    model.load_state_dict(STATES[name])
    assert_answers(f"model-{name}", model.eval())


@pytest.mark.parametrize("name", PICKLES)
def test_a_pickle_opens(name):
    assert_answers(name, pickle.loads((FILES / f"{name}.pickle").read_bytes()))
