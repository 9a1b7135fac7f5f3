"""``SnapshotGP`` against dense kriging, exact SVDs and the truth."""

import copy
import math
import pickle

import gpytorch
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import torch
from scipy import stats

from gps_torch import SnapshotGP, bayes, calibrate, criteria, fit, load, problems, rom, save, select_next
from gps_torch.models.snapshot import bases as snapshot_modes
from tests.support import (
    assert_same_predictions,
    correlations,
    gap,
    gradcheck_model,
    mass_matrix,
    points,
    projector,
    rbf,
    targets,
    waves,
)

X, TEST = points(9, 2), targets(3, 2)
S = waves(X)
close = torch.testing.assert_close


@pytest.fixture(scope="module")
def fitted():
    return calibrate(fit(SnapshotGP(X, S))).requires_grad_(False)


def given(snapshots=S, x=X, **options):
    return SnapshotGP(x, snapshots, rbf(0.6), **options).eval().requires_grad_(False)


@pytest.fixture(scope="module")
def reference():
    return calibrate(given())(TEST)


def kriging(x, target, nugget=0.0):
    """Ordinary kriging by its bordered system: the weights (m, l), and the variances (m,)."""
    K, cross = correlations(rbf(0.6), x, x) + nugget * np.eye(len(x)), correlations(rbf(0.6), x, target)
    system = np.block([[K, np.ones((len(x), 1))], [np.ones(len(x)), 0]])
    right = np.vstack([cross, np.ones(len(target))])
    solved = np.linalg.solve(system, right)
    return torch.tensor(solved[:-1].T), torch.tensor(1 + nugget - (solved * right).sum(0))


def relative(error, truth):
    return error.flatten(1).norm(dim=1) / truth.flatten(1).norm(dim=1)


@pytest.mark.parametrize("nugget", [0.0, 1e-3])
def test_the_mean_the_deviation_and_the_likelihood_are_those_of_dense_kriging(nugget):
    model, flat, l = given(nugget=nugget), S.flatten(1), len(X)
    weights, noise = kriging(X, TEST, nugget)
    close(model(TEST).mean.flatten(1), weights @ flat)
    others = [[j for j in range(l) if j != i] for i in range(l)]
    residuals = torch.cat(
        [flat[i] - kriging(X[o], X[[i]], nugget)[0] @ flat[o] for i, o in enumerate(others)]
    )
    close(model.leave_one_out().errors(), relative(residuals, flat))

    def contrasts(lengthscale):
        """The log-density of the differences at their best variance, with all entries worth three."""
        free = scipy.linalg.null_space(np.ones((1, l)))
        K, y = (
            free.T @ (correlations(rbf(lengthscale), X, X) + nugget * np.eye(l)) @ free,
            free.T @ flat.numpy(),
        )
        variance = (y * np.linalg.solve(K, y)).mean()
        return 3 * stats.multivariate_normal(cov=variance * K).logpdf(y.T).mean(), variance * y.shape[1]

    variances = torch.cat([kriging(X[o], X[[i]], nugget)[1] for i, o in enumerate(others)])
    squares = residuals.square().sum(1)
    scale = ((squares / variances).mean() + weights**2 @ squares / (weights**2 @ variances)) / 2
    bound = (scale * noise).sqrt() * math.exp(stats.t.ppf(0.9, l - 1))
    close(model(TEST).error(0.9), bound / (weights @ flat).norm(dim=1), rtol=1e-6, atol=0)
    shape = (residuals / residuals.norm(dim=1, keepdim=True)).square().mean(0).sqrt()
    deviation = model(TEST).stddev.flatten(1)
    close(deviation, deviation.norm(dim=1, keepdim=True) * shape, rtol=1e-5, atol=1e-9)
    narrow = SnapshotGP(X, S, rbf(0.3), nugget=nugget)
    gain = model.log_marginal_likelihood() - narrow.log_marginal_likelihood()
    assert gain.item() == pytest.approx(contrasts(0.6)[0] - contrasts(0.3)[0])


