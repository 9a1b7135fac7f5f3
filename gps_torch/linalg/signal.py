"""The k leading eigenpairs of S = C D B^-1 D C', for many D, without forming S."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction, once_differentiable

from gps_torch.linalg.dense import cholesky, chunks, diagonal_blocks, orthonormal_factor, triangular_inverse
from gps_torch.linalg.krylov import Pencil, leading_pairs, shifted_solve
from gps_torch.linalg.spectral import adjoint, inverse_gaps, with_fixed_signs


def block_size(k: int) -> int:
    """The k wanted vectors and a few guards, which keep a narrow gap at the cut from slowing the start."""
    return k + max(2, k // 5)


def worth_iterating(k: int, l: int) -> bool:
    """Whether the Krylov space stays well short of the whole space. If not, a dense solve is quicker."""
    return k * l >= max(48, 7 * block_size(k))


@dataclass(frozen=True, eq=False)
class SignalSolver:
    """What all targets share. None of it carries a gradient.

    Attributes:
        columns: C, shape (r, kl).
        gram: G = C'C, shape (kl, kl).
        tril: The Cholesky factor of B, shape (kl, kl).
        k: The size of a block, and the number of eigenpairs.
    """

    columns: Tensor
    gram: Tensor
    tril: Tensor
    k: int

    def leading(
        self, weights: Tensor, correlation_inverse: Tensor, leave_out: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Eigenvectors (m, r, k), eigenvalues (m, k), and which targets converged (m,).

        Args:
            weights: v, scaled to a largest entry of size 1, shape (m, l).
            correlation_inverse: The K^-1 that B was made from. It is here to receive its gradient.
            leave_out: If true, m = l, and problem i has B without its i-th block row and column.
        """
        return _Leading.apply(weights, correlation_inverse, self, leave_out)

    @cached_property
    def inverse(self) -> Tensor:
        """B^-1."""
        return torch.cholesky_inverse(self.tril).mT.contiguous()

    @property
    def tolerance(self) -> float:
        """The error aimed for, in radians. Small problems go on to rounding, which costs them little."""
        return 1e-13 if len(self.gram) < 256 else 1e-8

    def pencil(self, weights: Tensor, folds: slice | None) -> Pencil:
        """The problems for some weights; with ``folds``, those points are left out in turn."""
        scale = weights.repeat_interleave(self.k, dim=-1).unsqueeze(-2)
        downdate = None
        if folds is not None:
            blocks = self.inverse.view(-1, self.k, len(self.gram))
            own = diagonal_blocks(self.inverse, self.k)[folds]
            downdate = triangular_inverse(cholesky(own)) @ blocks[folds]
        return Pencil(self.gram, self.inverse, self._rounding, scale, downdate)

    def target_start(self, pencil: Pencil) -> tuple[Tensor, Tensor, Tensor]:
        """One start for all targets, with its products with each D G D."""
        a, b = (part.expand(len(pencil.scale), -1, -1) for part in self._smoothest)
        if self._partial_products is None:
            return a, b, pencil.apply(a)
        product = pencil.scale[:, 0, :: self.k] @ self._partial_products
        return a, b, product.view(a.shape).mul_(pencil.scale)

    def fold_start(self, pencil: Pencil, folds: slice) -> Tensor:
        """Images that start each fold from the subspace that it leaves out."""
        own = self.gram.view(-1, self.k, len(self.gram))[folds]
        image = torch.nn.functional.pad(own, (0, 0, 0, block_size(self.k) - self.k))
        return (image + 1e-3 * self._random @ self.gram).mul_(pencil.scale)

    @cached_property
    def _rounding(self) -> Tensor:
        return torch.finfo(torch.float64).eps * torch.linalg.matrix_norm(self.inverse)

    @cached_property
    def _random(self) -> Tensor:
        size = len(self.gram)
        rows = np.random.default_rng(0).standard_normal((block_size(self.k), size)) / size**0.5
        return torch.as_tensor(rows, device=self.gram.device)

    @cached_property
    def _smoothest(self) -> tuple[Tensor, Tensor]:
        """B's lowest eigenvectors, roughly, and their images: the likeliest coefficients a posteriori."""
        vectors = self._random.mT
        for _ in range(6):
            vectors = orthonormal_factor(self.inverse @ vectors)
        whitened = orthonormal_factor(torch.linalg.solve_triangular(self.tril, vectors, upper=False))
        whitened = orthonormal_factor(whitened + 1e-3 * self._random.mT)
        a = torch.linalg.solve_triangular(self.tril.mT, whitened, upper=True)
        return a.mT.contiguous(), (self.tril @ whitened).mT.contiguous()

    @cached_property
    def _partial_products(self) -> Tensor | None:
        """Each training point's share of G D a, for the shared start: that product is linear in v."""
        if self.k < 8:
            return None
        shares = self._smoothest[0].unflatten(-1, (-1, self.k)).transpose(0, 1)
        return (shares @ self.gram.view(-1, self.k, len(self.gram))).flatten(1)

    def chunks(self, count: int) -> list[slice]:
        """Cut the targets into batches that fit in cache, yet make the products with G efficient."""
        return chunks(count, min(len(self.gram), 512) * block_size(self.k) * 2, self.gram.device)


