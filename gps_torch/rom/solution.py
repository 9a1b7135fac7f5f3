"""Reduced solutions with estimates of their errors."""

from dataclasses import dataclass, field

from torch import Tensor

from gps_torch.inputs import check_memory


class ToleranceWarning(UserWarning):
    """A tolerance was not met, or an error could not be estimated reliably."""


@dataclass(frozen=True, eq=False)
class Solution:
    """Reduced solutions at m points, with estimates of their errors. A steady one has no axis of steps.

    Attributes:
        outputs: Shape (m, outputs, steps).
        order: The order of each reduced model, shape (m,).
        error: The estimated relative L2 error of the states against the full model's, over space and time
            and in the model's ``product``, shape (m,). It is infinite for a reduced model that is unstable
            or not finite, and zero where both solutions are zero.
        output_error: The same for the outputs, all taken together.
        coordinates: The states in ``global_basis``, shape (m, r, steps).
        global_basis: Shape (n, r); ``None`` if the coordinates are the states themselves.
        exact: Where the errors were measured against the full model, at the cost of solving it, shape (m,).
    """

    outputs: Tensor = field(repr=False)
    order: Tensor
    error: Tensor
    output_error: Tensor
    coordinates: Tensor = field(repr=False)
    global_basis: Tensor | None = field(repr=False)
    exact: Tensor | None = field(default=None, repr=False)

    @property
    def states(self) -> Tensor:
        """The full states, shape (m, n, steps), which are formed anew each time."""
        if self.global_basis is None:
            return self.coordinates
        batch, steps = self.error.shape, self.coordinates.shape[self.error.dim() + 1 :]
        shape = (*batch, len(self.global_basis), *steps)
        check_memory(shape, "The full states", "Form a few at a time: solution[i].states.")
        return self.global_basis @ self.coordinates if steps else self.coordinates @ self.global_basis.mT

    def __len__(self) -> int:
        return len(self.error)

    def __getitem__(self, index: int | slice | Tensor) -> "Solution":
        parts = self.outputs, self.order, self.error, self.output_error, self.coordinates
        exact = None if self.exact is None else self.exact[index]
        return Solution(*(part[index] for part in parts), global_basis=self.global_basis, exact=exact)  # type: ignore[misc]
