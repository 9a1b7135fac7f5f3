"""Designs that grow, span decades, hold a run of zero, or leave a direction unexplored."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import RBFKernel
from torch.testing import assert_close

from gps_torch import LatentSubspaceGP, SnapshotGP, SubspaceGP, calibrate, criteria, fit, select_next
from gps_torch.kernels import WarpedKernel
from tests.support import KINDS, family, gap, make_model, points, rbf, targets, waves

pytestmark = pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning")
LINE = points(10)
DECADES = torch.logspace(-4, 0, 9, dtype=torch.float64)
ZERO = DECADES.new_zeros(1)


@pytest.mark.parametrize("kind", [SnapshotGP, LatentSubspaceGP, SubspaceGP])
def test_a_model_that_grew_is_fitted_as_a_new_one_is(kind):
    truth = waves if kind is SnapshotGP else family(10, 2)
    x = torch.cat([0.5 + 0.01 * points(3), targets(6)])
    grown = fit(kind(x[:3], truth(x[:3])).get_fantasy_model(x[3:], truth(x[3:])))
    new = fit(kind(x, truth(x)))
    assert_close(grown.unit_points(x), new.unit_points(x))
    assert_close(grown.correlation(x), new.correlation(x), atol=0.01, rtol=0)


def test_a_frozen_kernel_keeps_its_units_when_the_model_grows():
    model = SnapshotGP(LINE[:4], waves(LINE[:4]))
    model.covar_module.requires_grad_(False)
    grown = fit(model.get_fantasy_model(LINE[4:], waves(LINE[4:])))
    assert torch.equal(grown.correlation(LINE), model.correlation(LINE))


@pytest.mark.parametrize(
    "values",
    [
        DECADES,
        -DECADES,
        DECADES**5,
        torch.cat([ZERO, DECADES]),
        torch.cat([ZERO, -DECADES]),
        torch.cat([-DECADES, ZERO, DECADES[:-2]]),
        300 + torch.cat([ZERO, DECADES]),
    ],
    ids=["positive", "negative", "twenty decades", "from zero", "up to zero", "both signs", "from an offset"],
)
def test_a_logarithmic_warp_spaces_any_design_over_decades_evenly(values):
    kernel = WarpedKernel()
    kernel.adapt(values)
    kernel.power = 0.0
    gaps = kernel.warped(values.sort().values[:, None]).diff(dim=0).abs()
    assert gaps.sum().item() == pytest.approx(1)
    assert gaps.max() < 1.5 * gaps.min()
    assert abs(kernel.even_power.item()) <= 0.1


def test_three_levels_keep_an_even_warp():
    x = torch.cartesian_prod(LINE[::2, 0], torch.tensor([1.0, 10.0, 100.0], dtype=torch.float64))
    unit = torch.stack([x[:, 0], x[:, 1].log10() / 2], -1)
    assert fit(SnapshotGP(x, waves(unit))).covar_module.power[0, 1] == 0


@pytest.mark.parametrize("count", [2, 3, 4])
def test_a_few_smooth_points_do_not_get_the_kernel_for_jumps(count):
    x = points(count)
    assert fit(LatentSubspaceGP(x, family(10, 2, speed=0.3)(x))).covar_module.roughness < 1


@pytest.mark.parametrize("kind", KINDS)
def test_every_model_names_a_parameter_that_never_varied(kind):
    frame = pd.DataFrame({"rate": LINE[:, 0], "heat": 300.0})
    model = make_model(kind, x=frame, bases=family(70, 3)(LINE))
    with warnings.catch_warnings(action="error"):
        model(pd.DataFrame({"rate": [0.3], "heat": 300.0}))
    with pytest.warns(UserWarning, match="'heat' never varied"):
        model(pd.DataFrame({"rate": [0.3], "heat": 300.1}))


@pytest.mark.parametrize(
    "tied",
    [
        lambda a, b: 3 - a,
        lambda a, b: a + b,
        lambda a, b: (a + 0.1) * (b + 0.1) ** 2,
        lambda a, b: (4 * a).exp() + 9,
    ],
    ids=["opposed", "sum", "product", "curve"],
)
def test_parameters_that_only_moved_together_warn_and_widen_the_bound(tied):
    def design(free):
        return torch.column_stack([free + 0.1, tied(*free.mT)])

    free = points(16, 2)
    model, inside = SnapshotGP(design(free), waves(free)).eval(), design(targets(20, 2))
    with warnings.catch_warnings(action="error"):
        within = model(inside).size
    with pytest.warns(UserWarning, match=r"x\[0\] and .*x\[2\] only varied together"):
        outside = model(torch.column_stack([inside[:, :2], inside[:, 2].flip(0)])).size
    assert outside.median() > 2 * within.median()


def test_a_small_design_is_flagged_only_if_it_is_exactly_flat():
    def model(x):
        return SnapshotGP(x, waves(x))

    assert model(points(4).repeat(1, 2)).unexplored is not None
    assert all(model(targets(24, 20, seed)).unexplored is None for seed in range(20))


def test_a_run_of_zero_is_one_like_any_other():
    def loaded(x):
        return waves(x) * x[..., None]

    model = calibrate(fit(SnapshotGP(LINE, loaded(LINE)))).requires_grad_(False)
    candidates = points(91)
    assert model.distances(candidates[select_next(model, candidates, 3)]).min() > 0.02
    assert criteria.LeaveOneOutDistance(model).errors().max() < 0.05
    assert criteria.LeaveOneOutReconstruction(model).errors().max() < 0.5
    assert model.fold_errors.errors().max() < 0.05
    assert model([0.0]).error(0.9) < 1e-3
    assert model([0.0]).basis(3).isfinite().all()


def test_a_reading_depends_only_on_the_times_that_were_read():
    coarse, fine = (SnapshotGP(LINE, waves(LINE, t=t), rbf(0.2)).eval()([0.4]) for t in (5, 50))
    one = fine.observe([30], 0.0, times=[-1]).stddev
    assert_close(one, coarse.observe([30], 0.0, times=[-1]).stddev, rtol=0.3, atol=0)
    assert_close(fine.observe([30], 0.0, mask=torch.arange(50)[None] == 49).stddev[..., -1:], one)


def test_an_average_over_test_points_has_the_mixtures_moments_and_no_factor_for_each(monkeypatch):
    prediction = SnapshotGP(LINE, waves(LINE), rbf(0.2)).eval()(targets(50))
    variance = prediction.variance.mean(0) + prediction.mean.var(0, correction=0)
    monkeypatch.setattr(type(prediction), "factor", None)
    assert_close(prediction.average().variance, variance)


def test_a_state_dict_brings_its_kernels_units_even_into_a_larger_module():
    x, truth = 20 + 60 * LINE, family(10, 2)(LINE)
    default, passed = SubspaceGP(x, truth).eval(), SubspaceGP(x, truth, RBFKernel()).eval()
    torch.nn.ModuleList([passed]).load_state_dict(torch.nn.ModuleList([default]).state_dict())
    assert gap(passed([33.0]).mean, default([33.0]).mean) < 1e-9


@pytest.mark.parametrize("method", ["add_module", "register_module", "set_submodule"])
def test_a_kernel_sees_the_users_units_however_it_is_attached(method):
    model = SubspaceGP(100 * LINE, family(10, 2)(LINE))
    getattr(model, method)("covar_module", rbf(20.0))
    assert model.correlation(100 * LINE)[0, 1].item() == pytest.approx(np.exp(-((100 / 9 / 20) ** 2) / 2))
