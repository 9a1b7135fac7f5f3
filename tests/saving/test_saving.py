import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import constraints, kernels, priors

from gps_torch import FormatError, criteria, load, save
from gps_torch.saving import archive
from tests.support import (
    KINDS,
    assert_same_predictions,
    error_bound,
    family,
    fitted_model,
    gap,
    make_model,
    points,
    targets,
    training_points,
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.gps"


def disturbed(model):
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.2 * torch.rand_like(parameter)
    return model


def assert_same_models(first, second):
    assert_same_predictions(first, second, tolerance=1e-12)
    torch.testing.assert_close(dict(first.state_dict()), dict(second.state_dict()), rtol=0, atol=0)
    torch.testing.assert_close(*(criteria.LeaveOneOutDistance(model)() for model in (first, second)))
    for part in (
        lambda model: {name: parameter.requires_grad for name, parameter in model.named_parameters()},
        lambda model: (type(model), type(model.covar_module), model.training, model.parameter_names),
    ):
        assert part(first) == part(second)


@pytest.mark.parametrize("options", [{"nugget": 0}, {"nugget": 1e-3}, {"learn_nugget": True}])
@pytest.mark.parametrize("kind", KINDS)
def test_round_trip(kind, options, path):
    x = training_points(kind)
    frame = pd.DataFrame(3 * x.numpy() - 1, columns=["speed", "heat"])
    model = disturbed(make_model(kind, None, frame, family(70, 3, 2)(x), **options))
    save(model, path)
    assert_same_models(model, load(path))
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("kind", KINDS)
def test_the_fit_and_the_calibration_are_kept(kind, path):
    model = fitted_model(kind)
    save(model, path)
    loaded = load(path)
    assert_same_models(model, loaded)
    torch.testing.assert_close(error_bound(model(targets(3, 2))), error_bound(loaded(targets(3, 2))))


def test_a_fantasys_unit_box_the_mode_and_the_nuggets_prior_are_kept(path):
    model = make_model("dense", learn_nugget=True).get_fantasy_model(
        [1.5, 1.2], family(70, 3, 2)([[1.5, 1.2]])
    )
    model.register_prior("nugget_prior", priors.LogNormalPrior(-5.0, 1.0).double(), "nugget")
    save(model.train(), str(path))
    assert_same_models(model, load(str(path)))


@pytest.mark.parametrize("method", [None, "plain"])
def test_a_weighted_models_choice_is_kept(method, path):
    model = make_model("weighted", method=method)
    model.method = "plain"
    save(model, path)
    assert_same_models(model, load(path))
    assert load(path).methods == model.methods


def frozen_and_constrained_later():
    kernel = kernels.PeriodicKernel(active_dims=[1]) * kernels.RBFKernel()
    kernel.kernels[0].raw_period_length.requires_grad_(False).add_(1)
    kernel.kernels[1].register_constraint("raw_lengthscale", constraints.Positive(torch.exp, torch.log))
    kernel.kernels[1].register_prior("mine", priors.HalfCauchyPrior(2.0), "lengthscale")
    return kernel


KERNELS = {
    "ARD Matern": lambda: kernels.MaternKernel(nu=1.5, ard_num_dims=2),
    "scaled, with priors": lambda: kernels.ScaleKernel(
        kernels.RQKernel(lengthscale_prior=priors.GammaPrior(2.0, 3.0), active_dims=(1, 0)),
        outputscale_prior=priors.SmoothedBoxPrior(0.1, 4.0),
        outputscale_constraint=constraints.Interval(0.1, 5.0),
    ),
    "sum": lambda: (
        kernels.MaternKernel(lengthscale_prior=priors.UniformPrior(0.1, 3.0))
        + kernels.LinearKernel(variance_constraint=constraints.GreaterThan(0.01))
        + kernels.PolynomialKernel(3, offset_prior=priors.LogNormalPrior(0.0, 1.0))
        + kernels.ConstantKernel()
    ),
    "product": frozen_and_constrained_later,
    "compact": lambda: kernels.PiecewisePolynomialKernel(q=1),
    "spectral": lambda: kernels.SpectralMixtureKernel(num_mixtures=2, ard_num_dims=2),
    "random features": lambda: kernels.RFFKernel(num_samples=30),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", KERNELS)
def test_gpytorchs_kernels_need_no_argument(name, path):
    model = disturbed(make_model("dense", KERNELS[name]()))
    state = torch.get_rng_state()
    save(model, path)
    loaded = load(path)
    assert torch.equal(torch.get_rng_state(), state)
    assert_same_models(model, loaded)
    assert_same_models(model, pickle.loads(pickle.dumps(loaded)))


class Cauchy(kernels.Kernel):
    has_lengthscale = True

    def __init__(self, power=1.0, **options):
        super().__init__(**options)
        self.power = power

    def forward(self, x1, x2, **options):
        square = self.covar_dist(x1 / self.lengthscale, x2 / self.lengthscale, square_dist=True, **options)
        return (1 + square) ** -self.power


class Secretive(Cauchy):
    def __init__(self, twice=2.0):
        super().__init__(twice / 2)


def test_a_users_own_class_is_passed_to_load(path):
    model = disturbed(make_model("dense", Cauchy(2.5, ard_num_dims=2) * kernels.RBFKernel()))
    save(model, path)
    with pytest.raises(ValueError, match=r"load\(path, kernel=Cauchy\)"):
        load(path)
    for given in (Cauchy, [Secretive, Cauchy], Cauchy(2.5, ard_num_dims=2) * kernels.RBFKernel()):
        assert_same_models(model, load(path, kernel=given))
    with pytest.raises(ValueError, match="other correlations"):
        load(path, Cauchy(1.0, ard_num_dims=2) * kernels.RBFKernel())
    with pytest.raises(ValueError, match="does not take the saved values"):
        load(path, kernels.RBFKernel())


def tied():
    kernel = kernels.RBFKernel()
    return kernel * kernel


def prior_on_a_function():
    kernel = kernels.RBFKernel()
    kernel.register_prior("log_prior", priors.NormalPrior(0.0, 1.0), lambda module: module.lengthscale.log())
    return kernel


@pytest.mark.parametrize("make", [lambda: Secretive(5.0), tied, prior_on_a_function])
def test_a_kernel_with_no_recipe_is_saved_by_its_values(make, path):
    model = disturbed(make_model("dense", make()))
    with pytest.warns(UserWarning, match="not how to build it"):
        save(model, path)
    with pytest.raises(ValueError, match="kernel=that_kernel"):
        load(path, Secretive)
    assert_same_models(model, load(path, make()))


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    save(make_model("dense"), path)
    before = path.read_bytes()

    def full_disk(member, array):
        member.write(b"part")
        raise OSError("No space left on device")

    monkeypatch.setattr(archive, "_write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        save(make_model("local"), path)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


def test_bad_arguments_are_named(path):
    with pytest.raises(FileNotFoundError, match="no folder"):
        save(make_model("dense"), path / "inner.gps")
    with pytest.raises(OSError, match="is a folder"):
        save(make_model("dense"), path.parent)
    with pytest.raises(ValueError, match=r"save\(model, path\)"):
        save(path, make_model("dense"))
    with pytest.raises(FileNotFoundError):
        load(path)


def test_damage_anywhere_is_reported_or_harmless(path):
    model = make_model("dense")
    save(model, path)
    whole, generator, reported = path.read_bytes(), np.random.default_rng(0), 0
    for length in (0, 3, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(FormatError, match="damaged"):
            load(path)
    for position in [*generator.integers(len(whole), size=60), *range(len(whole) - 700, len(whole), 7)]:
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :])
        try:
            assert_same_predictions(model, load(path))
        except FormatError:
            reported += 1
    assert reported > 60


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as contents:
        members = {member: contents.read(member) for member in contents.namelist()}
    with zipfile.ZipFile(path, "w") as contents:
        for member, data in members.items():
            contents.writestr(member, change(data) if member == name else data)


class Marker:
    """Unpickling one makes a folder."""

    def __init__(self, folder):
        self.folder = str(folder)

    def __reduce__(self):
        return os.mkdir, (self.folder,)


def test_foreign_files_are_refused_and_nothing_in_them_runs(path):
    marker, buffer = Marker(path.parent / "ran"), io.BytesIO()
    for write in (lambda: path.write_bytes(pickle.dumps(marker)), lambda: torch.save(marker, path)):
        write()
        with pytest.raises(FormatError, match=r"gps_torch\.save wrote"):
            load(path)
    np.save(buffer, np.array([marker]))
    for name, change in (
        ("train_x.npy", lambda _: buffer.getvalue()),
        ("model.json", lambda text: text.replace(b"DefaultKernel", b"os.mkdir")),
    ):
        save(make_model("dense"), path)
        rewrite(path, name, change)
        with pytest.raises(FormatError):
            load(path)
    assert os.listdir(path.parent) == [path.name]


def test_a_later_version_asks_for_an_upgrade(path):
    save(make_model("dense"), path)
    rewrite(path, "model.json", lambda text: json.dumps(json.loads(text) | {"version": 99}))
    with pytest.raises(FormatError, match=r"version 99.*Upgrade"):
        load(path)


def released(kind):
    """The models in the folder version1. Those files are never written again."""
    x = points(6, 2)
    bases = torch.stack(
        [torch.cos((j + 1 + x.sum(-1, keepdim=True) + x[:, :1]) * points(9).mT) for j in (0, 2, 5)], -1
    )
    model = make_model(
        kind, KERNELS["scaled, with priors"]() if kind == "dense" else None, x, bases, nugget=1e-3
    )
    model.concentration = 3.0
    return model


@pytest.mark.parametrize("kind", ["dense", "weighted", "local"])
def test_files_of_version_1_open(kind):
    loaded, model = load(Path(__file__).parent / "version1" / f"{kind}.gps"), released(kind)
    assert_same_predictions(loaded, model, tolerance=1e-7)
    assert gap(loaded.train_targets, model.train_targets) < 1e-9
    assert len(list(loaded.named_priors())) == len(list(model.named_priors()))


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX file modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_mode_and_is_never_more_open(mode, path, monkeypatch):
    path.touch()
    path.chmod(mode)
    seen = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: seen.append(os.fstat(descriptor).st_mode & 0o777))
    save(make_model("dense"), path)
    assert path.stat().st_mode & 0o777 == mode
    assert [one & ~mode for one in seen] == [0]


def test_no_private_name_is_written_and_those_of_older_files_are_read(path):
    model = make_model("dense", kernels.RBFKernel(lengthscale_prior=priors.LogNormalPrior(-1.0, 0.5)))
    save(model, path)
    with zipfile.ZipFile(path) as contents:
        members = {name: contents.read(name) for name in contents.namelist()}
    assert not [name for name in members if "._" in name]
    for prefix in ("_transformed_", "_buffered_"):
        with zipfile.ZipFile(path, "w") as contents:
            for name, data in members.items():
                data = data.replace(b"_prior.", f"_prior.{prefix}".encode()) if name == "model.json" else data
                contents.writestr(name.replace("_prior.", f"_prior.{prefix}"), data)
        assert_same_models(model, load(path))
