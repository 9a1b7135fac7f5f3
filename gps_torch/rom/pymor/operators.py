"""pyMOR's linear operators as sums of sparse matrices, and its functionals as functions of tensors.

pyMOR's own ``expand`` will not do: it rebuilds each operator from its arguments, and so applies the
product of a ``VectorFunctional`` twice.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from gps_torch.inputs import check_dense_size, require
from gps_torch.rom.affine import Coefficient, Sparse, Terms
from gps_torch.rom.system import MatrixFunction

if TYPE_CHECKING:
    from pymor.operators.interface import Operator
    from pymor.parameters.base import Mu, Parameters
    from pymor.parameters.functionals import ParameterFunctional

_Sum: TypeAlias = "list[tuple[tuple[ParameterFunctional, ...], Sparse]]"
"""The terms of an operator, each a product of functionals times a matrix."""


def pymor(module: str) -> ModuleType:
    """One of pyMOR's modules, or an error that names the extra."""
    return require(f"pymor.{module}", "pymor")


def convert(operator: "Operator", parameters: "Parameters", sign: float = 1.0) -> Terms | MatrixFunction:
    """The terms of ``sign`` times an operator if it is affine in the parameters, or else a function."""
    try:
        terms = _terms(operator, None)
    except _NotAffine:
        return _Assembled(operator, parameters, sign)
    product = pymor("parameters.functionals").ProductParameterFunctional
    pairs: list[tuple[Coefficient, Sparse]] = [
        (_Functional(product(factors), parameters) if factors else 1.0, sign * matrix)
        for factors, matrix in terms
    ]
    return pairs


def to_sparse(operator: "Operator", mu: "Mu | None" = None) -> Sparse:
    """The matrix of an operator at ``mu``, which one without parameters does not need."""
    ((_, matrix),) = _terms(operator, pymor("parameters.base").Mu() if mu is None else mu)
    return matrix


class _NotAffine(Exception):
    """An operator depends on the parameters other than through the coefficients of sums."""


def _terms(operator: "Operator", mu: "Mu | None") -> _Sum:
    """The terms, of which no two share their functionals. At a given ``mu`` there is only one."""
    merged: dict[tuple[int, ...], tuple[tuple[ParameterFunctional, ...], Sparse]] = {}
    for factors, matrix in _expanded(operator, mu):
        key = tuple(sorted(map(id, factors)))
        merged[key] = factors, merged[key][1] + matrix if key in merged else matrix
    return list(merged.values())


def _expanded(operator: "Operator", mu: "Mu | None") -> _Sum:
    kinds = pymor("operators.constructions")
    if isinstance(operator, kinds.LincombOperator):
        terms: _Sum = []
        for factor, part in zip(operator.coefficients, operator.operators, strict=True):
            if mu is None and callable(factor) and factor.parametric:
                terms += [((factor, *factors), matrix) for factors, matrix in _terms(part, mu)]
            else:
                value = np.asarray(factor.evaluate(mu) if callable(factor) else factor).item()
                terms += [(factors, value * matrix) for factors, matrix in _terms(part, mu)]
        return terms
    if isinstance(operator, kinds.ConcatenationOperator):
        return functools.reduce(_composed, [_terms(part, mu) for part in operator.operators])
    if isinstance(operator, pymor("operators.block").BlockOperatorBase):
        return _blocks(operator.blocks, mu)
    if isinstance(operator, kinds.AdjointOperator) and operator.source_product is None:
        terms = [(factors, matrix.T.conj().tocsr()) for factors, matrix in _terms(operator.operator, mu)]
        product = operator.range_product
        return terms if product is None else _composed(terms, _terms(product, mu))
    if isinstance(operator, kinds.FixedParameterOperator):
        return [((), to_sparse(operator.operator, operator.mu))]
    if mu is None and operator.parametric:
        raise _NotAffine
    return [((), _entries(operator, mu))]


def _composed(outer: _Sum, inner: _Sum) -> _Sum:
    return [(f + g, first @ second) for (f, first), (g, second) in itertools.product(outer, inner)]


def _blocks(blocks: np.ndarray, mu: "Mu | None") -> _Sum:
    rows = np.cumsum([0, *(block.range.dim for block in blocks[:, 0])])
    columns = np.cumsum([0, *(block.source.dim for block in blocks[0])])
    terms: _Sum = []
    for (i, j), block in np.ndenumerate(blocks):
        for factors, matrix in _terms(block, mu):
            part = matrix.tocoo()
            entries = part.data, (part.row + rows[i], part.col + columns[j])
            terms.append((factors, scipy.sparse.csr_array(entries, (rows[-1], columns[-1]))))
    return terms