class _Leading(torch.autograd.Function):
    """The iterative solver, with the exact gradient of the eigenproblem as its backward."""

    @staticmethod
    def forward(
        ctx: BackwardCFunction, weights: Tensor, inverse: Tensor, solver: SignalSolver, leave_out: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        m, k = len(weights), solver.k
        vectors, values = weights.new_empty(m, len(solver.columns), k), weights.new_empty(m, k)
        converged = weights.new_empty(m, dtype=torch.bool)
        for part in solver.chunks(m):
            pencil = solver.pencil(weights[part], part if leave_out else None)
            start = solver.fold_start(pencil, part) if leave_out else solver.target_start(pencil)
            a, values[part], converged[part] = leading_pairs(pencil, start, k, solver.tolerance, 3)
            rows = a.mul_(pencil.scale) @ solver.columns.mT
            rows = triangular_inverse(cholesky(rows @ rows.mT)) @ rows
            vectors[part] = with_fixed_signs(rows.mT)
        ctx.save_for_backward(weights, vectors, values, converged)
        ctx.problem = solver, leave_out  # type: ignore[attr-defined]
        ctx.mark_non_differentiable(converged)
        return vectors, values, converged

    @staticmethod
    @once_differentiable
    def backward(
        ctx: BackwardCFunction, grad_vectors: Tensor, grad_values: Tensor, _: Tensor
    ) -> tuple[Tensor | None, ...]:
        weights, vectors, values, converged = ctx.saved_tensors
        solver, leave_out = ctx.problem  # type: ignore[attr-defined]
        l, k = weights.shape[-1], solver.k
        grad_weights, grad_precision = torch.zeros_like(weights), torch.zeros_like(solver.gram)
        for part in solver.chunks(len(weights)):
            kept = converged[part].nonzero().flatten()
            if len(kept) == 0:
                continue
            pencil = solver.pencil(weights[part], part if leave_out else None)[kept]
            top, spectrum = vectors[part][kept].mT, values[part][kept]
            grad = grad_vectors[part][kept].mT
            overlap = top @ solver.columns
            y = pencil.solve(overlap * pencil.scale)
            # dL = sum_j x_j' dS v_j. Inside the subspace x has a closed form; outside it needs a solve.
            inside = grad @ top.mT
            outside = grad - inside @ top
            inside = inside * inverse_gaps(spectrum, spectrum).mT + torch.diag_embed(grad_values[part][kept])
            x_overlap, z = _outside_adjoint(solver, pencil, spectrum, (y, overlap), outside)
            x_overlap, z = x_overlap.baddbmm_(inside, overlap), z.baddbmm_(inside, y)
            grad_weights[part][kept] = (x_overlap * y + overlap * z).sum(-2).unflatten(-1, (l, k)).sum(-1)
            grad_precision.addmm_(z.flatten(0, 1).mT, y.flatten(0, 1), alpha=-1)
        grad_inverse = grad_precision.mul_(solver.gram).view(l, k, l, k).sum((1, 3))
        return grad_weights, (grad_inverse + grad_inverse.mT) / 2, None, None


def _outside_adjoint(
    solver: SignalSolver, pencil: Pencil, values: Tensor, top: tuple[Tensor, Tensor], grad: Tensor
) -> tuple[Tensor, Tensor]:
    """C'x and z = B^-1 D C'x, where (lambda_j - S) x_j = grad_j outside the leading subspace."""
    y, overlap = top
    root = values.sqrt().unsqueeze(-1)
    projected = grad @ solver.columns
    locked = y / root, overlap * pencil.scale / root
    z, solved = shifted_solve(pencil, values, locked, projected * pencil.scale, 10 * solver.tolerance, 4)
    x_overlap = ((z * pencil.scale) @ solver.gram).add_(projected).div_(values.unsqueeze(-1))
    for i in solved.logical_not().nonzero().flatten().tolist():
        single = pencil[i : i + 1]
        rows = solver.columns * single.scale
        spectrum, vectors = torch.linalg.eigh(-single.solve(rows) @ rows.mT)
        x_overlap[i] = adjoint(vectors, -spectrum, grad[i : i + 1].mT)[0].mT @ solver.columns
        z[i] = single.solve(x_overlap[i] * single.scale)[0]
    return x_overlap, z
