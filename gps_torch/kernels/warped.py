"""The warped kernel, and the formulas that it is made of."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any, ClassVar

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from gpytorch.priors import NormalPrior
from torch import Tensor

from gps_torch.inputs import Array, UnitBox, as_tensor
from gps_torch.kernels.search_plan import Plan

UNSIGNED_SPREAD = 10.0
"""A parameter that is not positive is shifted so that its range is this many times its least value."""

WIDEST_SPREAD = 1e12
"""A minimum below this fraction of the range is rounding. Its inverse caps distances, in box widths."""

SHORT_LENGTHSCALE = 1.35
"""The limit of the cautious search. With longer ones, a likelihood can reward poles between the points."""


def warp(unit: Tensor, spread: Tensor, power: Tensor) -> Tensor:
    """The Box-Cox transform of 1 + spread * unit, scaled to keep 0 and 1, and continued beyond them.

    The continuation starts as the tangent. Where that is flat, it bends towards a slope of 1, so that a
    test point far outside the box is far from the data under every power.
    """
    inside = unit.clamp(0, 1)
    beyond = (unit - inside).clamp(-WIDEST_SPREAD, WIDEST_SPREAD)
    # Stepping off the removable singularity at 0 keeps the derivative in the power. A branch would lose it.
    power = torch.where(power.abs() < 1e-8, power + 2e-8, power)
    logs, total = torch.log1p(spread * inside), torch.expm1(power * torch.log1p(spread))
    slope = power * spread * torch.exp((power - 1) * logs) / total
    bend = (1 - slope).square() / (1 + slope.square()) * (1 - 1 / (1 + beyond.square()))
    return torch.expm1(power * logs) / total + beyond * (slope + bend)


def blend(squared: Tensor, roughness: Tensor) -> Tensor:
    """(RBF + roughness * Matern-3/2) / (1 + roughness), at squared distances."""
    # The root has no derivative at 0, so the series stands in there. It is exact to rounding.
    near = squared < 1e-12
    root = (3 * torch.where(near, 1.0, squared)).sqrt()
    matern = torch.where(near, 1 - 1.5 * squared, (1 + root) * torch.exp(-root))
    return torch.lerp(torch.exp(-squared / 2), matern, roughness / (1 + roughness))


class WarpedKernel(Kernel):
    r"""A mixture of an RBF and a Matern-3/2 kernel, on a learned Box-Cox warp of each parameter.

    .. math::
        k = \frac{e^{-\rho^2 / 2} + \alpha (1 + \sqrt3 \rho) e^{-\sqrt3 \rho}}{1 + \alpha}, \qquad
        \rho^2 = \sum_j \frac{(w_j(x_j) - w_j(x'_j))^2}{\ell_j^2}

    Here :math:`w_j` is :math:`x^{p_j}`, or :math:`\log x` at :math:`p_j = 0`, scaled so that the training
    points span [0, 1]. A model shows it those points; on its own, call :meth:`adapt`, or it assumes the
    unit box. Each hyperparameter has a wide prior. Printing it shows what was learned.

    Args:
        ard_num_dims: The number of parameters. By default, as many as the training points have.
        names: The parameters' names, for printing. By default, the model's.
        kwargs: As for any GPyTorch kernel, such as ``active_dims`` or ``lengthscale_prior``.

    Example:
        >>> kernel = WarpedKernel()
        >>> decades = torch.tensor([[0.01], [1.0], [100.0]], dtype=torch.float64)
        >>> kernel.adapt(decades, ["conductivity"])
        >>> kernel.power = 0.0
        >>> kernel(decades).to_dense()[1].detach().numpy().round(2)
        array([0.61, 1.  , 0.61])
        >>> kernel
        WarpedKernel(
          conductivity: lengthscale 0.5, warp power 0
          roughness 0.0001
        )
    """

    ard_num_dims: int | None
    adapted: Tensor
    has_lengthscale = True
    search_bounds: ClassVar[dict[str, tuple[float, float]]] = {
        "lengthscale": (math.exp(-3.5), math.exp(3)),
        "power": (-1.5, 2.5),
        "roughness": (math.exp(-22), math.exp(3)),
    }
    """Where ``fit`` looks by default. A value on one of these limits is an answer, and brings no warning."""

    def __init__(
        self, ard_num_dims: int | None = None, names: Sequence[str] | None = None, **kwargs: Any
    ) -> None:
        prior = kwargs.pop("lengthscale_prior", None) or NormalPrior(0.0, 1.5, False, torch.log)
        kwargs.setdefault("lengthscale_constraint", Positive(torch.exp, torch.log))
        super().__init__(ard_num_dims, **kwargs)
        if self.batch_shape:
            raise ValueError(f"WarpedKernel takes no batch_shape; got {tuple(self.batch_shape)}.")
        self.names = None if names is None else tuple(names)
        ones = torch.ones(ard_num_dims or 1, dtype=torch.float64)
        self.raw_power, self.raw_roughness = (torch.nn.Parameter(t.clone()) for t in (ones[None], ones[0]))
        self.register_constraint("raw_roughness", Positive(torch.exp, torch.log))
        for name, value in {"origin": 0 * ones, "width": ones, "spread": UNSIGNED_SPREAD * ones}.items():
            self.register_buffer(name, value)
        self.register_buffer("adapted", torch.zeros((), dtype=torch.bool))
        for name, belief, read in [
            ("lengthscale", prior, _lengthscale),
            ("power", NormalPrior(0.5, 1.0, False), _power),
            ("roughness", NormalPrior(-8.0, 6.0, False, torch.log), _roughness),
        ]:
            self.register_prior(f"{name}_prior", belief, read, partial(_assign, name))
        rule = self.double().raw_lengthscale_constraint
        if rule.lower_bound.max() < 0.5 < rule.upper_bound.min():
            self.lengthscale = 0.5
        self.roughness = 1e-4

    @property
    def power(self) -> Tensor:
        """p, shape (1, d): 1 leaves a parameter as it is, and 0 takes its logarithm."""
        return self.raw_power.clone()

    @power.setter
    def power(self, value: Array) -> None:
        self.initialize(raw_power=as_tensor(value, "power").to(self.raw_power))

    @property
    def roughness(self) -> Tensor:
        """alpha, the weight of the Matern kernel beside the RBF."""
        return self.raw_roughness_constraint.transform(self.raw_roughness)

    @roughness.setter
    def roughness(self, value: Array) -> None:
        self._set_positive("roughness", value)

    @property
    def lengthscale(self) -> Tensor:
        """Shape (1, d), as fractions of the warped ranges."""
        return self.raw_lengthscale_constraint.transform(self.raw_lengthscale)

    @lengthscale.setter
    def lengthscale(self, value: Array) -> None:
        self._set_positive("lengthscale", value)

    def _set_positive(self, name: str, value: Array) -> None:
        values = as_tensor(value, name).to(self.raw_power)
        if (values <= 0).any():
            raise ValueError(f"{name} must be positive; got {values.tolist()}.")
        self.initialize(**{f"raw_{name}": getattr(self, f"raw_{name}_constraint").inverse_transform(values)})

    def adapt(self, points: Array, names: Sequence[str] | None = None, keep: bool = False) -> None:
        """Take the box, and the names, from training points (l, d). With ``keep``, an earlier box stays."""
        if keep and self.adapted:
            return
        points = as_tensor(points, "points").detach().to(self.raw_power)
        points = points.reshape(len(points), -1)
        if self.active_dims is not None and self.active_dims.max() < points.shape[1]:
            points, names = points[:, self.active_dims], names and [names[j] for j in self.active_dims]
        box, d = UnitBox.around(points), points.shape[1]
        if self.ard_num_dims not in (None, d):
            raise ValueError(
                f"This WarpedKernel has ard_num_dims={self.ard_num_dims}, but the points have {d} "
                "parameters. A new WarpedKernel() takes any number."
            )
        for raw in (self.raw_lengthscale, self.raw_power):
            raw.data = raw.data.expand(1, d).clone()
        self.ard_num_dims, self.names = d, self.names or (tuple(names) if names else None)
        self.origin, self.width, self.adapted = box.origin, box.width, torch.ones_like(self.adapted)
        self.spread = torch.where(
            box.origin * WIDEST_SPREAD > box.width, box.width / box.origin, UNSIGNED_SPREAD
        )

    def correlation(self, first: Tensor, second: Tensor) -> Tensor:
        """The kernel between points (..., l, d) and (..., m, d), as a plain tensor (..., l, m)."""
        if second is not first and first.shape[:-2] == second.shape[:-2]:
            # One pass warps both, since at a single test point the number of operations sets the cost.
            both = self._scaled(torch.cat([first, second], -2))
            rows, columns = both.split([first.shape[-2], second.shape[-2]], -2)
        else:
            rows = self._scaled(first)
            columns = rows if second is first else self._scaled(second)
        return blend((rows.unsqueeze(-2) - columns.unsqueeze(-3)).square().sum(-1), self.roughness)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """The correlations (..., l, m), or with ``diag`` those of the pairs of rows, (..., l)."""
        if params.get("last_dim_is_batch"):
            raise ValueError("WarpedKernel does not take last_dim_is_batch; sum kernels with active_dims.")
        if diag:
            return self.correlation(x1.unsqueeze(-2), x2.unsqueeze(-2))[..., 0, 0].to(x1.dtype)
        return self.correlation(x1, x2).to(x1.dtype)

    def fingerprint(self) -> Tensor:
        """All that its values depend on, as one vector. It is far cheaper to compare than K is."""
        parts = self.lengthscale[0], self.power[0], self.roughness[None], self.origin, self.width, self.spread
        return torch.cat(parts)

    def _scaled(self, points: Tensor) -> Tensor:
        return warp((points - self.origin) / self.width, self.spread, self.power) / self.lengthscale

    @property
    def is_stationary(self) -> bool:
        """False: the warp makes it depend on more than differences."""
        return False

    def plans(self) -> list[Plan]:
        """Three nested searches: everything; short length-scales only; and one plain RBF kernel.

        A start that is rough is also noisy, if the model learns a nugget.
        """
        (shortest, _), (smoothest, _) = self.search_bounds["lengthscale"], self.search_bounds["roughness"]
        starts = [
            {"lengthscale": lengthscale, "power": power, "roughness": roughness, "nugget": nugget}
            for lengthscale, power, (roughness, nugget) in product(
                (0.3, 1.0, 3.0), (0.0, 1.0), ((5e-2, 5e-5), (5e-6, 1e-12))
            )
        ]
        plain = {"power": (1.0, 1.0), "roughness": (smoothest, smoothest)}
        return [
            Plan(starts=starts),
            Plan(starts=starts, bounds={"lengthscale": (shortest, SHORT_LENGTHSCALE)}),
            Plan(starts=starts, bounds=plain, tied=("lengthscale",)),
        ]

    def __repr__(self) -> str:
        pairs = zip(self.lengthscale.flatten().tolist(), self.power.flatten().tolist(), strict=True)
        lines = [
            f"{self.names[j] if self.names else f'x[{j}]'}: lengthscale {scale:.3g}, warp power {power:.2g}"
            for j, (scale, power) in enumerate(pairs)
        ]
        return "\n  ".join([f"{type(self).__name__}(", *lines, f"roughness {self.roughness:.2g}"]) + "\n)"


# A prior's closures are functions, not lambdas, so that the kernel can be pickled.
def _lengthscale(kernel: WarpedKernel) -> Tensor:
    return kernel.lengthscale


def _power(kernel: WarpedKernel) -> Tensor:
    return kernel.power


def _roughness(kernel: WarpedKernel) -> Tensor:
    return kernel.roughness


def _assign(name: str, kernel: WarpedKernel, value: Tensor) -> None:
    setattr(kernel, name, value)
