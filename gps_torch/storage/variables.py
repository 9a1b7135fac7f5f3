"""Named variables: each is centred, perhaps in logarithms, and counts the same whatever its unit.

A :class:`Variable` has its own rows of the basis and its own Gram root, and :meth:`Variable.restore` takes
a combination of its runs back to the user's values. The runs themselves serve as the basis. It is not
orthonormal, so norms come from a ``root`` and never from coordinates. In return, no cell takes digits
from another.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from gps_torch.inputs import Axis, Container, Grid
from gps_torch.inputs import split_variables as split
from gps_torch.linalg.dense import identity_like
from gps_torch.storage.basis import DenseBasis
from gps_torch.storage.out_of_core import is_out_of_core
from gps_torch.storage.snapshots import TrainingSnapshots
from gps_torch.storage.tables import (
    Deferred,
    cell_chunks,
    centre,
    check_no_infinity,
    empty_table,
    grid_of,
    read_into,
)

GAP_SAMPLE = 256
"""Of the cells that only some runs lack, so many stand for all in the likelihood and the calibration."""

LogChooser = Callable[[str, Tensor, Tensor], bool]
"""Whether to take logarithms, given a variable's name, its values (l, n), and which runs (l,) to consider."""


@dataclass(frozen=True, eq=False)
class Variable:
    """One variable's l runs, as deviations from their mean.

    Attributes:
        grid: Its name, shape and coordinates.
        table: The deviations (l, n). They are NaN in a gap: a cell that this run lacks and others have.
            They are zero in a masked cell, and in a run that is not ``present``.
        offset: The mean (n,). It is NaN in a masked cell.
        present: Which runs have the variable at all, shape (l,).
        logged: Whether ``table`` and ``offset`` are those of its logarithm.
    """

    grid: Grid
    table: Tensor
    offset: Tensor
    present: Tensor
    logged: bool

    def restore(self, deviations: Tensor) -> Tensor:
        """The user's values (..., *grid.shape), for deviations (..., n). They are NaN in masked cells."""
        values = restored(deviations, self.offset, self.logged)
        return values.reshape((*values.shape[:-1], *self.grid.shape))

    def run(self, i: int) -> Tensor:
        """A run as it was given, with NaN for whatever it lacks."""
        return self.restore(self.table[i].where(self.present[i], torch.nan))

    @cached_property
    def _norms(self) -> Tensor:
        """Each cell's norm over the runs that have it, shape (n,)."""
        norms = torch.empty_like(self.offset)
        for part in cell_chunks(self.table):
            block = self.table[:, part].nan_to_num()
            size = block.abs().amax(0).clamp_min(1e-300)  # Dividing by it before squaring prevents overflow.
            norms[part] = size * torch.linalg.vector_norm(block / size, dim=0)
        return norms

    @cached_property
    def gaps(self) -> Tensor:
        """The cells that only some of the present runs lack, as indices."""
        with torch.inference_mode(False):
            return self.table.sum(0).isnan().nonzero()[:, 0]

    @cached_property
    def unit(self) -> float:
        """The root mean square norm of a run's deviations, or 1 if the variable is constant."""
        size = float(self._norms.max())
        return size * float((self._norms / size).norm()) / int(self.present.sum()) ** 0.5 if size else 1.0

    @cached_property
    def cell_weights(self) -> Tensor:
        """How much each cell (n,) counts in a norm. They are 1, unless the variable is logged.

        Then they follow the cells' typical values, so that a norm measures errors in the user's units to
        first order. Otherwise the faintest cells would choose the kernel. They keep the total variance.
        """
        norms = self._norms / self.unit
        if not (self.logged and norms.any()):
            return torch.ones_like(norms)
        logs = self.offset.where(norms > 0, -math.inf)
        weights = (logs - logs.max()).exp()
        return weights * (norms.norm() / (weights * norms).norm())

    @cached_property
    def root(self) -> Tensor:
        """F (l, q), where F F' is the Gram matrix of table * cell_weights / unit. Gaps stay NaN in it."""
        with torch.inference_mode(False):
            triangle, scales = self.table[:, :0].mT, self.cell_weights / self.unit
            for part in cell_chunks(self.table):
                cells = (self.table[:, part] * scales[part]).mT
                cells = cells[~cells.sum(-1).isnan()] if len(self.gaps) else cells
                triangle = torch.linalg.qr(torch.cat([triangle, cells]), mode="r").R
            chosen, factors = sample_cells((self._norms * scales)[self.gaps].square(), GAP_SAMPLE)
            cells = self.gaps[chosen]
            return torch.cat([triangle.mT, self.table[:, cells] * (factors * scales[cells])], -1)

    def snapshots(self, table: Tensor, root: Tensor) -> TrainingSnapshots:
        """As the data of a model of one steady field, given its table and its root with any gaps filled."""
        with torch.inference_mode(False):
            data = TrainingSnapshots(
                DenseBasis(table.mT), identity_like(table.mT)[..., None], True, None, None, 0.0
            )
        vars(data).update(unit=self.unit, root=root, centred=True)
        return data


