"""A prediction is that of the model before a change or after it, whatever other threads do."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from gpytorch.priors import LogNormalPrior

from gps_torch import bayes, compare_criteria, criteria, fit, load, save
from tests.boundary.cases import TARGETS, assert_same, build, centre, every_model

pytestmark = pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning")


@pytest.fixture(autouse=True)
def _threads_take_short_turns():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    yield
    sys.setswitchinterval(interval)


@every_model
def test_predictions_beside_fitting_saving_and_scoring(kind, tmp_path):
    kernel = MaternKernel(active_dims=[0], lengthscale_prior=LogNormalPrior(-1.0, 0.5)) * RBFKernel()
    kernel.kernels[1].requires_grad_(False)
    model = build(kind, kernel=kernel)
    before, draws = (
        centre(model(TARGETS)),
        {"covar_module.kernels.0.lengthscale": torch.tensor([0.2, 2.0]).double()},
    )
    averaged = bayes.HyperparameterPosterior(
        bayes.HyperparameterModel(model, criteria.LeaveOneOutDistance), draws
    )
    mixture = averaged(TARGETS)

    def work():
        compare_criteria(model, [0.2, 2.0], [criteria.LeaveOneOutDistance])
        assert_same(averaged(TARGETS), mixture)
        fit(model, progress=False)

    def watch(read):
        seen = [centre(read()(TARGETS))]
        while not busy.done() and len(seen) < 25:
            seen.append(centre(read()(TARGETS)))
        return seen

    def saved():
        save(model, tmp_path / "model.gps")
        return load(tmp_path / "model.gps")

    with ThreadPoolExecutor(3) as pool:
        busy = pool.submit(work)
        watchers = [pool.submit(watch, read) for read in (lambda: model, saved)]
    busy.result()
    after = centre(model(TARGETS))
    assert (after - before).abs().max() > 1e-5
    for seen in (one for watcher in watchers for one in watcher.result()):
        assert min((seen - before).abs().max(), (seen - after).abs().max()) < 1e-9


def test_the_model_changes_once_at_the_end_of_a_fit():
    model, seen = build("dense"), set()
    start = model.covar_module.lengthscale.item()

    class Watching(criteria.LeaveOneOutDistance):
        def score(self):
            seen.add(model.covar_module.lengthscale.item())
            return super().score()

    assert fit(model, Watching).covar_module.lengthscale.item() != start
    assert seen == {start}
