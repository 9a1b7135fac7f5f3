"""The criteria side by side, over a range of length-scales."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from gps_torch import criteria as known
from gps_torch.criteria import Criterion
from gps_torch.fitting import check_model, progress_bar, resolve_criterion
from gps_torch.fitting.priors import allowed_ranges
from gps_torch.inputs import Array, as_tensor, require
from gps_torch.models import Model
from gps_torch.plots import new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Comparison:
    """What :func:`compare_criteria` found. It prints as a Markdown table, with each best value in bold.

    Attributes:
        lengthscales: Ascending, shape (g,).
        scores: By the criterion's name, its value per point with the priors, shape (g,). Larger is
            better, and NaN marks a length-scale at which it could not be computed.
    """

    lengthscales: Tensor
    scores: dict[str, Tensor]

    @property
    def best(self) -> dict[str, float]:
        """The length-scale that each criterion prefers. At an end of the range, it may want more."""
        return {name: float(self.lengthscales[self._peak(name)]) for name in self.scores}

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each criterion with a dot on its best value, and return the axes.

        Their sizes differ by many orders, so each is scaled to be 0 at its best and -1 at its median.
        """
        ax = ax or new_axes()
        for i, (name, score) in enumerate(self.scores.items()):
            peak = self._peak(name)
            scaled = (score - score[peak]) / (score[peak] - score.nanmedian()).clamp_min(1e-300)
            # Criteria often agree on the best value, so each dot is smaller than those under it.
            size = 3 + 2.5 * (len(self.scores) - i)
            ax.semilogx(self.lengthscales, scaled, "o-", markevery=[peak], markersize=size, label=name)
        ticker = require("matplotlib.ticker", "plot")
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
        ax.set(xlabel="length-scale", ylabel="criterion (0: best, -1: median)", ylim=(-2.5, 0.2))
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        return ax

    def __repr__(self) -> str:
        columns = [["length-scale", *(f"{value:.3g}" for value in self.lengthscales.tolist())]]
        for name, score in self.scores.items():
            cells = [f"{value:.5g}" for value in score.tolist()]
            cells[self._peak(name)] = f"**{cells[self._peak(name)]}**"
            columns.append([name, *cells])
        widths = [max(map(len, column)) for column in columns]
        rows = [list(map(str.rjust, row, widths)) for row in zip(*columns, strict=True)]
        rows.insert(1, [":".rjust(width, "-") for width in widths])
        return "\n".join(f"| {' | '.join(row)} |" for row in rows)

    def _repr_markdown_(self) -> str:
        return repr(self)

    def _peak(self, name: str) -> int:
        return int(self.scores[name].nan_to_num(-torch.inf).argmax())


@torch.no_grad()
def compare_criteria(
    model: Model,
    lengthscales: Array | None = None,
    criteria: Sequence[Callable[[Model], Criterion] | Criterion] | None = None,
    *,
    progress: bool | None = None,
) -> Comparison:
    """Evaluate criteria over a range of length-scales. The model is not changed.

    Args:
        model: The model. If its kernel has several length-scales, they keep their ratios, and
            ``lengthscales`` gives their geometric mean.
        lengthscales: In the kernel's units. By default 21 values, from an eighth to four times the
            present one, as far as the kernel's constraints and priors allow.
        criteria: Classes from :mod:`gps_torch.criteria`, or instances for this model. By default, all
            that take this model.
        progress: Whether to show progress. By default it appears once the work has taken 3 seconds.

    Example:
        >>> from gps_torch import SubspaceGP, problems
        >>> comparison = compare_criteria(SubspaceGP(*problems.rotating_line_data()), [0.1, 0.2, 0.4])
        >>> len(comparison.scores), comparison.best["ModifiedMarginalLikelihood"]
        (5, 0.4)
        >>> ax = comparison.plot()
    """
    chosen = _all_for(check_model(model)) if criteria is None else criteria
    if not isinstance(chosen, Sequence) or not chosen:
        raise ValueError(
            f"criteria must be a list of one or more criteria, or None for all; got {criteria!r}."
        )
    made = [resolve_criterion(model, item) for item in chosen]
    trials = _trials(model, lengthscales)
    scores: dict[str, Tensor] = {}
    with progress_bar(progress, desc="Comparing", total=len(made) * len(trials)) as bar:
        for criterion in made:
            name, trial, values = type(criterion).__name__, criterion.trial(), []
            for raw in trials.values():
                try:
                    values.append(float(trial.call(raw, Criterion.__call__)))
                except torch.linalg.LinAlgError:
                    values.append(np.nan)
                bar.update()
            if not np.isfinite(values).any():
                raise ValueError(f"{name} is not finite at any of these length-scales. Try shorter ones.")
            scores[f"{name} ({len(scores) + 1})" if name in scores else name] = torch.from_numpy(
                np.array(values)
            )
    return Comparison(torch.from_numpy(np.array(list(trials))), scores)


def _all_for(model: Model) -> list[type[Criterion]]:
    classes = [getattr(known, name) for name in known.__all__]
    return [item for item in classes if not inspect.isabstract(item) and isinstance(model, item.model_class)]


def _trials(model: Model, lengthscales: Array | None) -> dict[float, dict[str, Tensor]]:
    """For each length-scale, the raw parameters that give it, under their names in a criterion."""
    found = [entry for entry in model.named_parameters_and_constraints() if entry[0].endswith("lengthscale")]
    if not found:
        raise ValueError("This model's kernel has no length-scale to vary.")
    present = [(name, rule.transform(raw), rule) for name, raw, rule in found]
    mean = float(torch.cat([value.flatten() for _, value, _ in present]).log().mean().exp())
    grid = as_tensor(
        mean * np.geomspace(1 / 8, 4, 21) if lengthscales is None else lengthscales, "lengthscales"
    )
    if grid.numel() == 0 or (grid <= 0).any():
        raise ValueError(f"lengthscales must be one or more positive numbers; got {grid.tolist()}.")
    trials, ranges = {}, allowed_ranges(model)
    for scale in sorted(grid.flatten().tolist()):
        moved = [(name, value * (scale / mean), rule) for name, value, rule in present]
        if all(((ranges[name][0] < value) & (value < ranges[name][1])).all() for name, value, _ in moved):
            trials[scale] = {f"model.{name}": rule.inverse_transform(value) for name, value, rule in moved}
        elif lengthscales is not None:
            raise ValueError(
                f"The length-scale {scale:g} lies outside the kernel's constraint or prior. Leave it out."
            )
    return trials
