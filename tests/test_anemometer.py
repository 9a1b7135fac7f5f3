"""The paper's 29,008-dimensional data, against values from its authors' R package."""

import pytest
import torch

from gps_torch import SubspaceGP, criteria, datasets, fit, pod
from tests.support import gap, rbf


def pod_bases(problem, points):
    return torch.stack([pod(problem.snapshots(point), 20)[0] for point in points])


def test_fit_finds_the_papers_length_scale_with_one_parameter(data_folder):
    x, _ = datasets.anemometer1_design()
    model = fit(SubspaceGP(x, pod_bases(datasets.anemometer1(data_folder), x)), progress=False)
    assert model.covar_module.lengthscale.item() == pytest.approx(0.36, abs=0.03)
    assert -criteria.LeaveOneOutDistance(model).score().item() == pytest.approx(22.9, abs=0.1)


@torch.no_grad()
def test_the_authors_values_with_three_parameters(data_folder):
    problem, (x, test) = datasets.anemometer3(data_folder), datasets.anemometer3_design(21, data_folder)
    low, high = x.new_tensor(list(problem.parameters.values())).mT
    model = SubspaceGP((x - low) / (high - low), pod_bases(problem, x), rbf(0.7)).eval()
    posterior = model((test[:8] - low) / (high - low))
    variances = posterior.principal_coordinates(20)[1][0, [0, 9, 19]]
    assert -criteria.LeaveOneOutDistance(model).score().item() == pytest.approx(11.21951, rel=1e-4)
    assert variances.tolist() == pytest.approx([0.997793, 0.5158604, 0.03321309], rel=1e-4)
    assert posterior.noise[0].item() == pytest.approx(5.979851e-4, rel=1e-4)
    assert gap(posterior.mean_coordinates, posterior.principal_coordinates(21)[0][..., :20]) < 1e-7
