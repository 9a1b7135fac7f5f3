import numpy as np
import pytest
import torch
from pymor.vectorarrays.numpy import NumpyVectorSpace

from gps_torch import from_snapshots, pod, problems
from gps_torch.grassmann import orthonormalize
from tests.support import assert_same_predictions, gap

pytestmark = pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning")

PROBLEM = problems.reaction_diffusion(30)
X = PROBLEM.design(5)
STATES = torch.stack([PROBLEM.snapshots(point) for point in X])


def test_pod_resolves_modes_that_a_gram_matrix_would_lose():
    left, right = (orthonormalize(torch.randn(size, 4, dtype=torch.float64)) for size in (50, 9))
    values = torch.tensor([1, 1e-4, 1e-8, 1e-12], dtype=torch.float64)
    basis, found = pod(left * values @ right.mT, 4)
    torch.testing.assert_close(found, values, rtol=1e-3, atol=0)
    assert gap(basis, left) < 1e-2


@pytest.mark.usefixtures("few_draws")
def test_snapshots_may_be_arrays_of_any_lengths_or_pymors():
    model = from_snapshots(X, STATES, 3)
    padded = [np.pad(matrix, ((0, 0), (0, i))) for i, matrix in enumerate(STATES.numpy())]
    for snapshots in (padded, [NumpyVectorSpace.from_numpy(matrix) for matrix in padded]):
        assert_same_predictions(model, from_snapshots(X, snapshots, 3), [0.7], tolerance=1e-5)


@pytest.mark.parametrize(
    ("snapshots", "k", "message"),
    [
        (STATES.permute(1, 2, 0), 3, "axis order"),
        (list(STATES[:4]), 3, "4 matrices for 5 points"),
        ([*STATES[:4], STATES[4, 1:]], 3, r"snapshots\[4\] has 29 rows"),
        ([*STATES[:4], 0 * STATES[4]], 3, r"snapshots\[4\] is all zero"),
        ([*STATES[:4], torch.nan * STATES[4]], 3, r"snapshots\[4\] holds NaN"),
        (STATES[..., :2], 3, r"k, for snapshots\[0\].*from 1 to 2"),
        (None, 3, "one .* matrix a point"),
    ],
)
def test_bad_snapshots_are_named(snapshots, k, message):
    with pytest.raises(ValueError, match=message):
        from_snapshots(X, snapshots, k)


def test_bounds_reach_the_fit(few_draws):
    assert 2 <= from_snapshots(X, STATES, 3, bounds=(2.0, 2.1)).covar_module.lengthscale.item() <= 2.1 + 1e-9
