"""Joint posterior draws of a subspace-valued function."""

import torch
from torch import Tensor

from gps_torch.distributions.base import SubspaceDistribution
from gps_torch.distributions.process import NO_PATH_DENSITY, covariance_root, mix_points
from gps_torch.distributions.support import subspace_paths
from gps_torch.linalg.dense import orthonormal_factor


class PosteriorSubspaceProcess(SubspaceDistribution):
    """The joint posterior at m test points, as ``model.paths(x)`` returns it. The event shape is (m, n, k).

    A draw is the span of M(x) = sum_i v_i(x) X_i A_i + E(x). The coefficients A ~ N(0, B^-1) are shared
    by all test points, and each entry of E is a draw of the scalar Gaussian process's posterior error. So
    paths are as smooth as the kernel, pass through the data, and have the model's MACG as marginals.
    Time and memory are linear in n. Where M nearly loses rank, a path makes a brief, large excursion.

    Args:
        global_basis: Q, with orthonormal columns, shape (n, r).
        coordinates: C, the training bases side by side in that basis, shape (r, kl).
        weights: v, shape (m, l).
        coefficient_root: R with R R' = B^-1, shape (kl, kl).
        error_covariance: The scalar process's posterior covariance, shape (m, m). It may be singular,
            or indefinite by rounding.
        mean_coordinates: The top k eigenvectors of each test point's covariance, shape (m, r, k). They
            are needed only with a concentration other than 1.
        concentration: kappa. The first term of M is stretched by its square root along those vectors.
    """

    support = subspace_paths

    def __init__(
        self,
        global_basis: Tensor,
        coordinates: Tensor,
        weights: Tensor,
        coefficient_root: Tensor,
        error_covariance: Tensor,
        mean_coordinates: Tensor | None = None,
        concentration: float | Tensor = 1.0,
    ) -> None:
        if mean_coordinates is None and concentration != 1:
            raise ValueError(
                "A concentration other than 1 needs mean_coordinates, the directions it acts on."
            )
        (n, r), (m, l) = global_basis.shape, weights.shape
        k = coordinates.shape[-1] // l
        for name, tensor, shape in [
            ("coordinates", coordinates, (r, k * l)),
            ("coefficient_root", coefficient_root, (k * l, k * l)),
            ("error_covariance", error_covariance, (m, m)),
            ("mean_coordinates", mean_coordinates, (m, r, k)),
        ]:
            if tensor is not None and tensor.shape != shape:
                raise ValueError(
                    f"{name} must have shape {shape}, to match a global_basis of shape {(n, r)} and "
                    f"weights of shape {(m, l)}; got {tuple(tensor.shape)}."
                )
        self.global_basis = global_basis
        self.coordinates = coordinates
        self.weights = weights
        self.coefficient_root = coefficient_root
        self.error_covariance = error_covariance
        self.mean_coordinates = mean_coordinates
        self.concentration = concentration
        super().__init__((), (m, n, k), weights, validate_args=False)

    @property
    def standard_normal_shape(self) -> torch.Size:
        """A matrix of k columns, with kl rows for the coefficients and n for each test point's error."""
        m, n, k = self.event_shape
        return torch.Size((len(self.coefficient_root) + m * n, k))

    def from_standard_normal(self, z: Tensor) -> Tensor:
        """Orthonormal bases of M at the test points, shape (..., m, n, k)."""
        m, n, k = self.event_shape
        for_coefficients, for_errors = z.split([len(self.coefficient_root), m * n], dim=-2)
        coefficients = (self.coefficient_root @ for_coefficients).unflatten(-2, (-1, k))
        blocks = torch.einsum("rlj,...ljk->...lrk", self.coordinates.unflatten(-1, (-1, k)), coefficients)
        signal = mix_points(self.weights, blocks)
        if self.mean_coordinates is not None:
            along_mean = self.mean_coordinates @ (self.mean_coordinates.mT @ signal)
            signal = signal + (self.concentration**0.5 - 1) * along_mean
        error = mix_points(covariance_root(self.error_covariance), for_errors.unflatten(-2, (m, n)))
        return orthonormal_factor(error + torch.einsum("nr,...rk->...nk", self.global_basis, signal))

    def log_prob(self, value: Tensor) -> Tensor:
        """Always raises ``NotImplementedError``: the joint distribution has no closed-form density."""
        raise NotImplementedError(NO_PATH_DENSITY)
