"""Programs, files and pickles of release 0.1.0 keep working. ``capture.py`` wrote what they are held to."""

import json
import pickle
import pkgutil
from pathlib import Path

import pytest
import torch

import gps_torch
from gps_torch import calibrate, load, save
from tests.released import cases, interface

FILES = Path(__file__).parent / "files"
API, FLAGS = (json.loads((FILES / f"{name}.json").read_text()) for name in ("api", "flags"))
VALUES = torch.load(FILES / "values.pt")
DATA, ANSWERS, STATES = VALUES["data"], VALUES["answers"], VALUES["states"]


def unpickled(name):
    return pickle.loads((FILES / f"{name}.pickle").read_bytes())


def assert_answers(name, thing, tolerance=1e-7):
    found = cases.answers(name, thing, DATA)
    for key, wanted in ANSWERS[name].items():
        floor = tolerance * float(wanted.abs().max()) if key in ("mean", "outputs", "last state") else 0
        torch.testing.assert_close(
            found[key], wanted, rtol=tolerance, atol=floor, msg=lambda text, key=key: f"{key}: {text}"
        )


def test_the_api_only_grows():
    found = [
        text for name, old in API.items() for text in interface.breaks(old, pkgutil.resolve_name(name), name)
    ]
    assert found == []


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        (lambda a, b=1, extra=0, *, more=0, c=2: None, True),
        (lambda a, extra=0, b=1, *, c=2: None, False),
        (lambda a, b=1, *, c=2, extra: None, False),
        (lambda a, b=0, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda x, b=1, *, c=2: None, False),
        (lambda a, b=1: None, False),
        (property(), False),
    ],
)
def test_growth_is_told_from_a_break(new, compatible):
    old = interface.describe(lambda a, b=1, *, c=2: None)
    assert (list(interface.breaks(old, new, "function")) == []) == compatible


@pytest.mark.parametrize("command", FLAGS)
def test_a_commands_flags_only_grow(command):
    assert list(interface.flag_breaks(FLAGS[command], interface.flags(command))) == []


@pytest.mark.parametrize(
    "path",
    [
        "fitting:fit",
        "calibration:calibrate",
        "snapshots:pod",
        "selection:select_next",
        "comparison:compare_criteria",
    ],
)
def test_functions_import_from_their_modules(path):
    assert pkgutil.resolve_name(f"gps_torch.{path}") is getattr(gps_torch, path.split(":")[1])


@pytest.mark.parametrize("name", STATES)
def test_a_saved_file_opens(name):
    assert_answers(f"model-{name}", load(FILES / f"{name}.gps"))


@pytest.mark.parametrize("name", STATES)
def test_a_state_dict_loads(name):
    model = cases.MODELS["prior" if name == "loaded" else name](DATA)
    model.load_state_dict(STATES[name])
    assert_answers(f"model-{name}", model.eval())


@pytest.mark.parametrize("name", ANSWERS)
def test_a_pickle_opens(name):
    assert_answers(name, unpickled(name))


@pytest.mark.parametrize("name", [name for name in STATES if name != "iterative"])
def test_an_unpickled_model_is_whole(name, tmp_path):
    model, new = unpickled(f"model-{name}"), load(FILES / f"{name}.gps")
    assert (model.parameter_names, model.scales_inputs) == (new.parameter_names, new.scales_inputs)
    assert model.used.tolist() == list(range(len(DATA["x"])))
    assert torch.equal(model.train_inputs[0], DATA["x"])
    assert len(list(model.named_priors())) == (name in ("prior", "loaded"))
    save(calibrate(model), tmp_path / "again.gps")
    assert_answers(f"model-{name}", load(tmp_path / "again.gps"), tolerance=1e-6)


@pytest.mark.parametrize("name", [name for name in cases.MODELS if name != "prior"])
def test_fit_and_calibrate_find_what_they_found(name):
    model, old = cases.trained(name, DATA), load(FILES / f"{name}.gps")
    # A search ends within its own tolerance of the optimum, so rounding moves it more than a prediction.
    for value in (lambda m: m.covar_module.lengthscale, lambda m: m.nugget, lambda m: m.concentration):
        torch.testing.assert_close(value(model), value(old), rtol=1e-4, atol=0)
    assert getattr(model, "method", None) == getattr(old, "method", None)
    assert_answers(f"model-{name}", model, tolerance=1e-3)
