"""The frozen latent model."""

from typing import Any

import torch
from torch import Tensor

from gps_torch.inputs import Array, as_level
from gps_torch.linalg.autograd import recording
from gps_torch.linalg.dense import chunks, gram_cholesky, orthonormal_factor
from gps_torch.models.calibration.errors import Calibration
from gps_torch.models.core.frozen import FORMAT_2, FrozenModel, is_bare, large_empty
from gps_torch.models.core.kriging import unit_weights
from gps_torch.models.latent.errors import leading_directions, scale_and_tail
from gps_torch.models.latent.quantiles import RadiusTable


class FrozenLatent(FrozenModel):
    """From points (m, d) to a ``LatentSubspaceGP``'s ``mean_coordinates`` (m, r, k).

    The mean is the orthonormal factor of M = sum_i v_i M_i. It is found from the Cholesky factor of M'M,
    which is several times faster than a QR. If M'M is too ill-conditioned for that, the QR is used.

    Args:
        model: The model.
        level: As for ``freeze``.
        matrices: The M_i, shape (l, r, k).
        shape: The factor F of the errors' directions.
    """

    def __init__(self, model: Any, level: float | None, matrices: Tensor, shape: Tensor) -> None:
        super().__init__(model, level)
        (l, r, k), self.n, self.rank = matrices.shape, model.n, min(shape.shape)
        # An upper triangular factor leaves the orthonormal one as it is, and this one evens out the columns.
        even = orthonormal_factor(matrices.flatten(0, 1)).view(l, r, k)
        # The terms of M'M cannot cancel if M is a combination of orthonormal matrices.
        columns, mixing = torch.linalg.qr(even.mT.flatten(1).mT)
        terms = columns.mT.unflatten(1, (k, r))
        products = torch.einsum("air,bjr->abij", terms, terms).reshape(-1, k * k) if l * l < 4 * r else None
        self.keep(transposes=matrices.mT, terms=terms.flatten(1), mixing=mixing.mT, products=products)
        self._prepare_shortcut(self.mixing)
        self._keep_sizes(model.error_scale or Calibration.guess(2), concentration=model.concentration)
        self._keep_residuals(model)
        self.keep(leading=leading_directions(shape, k))
        if level is not None:
            self._check_calibration()

    def radius(self, x: Array, level: float = 0.9) -> Tensor:
        """``model(x).radius(level)``, shape (m,)."""
        return self._at(x, lambda points: self._bound(points, as_level(level)))

    def _mean(self, points: Tensor) -> Tensor:
        weights = self._weights(points)
        if not recording() and (mean := self._by_cholesky(weights.mm(self.mixing))) is not None:
            return mean.mT
        return orthonormal_factor(self._centre(points, weights)[0])

    def _by_cholesky(self, multiples: Tensor) -> Tensor | None:
        """The transposed means (m, k, r), from the multiples (m, l) of the terms, unless a QR is needed."""
        (l, k, r), m, terms = self.transposes.shape, len(multiples), self.terms
        if self.products is None or m < l // 4:
            rows = multiples.mm(terms).view(m, k, r)
            factors = gram_cholesky(rows.bmm(rows.mT))
            return None if factors is None else factors[1].bmm(rows)
        pairs = multiples.unsqueeze(-1) * multiples.unsqueeze(-2)
        if (factors := gram_cholesky((pairs.flatten(1) @ self.products).view(m, k, k))) is None:
            return None
        if not is_bare(multiples):
            return factors[1].bmm(multiples.mm(terms).view(m, k, r))
        # Fresh memory costs more than these products, so only the result gets any.
        result = large_empty(m, k, r)
        for part in chunks(m, 4 * k * r, result.device):
            torch.bmm(factors[1][part], multiples[part].mm(terms).view(-1, k, r), out=result[part])
        return result

    def _centre(self, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        weights, size = unit_weights(weights, self._nearest(points))
        return torch.tensordot(weights, self.transposes, 1).mT, size

    def _bound(self, points: Tensor, level: float) -> Tensor:
        self._check_calibration()
        result = self._interpolate(points)
        centre, size = self._centre(points, result.weights)
        nominal = self._nominal_error(points, result) / (size.clamp_min(1e-100) * self.concentration**0.5)
        scale, tail = scale_and_tail(nominal, self.calibration)
        table = RadiusTable.of(centre, scale, self.leading, tail, self.n, self.rank)
        return table.radius(scale.new_full((1,), level)).squeeze(-1)

    def _check_calibration(self) -> None:
        if not isinstance(self.calibration, Calibration):
            raise ValueError(FORMAT_2)
