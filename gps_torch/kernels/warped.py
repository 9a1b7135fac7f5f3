"""The default kernel of the latent and the snapshot model."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any, ClassVar, NamedTuple

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from gpytorch.priors import NormalPrior
from torch import Tensor

from gps_torch.inputs import Array, as_tensor
from gps_torch.kernels.search_plan import Plan
from gps_torch.kernels.settings import (
    SETTINGS,
    SHORT_LENGTHSCALE,
    START_LENGTHSCALES,
    START_ROUGHNESS_AND_NUGGET,
)
from gps_torch.kernels.warp import UNSIGNED_SPREAD, Axis, axis_of, warp

NO_ADDITIVE_TERM = {
    "additive_weight": SETTINGS["additive_weight"].bounds[0],
    "additive_lengthscale": SETTINGS["additive_lengthscale"].bounds[1],
}
"""The weakest and smoothest additive term that the bounds allow."""


class Mixture(NamedTuple):
    """The kernel (...) as a function of squared gaps (..., d) between warped points.

    As a ``Warp`` does, it holds all that does not depend on the points.
    """

    one: Tensor
    minus_six: Tensor
    nearly_zero: Tensor
    half_relevance: Tensor
    matern_weight: Tensor
    additive_rate: Tensor
    importance: Tensor
    additive_weight: Tensor

    def __call__(self, gaps: Tensor) -> Tensor:
        one, exponent = self.one, gaps @ self.half_relevance  # -rho^2 / 2
        # The root has no derivative at 0, so the series stands in there. It is exact to rounding.
        near = exponent > self.nearly_zero
        root = torch.where(near, one, exponent * self.minus_six).sqrt()
        matern = torch.where(near, one.add(exponent, alpha=3), (one + root) * torch.exp(-root))
        joint = torch.lerp(exponent.exp(), matern, self.matern_weight)
        return torch.lerp(joint, torch.exp(gaps * self.additive_rate) @ self.importance, self.additive_weight)


def _positive(name: str, doc: str) -> Any:
    """The property of a positive hyperparameter. Unlike GPyTorch's, it rounds no float to float32."""

    def read(kernel: Kernel) -> Tensor:
        return getattr(kernel, f"raw_{name}_constraint").transform(getattr(kernel, f"raw_{name}"))

    def write(kernel: Kernel, value: Array) -> None:
        values = as_tensor(value, name).to(kernel.raw_power)
        if (values <= 0).any():
            raise ValueError(f"{name} must be positive; got {values.tolist()}.")
        constraint = getattr(kernel, f"raw_{name}_constraint")
        kernel.initialize(**{f"raw_{name}": constraint.inverse_transform(values)})

    return property(read, write, doc=doc)