@dataclass(frozen=True, eq=False)
class TrainingVariables:
    """All variables of l runs, in one table. It is immutable, so that copies of a model can share it.

    Attributes:
        basis: The variables' tables, transposed and stacked, shape (n, l).
        offset: Their offsets, joined, shape (n,).
        present: Which runs have which variable, shape (variables, l).
        grids: One for each variable.
        logged: Which variables are in logarithms.
        container: What they came in.
        failed: The positions, among all runs that were given, of those that were dropped.
        on_disk: Whether the table lies in a temporary file.
    """

    basis: DenseBasis
    offset: Tensor
    present: Tensor
    grids: tuple[Grid, ...]
    logged: tuple[bool, ...]
    container: Container
    failed: tuple[int, ...] = ()
    on_disk: bool = False
    steady, centred, product, tolerance, lost = True, True, None, None, 0.0

    @classmethod
    def read(
        cls,
        runs: Mapping[str, Sequence[Any]],
        container: Container,
        take_logs: LogChooser,
        grids: Mapping[str, Grid] | None = None,
        on_disk: bool = False,
    ) -> Self:
        """Read each variable's runs, one at a time, and drop those that failed.

        Runs that have the labels of earlier ``grids`` are put in their order.
        """
        given = [run for items in runs.values() for run in items if run is not None]
        own = tuple(grid_of(name, items, (grids or {}).get(name)) for name, items in runs.items())
        sizes, count = [math.prod(grid.shape) for grid in own], len(next(iter(runs.values())))
        on_disk = on_disk or is_out_of_core(given)
        table, offset = (
            empty_table((count, sum(sizes)), on_disk),
            torch.empty(sum(sizes), dtype=torch.float64, device="cpu"),
        )
        precisions = [
            read_into(part, runs[grid.name], grid)
            for grid, part in zip(own, table.split(sizes, -1), strict=True)
        ]
        present = torch.stack(
            [torch.stack([row.isfinite().any() for row in part]) for part in table.split(sizes, -1)]
        )
        kept = present.any(0)
        if not kept.any():
            raise ValueError("Every run is all NaN, masked or fill values, so there is nothing to predict.")
        logged = []
        for grid, part in zip(own, table.split(sizes, -1), strict=True):
            check_no_infinity(part, grid)
            logged.append(take_logs(grid.name, part, kept))
        for new, old in enumerate(kept.nonzero()[:, 0].tolist()):
            table[new] = table[old]
        table, present = table[: int(kept.sum())], present[:, kept]
        present |= present.sum(-1, keepdim=True) < 2  # Such a variable is masked everywhere, if l > 1.
        for parts in zip(
            table.split(sizes, -1), offset.split(sizes), present, logged, precisions, strict=True
        ):
            centre(*parts)
        failed = tuple((~kept).nonzero()[:, 0].tolist())
        data = cls(DenseBasis(table.mT), offset, present, own, tuple(logged), container, failed, on_disk)
        return data.to(next((run.device for run in given if isinstance(run, Tensor)), table.device))

    def extended(self, runs: Mapping[str, Sequence[Any]], take_logs: LogChooser) -> Self:
        """These runs, followed by more. ``failed`` counts on from the last run that was given before."""
        if set(runs) != set(self.variables):
            raise ValueError(
                f"The new runs have the variables {list(runs)}, but the model has {list(self.variables)}."
            )
        joined = {
            name: [*(Deferred(partial(variable.run, i)) for i in range(len(self.coordinates))), *runs[name]]
            for name, variable in self.variables.items()
        }
        data = self.read(joined, self.container, take_logs, self.grids_by_name, self.on_disk)
        return replace(data, failed=self.failed + tuple(i + len(self.failed) for i in data.failed))

    @property
    def grids_by_name(self) -> dict[str, Grid]:
        """The grids, by the variables' names."""
        return {grid.name: grid for grid in self.grids}

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """Each variable by its name, in the order in which they came."""
        sizes = [math.prod(grid.shape) for grid in self.grids]
        with torch.inference_mode(False):
            tables, offsets = self.basis.matrix.mT.split(sizes, -1), self.offset.split(sizes)
            parts = zip(self.grids, tables, offsets, self.present, self.logged, strict=True)
            return {part[0].name: Variable(*part) for part in parts}

    @cached_property
    def root(self) -> Tensor:
        """The variables' roots side by side, with NaN for what a run lacks. Their order has no effect."""
        with torch.inference_mode(False):
            each = [self.variables[name] for name in sorted(self.variables)]
            columns = torch.cat([one.root.where(one.present[:, None], torch.nan) for one in each], -1)
            columns, gaps = columns / len(each) ** 0.5, columns.isnan().any(0)
            return torch.cat([torch.linalg.qr(columns[:, ~gaps].mT, mode="r").R.mT, columns[:, gaps]], -1)

    @cached_property
    def has_gaps(self) -> bool:
        """Whether the :attr:`root` has NaN."""
        return bool(self.root.isnan().any())

    @property
    def coordinates(self) -> Tensor:
        """The identity (l, l, 1), since the runs are their own basis."""
        return identity_like(self.basis.matrix)[..., None]

    @property
    def shape(self) -> dict[str, tuple[int, ...]]:
        """The shape of one run of each variable."""
        return {grid.name: grid.shape for grid in self.grids}

    @cached_property
    def bases(self) -> Any:
        """The runs (l, ...) in the user's units, by name. They are formed at first use, unless on disk."""
        if self.on_disk:
            return self
        runs = {
            name: torch.stack(list(map(v.run, range(len(v.table))))) for name, v in self.variables.items()
        }
        return runs[self.grids[0].name] if self.container.single else runs

    def gap(self, i: int, j: int) -> float:
        """The difference of two runs where both have values, relative to the spread of all runs."""
        return float((self.root[i] - self.root[j]).nan_to_num().norm())

    def check_same(self, runs: Any, name: str) -> None:
        """Refuse other runs than these. Only the first is compared."""
        if runs is self or runs is self.__dict__.get("bases"):
            return
        given = split(runs, Axis(), name, len(self.coordinates) + len(self.failed))[0]
        first = min(set(range(len(self.failed) + 1)) - set(self.failed))
        for key, variable in self.variables.items():
            own, row = variable.run(0).flatten().cpu(), empty_table((1, len(variable.offset)), False)
            read_into(row, given.get(key, [])[first : first + 1], variable.grid)
            if key not in given or (row[0] - own).nan_to_num().norm() > 1e-4 * own.nan_to_num().norm():
                raise ValueError(
                    f"{name} does not hold the model's training runs: pass model.train_targets. "
                    "To train on other data, call model.set_train_data first."
                )

    def to(self, device: torch.device) -> Self:
        """The same variables on a device."""
        if (offset := self.offset.to(device)) is self.offset:
            return self
        moved = {"basis": self.basis.to(device), "offset": offset, "present": self.present.to(device)}
        return replace(self, **moved, on_disk=False)  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self


def restored(deviations: Tensor, offset: Tensor, logged: bool) -> Tensor:
    """Add the offset and undo any logarithm. The NaN of masked cells comes last, to spare the gradient."""
    values = deviations + offset.nan_to_num()
    return (values.exp() if logged else values).masked_fill(offset.isnan(), torch.nan)


def sample_cells(variances: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """At most so many cells, drawn evenly by their variances (n,), and factors that keep the total."""
    if len(variances) <= most or not variances.any():
        cells = torch.arange(min(most, len(variances)), device=variances.device)
        return cells, torch.ones_like(variances[:most])
    totals = variances.cumsum(0)
    step = totals[-1] / most
    # The steps start at an irrational fraction, or cells of equal variance would tie.
    cells = torch.searchsorted(totals, step * (torch.arange(most).to(totals) + 0.5**0.5))
    cells, counts = cells.unique(return_counts=True)
    return cells, (counts * step / variances[cells]).sqrt()
