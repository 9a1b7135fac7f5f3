"""What a model asks ``fit`` to search, and what it is offered in return."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Plan:
    """One search. A name is the end of a hyperparameter's, and is ignored if no trainable one has it.

    A value is a number, or a list with one for each entry.

    Attributes:
        settings: Attributes that the model has during the search, and keeps if its result is chosen.
        bounds: (low, high) in place of the default bounds; equal ones pin it. The user's bounds come first.
        starts: Values to descend from the best of. With none, the length-scales and the nugget are scanned.
        tied: The hyperparameters whose entries move as one.
    """

    settings: Mapping[str, object] = field(default_factory=dict)
    bounds: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)
    starts: Sequence[Mapping[str, Any]] = ()
    tied: tuple[str, ...] = ()

    def allows(self, values: Mapping[str, Tensor]) -> bool:
        """Whether hyperparameters, by the ends of their names, lie within its bounds and keep its ties."""
        for name, value in values.items():
            nearest = value.clamp(*value.new_tensor(self.bounds[name])) if name in self.bounds else value
            if not torch.allclose(value, nearest.mean() if name in self.tied else nearest, atol=0):
                return False
        return True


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
