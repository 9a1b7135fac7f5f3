"""The global basis Q, in whose coordinates the models work."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from gps_torch.inputs import (
    Array,
    Layout,
    as_constant,
    as_real,
    check_device,
    check_finite,
    check_memory,
    loaded,
    unit_columns,
)
from gps_torch.linalg.dense import diagonal, orthonormal_factor, side_by_side

RANK_TOLERANCE = 1e-14
"""A direction is left out of Q if its singular value in the training bases is below this."""


class GlobalBasis(ABC):
    """An (n, r) matrix with orthonormal columns that spans the training bases. It is immutable.

    Attributes:
        layout: The labelled axes of one run, if the training data had labels. Later runs are aligned to it.
        fill_rank: 1 if the first column carries only a fill value that all runs have in common, else 0.
    """

    n: int
    rank: int
    layout: Layout = ()
    fill_rank: int = 0

    @property
    @abstractmethod
    def matrix(self) -> Tensor:
        """Q itself."""

    @abstractmethod
    def lift(self, coordinates: Tensor) -> Tensor:
        """Q times coordinates (..., r, p), shape (..., n, p)."""

    @abstractmethod
    def split(self, bases: Tensor) -> tuple[Tensor, Tensor | None]:
        """The coordinates of bases (..., n, k), and their part outside Q if there can be one."""

    @abstractmethod
    def extended(self, coordinates: Tensor, items: list[Array], name: str) -> tuple["GlobalBasis", Tensor]:
        """A basis that also spans the items, and the coordinates in it of the old bases and the items."""

    @abstractmethod
    def to(self, device: torch.device) -> Self:
        """The same basis, for coordinates on another device."""

    def check_lift(self, batch: Sequence[int], p: int, device: torch.device) -> None:
        """Refuse a result (*batch, n, p) that cannot fit in memory."""
        check_memory((*batch, self.n, p), "The result", "Ask for fewer points, or for coordinates.", device)

    def require_memory(self, what: str) -> None:  # noqa: B027
        """Refuse work that needs n-sized tensors, if the bases are too large for that."""


class DenseBasis(GlobalBasis):
    """Q as a tensor."""

    def __init__(self, matrix: Tensor) -> None:
        self._matrix = matrix
        self.n, self.rank = matrix.shape

    @classmethod
    def factor(cls, items: list[Array], n: int, k: int, name: str) -> tuple[Self, Tensor]:
        """Factor the bases as Q C by one QR, in place. Returns Q and the blocks of C, (l, r, k)."""
        stacked = stack_columns(items, n, k, name)
        rank = min(stacked.shape)
        scales = stacked.new_empty(rank)
        torch.geqrf(stacked, out=(stacked, scales))
        triangle, q = stacked[:rank].triu(), stacked[:, :rank]
        torch.linalg.householder_product(q, scales, out=q)
        # A rotation costs as much as the QR, so it is done only where it removes many columns of Q.
        if (diagonal(triangle).abs() > 10 * RANK_TOLERANCE).sum() < 0.7 * rank:
            left, values, _ = torch.linalg.svd(triangle, full_matrices=False)
            left = left[:, : max(k + 1, int((values > RANK_TOLERANCE * values[0]).sum()))]
            q, triangle = q @ left, left.mT @ triangle
        elif rank < stacked.shape[1]:
            q = q.clone()
        return cls(q), as_blocks(triangle, k)

    @property
    def matrix(self) -> Tensor:
        return self._matrix

    def lift(self, coordinates: Tensor) -> Tensor:
        self.check_lift(coordinates.shape[:-2], coordinates.shape[-1], coordinates.device)
        # With the coordinates on the left, the whole batch is one matrix product.
        return (coordinates.mT.contiguous() @ self._matrix.mT).mT

    def split(self, bases: Tensor) -> tuple[Tensor, Tensor]:
        inside = (bases.mT.contiguous() @ self._matrix).mT
        return inside, bases - self.lift(inside)

    def extended(self, coordinates: Tensor, items: list[Array], name: str) -> tuple["DenseBasis", Tensor]:
        """Append columns to Q by block Gram-Schmidt, in O(n r k) for each new basis."""
        k = coordinates.shape[-1]
        inside, outside = self.split(stack_columns(items, self.n, k, name).to(self._matrix.device))
        correction, outside = self.split(outside)
        directions, lengths, _ = torch.linalg.svd(outside, full_matrices=False)
        count = min(int((lengths > RANK_TOLERANCE).sum()), self.n - self.rank)
        # A short direction has a large relative error, part of which lies inside Q.
        directions = orthonormal_factor(self.split(directions[:, :count])[1])
        added = as_blocks(torch.cat([inside + correction, directions.mT @ outside]), k)
        old = torch.nn.functional.pad(coordinates, (0, 0, 0, count))
        return DenseBasis(torch.cat([self._matrix.mT, directions.mT]).mT), torch.cat([old, added])

    def to(self, device: torch.device) -> Self:
        moved = copy.copy(self)
        moved._matrix = self._matrix.to(device)
        return moved


class StandardBasis(GlobalBasis):
    """The identity: bases are their own coordinates. It avoids a costly QR of all the bases."""

    def __init__(self, n: int) -> None:
        self.n = self.rank = n

    @classmethod
    def factor(cls, items: list[Array], n: int, k: int, name: str) -> tuple[Self, Tensor]:
        """The identity, and the bases (l, n, k)."""
        return cls(n), as_blocks(stack_columns(items, n, k, name), k)

    @property
    def matrix(self) -> Tensor:
        raise ValueError(
            "A LocalSubspaceGP has no global basis. Its coordinates are the bases themselves, "
            "so use posterior.mean. ParametricROM takes the model as it is."
        )

    def lift(self, coordinates: Tensor) -> Tensor:
        return coordinates

    def split(self, bases: Tensor) -> tuple[Tensor, None]:
        return bases, None

    def extended(self, coordinates: Tensor, items: list[Array], name: str) -> tuple[Self, Tensor]:
        added = self.factor(items, self.n, coordinates.shape[-1], name)[1]
        return copy.copy(self), torch.cat([coordinates, added.to(coordinates.device)])

    def to(self, device: torch.device) -> Self:
        return self


def stack_columns(items: list[Array], n: int, k: int, name: str) -> Tensor:
    """A float64 copy (n, kl) of the bases side by side, with unit columns, in LAPACK's memory order."""
    device = check_device(items[0].device if isinstance(items[0], Tensor) else "cpu")
    check_memory((len(items), n, k), name, "Pass Dask arrays or memory maps.", device)
    rows = torch.empty(len(items), k, n, dtype=torch.float64, device=device)
    for i, (_, item) in enumerate(loaded(items)):
        block = rows[i].mT.copy_(as_constant(as_real(item, f"{name}[{i}]"), name))
        lengths = torch.linalg.vector_norm(rows[i], dim=-1)
        if ((lengths > 1e-100) & (lengths < 1e100)).all():
            block /= lengths
        else:
            check_finite(block, f"{name}[{i}]")
            block.copy_(unit_columns(block))
    return side_by_side(rows.mT)


def as_blocks(columns: Tensor, k: int) -> Tensor:
    """Cut a matrix (r, kl) into its blocks (l, r, k)."""
    return columns.unflatten(-1, (-1, k)).transpose(0, 1)