class WarpedKernel(Kernel):
    r"""A mixture of an RBF, a Matern-3/2 and an additive kernel, on a learned warp of each parameter.

    .. math::
        k \propto \frac{e^{-\rho^2 / 2} + \alpha (1 + \sqrt3 \rho) e^{-\sqrt3 \rho}}{1 + \alpha}
        + \beta \sum_j a_j e^{-g_j^2 / 2 s_j^2}, \qquad
        \rho^2 = \sum_j \frac{g_j^2}{\ell_j^2}, \quad a_j = \frac{\ell_j^{-2}}{\sum_i \ell_i^{-2}}

    Here :math:`g_j` is the gap between two points in :math:`x_j^{p_j}`, or in :math:`\log x_j` at
    :math:`p_j = 0`, scaled so that the training points span a length of 1. A model shows it those points;
    on its own, call :meth:`adapt`, or it assumes the unit box. Each hyperparameter has a wide prior.
    The additive term starts below rounding. Printing it shows what was learned.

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
          roughness 0.0001, additive weight 1e-18 at lengthscale 1
        )
    """

    ard_num_dims: int | None
    adapted: Tensor
    has_lengthscale = True
    search_bounds: ClassVar[dict[str, tuple[float, float]]] = {
        name: setting.bounds for name, setting in SETTINGS.items()
    }
    """Where ``fit`` looks by default. A value on one of these limits is an answer, and brings no warning."""

    lengthscale = _positive("lengthscale", "Shape (1, d), as fractions of the warped ranges.")
    roughness = _positive("roughness", "alpha, the weight of the Matern kernel beside the RBF.")
    additive_weight = _positive("additive_weight", "beta, the weight of the effects of single parameters.")
    additive_lengthscale = _positive("additive_lengthscale", "s, the least length-scale of those effects.")

    def __init__(
        self, ard_num_dims: int | None = None, names: Sequence[str] | None = None, **kwargs: Any
    ) -> None:
        own_priors = {"lengthscale": kwargs.pop("lengthscale_prior", None)}
        kwargs.setdefault("lengthscale_constraint", Positive(torch.exp, torch.log))
        super().__init__(ard_num_dims, **kwargs)
        if self.batch_shape:
            raise ValueError(f"WarpedKernel takes no batch_shape; got {tuple(self.batch_shape)}.")
        self.names = None if names is None else tuple(names)
        ones = torch.ones(ard_num_dims or 1, dtype=torch.float64)
        self.raw_power = torch.nn.Parameter(ones[None].clone())
        for name, value in Axis(0.0, 1.0, UNSIGNED_SPREAD)._asdict().items():
            self.register_buffer(name, value * ones)
        self.register_buffer("adapted", torch.zeros((), dtype=torch.bool))
        for name, value in {"roughness": 1e-4, "additive_weight": 1e-18, "additive_lengthscale": 1.0}.items():
            self.register_parameter(f"raw_{name}", torch.nn.Parameter(math.log(value) * ones[0]))
            self.register_constraint(f"raw_{name}", Positive(torch.exp, torch.log))
        for name, (centre, deviation, *_, logarithmic) in SETTINGS.items():
            prior = own_priors.get(name) or NormalPrior(
                centre, deviation, False, torch.log if logarithmic else None
            )
            self.register_prior(f"{name}_prior", prior, partial(_read, name), partial(_assign, name))
        rule = self.double().raw_lengthscale_constraint
        if rule.lower_bound.max() < 0.5 < rule.upper_bound.min():
            self.lengthscale = 0.5

    @property
    def power(self) -> Tensor:
        """p, shape (1, d): 1 leaves a parameter as it is, and 0 takes its logarithm."""
        return self.raw_power.clone()

    @power.setter
    def power(self, value: Array) -> None:
        self.initialize(raw_power=as_tensor(value, "power").to(self.raw_power))

    @property
    def effect_lengthscales(self) -> Tensor:
        """The s_j (d,): s, but at least two gaps between a parameter's levels, which show nothing finer."""
        return self.additive_lengthscale.hypot(2 / (self.levels - 1).clamp_min(1))

    def adapt(self, points: Array, names: Sequence[str] | None = None, keep: bool = False) -> None:
        """Take the box, and the names, from training points (l, d). With ``keep``, an earlier box stays."""
        if keep and self.adapted:
            return
        points = as_tensor(points, "points").detach().to("cpu", torch.float64)
        points = points.reshape(len(points), -1)
        if self.active_dims is not None and max(active := self.active_dims.tolist()) < points.shape[1]:
            points, names = points[:, active], names and [names[j] for j in active]
        d = points.shape[1]
        if self.ard_num_dims not in (None, d):
            raise ValueError(
                f"This WarpedKernel has ard_num_dims={self.ard_num_dims}, but the points have {d} "
                "parameters. A new WarpedKernel() takes any number."
            )
        for raw in (self.raw_lengthscale, self.raw_power):
            raw.data = raw.data.expand(1, d).clone()
        self.ard_num_dims, self.names = d, self.names or (tuple(names) if names else None)
        axes = self.raw_power.new_tensor([axis_of(values) for values in points.mT])
        for name, values in zip(Axis._fields, axes.mT, strict=True):
            setattr(self, name, values.clone())
        self.adapted = torch.ones_like(self.adapted)

    def correlation(self, first: Tensor, second: Tensor) -> Tensor:
        """The kernel between points (..., l, d) and (..., m, d), as a plain tensor (..., l, m)."""
        if second is not first and first.shape[:-2] == second.shape[:-2]:
            # One pass for both: at a single test point, the count of operations is all that costs.
            both = self.warped(torch.cat([first, second], -2))
            rows, columns = both.split([first.shape[-2], second.shape[-2]], -2)
        else:
            rows = self.warped(first)
            columns = rows if second is first else self.warped(second)
        gaps = (rows.unsqueeze(-2) - columns.unsqueeze(-3)).square()
        return self.mixture(gaps.shape[-1])(gaps)

    def mixture(self, d: int) -> Mixture:
        """The kernel as a function of the squared gaps in d warped parameters."""
        relevance = self.lengthscale[0].expand(d) ** -2
        roughness, weight = self.roughness, self.additive_weight
        return Mixture(
            one=relevance.new_ones(()),
            minus_six=relevance.new_full((), -6.0),
            nearly_zero=relevance.new_full((), -5e-13),
            half_relevance=-relevance / 2,
            matern_weight=roughness / (1 + roughness),
            additive_rate=-0.5 / self.effect_lengthscales**2,
            importance=relevance / relevance.sum(),
            additive_weight=weight / (1 + weight),
        )

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """The correlations (..., l, m), or with ``diag`` those of the pairs of rows, (..., l)."""
        if params.get("last_dim_is_batch"):
            raise ValueError("WarpedKernel does not take last_dim_is_batch; sum kernels with active_dims.")
        if diag:
            return self.correlation(x1.unsqueeze(-2), x2.unsqueeze(-2))[..., 0, 0].to(x1.dtype)
        return self.correlation(x1, x2).to(x1.dtype)

    def fingerprint(self) -> Tensor:
        """All that its values depend on, as one vector. It is far cheaper to compare than K is."""
        return torch.cat([getattr(self, name).flatten() for name in (*SETTINGS, *Axis._fields)])

    def warped(self, points: Tensor) -> Tensor:
        """Points (..., d) in the coordinates that the length-scales refer to."""
        return warp((points - self.origin) / self.width, self.spread, self.power, self.least)

    @property
    def is_stationary(self) -> bool:
        """False: the warp makes it depend on more than differences."""
        return False

    def plans(self) -> list[Plan]:
        """Four nested searches: everything; no additive term; short length-scales; one plain RBF kernel.

        Three levels or fewer cannot tell a parameter's warp, so they are spaced evenly.
        """
        even, coarse = self.even_power.cpu(), self.levels.cpu() <= 3
        starts = [
            {"lengthscale": lengthscale, "power": power, "roughness": roughness, "nugget": nugget}
            | {name: math.exp(SETTINGS[name].centre) for name in NO_ADDITIVE_TERM}
            for lengthscale, (roughness, nugget), power in product(
                START_LENGTHSCALES, START_ROUGHNESS_AND_NUGGET, (0.0, 1.0, even.tolist())
            )
        ]
        powers = {"power": tuple(even.where(coarse, end).tolist() for end in self.search_bounds["power"])}
        joint = powers | {name: (value, value) for name, value in NO_ADDITIVE_TERM.items()}
        (shortest, _), (smoothest, _) = self.search_bounds["lengthscale"], self.search_bounds["roughness"]
        plain = {"power": (1.0, 1.0), "roughness": (smoothest, smoothest)}
        few = [start for start in starts if start["power"] == even.tolist()]  # Earlier results are tried too.
        return [
            Plan(starts=starts, bounds=powers),
            Plan(starts=few, bounds=joint),
            Plan(starts=few, bounds=joint | {"lengthscale": (shortest, SHORT_LENGTHSCALE)}),
            Plan(starts=few, bounds=joint | plain, tied=("lengthscale",)),
        ]

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        if f"{prefix}raw_roughness" in state and f"{prefix}least" not in state:
            earlier = WarpedKernel(len(state[f"{prefix}origin"])).state_dict(prefix=prefix)
            added = [key for key in self.state_dict(prefix=prefix) if _is_added(key.removeprefix(prefix))]
            state.update({key: earlier[key] for key in added if key in earlier})
        super()._load_from_state_dict(state, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "least" not in self._buffers:
            earlier = WarpedKernel(len(self.origin)).to(self.origin.device)
            earlier.requires_grad_(self.raw_roughness.requires_grad)
            for table, entries in vars(earlier).items():
                if isinstance(entries, dict):
                    vars(self)[table].update({key: entries[key] for key in entries if _is_added(key)})

    def __repr__(self) -> str:
        pairs = zip(self.lengthscale.flatten().tolist(), self.power.flatten().tolist(), strict=True)
        lines = [
            f"{self.names[j] if self.names else f'x[{j}]'}: lengthscale {scale:.3g}, warp power {power:.2g}"
            for j, (scale, power) in enumerate(pairs)
        ]
        lines.append(
            f"roughness {self.roughness:.2g}, additive weight {self.additive_weight:.2g} "
            f"at lengthscale {self.additive_lengthscale:.2g}"
        )
        return "\n  ".join([f"{type(self).__name__}(", *lines]) + "\n)"


def _is_added(key: str) -> bool:
    """Whether a parameter, buffer, prior or constraint is one that format 2 lacks."""
    return "additive" in str(key) or key in Axis._fields[3:]


# A prior's closures are functions, not lambdas, so that the kernel can be pickled.
def _read(name: str, kernel: WarpedKernel) -> Tensor:
    return getattr(kernel, name)


def _assign(name: str, kernel: WarpedKernel, value: Tensor) -> None:
    setattr(kernel, name, value)


_lengthscale, _power, _roughness = (partial(_read, name) for name in ("lengthscale", "power", "roughness"))
