"""What all distributions of subspaces share."""

import copy
import math
from abc import abstractmethod
from collections.abc import Sequence
from types import FunctionType
from typing import ClassVar, Self

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions.constraints import Constraint

from gps_torch.distributions.support import grassmannian
from gps_torch.grassmann import angles_between
from gps_torch.inputs import Array, as_real, broadcasts, check_finite, check_memory, check_rank
from gps_torch.linalg.autograd import full_precision, transformed
from gps_torch.linalg.dense import orthonormal_factor


def as_parameter(value: Array, name: str) -> Tensor:
    """A distribution's argument as a tensor, in a precision that PyTorch can factorise."""
    tensor = as_real(value, name)
    if tensor.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"{name} must be float32 or float64; got {tensor.dtype}. Convert it with .double().")
    return tensor


def as_levels(level: Array) -> Tensor:
    """The probabilities of credible balls, a scalar or a vector."""
    levels = as_real(level, "level")
    if levels.dim() > 1 or not all(0 < value < 1 for value in levels.flatten().tolist()):
        raise ValueError(
            f"level must be a probability strictly between 0 and 1, as 0.9 is; got {levels.tolist()}."
        )
    return levels


class ByMember:
    """Arranges values, however they broadcast with a batch of distributions, as one row a member."""

    def __init__(self, members: Tensor, shape: torch.Size) -> None:
        self.count, self.shape = members.numel(), torch.broadcast_shapes(members.shape, shape)
        owner = torch.arange(self.count, device=members.device).view(members.shape)
        self.order = owner.expand(self.shape).flatten().argsort(stable=True)

    def gather(self, values: Tensor, event_dim: int) -> Tensor:
        event = values.shape[values.dim() - event_dim :]
        rows = values.expand(self.shape + event).reshape(-1, *event)[self.order]
        return rows.view(self.count, math.prod(self.shape) // self.count, *event)

    def scatter(self, rows: Tensor) -> Tensor:
        return rows.flatten()[self.order.argsort()].view(self.shape)


class SubspaceDistribution(TorchDistribution):
    """A distribution of subspaces whose draws are a differentiable map of a standard Gaussian.

    A basis, shape (n, k), represents a subspace. Draws are orthonormal; any basis may be scored.

    Args:
        batch_shape: The shape of the batch of distributions.
        event_shape: The shape of one draw, which ends in (n, k).
        like: A tensor with the dtype and the device of the draws.
        validate_args: Whether to check values. By default, as PyTorch's global setting says.
    """

    arg_constraints: ClassVar[dict[str, Constraint]] = {}
    support: Constraint = grassmannian
    has_rsample = True

    def __init_subclass__(cls) -> None:
        """Keep every constructor, public method and property out of autocast."""
        super().__init_subclass__()
        for name, member in list(vars(cls).items()):
            if name == "__init__" or not name.startswith("_"):
                if isinstance(member, FunctionType):
                    setattr(cls, name, full_precision(member))
                elif type(member) is property and member.fget is not None:
                    setattr(cls, name, member.getter(full_precision(member.fget)))

    def __init__(
        self,
        batch_shape: Sequence[int],
        event_shape: Sequence[int],
        like: Tensor,
        validate_args: bool | None = None,
    ) -> None:
        # Subclasses check their own arguments, with messages that name the cause.
        super().__init__(torch.Size(batch_shape), torch.Size(event_shape), validate_args=False)
        self._validate_args = self.validates(validate_args)
        self._like = like.new_empty(()).detach()

    @classmethod
    def validates(cls, validate_args: bool | None) -> bool:
        """Whether values are to be checked, given a constructor's ``validate_args``."""
        return cls._validate_args if validate_args is None else validate_args

    @property
    def n(self) -> int:
        """The ambient dimension."""
        return self.event_shape[-2]

    @property
    def k(self) -> int:
        """The dimension of the subspaces."""
        return self.event_shape[-1]

    @property
    @abstractmethod
    def standard_normal_shape(self) -> torch.Size:
        """The shape of the standard Gaussian behind one draw."""

    @abstractmethod
    def from_standard_normal(self, z: Tensor) -> Tensor:
        """Map standard Gaussians ``(..., *standard_normal_shape)`` to orthonormal draws."""

    @property
    def variance(self) -> Tensor:
        """The expected squared geodesic distance from the mean, for a distribution of one subspace."""
        raise NotImplementedError(
            f"A {type(self).__name__} has no variance. At single points, model(x) has one, and a radius."
        )

    def to_standard_normal(self, bases: Array) -> Tensor | None:
        """A Gaussian whose draw is near ``bases``, to start inference from; None if there is no way back."""
        return None

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Reparameterised draws, shape ``(*sample_shape, *batch_shape, *event_shape)``."""
        return self.from_standard_normal(self._standard_normal(sample_shape, self.standard_normal_shape))

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> Self:
        """The same distribution with a larger batch shape. It shares its tensors with this one."""
        wanted = torch.Size(batch_shape)
        pairs = zip(reversed(self.batch_shape), reversed(wanted), strict=False)
        if len(wanted) < len(self.batch_shape) or any(old not in (1, new) for old, new in pairs):
            raise ValueError(f"Cannot expand the batch shape {tuple(self.batch_shape)} to {tuple(wanted)}.")
        expanded = copy.copy(self)
        expanded._batch_shape = wanted
        return expanded

    def __repr__(self) -> str:
        shapes = f"batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)}"
        return f"{type(self).__name__}({shapes})"

    def _standard_normal(self, sample_shape: Sequence[int], event_shape: Sequence[int]) -> Tensor:
        shape = (*sample_shape, *self.batch_shape, *event_shape)
        check_memory(shape, "The draws", "Ask for fewer.", self._like.device, 4)
        return torch.randn(shape, dtype=self._like.dtype, device=self._like.device)

    def _shaped(self, value: Array, name: str) -> Tensor:
        given = as_real(value, name)
        split = given.dim() - len(self.event_shape)
        if split < 0 or given.shape[split:] != self.event_shape:
            raise ValueError(
                f"{name} must end in the event shape {tuple(self.event_shape)}, one basis vector a column; "
                f"got {tuple(given.shape)}."
            )
        if not broadcasts(given.shape[:split], self.batch_shape):
            raise ValueError(
                f"{name} has shape {tuple(given.shape)}, whose leading axes do not broadcast with the "
                f"batch shape {tuple(self.batch_shape)}."
            )
        return given

    def _orthonormal(self, value: Array, name: str = "value") -> Tensor:
        """Check bases that are to be scored, and return orthonormal ones of the same subspaces."""
        given = self._shaped(value, name)
        bases = given.to(self._like)
        pairs = torch.broadcast_shapes(bases.shape, self.batch_shape + self.event_shape)
        if math.prod(pairs) > max(bases.numel(), math.prod(self.batch_shape + self.event_shape)):
            check_memory(pairs, f"{name}, paired with the batch", "Pass fewer at a time.", bases.device)
        if self._validate_args:
            check_finite(bases, name)
        factor = orthonormal_factor(bases)
        if self._validate_args:
            check_rank(factor.detach().mT @ bases.detach(), name, given.dtype)
        return factor

    def _distance_to_mean(self, bases: Array) -> Tensor:
        """The distances that ``credible_level`` compares with those of draws."""
        angles = angles_between(self.mean, self._orthonormal(bases, "bases"))
        if transformed(angles):
            raise NotImplementedError("credible_level counts draws, so it has no derivatives or vmap rule.")
        return torch.linalg.vector_norm(angles, dim=-1)

    def _uniform_log_prob(self, value: Array) -> Tensor:
        """Zero for each event in ``value``, which is factorised only to validate it."""
        bases = self._orthonormal(value) if self._validate_args else self._shaped(value, "value")
        return self._batched(self._like.new_zeros(bases.shape[: -len(self.event_shape)]))

    def _batched(self, tensor: Tensor, event_dim: int = 0) -> Tensor:
        """Broadcast a result, whose last ``event_dim`` axes are its own, with the batch shape."""
        split = tensor.dim() - event_dim
        return tensor.expand(
            torch.broadcast_shapes(tensor.shape[:split], self.batch_shape) + tensor.shape[split:]
        )
