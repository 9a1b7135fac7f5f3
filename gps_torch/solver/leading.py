"""The k leading eigenpairs of S = C D B^-1 D C', for many D, without forming S."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from gps_torch.linalg.autograd import first_order_only, full_precision
from gps_torch.linalg.dense import (
    cholesky,
    chunks,
    diagonal_blocks,
    fixed_normals,
    identity_like,
    in_float32,
    orthonormal_factor,
    triangular_inverse,
)
from gps_torch.linalg.spectral import adjoint, inverse_gaps, with_fixed_signs
from gps_torch.solver import tuning
from gps_torch.solver.columns import Columns
from gps_torch.solver.krylov import Space, leading_subspace, shifted_solve
from gps_torch.solver.pencil import Pencil, whitening
from gps_torch.solver.power import iterate_subspace, wide_block_size

FLOAT32_LOSS = 2**29
"""The rounding error of float32, over that of float64."""


def block_size(k: int) -> int:
    """The k wanted vectors and a few guards, which keep a narrow gap at the cut from slowing the start."""
    return k + max(2, k // 8)


def worth_iterating(k: int, l: int) -> bool:
    """Whether the Krylov space stays well short of the whole space. If not, a dense solve is quicker."""
    return k * l >= max(tuning.SMALLEST_ITERATED, tuning.SPACE_IN_BLOCKS * block_size(k))


class Attempt(NamedTuple):
    """The precision of a Lanczos space, and its number of blocks."""

    dtype: torch.dtype
    blocks: int


POWER = Attempt(torch.float32, 1)
"""One wide block, which is subspace iteration."""


@dataclass(frozen=True, eq=False)
class SignalSolver:
    """What all test points share. None of it carries a gradient.

    Attributes:
        columns: C and G.
        tril: The Cholesky factor of B, shape (kl, kl).
    """

    columns: Columns
    tril: Tensor
    _starts: dict[tuple[torch.dtype, int], tuple[Tensor, Tensor, Tensor | None]] = field(default_factory=dict)

    @property
    def k(self) -> int:
        """The size of a block, and the number of eigenpairs."""
        return self.columns.k

    @property
    def gram(self) -> Tensor:
        """G, shape (kl, kl)."""
        return self.columns.gram

    @cached_property
    def inverse(self) -> Tensor:
        """B^-1."""
        return torch.cholesky_inverse(self.tril).mT.contiguous()

    @property
    def small(self) -> bool:
        return len(self.gram) < tuning.SMALL_SIZE

    @property
    def tolerance(self) -> float:
        return tuning.SMALL_TOLERANCE if self.small else tuning.TOLERANCE

    def attempts(self, leave_out: bool) -> list[Attempt]:
        """What to try, in turn, on the problems that are still unsolved."""
        blocks = 4 if self.k < tuning.WIDE_K else 3
        careful = [Attempt(torch.float64, blocks), Attempt(torch.float64, tuning.SPACE_IN_BLOCKS)]
        if self.small or (leave_out and not self._folds_suit_float32):
            return careful
        return [Attempt(torch.float32, blocks), *careful]

    def forward_attempts(self, count: int, leave_out: bool) -> list[Attempt]:
        """The same for ``count`` eigenproblems. For a few test points, calls cost more than products."""
        attempts = self.attempts(leave_out)
        few = count <= tuning.FEW_POINTS and len(self.gram) <= tuning.FEW_POINTS_SIZE
        return [POWER, *attempts[1:]] if few and not (leave_out or self.small) else attempts

    @cached_property
    def _folds_suit_float32(self) -> bool:
        """A fold's gap at the cut is of the order of its squared noise, which is 1 / B_ii^2."""
        noise = self.tril[:: self.k].square().sum(-1).reciprocal()
        return bool(FLOAT32_LOSS * self.rounding < noise.median().square() / tuning.GAP_MARGIN)

    def pencil(self, weights: Tensor, folds: Tensor | None) -> Pencil:
        """The problems for some weights; with ``folds``, those points are left out in turn."""
        scale = weights.unsqueeze(-1).expand(-1, -1, self.k).reshape(len(weights), 1, -1)
        if folds is None:
            return Pencil((self.gram,), self.inverse, self.rounding, scale)
        own = diagonal_blocks(self.inverse, self.k)[folds]
        downdate = triangular_inverse(cholesky(own)) @ self._block_rows(self.inverse)[folds]
        return Pencil((self.gram,), self.inverse, self.rounding, scale, downdate)

    def rounded(self, pencil: Pencil, attempt: Attempt) -> Pencil:
        """The problems in the precision of an attempt."""
        if attempt.dtype == torch.float64:
            return pencil
        downdate = None if pencil.downdate is None else in_float32(pencil.downdate)
        return Pencil(*self._in_float32, in_float32(pencil.scale), downdate)

    def solve(self, weights: Tensor, folds: Tensor | None, attempt: Attempt) -> tuple[Tensor, Tensor, Tensor]:
        """Eigenvectors as rows (m, k, r), eigenvalues (m, k), and which converged."""
        pencil = self.pencil(weights, folds)
        rough = self.rounded(pencil, attempt)
        if attempt == POWER:
            start = self._common_start(rough, wide_block_size(self.k))[2]
            a, b, converged = iterate_subspace(pencil, rough, start, self.k, self.tolerance)
        else:
            space = Space(rough, attempt.blocks * block_size(self.k))
            if folds is None:
                space.start(*self._common_start(rough, block_size(self.k)))
            else:
                space.extend(self._fold_start(rough, folds))
            a, b, converged = leading_subspace(pencil, space, self.k, self.tolerance)
        metric = a.bmm(b.mT)
        # A space that has lost its orthogonality has false Ritz values. Their vectors come out short or
        # parallel to others, with residuals that are small for that reason alone.
        converged &= torch.linalg.matrix_norm(metric - identity_like(metric)) < tuning.LOST_ORTHOGONALITY
        rows = self.columns.combine(a.mul_(pencil.scale))
        # Solving for 1 / lambda leaves the eigenvectors orthonormal however widely lambda ranges.
        whiten, factored = whitening(rows.bmm(rows.mT))
        inverses, rotation = torch.linalg.eigh(whiten.bmm(metric).bmm(whiten.mT).nan_to_num_(0, 0, 0))
        return rotation.mT.bmm(whiten).bmm(rows), inverses.reciprocal_(), converged & factored

    def _common_start(self, pencil: Pencil, p: int) -> tuple[Tensor, Tensor, Tensor]:
        """One start for all test points: a, B a and D G D a. G D a is linear in v, so its parts are kept."""
        scale = pencil.scale
        if (scale.dtype, p) not in self._starts:
            a, b = (part.to(scale.dtype) for part in self._smoothest(p))
            blocks = a.unflatten(-1, (-1, self.k)).transpose(0, 1)
            parts = None
            if self.k >= tuning.WIDE_K:
                parts = pencil.map_gram(lambda gram: blocks @ self._block_rows(gram)).flatten(1)
            self._starts[scale.dtype, p] = a, b, parts
        a, b, parts = self._starts[scale.dtype, p]
        if parts is None:
            return a, b, pencil.apply(a)
        return a, b, (scale[:, 0, :: self.k] @ parts).view(-1, *a.shape).mul_(scale)

    def _fold_start(self, pencil: Pencil, folds: Tensor) -> Tensor:
        """Images that start each fold from the subspace that it leaves out."""
        own = pencil.map_gram(lambda gram: self._block_rows(gram)[folds])
        image = torch.nn.functional.pad(own, (0, 0, 0, block_size(self.k) - self.k))
        return image.add_(self._random_images.to(own), alpha=tuning.RANDOM_WEIGHT).mul_(pencil.scale)

    @cached_property
    def _in_float32(self) -> tuple[tuple[Tensor, ...], Tensor, Tensor]:
        """The factors of G, B^-1 and the rounding error."""
        root = self.columns.root
        factors = (in_float32(self.gram),) if root is None else (root.mT, root)
        return factors, in_float32(self.inverse), (FLOAT32_LOSS * self.rounding).float()

    @cached_property
    def _random_images(self) -> Tensor:
        return fixed_normals(block_size(self.k), len(self.gram), self.gram.device) @ self.gram

    def _block_rows(self, matrix: Tensor) -> Tensor:
        return matrix.unflatten(0, (-1, self.k))

    @cached_property
    def rounding(self) -> Tensor:
        """The absolute error of a product with B^-1, for a vector of length one."""
        return torch.finfo(self.tril.dtype).eps * torch.linalg.matrix_norm(self.inverse)

    def _smoothest(self, p: int) -> tuple[Tensor, Tensor]:
        """B's lowest eigenvectors, roughly, and their images: the likeliest coefficients a posteriori."""
        vectors = random = fixed_normals(p, len(self.gram), self.gram.device).mT
        for _ in range(tuning.SMOOTHING_STEPS):
            vectors = orthonormal_factor(self.inverse @ vectors)
        image = vectors + tuning.RANDOM_WEIGHT * random
        whitened = orthonormal_factor(torch.linalg.solve_triangular(self.tril, image, upper=False))
        a = torch.linalg.solve_triangular(self.tril.mT, whitened, upper=True)
        return a.mT.contiguous(), (self.tril @ whitened).mT.contiguous()

    def chunks(self, count: int) -> list[slice]:
        """Cut the test points into batches that fit in cache, yet make the products with G efficient."""
        width = min(len(self.gram), tuning.CACHED_COLUMNS)
        return chunks(count, width * block_size(self.k) * 2, self.gram.device)


