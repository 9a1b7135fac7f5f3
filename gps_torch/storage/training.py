"""The training subspaces, as coordinates in a global basis."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from gps_torch.grassmann import angles_between
from gps_torch.inputs import Aligner, Array, Layout, as_real, check_memory, check_rank, split_bases
from gps_torch.linalg.dense import orthonormal_factor
from gps_torch.storage.basis import DenseBasis, GlobalBasis, StandardBasis
from gps_torch.storage.out_of_core import DaskBasis, is_out_of_core


@dataclass(frozen=True, eq=False)
class TrainingBases:
    """l orthonormal bases X_i = Q C_i. It is immutable, so that copies of a model can share it.

    Attributes:
        basis: Q.
        coordinates: The C_i, shape (l, r, k).
    """

    basis: GlobalBasis
    coordinates: Tensor

    @classmethod
    def read(
        cls, bases: Array, name: str, count: int, size_limit: int | None, shared: bool, layout: Layout = ()
    ) -> Self:
        """Check and factor the bases of ``count`` points, in one ``shared`` basis or each on its own.

        Bases that have the labels of an earlier ``layout`` are put in its order.
        """
        align = Aligner(layout, free_columns=True, provisional=True)
        items, n, k = split_bases(bases, name, count, align)
        _check_size(k, len(items), size_limit)
        if is_out_of_core(items) and not shared:
            raise ValueError(f"A local model keeps {name} in memory: load them with numpy.array first.")
        kind = DaskBasis if is_out_of_core(items) else DenseBasis if shared else StandardBasis
        basis, coordinates = kind.factor(items, n, k, name)
        basis.layout = align.layout
        return cls._checked(basis, coordinates, items, name)

    def extended(self, bases: Array, name: str, count: int, size_limit: int | None) -> Self:
        """These bases, followed by those of ``count`` more points."""
        align = Aligner(self.basis.layout, free_columns=True)
        items, n, k = split_bases(bases, name, count, align)
        if (n, k) != (self.basis.n, self.k):
            raise ValueError(
                f"{name} has bases of shape {(n, k)}, but the model's have shape {(self.basis.n, self.k)}. "
                "Use the same mesh, and keep the same number of columns."
            )
        _check_size(k, len(self.coordinates) + count, size_limit)
        basis, coordinates = self.basis.extended(self.coordinates, items, name)
        basis.layout = align.layout
        return self._checked(basis, coordinates, items, name)

    @classmethod
    def _checked(cls, basis: GlobalBasis, coordinates: Tensor, items: list[Array], name: str) -> Self:
        """Orthonormalise the last blocks, which belong to ``items``, in place."""
        for i, (block, item) in enumerate(zip(coordinates[-len(items) :], items, strict=True)):
            factor = orthonormal_factor(block)
            check_rank(factor.mT @ block, f"{name}[{i}]", _precision(item, name))
            block.copy_(factor)
        return cls(basis, coordinates)

    @property
    def k(self) -> int:
        """The dimension of the subspaces."""
        return self.coordinates.shape[-1]

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of one basis, (n, k)."""
        return self.basis.n, self.k

    @cached_property
    def bases(self) -> Tensor:
        """The X_i, shape (l, n, k). They are formed at first use."""
        return self.basis.lift(self.coordinates)

    def gap(self, i: int, j: int) -> float:
        """The largest angle between two of the subspaces."""
        return float(angles_between(self.coordinates[i], self.coordinates[j])[-1])

    def check_same(self, bases: Array, name: str) -> None:
        """Refuse bases of other subspaces than these. Only a sample of their rows is compared."""
        if bases is self.__dict__.get("bases"):
            return
        align = Aligner(self.basis.layout, free_columns=True)
        items, n, k = split_bases(bases, name, len(self.coordinates), align)
        same = (n, k) == (self.basis.n, self.k)
        if same and isinstance(self.bases, Tensor) and not is_out_of_core(items):
            rows = slice(None, None, max(1, n // (16 * k)))
            given = torch.stack([as_real(item, name).detach()[rows] for item in items]).to(self.coordinates)
            own = torch.linalg.svd(self.bases[:, rows], full_matrices=False).U
            residual = torch.linalg.matrix_norm(given - own @ (own.mT @ given))
            same = bool((residual <= 1e-4 * torch.linalg.matrix_norm(given)).all())
        if not same:
            raise ValueError(
                f"{name} does not hold the model's training subspaces: pass model.train_targets. "
                "To train on other data, call model.set_train_data first."
            )

    def to(self, device: torch.device) -> Self:
        """The same bases on a device."""
        coordinates = self.coordinates.to(device)
        return self if coordinates is self.coordinates else type(self)(self.basis.to(device), coordinates)

    def __getstate__(self) -> dict[str, object]:
        return {"basis": self.basis, "coordinates": self.coordinates}

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self


def _check_size(k: int, l: int, limit: int | None) -> None:
    if limit is not None and k * l <= limit:
        check_memory((k * l, k * l), "Each of the model's five matrices", "Use LocalSubspaceGP.", copies=5)
    if limit is not None and k * l > limit:
        raise ValueError(
            f"k l = {k} x {l} = {k * l} is above the limit of {limit}: each k l-by-k l matrix would take "
            f"{8 * (k * l) ** 2 / 2**30:.1f} GB. Use LocalSubspaceGP, the local model on the nearest "
            "neighbours of each test point, or raise size_limit."
        )


def _precision(item: Array, name: str) -> torch.dtype:
    """The precision that a basis came in, which sets when its columns count as dependent."""
    if is_out_of_core([item]):
        return {"f2": torch.float16, "f4": torch.float32}.get(item.dtype.str[1:], torch.float64)  # type: ignore[union-attr]
    return as_real(item, name).dtype
