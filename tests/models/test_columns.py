"""The cheap forms of C and G give the products and the predictions of the plain ones."""

import pytest
import torch

from gps_torch import SubspaceGP, pod, problems
from gps_torch.criteria import LeaveOneOutDistance
from gps_torch.solver import columns as module
from gps_torch.solver.columns import Columns
from gps_torch.solver.leading import SignalSolver
from gps_torch.storage.basis import as_blocks
from tests.support import gap, rbf, targets


@pytest.mark.parametrize("diagonal", [0, -9, -1000, 300], ids=["triangular", "banded", "full", "zero rows"])
def test_panels_multiply_as_the_whole_matrix(diagonal):
    matrix = torch.randn(610, 640, dtype=torch.float64).triu(diagonal)
    rows, columns = torch.randn(2, 3, 640, dtype=torch.float64), Columns.of(as_blocks(matrix, 4))
    assert len(columns.panels) == 3
    torch.testing.assert_close(columns.combine(rows), rows @ matrix.mT, rtol=0, atol=1e-12)
    if diagonal == 0:
        assert sum(panel.numel() for panel in columns.panels) < 0.7 * matrix.numel()


@pytest.mark.parametrize(("last", "kept"), [(-16, True), (-3, False)])
def test_a_short_root_is_kept_only_if_it_loses_nothing_in_float32(last, kept):
    right = torch.linalg.qr(torch.randn(1000, 400, dtype=torch.float64)).Q.mT
    columns = Columns.of(as_blocks(torch.logspace(0, last, 400, dtype=torch.float64)[:, None] * right, 4))
    assert (columns.root is not None) == kept
    if kept:
        root = columns.root.double()
        assert len(root) < 100
        assert torch.linalg.matrix_norm(root.mT @ root - columns.gram, 2) < torch.finfo(torch.float32).eps


def test_a_short_root_changes_no_prediction_and_no_gradient(monkeypatch):
    problem, x = problems.convection_diffusion(400), targets(125, 2, seed=2)
    bases = [pod(problem.snapshots(p), 8)[0] for p in problem.from_unit(x)]
    test_x, probe = targets(6, 2).requires_grad_(), torch.randn(problem.system.n, 8, dtype=torch.float64)
    solve, solved = SignalSolver.solve, {}

    def counted(solver, weights, folds, attempt):
        result = solve(solver, weights, folds, attempt)
        if solver.columns.root is not None and attempt.dtype == torch.float32:
            solved[folds is None] = solved.get(folds is None, 0) + int(result[2].sum())
        return result

    def results():
        model = SubspaceGP(x, bases, rbf(0.04)).eval()
        mean, error = model(test_x).mean, LeaveOneOutDistance(model)()
        value = (mean.mT @ probe).square().sum() + error
        return mean, error, *torch.autograd.grad(value, [test_x, model.covar_module.raw_lengthscale])

    monkeypatch.setattr(SignalSolver, "solve", counted)
    mean, *rest = results()
    assert solved[True] >= 3
    assert solved[False] >= 60
    monkeypatch.setattr(module, "SMALLEST_COMPRESSED", 10_000)
    plain_mean, *plain = results()
    assert gap(mean, plain_mean) < 1e-7
    torch.testing.assert_close(rest, plain, rtol=1e-5, atol=1e-7)
