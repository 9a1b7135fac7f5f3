"""What a model asks ``fit`` to search, and what it is offered in return."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Plan:
    """One search, with the model's attributes set to ``settings``."""

    settings: Mapping[str, object] = field(default_factory=dict)


@dataclass(frozen=True)
class Candidate:
    """The end of one search.

    Attributes:
        model: A private copy that holds the result.
        values: What ``commit`` takes to give a model that result.
        loss: Minus the criterion.
        terms: Computes the criterion, fold by fold if it has folds.
        warnings: One for each bound that it ended on.
    """

    model: Any
    values: Mapping[str, object]
    loss: float
    terms: Callable[[], Tensor]
    warnings: list[str]
