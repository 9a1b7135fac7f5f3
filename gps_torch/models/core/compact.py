"""A stand-in for the global basis, for copies of a model that must hold nothing of size n."""

from typing import NoReturn, Self

import torch

from gps_torch.storage.basis import GlobalBasis


class CoordinatesOnly(GlobalBasis):
    """The sizes of a global basis, without its matrix."""

    @classmethod
    def of(cls, basis: GlobalBasis) -> Self:
        """The stand-in for this basis."""
        own = cls()
        own.n, own.rank, own.fill_rank = basis.n, basis.rank, basis.fill_rank
        return own

    def _refuse(self, *_: object) -> NoReturn:
        raise NotImplementedError("This copy of the model holds coordinates alone, and no global basis.")

    matrix, lift, split, extended = property(_refuse), _refuse, _refuse, _refuse  # type: ignore[assignment]

    def to(self, device: torch.device) -> Self:
        return self