@pytest.mark.parametrize("calibrated", [False, True])
def test_at_a_training_point_the_basis_is_its_pod_in_the_product(calibrated):
    mass = mass_matrix(60)
    root, model = torch.linalg.cholesky(torch.tensor(mass.toarray())).mT, given(product=mass)
    prediction = (calibrate(model) if calibrated else model)(X[:2])
    close(prediction.mean, S[:2])
    assert prediction.error(0.9).max() < 1e-9
    assert prediction.stddev.max() < 1e-12
    left, values, _ = torch.linalg.svd(root @ S[:2])
    for k in (1, 3, 5):
        assert gap(root @ prediction.basis(k), left[..., :k]) < 1e-7
    tails = values.square().flip(-1).cumsum(-1).sqrt() / values.norm(dim=-1, keepdim=True)
    assert prediction.basis(tolerance=0.01).shape[-1] == (tails > 0.01).sum(-1).max()


def test_a_product_is_a_change_of_variables():
    mass = mass_matrix(60)
    root = torch.linalg.cholesky(torch.tensor(mass.toarray())).mT
    one, other = (calibrate(model)(TEST) for model in (given(product=mass), given(root @ S)))
    close(root @ one.mean, other.mean)
    close(one.error(0.9), other.error(0.9))
    assert gap(root @ one.basis(8), other.basis(8)) < 1e-6


def test_bases_are_nested_and_orthonormal_up_to_the_rank(fitted, monkeypatch):
    monkeypatch.setattr(snapshot_modes, "HEAD", 4)
    x = torch.cat([TEST, X[:1], 1e3 * TEST[:1]]).requires_grad_()
    prediction, r = fitted(x), fitted.global_basis.shape[1]
    whole = prediction.basis(r)
    close(whole.mT @ whole, torch.eye(r, dtype=torch.float64).expand(5, r, r))
    for k in (2, 4, 9):
        close(prediction.basis(k), whole[..., :k])
    assert torch.autograd.grad(whole[:, 20].sum(), x)[0].isfinite().all()
    for arguments, message in (({"k": r + 1}, f"1 to {r}"), ({}, "either"), ({"tolerance": 0}, "between")):
        with pytest.raises(ValueError, match=message):
            prediction.basis(**arguments)


def test_chosen_rows_are_those_of_the_whole(fitted):
    prediction, matrix = fitted(TEST), sp.random(4, 60, 0.1, rng=0)
    dense = torch.tensor(matrix.toarray())
    for rows in ([7, 3, -1], slice(0, 60, 7), np.arange(60) < 4):
        part = prediction.at(rows)
        close(
            (part.mean, part.stddev, part.basis(3)),
            tuple(a[:, rows] for a in (prediction.mean, prediction.stddev, prediction.basis(3))),
        )
    for rows in (matrix, dense, dense.to_sparse(), fitted.sensors(dense)):
        close(prediction.at(rows).mean, dense @ prediction.mean)


def test_what_is_not_n_sized_never_touches_the_global_basis(fitted):
    model = copy.deepcopy(fitted).requires_grad_()
    model.data = copy.copy(model.data)
    object.__setattr__(model.data, "basis", copy.copy(model.data.basis))
    model.data.basis._matrix = None
    prediction = calibrate(fit(model))(TEST)
    close(prediction.error(0.9), fitted(TEST).error(0.9), rtol=0.1, atol=0)
    assert prediction.basis_coordinates(prediction.order(1e-2)).isfinite().all()
    assert len(select_next(model, TEST, 2)) == 2