def iterate(
    solver: Callable[[], SignalSolver], weights: Tensor, correlation_inverse: Tensor, leave_out: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """Eigenvectors (m, r, k), eigenvalues (m, k), and which test points converged (m,).

    Args:
        solver: Returns the solver. The backward pass calls it again, so it need not be kept in memory.
        weights: v, scaled to a largest entry of size 1, shape (m, l).
        correlation_inverse: The K^-1 that B was made from. It is here to receive its gradient.
        leave_out: If true, m = l, and problem i has B without its i-th block row and column.
    """
    return _Leading.apply(weights, correlation_inverse, solver, leave_out)


class _Leading(torch.autograd.Function):
    """The iterative solver, with the exact gradient of the eigenproblem as its backward."""

    @staticmethod
    @full_precision
    def forward(
        ctx: BackwardCFunction,
        weights: Tensor,
        inverse: Tensor,
        make_solver: Callable[[], SignalSolver],
        leave_out: bool,
    ) -> tuple[Tensor, Tensor, Tensor]:
        solver = make_solver()
        m, k = len(weights), solver.k
        vectors, values = weights.new_empty(m, k, len(solver.columns.matrix)), weights.new_empty(m, k)
        converged = weights.new_empty(m, dtype=torch.bool)
        folds = torch.arange(m, device=weights.device) if leave_out else None
        parts: Sequence[slice | Tensor] = solver.chunks(m)
        # Inference mode spares each of the many small operations its bookkeeping.
        with torch.inference_mode():
            for attempt in solver.forward_attempts(m, leave_out):
                for part in parts:
                    rows, values[part], converged[part] = solver.solve(
                        weights[part], None if folds is None else folds[part], attempt
                    )
                    vectors[part] = with_fixed_signs(rows.mT).mT
                if converged.all():
                    break
                pending = converged.logical_not().nonzero().flatten()
                parts = [pending[part] for part in solver.chunks(len(pending))]
        vectors = vectors.mT
        ctx.save_for_backward(weights, vectors, values, converged)
        ctx.problem = make_solver, leave_out  # type: ignore[attr-defined]
        ctx.mark_non_differentiable(converged)
        return vectors, values, converged

    @staticmethod
    @first_order_only
    @full_precision
    def backward(
        ctx: BackwardCFunction, grad_vectors: Tensor, grad_values: Tensor, _: Tensor
    ) -> tuple[Tensor | None, ...]:
        weights, vectors, values, converged = list(ctx.saved_tensors)
        make_solver, leave_out = ctx.problem  # type: ignore[attr-defined]
        solver = make_solver()
        l, k = weights.shape[-1], solver.k
        grad_weights, grad_precision = torch.zeros_like(weights), torch.zeros_like(solver.gram)
        solved = converged.nonzero().flatten()
        for part in solver.chunks(len(solved)) if len(solved) else ():
            chosen = solved[part]
            pencil = solver.pencil(weights[chosen], chosen if leave_out else None)
            top, spectrum, grad = vectors.mT[chosen], values[chosen], grad_vectors.mT[chosen]
            overlap = top @ solver.columns.matrix
            y = pencil.solve(overlap * pencil.scale)
            # dL = sum_j x_j' dS v_j. Inside the subspace x has a closed form; outside it needs a solve.
            inside = grad @ top.mT
            outside = grad - inside @ top
            inside = inside * inverse_gaps(spectrum, spectrum).mT + torch.diag_embed(grad_values[chosen])
            x_overlap, z = _outside_adjoint(solver, pencil, spectrum, (y, overlap), outside)
            x_overlap, z = x_overlap.baddbmm_(inside, overlap), z.baddbmm_(inside, y)
            grad_weights[chosen] = (x_overlap * y + overlap * z).sum(-2).unflatten(-1, (l, k)).sum(-1)
            grad_precision.addmm_(z.flatten(0, 1).mT, y.flatten(0, 1), alpha=-1)
        grad_inverse = grad_precision.mul_(solver.gram).view(l, k, l, k).sum((1, 3))
        return grad_weights, (grad_inverse + grad_inverse.mT) / 2, None, None


def _outside_adjoint(
    solver: SignalSolver, pencil: Pencil, values: Tensor, top: tuple[Tensor, Tensor], grad: Tensor
) -> tuple[Tensor, Tensor]:
    """C'x and z = B^-1 D C'x, where (lambda_j - S) x_j = grad_j outside the leading subspace."""
    y, overlap = top
    root = values.sqrt().unsqueeze(-1)
    projected = grad @ solver.columns.matrix
    locked = y / root, overlap * pencil.scale / root
    rhs, failed = projected * pencil.scale, torch.arange(len(y), device=y.device)
    z = torch.empty_like(rhs)
    for attempt in solver.attempts(pencil.downdate is not None):
        part = failed if len(failed) < len(y) else slice(None)
        problems, pair = pencil[part], (locked[0][part], locked[1][part])
        space = Space(solver.rounded(problems, attempt), attempt.blocks * solver.k)
        tolerance = tuning.ADJOINT_SLACK * solver.tolerance
        z[part], solved = shifted_solve(problems, space, values[part], pair, rhs[part], tolerance)
        failed = failed[solved.logical_not().nonzero().flatten()]
        if len(failed) == 0:
            break
    x_overlap = ((z * pencil.scale) @ solver.gram).add_(projected).div_(values.unsqueeze(-1))
    for i in failed.tolist():
        single = pencil[i : i + 1]
        rows = solver.columns.matrix * single.scale
        spectrum, vectors = torch.linalg.eigh(-single.solve(rows) @ rows.mT)
        x_overlap[i] = adjoint(vectors, -spectrum, grad[i : i + 1].mT)[0].mT @ solver.columns.matrix
        z[i] = single.solve(x_overlap[i] * single.scale)[0]
    return x_overlap, z