def _entries(operator: "Operator", mu: "Mu | None") -> Sparse:
    """The matrix of an operator that is made of no others. Without one, it is applied to the identity."""
    if isinstance(operator, pymor("operators.constructions").NumpyConversionOperator):
        return scipy.sparse.eye_array(operator.source.dim, format="csr")
    try:
        return scipy.sparse.csr_array(pymor("algorithms.to_matrix").to_matrix(operator.assemble(mu), mu=mu))
    except (pymor("core.exceptions").NoMatchingRuleError, NotImplementedError):
        size, fix = operator.source.dim, "Give it as a NumpyMatrixOperator of a sparse matrix."
    check_dense_size((max(operator.range.dim, size), size), f"The entries of {operator.name}", fix)
    try:
        return scipy.sparse.csr_array(operator.apply(operator.source.from_numpy(np.eye(size)), mu).to_numpy())
    except NotImplementedError as error:
        raise ValueError(f"pyMOR cannot give the entries of {operator.name}. {fix}") from error


@dataclass(frozen=True)
class _Assembled:
    operator: "Operator"
    parameters: "Parameters"
    sign: float = 1.0

    def __call__(self, point: Tensor) -> Sparse:
        return self.sign * to_sparse(self.operator, self.parameters.parse(point.tolist()))


@dataclass(frozen=True)
class _Functional:
    """A functional as a function of one point. Its sums, products and projections are done in torch."""

    functional: "ParameterFunctional"
    parameters: "Parameters"

    def __call__(self, point: Tensor) -> Tensor | float:
        f, kinds = self.functional, pymor("parameters.functionals")

        def value(part: "ParameterFunctional") -> Tensor | float:
            return _Functional(part, self.parameters)(point) if callable(part) else part

        if not f.parametric:
            return np.asarray(f.evaluate(None)).item()
        if type(f) is kinds.ProjectionParameterFunctional:
            return point[self.entries().index((f.parameter, f.index))]
        if type(f) is kinds.ProductParameterFunctional:
            return math.prod(map(value, f.factors))
        if type(f) is kinds.LincombParameterFunctional:
            return sum(c * value(part) for c, part in zip(f.coefficients, f.functionals, strict=True))
        return _Evaluate.apply(point, self, itertools.count())

    def entries(self) -> list[tuple[str, int]]:
        """The parameter and the index within it of each entry of a point."""
        return [(name, index) for name, size in self.parameters.items() for index in range(size)]

    def gradient(self, point: Tensor) -> Tensor:
        """The partial derivatives (d,), by pyMOR's ``d_mu``."""
        try:
            partials = [self.functional.d_mu(*entry) for entry in self.entries()]
        except (ValueError, NotImplementedError) as error:
            raise ValueError(
                f"pyMOR has no derivative of {self.functional}. Give it derivative_expressions, and "
                "second_derivative_expressions for second derivatives, or detach the parameter points."
            ) from error
        return torch.stack([point.new_zeros(()) + _Functional(f, self.parameters)(point) for f in partials])


class _Evaluate(torch.autograd.Function):
    """A pyMOR functional at one point. Its derivatives are functionals too, and so can be differentiated."""

    @staticmethod
    def forward(point: Tensor, f: _Functional, _: Iterator[int]) -> Tensor:
        value = np.asarray(f.functional.evaluate(f.parameters.parse(point.tolist()))).item()
        if isinstance(value, complex):
            raise ValueError(f"The coefficient {f.functional.name} is complex, but the system must be real.")
        return point.new_tensor(value)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, _Functional, Iterator[int]], output: Tensor) -> None:
        point, ctx.functional, ctx.forward_calls = inputs
        ctx.save_for_backward(point)
        ctx.save_for_forward(point)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return grad * ctx.functional.gradient(*ctx.saved_tensors), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        if next(ctx.forward_calls):  # PyTorch would drop a term: it takes no forward derivative of a jvp.
            raise ValueError("Forward mode cannot pass twice through pyMOR; use torch.func.hessian instead.")
        return tangent @ ctx.functional.gradient(*ctx.saved_tensors)

    @staticmethod
    def vmap(
        info: object, axes: tuple[int, ...], points: Tensor, f: _Functional, _: object
    ) -> tuple[Tensor, int]:
        return torch.stack([f(point) for point in points.unbind(axes[0])]), 0  # type: ignore[misc]
