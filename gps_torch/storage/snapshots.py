"""The training snapshots, as coordinates in a global basis."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import scipy.sparse
import torch
from torch import Tensor

from gps_torch.inputs import (
    Aligner,
    Array,
    Layout,
    as_constant,
    as_number,
    as_real,
    as_sparse,
    as_tensor,
    is_xarray,
    layout_of,
    loaded,
    split_runs,
)
from gps_torch.linalg.dense import chunks
from gps_torch.storage.basis import DenseBasis
from gps_torch.storage.compression import GrowingBasis
from gps_torch.storage.out_of_core import fetched, is_out_of_core
from gps_torch.storage.pod import warn_if_wide
from gps_torch.storage.scales import RowScales, declared_fill_values, fill_mask, warn_of_fill

Snapshots = Array | Iterable[Array]

TOLERANCE = 1e-10
"""The default. It is far below any error of interpolation, yet drops directions due to rounding."""

MIN_TOLERANCE = 1e-14
"""Below this, the rounding of the projection itself would be taken for new directions."""

_FILL_AS_DATA = (
    "It is not confined to the same rows in every run and at all times, or product couples those rows to "
    "others. So it is taken as data, and may swamp the fit and the other rows."
)


class Incomplete(Exception):
    """The runs have missing cells, so they must be read as a named variable."""


@dataclass(frozen=True, eq=False)
class TrainingSnapshots:
    """l matrices S_i = Q C_i, with Q' M Q = I. It is immutable, so that copies of a model can share it.

    Attributes:
        basis: Q.
        coordinates: The C_i, shape (l, r, t).
        steady: Whether the S_i came as vectors. Then t is 1.
        product: M, or None for the identity.
        tolerance: The relative compression error allowed in each S_i, or None for the default.
        lost: The largest relative compression error among the S_i.
        on_disk: Whether Q lies in a temporary file.
    """

    basis: DenseBasis
    coordinates: Tensor
    steady: bool
    product: scipy.sparse.csr_array | None
    tolerance: float | None
    lost: float
    on_disk: bool = False
    centred = has_gaps = False  # Only named variables are deviations from their mean, or have NaN in root.

    @classmethod
    def read(
        cls,
        snapshots: Snapshots,
        name: str,
        count: int,
        product: Any,
        tolerance: float | None,
        old: Self | None = None,
        layout: Layout = (),
        complete: bool = False,
    ) -> Self:
        """Check and compress the snapshots of ``count`` points, one at a time, after any ``old`` ones.

        Snapshots that have the labels of an earlier ``layout`` are put in its order. With ``complete``, a
        missing or a fill value raises :class:`Incomplete`.
        """
        if isinstance(snapshots, cls) and old is None:  # The train_targets of a model that is on disk.
            return snapshots
        tolerance, lost = _checked_tolerance(tolerance), 0.0
        align = Aligner(old.basis.layout if old else layout, matrices=False, provisional=old is None)
        blocks: list[Tensor] = []
        fill_value = None
        for matrix, lazy in _matrices(snapshots, name, count, old.shape if old else None, align, complete):
            n, steady = len(matrix), matrix.dim() == 1
            device = old.coordinates.device if old else matrix.device
            matrix = matrix.reshape(n, -1).cpu()
            if (mask := fill_mask(matrix)) is not None and complete:
                raise Incomplete
            values = matrix if mask is None else matrix.masked_fill(mask, 0)
            if not blocks:
                product = _checked_product(product, n, align.layout)
                on_disk = lazy or (old is not None and old.on_disk)
                growing = GrowingBasis(n, product, on_disk)
                scales = RowScales(old.basis.lift(old.unfilled[0]).cpu() if old else values)
                if old is not None:
                    blocks, lost = list(old.coordinates.cpu()), old.lost
                    for part in chunks(old.basis.rank, n, device):
                        growing.append(old.basis.matrix[:, part].cpu())
            allowed, row_errors = max(TOLERANCE, torch.finfo(matrix.dtype).eps), scales.update(values)
            if mask is not None:  # It gets a column of its own, so that it takes no digits from the rest.
                fill_value, fill = float(matrix[mask][0]), growing.absorb(matrix - values, TOLERANCE)[0]
            block, error = growing.absorb(values, tolerance or allowed, None if tolerance else row_errors)
            if mask is not None:
                block[: len(fill)] += fill
            blocks.append(block)
            lost = max(lost, error)
        basis = DenseBasis(growing.matrix.to(device))
        if basis.rank == 0:
            raise ValueError(f"All {name} are zero, so there is nothing to predict. Check the load.")
        coordinates = torch.nn.utils.rnn.pad_sequence(blocks, batch_first=True).to(device)
        basis.layout = align.layout
        if fill_value is None and old is not None and old.basis.fill_rank:
            fill_value = float(max((basis.matrix[:, 0] * coordinates[0, 0, 0]).aminmax(), key=abs))
        if fill_value is not None and _is_constant_and_apart(basis.matrix, coordinates):
            basis.fill_rank = 1
        elif fill_value is not None:
            warn_of_fill(fill_value, name, _FILL_AS_DATA)
        if old is None or len(old.coordinates) == 1:
            scales.warn_if_unbalanced(name, product)
        return cls(basis, coordinates, steady, product, tolerance, lost, on_disk)

    def extended(self, snapshots: Snapshots, name: str, count: int) -> Self:
        """These snapshots, followed by those of ``count`` more points. Q only gains columns."""
        return self.read(snapshots, name, count, self.product, self.tolerance, self)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one point's snapshots: (n, t), or (n,)."""
        return (self.basis.n,) if self.steady else (self.basis.n, self.coordinates.shape[-1])

    @cached_property
    def unfilled(self) -> Tensor:
        """The coordinates with any fill value set to zero. :attr:`unit` and :attr:`root` describe these."""
        if not self.basis.fill_rank:
            return self.coordinates
        with torch.inference_mode(False):
            return torch.nn.functional.pad(self.coordinates[:, 1:], (0, 0, 1, 0))

    @cached_property
    def unit(self) -> float:
        """The largest coordinate. Dividing by it before squaring prevents overflow."""
        return float(self.unfilled.abs().max())

    @cached_property
    def root(self) -> Tensor:
        """F (l, q), with q <= l, for which F F' is the Gram matrix of the flattened S_i / unit."""
        with torch.inference_mode(False):
            return torch.linalg.qr(self.unfilled.flatten(1).mT / self.unit, mode="r").R.mT

    @cached_property
    def bases(self) -> Any:
        """The S_i as they are kept, shape (l, *shape). They are formed at first use, unless Q is on disk."""
        return self if self.on_disk else self.basis.lift(self.coordinates).reshape(-1, *self.shape)

    def gap(self, i: int, j: int) -> float:
        """The relative difference of two points' snapshots, less the compression error."""
        first, second, gap = (float(v.norm()) for v in (*self.root[[i, j]], self.root[i] - self.root[j]))
        return max(0.0, gap / max(first, second, math.ulp(0)) - 2 * self.lost)

    def check_same(self, snapshots: Snapshots, name: str) -> None:
        """Refuse other snapshots than these. Only a sample of their rows is compared."""
        if snapshots is self.__dict__.get("bases"):
            return
        rows, allowed = slice(None, None, max(1, self.basis.n // 64)), max(1e-4, 100 * self.lost)
        own = self.basis.matrix[rows] @ self.coordinates / self.unit
        matrices = _matrices(
            snapshots, name, len(own), self.shape, Aligner(self.basis.layout, matrices=False)
        )
        given = torch.stack([matrix[rows].to(own) for matrix, _ in matrices]).view(own.shape) / self.unit
        data = ~self.basis.matrix[rows, : self.basis.fill_rank].any(-1)
        if (given - own)[:, data].norm() > allowed * own[:, data].norm():
            raise ValueError(
                f"{name} does not hold the model's training snapshots: pass model.train_targets. "
                "To train on other data, call model.set_train_data first."
            )

    def to(self, device: torch.device) -> Self:
        """The same snapshots on a device."""
        coordinates = self.coordinates.to(device)
        if coordinates is self.coordinates:
            return self
        return replace(self, basis=self.basis.to(device), coordinates=coordinates, on_disk=False)

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self


def _is_constant_and_apart(basis: Tensor, coordinates: Tensor) -> bool:
    """Whether the first column has rows to itself, and the same coordinate in every run and at all times."""
    first, rows = coordinates[:, 0], basis[:, 0] != 0
    constant = torch.allclose(first, first[0, 0], rtol=TOLERANCE, atol=0)
    return constant and basis.shape[1] > 1 and not any(column[rows].any() for column in basis.mT[1:])


def _matrices(
    snapshots: Any,
    name: str,
    count: int,
    shape: tuple[int, ...] | None,
    align: Aligner,
    complete: bool = False,
) -> Iterator[tuple[Tensor, bool]]:
    """Each point's checked snapshots in their own precision, and whether they came from out of core."""
    found = 0
    for item, data in loaded(split_runs(snapshots, name, count, "t", steady=True)):
        label, lazy, found = f"{name}[{found}]", is_out_of_core([item, data]), found + 1
        if found > count:
            raise ValueError(f"{name} has more than {count} items for {count} points; give one per point.")
        matrix = as_constant(as_real(align(item, label, fetched(data)), label), name)
        if complete and (
            matrix.isnan().any() or any((matrix == v).any() for v in declared_fill_values(item))
        ):
            raise Incomplete
        try:
            as_tensor(matrix, label)
        except ValueError as error:
            hint = ' A named variable, as in SnapshotGP(x, {"u": runs}), may have missing values.'
            raise ValueError(str(error) + hint * bool(matrix.isnan().any())) from None
        if matrix.dim() not in (1, 2) or matrix.numel() == 0:
            raise ValueError(
                f"{label} must have shape (n, t), states as columns, or (n,) for a steady field; got "
                f"{tuple(matrix.shape)}. Flatten a grid, and stack the components of a vector field."
            )
        if shape is None:
            shape = tuple(matrix.shape)
            if not is_xarray(item):  # A DataArray's axes are a grid. Their order matters only to bases.
                warn_if_wide(shape, label)
        if matrix.shape != shape:
            fix = (
                "Interpolate all runs to the same times, or cut them to the shortest. For bases alone, "
                "from_snapshots takes runs of any length."
                if len(matrix) == shape[0]
                else "Use one mesh, and make each state a column."
            )
            raise ValueError(f"{label} has shape {tuple(matrix.shape)}, but the others have {shape}. {fix}")
        yield matrix, lazy
    if found != count:
        raise ValueError(f"{name} has {found} items for {count} points; give one per point.")


def _checked_tolerance(tolerance: float | None) -> float | None:
    if tolerance is not None and not MIN_TOLERANCE <= (tolerance := as_number(tolerance, "tolerance")) < 1:
        raise ValueError(f"tolerance is a relative error, from {MIN_TOLERANCE} to under 1; got {tolerance}.")
    return tolerance


def _checked_product(product: Any, n: int, layout: Layout) -> scipy.sparse.csr_array | None:
    """A copy of a symmetric matrix (n, n), which may come as its diagonal or as a pyMOR operator."""
    if product is None:
        return None
    if axes := layout_of(product):  # Its rows and its columns both follow the rows of the snapshots.
        product = Aligner((layout or axes)[:1] * len(axes), matrices=False)(product, "product")
    matrix = as_sparse(product, "product")
    if matrix.shape == (n, 1):
        matrix = scipy.sparse.diags_array(matrix.toarray()[:, 0], format="csr")
    if matrix.shape != (n, n):
        raise ValueError(
            f"product must have shape {(n, n)}, as the snapshots have n rows; got {matrix.shape}."
        )
    if abs(matrix - matrix.T).max() > 1e-6 * abs(matrix).max() or (matrix.diagonal() <= 0).any():
        raise ValueError(
            "product must be symmetric and positive definite. Give the mass matrix as it was assembled, "
            "with no rows cleared for Dirichlet nodes."
        )
    return scipy.sparse.csr_array((matrix + matrix.T) / 2)
