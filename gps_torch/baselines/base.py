"""What all baselines share: how they read parameter points."""

from torch import Tensor

from gps_torch.inputs import Aligner, Array, as_bases, as_constant, as_points, column_names, match_runs


class Baseline:
    """A method that was trained at ``train_x`` (l, d), and whose states lie in ``global_basis`` (n, r)."""

    global_basis: Tensor

    def __init__(self, train_x: Array) -> None:
        self.train_x = as_constant(as_points(train_x, "train_x"), "train_x").clone()
        self.parameter_names = column_names(train_x)

    def _bases(self, bases: Array, name: str, train_x: Array, align: Aligner | None = None) -> Tensor:
        """Orthonormal bases (l, n, k), in the order of the points ``train_x`` if both have labels."""
        count = len(self.train_x)
        return as_bases(match_runs(bases, train_x, name, count), name, count, align)

    def points(self, x: Array) -> Tensor:
        """Checked points (m, d) on the device of the bases. The columns of a frame are matched by name."""
        points = as_points(x, "test_x", self.train_x.shape[1], self.parameter_names)
        return points.to(self.global_basis.device)