def test_draws_agree_with_the_mean_the_deviation_and_the_bound(fitted):
    torch.manual_seed(0)
    prediction = fitted(TEST)
    errors = prediction.rsample((2000,)) - prediction.mean
    assert (errors.mean(0).abs() < 0.12 * prediction.stddev).all()
    close(errors.std(0), prediction.stddev, rtol=0.08, atol=0)
    sizes = errors.flatten(2).norm(dim=-1) / prediction.mean.flatten(1).norm(dim=-1)
    close(sizes.quantile(0.9, 0), prediction.error(0.9), rtol=0.3, atol=0)


@pytest.mark.parametrize("calibrated", [False, True])
def test_gradients_in_the_test_points_and_the_hyperparameters(calibrated):
    model = given(waves(X[:5], 12, 3), X[:5])
    model = (calibrate(model) if calibrated else model).requires_grad_()

    def results(model, x):
        prediction = model(x)
        return prediction.mean, prediction.stddev, prediction.error(), projector(prediction.basis(4))

    assert gradcheck_model(model, results, [TEST[:2]], fast_mode=True)


def test_test_points_may_have_batch_axes(fitted):
    batched, flat = fitted(targets(6, 2).view(2, 3, 2)), fitted(targets(6, 2))
    for read in (lambda p: p.mean, lambda p: p.stddev, lambda p: p.error(), lambda p: p.basis(3)):
        close(read(batched).flatten(0, 1), read(flat))


@pytest.mark.parametrize("size", [1e-200, 1e-30, 1e30, 1e200])
def test_the_size_of_the_fields_does_not_matter(size, reference):
    one, other = calibrate(given(size * S))(TEST), reference
    close((one.mean / size, one.stddev / size, one.error()), (other.mean, other.stddev, other.error()))
    assert gap(one.basis(4), other.basis(4)) < 1e-7


def test_a_zero_snapshot_and_identical_ones():
    snapshots = S * X[:, 0, None, None]
    prediction = calibrate(given(snapshots))(TEST)
    close(prediction.mean.flatten(1), kriging(X, TEST)[0] @ snapshots.flatten(1))
    assert prediction.error().isfinite().all()
    assert prediction.basis(4).isfinite().all()
    same = calibrate(fit(SnapshotGP(X[:4], S[:1].expand(4, -1, -1))))(TEST)
    close(same.mean, S[:1].expand(3, -1, -1))
    assert same.error().max() < 1e-9
    assert same.stddev.max() < 1e-9
    assert gap(same.basis(3), torch.linalg.svd(S[0]).U[:, :3]) < 1e-7


def test_one_point_has_no_error_and_two_have_a_wide_one():
    model = fit(SnapshotGP(X[:1], S[:1]))
    close(model(TEST).mean, S[:1].expand(3, -1, -1))
    assert gap(model(TEST).basis(3), torch.linalg.svd(S[0]).U[:, :3]) < 1e-9
    for request in (model(TEST).error, lambda: model(TEST).stddev, lambda: calibrate(model)):
        with pytest.raises(ValueError, match=r"One training point|at least 2"):
            request()
    prediction = calibrate(fit(SnapshotGP(X[[0, 8]], S[[0, 8]])))(TEST)
    assert (relative(prediction.mean - waves(TEST), waves(TEST)) < prediction.error()).all()


def test_repeats_count_once_and_must_agree(reference):
    x = torch.cat([X, X[:1]])
    close(calibrate(given(torch.cat([S, S[:1]]), x))(TEST).stddev, reference.stddev)
    with pytest.raises(ValueError, match="0 and 9 are the same"):
        given(torch.cat([S, S[1:2]]), x)


def test_noise_is_learned_and_smoothed_away():
    x = points(25)
    noise = 0.02 * torch.randn(25, 60, 6, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    assert (fit(SnapshotGP(x, waves(x) + noise))(x).mean - waves(x)).norm() < 0.6 * noise.norm()


def test_a_torch_optim_loop_improves_the_model():
    model = SnapshotGP(X, S)
    mll, optimizer, losses = criteria.MarginalLikelihood(model), torch.optim.Adam(model.parameters(), 0.1), []
    before = relative(model.predict(TEST).mean - waves(TEST), waves(TEST)).mean()
    for _ in range(20):
        optimizer.zero_grad()
        losses.append(-mll(model(*model.train_inputs), model.train_targets))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] - 1
    assert relative(model.predict(TEST).mean - waves(TEST), waves(TEST)).mean() < before / 2
    assert mll(model(X), S).isfinite()
    with pytest.raises(ValueError, match="does not hold"):
        mll(model(X), S.flip(0))


