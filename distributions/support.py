"""The Grassmann manifold as a constraint, and the lift that lets Pyro's samplers move on it."""

import math

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints, transform_to
from torch.distributions.transforms import Transform

from gps_torch.inputs import unit_columns
from gps_torch.linalg.autograd import first_order
from gps_torch.linalg.dense import orthonormal_factor

NO_LAPLACE = (
    "A Laplace approximation of a latent subspace would be wrong: the free matrix behind it has its mode at "
    "zero, where it spans nothing, so its density has first derivatives only. "
    "Use AutoMultivariateNormal or NUTS."
)


class _Grassmannian(constraints.Constraint):
    """Finite matrices (..., n, k) of rank k. Each stands for its span, so it need not be orthonormal."""

    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        value = value.detach() if value.is_floating_point() else value.double()
        finite = value.isfinite().flatten(-2).all(-1)
        if not 0 < value.shape[-1] <= value.shape[-2]:
            return torch.zeros_like(finite)
        smallest = torch.linalg.svdvals(unit_columns(value.nan_to_num(0.0, 0.0, 0.0)))[..., -1]
        return finite & (smallest > 50 * torch.finfo(value.dtype).eps)

    def __repr__(self) -> str:
        return "Grassmannian(finite bases of full column rank)"

    def __reduce__(self) -> str:
        return "grassmannian"


grassmannian = _Grassmannian()
"""The support of every distribution of one subspace."""

subspace_paths = constraints.independent(grassmannian, 1)
"""The support of a process: one subspace at each of m points, shape (..., m, n, k)."""


class GaussianLift(Transform):
    """The map from a free matrix Z (..., n, k) to an orthonormal basis of its span.

    Many matrices share a span, so this is no bijection. It serves as one because a standard Gaussian
    Z has a uniform span: for a density p relative to the uniform distribution, p(span Z) N(Z; 0, I) is a
    density of Z whose span follows p. So log N(Z; 0, I) takes the place of the log-Jacobian. With zero
    there, the scale of Z would have no proper posterior and the ELBO no upper bound.
    """

    domain = constraints.independent(constraints.real, 2)
    codomain = grassmannian
    bijective = True

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GaussianLift)

    def __hash__(self) -> int:
        return hash(GaussianLift)

    def _call(self, x: Tensor) -> Tensor:
        return orthonormal_factor(x)

    def _inverse(self, y: Tensor) -> Tensor:
        # Gaussian columns have a length near sqrt(n), so samplers start where the mass is.
        return math.sqrt(y.shape[-2]) * orthonormal_factor(y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        """The standard Gaussian log-density of the free matrix ``x``, shape (...)."""
        return -(first_order(x, NO_LAPLACE).square() + math.log(2 * math.pi)).sum((-2, -1)) / 2


@biject_to.register(_Grassmannian)
@transform_to.register(_Grassmannian)
def _lift(constraint: _Grassmannian) -> Transform:
    return GaussianLift()
