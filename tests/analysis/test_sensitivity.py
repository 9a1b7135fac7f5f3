"""Sobol indices against closed forms and SciPy's brute force, and the inputs that they take."""

import matplotlib.pyplot as plt
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from benchmarks.emulation.sensitivity import ishigami, ishigami_indices
from gps_torch import (
    LatentSubspaceGP,
    LocalSubspaceGP,
    SnapshotGP,
    SubspaceGP,
    WeightedSubspaceGP,
    calibrate,
    fit,
    propagate,
    sensitivity,
)
from tests.analysis.cases import (
    brute_force,
    close,
    design,
    field,
    field_model,
    gappy_model,
    projector,
    subspace,
    variables,
    variables_model,
)

UNIT = [stats.uniform()] * 3


def both(result):
    return torch.stack([result.first, result.total])


def test_ishigamis_function_has_its_closed_form():
    x = design(120)
    assert close(both(sensitivity(fit(SnapshotGP(x, ishigami(x))), UNIT)), ishigami_indices(), 0.02)


def test_a_field_and_its_cells_agree_with_brute_force():
    result, (whole, cells) = sensitivity(field_model(), UNIT), brute_force(field)
    assert close(both(result), whole, 0.005)
    assert close(torch.stack([result.first_map, result.total_map]), cells, 0.01)


@pytest.mark.parametrize("kind", [SubspaceGP, LatentSubspaceGP, LocalSubspaceGP, WeightedSubspaceGP])
def test_a_subspace_has_the_indices_of_its_projector_in_any_basis(kind):
    x, extra = design(30), [[[1.0, 1.0]] * 30] * (kind is WeightedSubspaceGP)
    turned = subspace(x) @ np.random.default_rng(0).normal(size=(30, 2, 2))
    one, other = (sensitivity(kind(x, bases, *extra), UNIT, samples=512) for bases in (subspace(x), turned))
    assert close(both(one), brute_force(projector)[0], 0.03)
    assert close(both(one), both(other), 1e-4)
    assert "not calibrated" in repr(one)
    with pytest.raises(ValueError, match="no cells"):
        one.total_map  # noqa: B018


def test_each_variable_has_its_indices_in_the_users_units():
    result = sensitivity(variables_model(), UNIT)
    for name in ("pressure", "fraction"):
        whole, cells = brute_force(lambda x, name=name: variables(x)[name])
        assert close(both(result[name]), whole, 0.01)
        assert close(result[name].total_map.flatten(1).nan_to_num(), cells[1], 0.01)
    assert result["pressure"].total_map.shape == (3, 6, 4)
    assert result["pressure"].total_map[:, 0, 0].isnan().all()
    assert close(result["drag"].first_map, [0.2, 0.8, 0], 0.005)
    assert not result["mass"].total.any()
    assert close(
        result.total, sum(result[name].total for name in ("pressure", "fraction", "drag")) / 3, 1e-12
    )
    assert "means over" in repr(result)
    with pytest.raises(ValueError, match="Choose one"):
        result.total_map  # noqa: B018
    with pytest.raises(KeyError, match="pressure"):
        result["presure"]


def test_what_never_varies_has_no_index():
    x = design(8)
    assert not sensitivity(SnapshotGP(x, np.ones((8, 5))), samples=16).total.any()
    maps = sensitivity(SnapshotGP(x, np.c_[field(x), np.full(8, 7.0)]), samples=16).total_map
    assert maps[0, :-1].all()
    assert not maps[:, -1].any()


def test_missing_values_leave_every_interval_finite():
    assert "nan" not in repr(sensitivity(gappy_model(), samples=64))


def test_with_few_runs_the_intervals_are_wider_and_cover_the_truth():
    truth, covered = torch.as_tensor(brute_force(field)[0][1]), []
    lower, upper = sensitivity(field_model(), UNIT).total_interval()
    narrow = (upper - lower).max()
    for seed in range(3):
        x = design(7, seed=seed)
        lower, upper = sensitivity(calibrate(fit(SnapshotGP(x, field(x)))), UNIT).total_interval()
        covered += ((lower <= truth) & (truth <= upper)).tolist()
        assert 5 * narrow < (upper - lower).max() < 0.9
    assert np.mean(covered) >= 0.8


def test_it_prints_and_plots_the_names():
    result = sensitivity(field_model(), {"c": 0.5, "b": None, "a": stats.uniform(0.2, 0.5)}, samples=256)
    assert repr(result).splitlines()[3].split()[:5] == ["c", "0.000", "0.000", "to", "0.000"]
    ax = result.plot()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b", "c"]
    assert close([bar.get_width() for bar in ax.patches], both(result).flatten(), 1e-6)
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("given", "same"),
    [
        (torch.distributions.Normal(0.5, 0.1), stats.norm(0.5, 0.1)),
        (dist.LogNormal(torch.tensor([-1.0]), 0.2), stats.lognorm(0.2, scale=np.exp(-1))),
        (dist.Beta(2.0, 5.0), stats.beta(2, 5)),
        (dist.Bernoulli(0.3), stats.bernoulli(0.3)),
        (stats.Uniform(a=0.2, b=0.6) if hasattr(stats, "Uniform") else 0.4, None),
    ],
)
def test_each_librarys_distributions_mean_the_same_and_leave_the_seed_alone(given, same):
    same = same or (stats.uniform(0.2, 0.4) if hasattr(stats, "Uniform") else 0.4)
    model, states = field_model(), (torch.get_rng_state(), np.random.get_state()[1].copy())
    one, again, other = (propagate(model, [first, 0.5, None]).stddev for first in (given, given, same))
    assert torch.equal(one, again)
    assert close(one, other, 0.005)
    assert torch.equal(states[0], torch.get_rng_state())
    assert (states[1] == np.random.get_state()[1]).all()


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (UNIT[:2], "one entry for each"),
        ({"a": UNIT[0], "b": 0.5, "d": 0.5}, r"the parameters are \['a', 'b', 'c'\]"),
        ([0.5, 0.5, 0.5], "fixes every parameter"),
        ([UNIT[0], "wide", 0.5], "input for b"),
        ([UNIT[0], (0, 1), 0.5], "input for b"),
        ([stats.norm(0, -1), 0.5, 0.5], "distribution of a"),
        ([stats.norm([0, 1]), 0.5, 0.5], "distribution of a"),
        ([dist.Normal(torch.zeros(2), 1), 0.5, 0.5], "one number"),
        (np.zeros((9, 3)), "Only propagate"),
    ],
)
def test_bad_inputs_are_explained(inputs, message):
    with pytest.raises(ValueError, match=message):
        sensitivity(field_model(), inputs)


def test_inputs_far_outside_the_runs_get_a_warning():
    with pytest.warns(UserWarning, match="for b lie far outside"):
        sensitivity(field_model(), [None, stats.norm(0.5, 1), None], samples=16)
    rates = np.logspace(-2, 2, 9)
    with pytest.warns(UserWarning, match=r"x\[0\] lie far outside"):
        propagate(SnapshotGP(rates, np.log(rates)[:, None]), stats.loguniform(1e-6, 1))
