"""Linear equations."""

import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from etajax._cones.base import Rows
from etajax._core.arrays import column, divide, epsilon, matmul, norm
from etajax._core.input import as_array, as_numbers, read, working_dtype
from etajax._core.operator import Block, Operator, Product
from etajax._core.pairs import complex_dtype, is_complex
from etajax._core.pytree import cast
from etajax._core.term import Fault, Piece, Pinned, Shape, all_finite
from etajax._linalg.krylov import cg
from etajax._linalg.spectral import svd
from etajax._prox.shrinkage import Shrinkage
from etajax.constraints._base import DATA_ROUNDING, Constraint, OfRoundedData, at_most
from etajax.operators._base import Dense
from etajax.operators._design import read_map, read_with_pattern

_MAX_PROJECTION_STEPS = 10_000  # of CG: a cap only, since a projection must be exact


class _Orthonormal(Dense):
    """A matrix whose rows are orthonormal or zero."""

    _tight = True

    def norm(self) -> Array:
        return jnp.asarray(1.0)


class _Row(Operator):
    """The sum of operators with the same input and output."""

    parts: tuple[Operator, ...]

    @property
    def in_shape(self) -> Shape:
        return self.parts[0].in_shape

    @property
    def out_shape(self) -> Shape:
        return self.parts[0].out_shape

    @property
    def _complex(self) -> bool:
        return any(part._complex for part in self.parts)

    def _paired(self) -> Operator:
        return _Row(tuple(part._paired() for part in self.parts))

    def __call__(self, x: Array) -> Array:
        return jnp.asarray(sum(part(x) for part in self.parts))

    def adjoint(self, y: Array) -> Array:
        return jnp.asarray(sum(part.adjoint(y) for part in self.parts))


class Affine(OfRoundedData):
    """Ax = b. Redundant equations are fine.

    Args:
        A: An array, a sparse matrix or an operator. A tuple of them, such as (A, B), constrains a
            tuple of vectors (x, z) by Ax + Bz = b.
        b: The right-hand side.

    Solutions meet the equations to within `tol`, relative to ‖A‖‖x‖.
    """

    A: Any
    b: Any

    def __post_init__(self) -> None:
        A, b = self.A, read(self.b, "b", real=False)
        several = isinstance(A, tuple) and all(
            isinstance(a, Operator) or np.ndim(a) == 2 for a in A
        )
        parts = [read_map(a, "A", real=False) for a in (A if several else (A,))]
        dtype = working_dtype(
            b.dtype, *(a.dtype for a in parts if not isinstance(a, Operator | None))
        )
        parts = [read_with_pattern(a, "A", dtype, real=False) for a in parts]
        dtype = complex_dtype(dtype) if any(a._complex for a in parts) else dtype
        for a in parts:
            if not b.ndim or b.shape[: b.ndim if several else len(a.out_shape)] != (
                a.out_shape or b.shape[: b.ndim * several]
            ):
                raise ValueError(f"`A` gives shape {a.out_shape}, but `b` has shape {b.shape}.")
        self._set(A=tuple(parts) if several else parts[0], b=as_numbers(b, "b", dtype))

    @property
    def _is_conic(self) -> bool:
        return not isinstance(self.A, tuple)

    def _rows(self, shape: Shape, dtype: Any) -> list[Rows]:
        if shape != self.A.in_shape + self.b.shape[len(self.A.out_shape) :]:
            raise ValueError(f"`A` takes shape {self.A.in_shape}, but x has shape {shape}.")
        return [at_most(self.b, self.A, equal=True)]

    def _zeros(self) -> Any:
        def zeros(A: Operator) -> Array:
            return jnp.zeros(A.in_shape + self.b.shape[len(A.out_shape) :], self.b.dtype)

        return tuple(map(zeros, self.A)) if isinstance(self.A, tuple) else zeros(self.A)

    def _operator(self) -> Operator:
        A = self.A
        if isinstance(A, tuple):
            shapes = [x.shape for x in self._zeros()]
            ends = [0, *itertools.accumulate(map(math.prod, shapes))]
            spans = zip(A, itertools.pairwise(ends), shapes, strict=True)
            A = _Row(
                tuple(Product(a, Block(*span, (ends[-1],), shape)) for a, span, shape in spans)
            )
        return cast(A, working_dtype(self.b.dtype))

    def _whitened(self) -> tuple[Operator, Array, Array]:
        """The equations with orthonormal rows, if A can be written out; and if they conflict."""
        A, b = self._operator(), self.b
        if is_complex(b):
            return A, b, jnp.asarray(False)
        # Any fixed invertible mix of the rows is the same constraint, so it needs no derivative.
        if Operator._gatherable.fget(A) and b.size:  # type: ignore[attr-defined]
            A = Dense(A._columns(jnp.arange(A.in_shape[0]), b.dtype).T)
        A, lengths = A._unit_rows()
        b = b if lengths is None else b * column(divide(1, lengths, 1.0), b.ndim)
        if not (isinstance(A, Dense) and b.size):
            return A, b, jnp.asarray(False)
        # Unequal rows, and a rule for signs, make the basis and so the duals the same every time.
        apart = jnp.linspace(1, 2, len(b), dtype=b.dtype)
        matrix, b = A.matrix * apart[:, None], b * column(apart, b.ndim)
        left, values, _ = svd(lax.stop_gradient(matrix))
        # Rows that depend on each other do so only to the rounding of the data.
        noise = max(max(matrix.shape) * epsilon(values), self._data_epsilon or 0)
        kept = values > noise * values[0]
        inverses = divide(1, jnp.where(matmul(jnp.sqrt(apart), left) < 0, -values, values))
        mix = (left * jnp.where(kept, inverses, 0)[None]).T
        missed = norm(b - matmul(jnp.where(kept[None], left, 0), matmul(left.T, b)))
        conflict = missed > 10 * epsilon(b) ** 0.6 * norm(b) + DATA_ROUNDING
        return _Orthonormal(matmul(mix, matrix)), matmul(mix, b), conflict

    def _no_move(self, shape: Shape, dtype: Any) -> Any:
        return jnp.zeros(self.b.shape, dtype)

    def _moved(self, by: Any, shape: Shape) -> Constraint:
        return self.replace(b=self.b + by.astype(self.b.dtype))

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        A, b, _ = self._whitened()
        if shape != A.in_shape + b.shape[len(A.out_shape) :]:
            raise ValueError(f"`A` takes shape {A.in_shape}, but x has shape {shape}.")
        return (Piece(Pinned(jnp.asarray(True), b), A) if b.size else Piece(Shrinkage()),)

    def project(self, x: Any) -> Array:
        """The nearest point of the set. For a tuple `A`, the parts of x lie end to end."""
        (A, b, _), x = self._whitened(), as_array(x, "x", self.b.dtype)

        def solve(matvec: Any, rhs: Array) -> Array:
            return cg(matvec, rhs, rtol=8 * epsilon(x), max_steps=_MAX_PROJECTION_STEPS).x

        excess = lax.custom_linear_solve(lambda y: A(A.adjoint(y)), A(x) - b, solve, symmetric=True)
        return x - A.adjoint(excess)

    def _faults(self) -> list[Fault]:
        return [all_finite(self, "`A` or `b`")]

    def _conflict(self) -> Fault:
        """The check that the equations agree. A program has no need of it: it finds a ray."""
        return self._whitened()[2], "The Affine constraint is infeasible: no x has Ax = b."
