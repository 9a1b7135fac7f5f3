import copy

import numpy as np
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import LinearKernel, RBFKernel
from gpytorch.priors import GammaPrior
from matplotlib.figure import Figure
from torch.testing import assert_close

from gps_torch import LocalSubspaceGP, SubspaceGP, WeightedSubspaceGP, criteria
from gps_torch.comparison import compare_criteria
from gps_torch.distributions import LatentSubspaceProcess
from tests.distributions.cases import F64, rbf, tensor

X = torch.linspace(0, 1, 7, dtype=F64)


@pytest.fixture
def bases():
    return LatentSubspaceProcess(rbf(X, X, 0.25), 150, 2).sample()


def test_scores_are_the_criteria_at_each_length_scale_and_the_model_is_unchanged(bases):
    model = SubspaceGP(X, bases, RBFKernel(lengthscale_prior=GammaPrior(2.0, 4.0))).eval()
    state, mean = copy.deepcopy(model.state_dict()), model([0.4]).mean
    comparison = compare_criteria(model, [0.35, 0.15, 0.25])
    assert_close(model.state_dict(), state, atol=0, rtol=0)
    assert not model.training
    assert torch.equal(model([0.4]).mean, mean)
    assert len(comparison.scores) == 5
    for i, scale in enumerate(tensor([0.15, 0.25, 0.35])):
        model.covar_module.lengthscale = scale
        for name, scores in comparison.scores.items():
            assert_close(scores[i], getattr(criteria, name)(model)())
    assert comparison.best["MarginalLikelihood"] == 0.25
    assert comparison.best["ModifiedMarginalLikelihood"] == 0.35


def test_table_and_plot_mark_each_best_value(bases):
    model = SubspaceGP(X, bases)
    chosen = [criteria.MarginalLikelihood(model), criteria.ModifiedMarginalLikelihood]
    comparison = compare_criteria(model, np.array([0.15, 0.25, 0.35]), chosen)
    rows = [[cell.strip() for cell in line.strip("|").split("|")] for line in str(comparison).splitlines()]
    assert rows[0] == ["length-scale", "MarginalLikelihood", "ModifiedMarginalLikelihood"]
    assert [[cell.startswith("**") for cell in row[1:]] for row in rows[2:]] == [[0, 0], [1, 0], [0, 1]]
    ax = Figure().add_subplot()
    assert comparison.plot(ax) is ax
    assert [line.get_xdata()[line.get_markevery()[0]] for line in ax.lines] == [0.25, 0.35]


def test_several_length_scales_keep_their_ratio(bases):
    model = SubspaceGP(torch.stack([X, X.square()], 1), bases, RBFKernel(ard_num_dims=2))
    model.covar_module.lengthscale = tensor([1.0, 4.0])
    (score,) = compare_criteria(model, [0.4], [criteria.LeaveOneOutDistance]).scores.values()
    model.covar_module.lengthscale = tensor([0.2, 0.8])
    assert_close(score[0], criteria.LeaveOneOutDistance(model)())


def test_defaults_respect_the_constraint_and_the_kind_of_model(bases):
    model = LocalSubspaceGP(X, bases, RBFKernel(lengthscale_constraint=Interval(0.2, 0.4)), neighbors=3)
    comparison = compare_criteria(model)
    assert list(comparison.scores) == ["LeaveOneOutDensity", "LeaveOneOutDistance"]
    assert 0.2 < comparison.lengthscales[0] < comparison.lengthscales[-1] < 0.4
    with pytest.raises(ValueError, match="outside the kernel's constraint"):
        compare_criteria(model, [0.3, 0.5])


def test_a_weighted_model_gets_the_criteria_that_take_it(bases):
    comparison = compare_criteria(WeightedSubspaceGP(X, bases, [[1.0, 0.1]] * 7), [0.2, 0.3])
    assert list(comparison.scores) == [
        "LeaveOneOutDensity",
        "LeaveOneOutDistance",
        "LeaveOneOutReconstruction",
    ]


def test_bad_requests_are_named(bases):
    with pytest.raises(ValueError, match="takes a model"):
        compare_criteria(bases)
    for chosen in ([], criteria.MarginalLikelihood):
        with pytest.raises(ValueError, match="list of one or more"):
            compare_criteria(SubspaceGP(X, bases), criteria=chosen)
    with pytest.raises(ValueError, match="positive"):
        compare_criteria(SubspaceGP(X, bases), [0.0, 1.0])
    with pytest.raises(ValueError, match="no length-scale"):
        compare_criteria(SubspaceGP(X + 1, bases, LinearKernel()))