def test_a_fantasy_is_the_model_of_all_the_data():
    model = given(S[:7], X[:7], product=mass_matrix(60))
    fantasy = model.get_fantasy_model(X[7], S[7]).get_fantasy_model(X[8:], S[8:])
    one, other = fantasy(TEST), given(product=mass_matrix(60))(TEST)
    close((one.mean, one.stddev), (other.mean, other.stddev))
    assert torch.equal(fantasy.global_basis[:, : model.global_basis.shape[1]], model.global_basis)
    close(given(S[:8, :, 0], X[:8]).get_fantasy_model(X[8], S[8, :, 0])(TEST).mean, other.mean[..., 0])
    with pytest.raises(ValueError, match="same times"):
        model.get_fantasy_model(X[8], S[8, :, :2])


def test_files_pickles_and_state_dicts_keep_steady_fields_and_their_product(tmp_path):
    model = calibrate(given(S[..., 0], product=mass_matrix(60), tolerance=1e-6))
    save(model, tmp_path / "model.gps")
    fresh = SnapshotGP(X, model.data, rbf(0.1)).eval()
    fresh.load_state_dict(model.state_dict())
    for other in (load(tmp_path / "model.gps"), pickle.loads(pickle.dumps(model)), fresh):
        assert_same_predictions(model, other)
        assert (other.product != model.product).nnz == 0


def test_a_posterior_over_the_kernel_averages_the_fields():
    kernel = gpytorch.kernels.RBFKernel(lengthscale_prior=gpytorch.priors.LogNormalPrior(0.0, 0.3))
    fields = bayes.svi(SnapshotGP(X, S, kernel), steps=15, progress=False)(TEST, count=4)
    assert (
        (fields.mean - waves(TEST)).flatten(1).norm(dim=1) < 2 * fields.stddev.flatten(1).norm(dim=1)
    ).all()


@pytest.mark.parametrize("make", [problems.rlc_line, problems.convection_diffusion])
def test_the_bound_covers_the_error_and_the_bases_beat_global_pod(make):
    problem = make(100)
    x, test = problem.design(14), problem.random_points(30, 1)
    snapshots, truth = (torch.stack(list(map(problem.snapshots, p))) for p in (x, test))
    model = calibrate(fit(SnapshotGP(x, snapshots))).requires_grad_(False)
    prediction = model(test)
    ratios = prediction.error(0.9) / relative(prediction.mean - truth, truth)
    assert (ratios > 1).double().mean() >= 0.8
    assert ratios.median() < 5
    pod = torch.linalg.svd(torch.cat(list(snapshots), 1), full_matrices=False).U[:, :5]
    own, common = (relative(truth - projector(b) @ truth, truth).mean() for b in (prediction.basis(5), pod))
    assert own < 0.2 * common
    states = rom.ParametricROM(problem.system, model, order=5).solve(test, problem.dt, problem.steps).states
    assert relative(states - truth, truth).mean() < 4 * own


def test_only_noisy_snapshots_get_a_nugget_which_smooths_them(fitted):
    x = points(25)
    noisy = waves(x) + 0.05 * torch.randn(waves(x).shape, generator=torch.manual_seed(0))
    model = calibrate(fit(SnapshotGP(x, noisy)))
    assert fitted.nugget < 1e-10 < 1e-4 < model.nugget
    assert (model(x).mean - waves(x)).norm() < 0.7 * (noisy - waves(x)).norm()
