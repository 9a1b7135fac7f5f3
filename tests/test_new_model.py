"""A model that the library has never seen, with a posterior that is no MACG, works with its tools."""

import ast
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import pytest
import torch
from torch import Tensor

import gps_torch
from gps_torch import SubspaceModel, calibrate, fit, pod, problems, rom, select_next
from gps_torch.grassmann import distance, orthonormalize
from gps_torch.models.core.scalar_gp import ScalarGP
from tests.support import correlations, points, rbf, targets

pytestmark = pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning")


# example
@dataclass
class Ball:
    """The posterior: a mean, and a distance from it that is exponential with this median."""

    mean_coordinates: Tensor
    median: Tensor

    def radius(self, level, draws=None):
        return -self.median * torch.tensor(1 - level).log2()


@dataclass
class BallFolds:
    balls: Ball
    held_out: Tensor

    def errors(self):
        return distance(self.balls.mean_coordinates, self.held_out)

    def median_radii(self, concentration):
        return self.balls.median / concentration**0.5


class ChartGP(SubspaceModel):
    """Kriging of the bases, each scaled so that its overlap with the first is the identity."""

    def __init__(self, train_x, train_bases):
        super().__init__(train_x, train_bases, covar_module=None, nugget=None, learn_nugget=False)

    def combine(self, weights, noise):
        bases = self.train_coordinates[self.used]
        mean = torch.tensordot(weights, bases @ (bases[0].mT @ bases).inverse(), 1)
        return Ball(orthonormalize(mean), 10 * noise.sqrt())

    def posterior(self, points):
        scalar = self.interpolate(points)
        return self.combine(scalar.weights, scalar.noise / self.concentration)

    def make_folds(self):
        return BallFolds(self.combine(*self.kriging().leave_one_out()), self.train_coordinates[self.used])


# end of the example


def test_a_new_model_is_fitted_calibrated_asked_for_points_and_reduces_a_system():
    problem = problems.reaction_diffusion(60)
    x, test = torch.tensor([0, 0.2, 0.4, 0.6, 0.8, 1.6, 1.8, 2.0]).double(), [0.3, 0.7, 1.7]
    model = ChartGP(x, [pod(problem.snapshots(p), 4)[0] for p in x])
    before = model.leave_one_out().errors().square().sum()
    folds = calibrate(fit(model)).leave_one_out()
    assert folds.errors().square().sum() < before
    ratios = folds.errors() / folds.median_radii(model.concentration)
    assert ratios.quantile(0.5).item() == pytest.approx(1, abs=1e-2)
    assert not isinstance(model(test), gps_torch.distributions.MACG)
    assert select_next(model, [0.3, 1.2, 1.7], 2)[0] == 1
    reduced = rom.ParametricROM(problem.system, model)(test)
    direct = rom.project(problem.system, test, model.lift(model(test).mean_coordinates))
    torch.testing.assert_close(reduced.transfer_function(1j), direct.transfer_function(1j))


def test_the_map_of_the_code_shows_that_model():
    example = Path(__file__).read_text().split("# example\n")[1].split("\n\n\n# end")[0]
    assert example in (Path(__file__).parents[1] / "docs/contributing.md").read_text()


@pytest.mark.parametrize("constant_mean", [False, True])
def test_the_scalar_process_alone_is_dense_kriging(constant_mean):
    x, test, process = points(7, 2), targets(3, 2), ScalarGP(points(7, 2), rbf(0.4), nugget=1e-3)
    process.constant_mean = constant_mean

    def dense(train, at):
        K, c = (torch.tensor(correlations(rbf(0.4), train, other)) for other in (train, at))
        K = K + 1e-3 * torch.eye(len(K)).double()
        if constant_mean:  # The bordered system of ordinary kriging.
            K, c = torch.nn.functional.pad(K, (0, 1, 0, 1), value=1), torch.cat([c, c[:1] ** 0])
            K[-1, -1] = 0
        solved = torch.linalg.solve(K, c)
        return solved[: len(train)].mT, 1 - (solved * c).sum(0)

    result, (weights, noise) = process.interpolate(test), process.kriging().leave_one_out()
    torch.testing.assert_close((result.weights, result.noise), dense(x, test))
    torch.testing.assert_close((weights[:1, 1:], noise[:1] - 1e-3), dense(x[1:], x[:1]))


TOOLS = "fitting/*.py calibration.py criteria.py comparison.py bayes.py selection.py saving/*.py rom/*.py"


@pytest.mark.parametrize("pattern", TOOLS.split())
def test_no_tool_checks_a_models_class_or_reads_its_private_members(pattern):
    for path in Path(gps_torch.__file__).parent.glob(pattern):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
                assert "GP" not in ast.unparse(node.args[1]), path
            if isinstance(node, ast.Attribute) and node.attr[0] == "_" and not node.attr.endswith("__"):
                assert not ast.unparse(node.value).endswith((".model", "trial")), path
                assert ast.unparse(node.value) != "model", path


def test_the_version_is_the_packages():
    assert gps_torch.__version__ == metadata.version("gps-torch")
