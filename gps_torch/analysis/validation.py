"""A report on whether to trust a model, from runs that it is not shown."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from gps_torch.analysis.outliers import find_outliers
from gps_torch.analysis.outputs import UNCALIBRATED, Output, outputs_of, table
from gps_torch.analysis.scores import LEVELS, Scores, score
from gps_torch.fitting import check_model, progress_bar, refit
from gps_torch.inputs import check_count
from gps_torch.models import Model
from gps_torch.models.calibration.constants import LEVEL, MOST_FOLDS, REFIT_EVALUATIONS
from gps_torch.models.calibration.folds import FEWEST_POINTS, interleaved
from gps_torch.plots.reports import plot_validation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEAST_SKILL = 0.1
"""Chance alone can give a model this much skill."""

LEAST_COVERAGE = 0.7
"""With few runs, chance alone can take a true 90% down to this."""


@dataclass(frozen=True)
class Validation:
    """What :func:`validate` found. It prints as a table, with a sentence on each thing that is wrong.

    The properties are dicts by variable. A plain array is the variable ``"field"``, and bases are
    ``"subspace"``. If whole levels were held out too, they describe the harder of the two tests.

    Attributes:
        scores: By variable, and then by what was held out: ``"runs"`` or ``"levels"``.
        outliers: The indices of the training runs that the others contradict, ascending.
        notes: The sentences.
    """

    scores: dict[str, dict[str, Scores]]
    outliers: list[int]
    notes: list[str]

    @property
    def _hardest(self) -> dict[str, Scores]:
        return {name: _hardest(tests) for name, tests in self.scores.items()}

    @property
    def error(self) -> dict[str, float]:
        """The root mean square error: relative to the runs' size for a field, in radians for a subspace."""
        return {name: scores.error for name, scores in self._hardest.items()}

    @property
    def skill(self) -> dict[str, float]:
        """1 less the squared error over that of the training mean. It is 1 if perfect, and 0 if no better."""
        return {name: scores.skill for name, scores in self._hardest.items()}

    @property
    def coverage(self) -> dict[str, float]:
        """The fraction of cells inside their 90% intervals, or of subspaces inside their 90% balls."""
        return {name: scores.coverage(LEVEL) for name, scores in self._hardest.items()}

    def plot(self, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
        """Draw predicted against true values for each variable, and then the coverage. Returns the axes."""
        hardest = self._hardest.items()
        pairs = {name: (scores.true, scores.predicted) for name, scores in hardest}
        curves = {name: [scores.coverage(level) for level in LEVELS] for name, scores in hardest}
        return plot_validation(pairs, next(iter(hardest))[1].quantity, LEVELS, curves, axes)

    def __repr__(self) -> str:
        rows = [["variable", "held out", "error", "skill", "90% coverage"]]
        for name, tests in self.scores.items():
            for held, one in tests.items():
                rows.append(
                    [name, held, f"{one.error:.3g}", f"{one.skill:.3f}", f"{one.coverage(LEVEL):.0%}"]
                )
        return table(rows, self.notes)


@torch.inference_mode(False)
@torch.no_grad()
def validate(model: Model, *, folds: int = MOST_FOLDS, progress: bool | None = None) -> Validation:
    """Cross-validate a model: its error, its skill over the training mean, its coverage, and its outliers.

    Each fold fits the kernel again without its runs, starting from the model's, and is calibrated without
    them if the model is calibrated. So this takes about as long as ``folds`` calls of ``calibrate``. On a
    factorial design it also holds out whole levels of each parameter, since test points lie between those.

    Args:
        model: Any model with at least 3 distinct training points. It does not change.
        folds: Into how many groups the runs are split, at most. Each is held out once.
        progress: Whether to show progress. By default it appears once the work has taken 3 seconds.

    Example:
        >>> from gps_torch import SnapshotGP, fit
        >>> x = torch.linspace(0, 1, 12, dtype=torch.float64)
        >>> runs = torch.exp(x[:, None] * torch.linspace(0, 2, 30))
        >>> runs[7] *= 1000
        >>> validate(fit(SnapshotGP(x, runs))).outliers
        [7]
    """
    outputs, folds = outputs_of(model, check_model(model).without_twins()), check_count(folds, "folds", 2)
    first = next(iter(outputs.values()))
    if len((model := first.whole).used) < FEWEST_POINTS:
        raise ValueError(
            f"validate needs at least 3 distinct training points; this model has {len(model.used)}."
        )
    families = {"runs": interleaved(model.used_points, max(folds, 3) if len(model.used) == 3 else folds)}
    families["levels"] = [held for one in model.level_folds for held in one[:: -(-len(one) // folds)]]
    bar = progress_bar(progress, desc="Validating", unit=" evaluations")
    with bar, warnings.catch_warnings(action="ignore", category=UserWarning):  # They are about the folds.
        descend = partial(refit, bar=bar)
        fitted = _is_fitted(model, descend)
        scores: dict[str, dict[str, Scores]] = {name: {} for name in outputs}
        for label, family in families.items():
            trained = (_trained_fold(model, held, descend, fitted, first.calibrated) for held in family)
            for name, found in _scores(outputs, trained).items():
                scores[name][label] = found
        wrong = {name: find_outliers(output, descend) for name, output in outputs.items()}
    # A run that failed was dropped, but it still counts in the user's numbering.
    positions = model.run_positions.tolist() if hasattr(model, "run_positions") else range(len(first.runs))
    outliers = sorted((positions[run], name) for name, runs in wrong.items() for run in runs)
    notes = [
        f"The other runs contradict run {run} in {name!r}. Check its units, or drop it, and fit again. "
        "Runs are counted from 0."
        for run, name in outliers
    ]
    notes += [note for name, tests in scores.items() for note in _findings(name, tests, first.calibrated)]
    if not first.calibrated:
        notes.append(UNCALIBRATED)
    if not fitted:
        notes.append("The kernel is not the default criterion's best, so the folds did not fit it again.")
    tested = {name: tests for name, tests in scores.items() if tests}
    return Validation(tested, sorted({run for run, _ in outliers}), notes)


def _plan(model: Any) -> Any:
    return model.present_plan() if hasattr(model, "present_plan") else None


def _is_fitted(model: Model, descend: Callable[..., Model]) -> bool:
    """Whether the kernel stays put under a descent. If not, folds that descend would be other models."""
    moved = descend(model.trial(), _plan(model), REFIT_EVALUATIONS)
    before, after = (one.leave_one_out().errors().mean() for one in (model, moved))
    return bool((before - after).abs() <= 0.1 * before + 1e-8)


def _trained_fold(
    model: Model, held: Tensor, descend: Callable[..., Model], fitted: bool, calibrated: bool
) -> tuple[Model, Tensor]:
    """A fold that is trained as the model was, and the indices of the runs that it lacks."""
    fold = descend(model.fold(held), _plan(model), REFIT_EVALUATIONS) if fitted else model.fold(held)
    return fold.commit(fold.calibration(descend)) if calibrated else fold, model.used[held]


def _scores(outputs: dict[str, Output], folds: Iterable[tuple[Model, Tensor]]) -> dict[str, Scores]:
    """Each variable's, over the runs that have it."""
    parts: dict[str, list[Scores]] = {}
    for fold, held in folds:
        for name, output in outputs.items():
            own, kept = (runs[(runs[:, None] == output.model.used).any(-1)] for runs in (held, fold.used))
            if len(own) and len(kept) > 1:
                parts.setdefault(name, []).append(score(output.of(fold), own))
    return {name: Scores.joined(found) for name, found in parts.items()}


def _hardest(tests: dict[str, Scores]) -> Scores:
    return min(tests.values(), key=lambda scores: scores.skill)


def _findings(name: str, tests: dict[str, Scores], calibrated: bool) -> Iterator[str]:
    if not tests:
        yield f"Too few runs have {name!r} to validate it."
    elif (scores := _hardest(tests)).is_constant:
        yield f"{name!r} is the same in all runs."
    else:
        where = f"For {name!r}" + ("" if scores is tests.get("runs") else ", with whole levels held out,")
        if scores.skill < LEAST_SKILL:
            yield f"{where} the model is no better than the mean of the training runs."
        if calibrated and (coverage := scores.coverage(LEVEL)) < LEAST_COVERAGE:
            yield f"{where} the error bars are too narrow: at 90% they cover {coverage:.0%}."
