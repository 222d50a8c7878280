"""A problem as a cone program: minimise ½xᵀPx + qᵀx subject to Ax + s = b, with s in a cone."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from etajax._cones.base import Rows
from etajax._cones.linear import Linear
from etajax._cones.product import Product
from etajax._core.operator import Identity, Operator
from etajax._core.pairs import is_complex
from etajax._core.pytree import Node, cast, static
from etajax._core.term import Shape
from etajax._linalg.ordering import Structure, structure_of
from etajax._linalg.pattern import Matrix, Pattern
from etajax._model.problem import Problem
from etajax.constraints._base import Constraint, no_bound_beyond
from etajax.losses._quadratic import Quadratic
from etajax.losses._squared import Squared
from etajax.operators._base import Dense

_SMALL = 2**14  # entries of a matrix whose products are no faster for its zeros


class Program(Node):
    """Its x holds the problem's, flat, and then any auxiliary unknowns.

    Attributes:
        equal: The linear rows that are equations.
        absent: Those that have no bound. They have become 0 ≤ 1.
        bounds: The linear rows that are known to hold one entry, and the column of each.
    """

    P: Matrix
    q: Array
    A: Matrix
    b: Array
    equal: Array
    absent: Array
    cones: Product = static()
    bounds: Pattern = static()
    structure: Structure = static()

    @classmethod
    def of(cls, problem: Problem) -> "Program":
        """Lower a problem that `is_program`."""
        like = problem.loss._variable()
        parts = rows_of(problem.constraint, like.shape, like.dtype)
        n = like.size + sum(part.T.shape[1] for part in parts if part.T is not None)
        A, (P, q) = _stacked(parts, like, n), _objective(problem.loss, like, n)
        b = jnp.concatenate([part.b for part in parts])
        equal = jnp.concatenate([jnp.broadcast_to(part.equal, part.b.shape) for part in parts])

        counts: dict[Any, int] = {}
        for part in parts:
            counts[part.cone] = counts.get(part.cone, 0) + len(part.b) // part.cone.dimension
        cones = Product(tuple(counts.items()))
        alone = cones.linear & (np.bincount(A.pattern.rows, minlength=len(b)) == 1)
        kept = alone[A.pattern.rows]
        bounds = Pattern(A.shape, A.pattern.rows[kept], A.pattern.columns[kept])
        structure = structure_of(P, A, cones.labels(), cones.linear)
        if structure.order is None and math.prod(A.shape) <= _SMALL:
            P, A = Matrix.of_dense(P.written_out()), Matrix.of_dense(A.written_out())

        absent = cones.linear & ~equal & (no_bound_beyond(b, 1) == jnp.inf)
        A = A.scaled((~absent).astype(b.dtype), jnp.ones_like(q))
        return cls(P, q, A, jnp.where(absent, 1, b), equal, absent, cones, bounds, structure)


def is_program(problem: Problem) -> bool:
    """Whether it has a linear or quadratic objective, and constraints that are all cones."""
    loss, constraint = problem.loss, problem.constraint
    squares = type(loss) is Squared and not (loss.intercept or loss.standardize or loss._complex)
    if not (isinstance(loss, Quadratic) or squares) or problem.penalty is not None:
        return False
    conic = (
        isinstance(constraint, Constraint) and constraint._is_conic and not is_complex(constraint)
    )
    return constraint is None or conic


def rows_of(constraint: Constraint | None, shape: Shape, dtype: Any) -> list[Rows]:
    """The rows of a program, with like cones together and the linear one first. It has some."""
    parts = [] if constraint is None else cast(constraint, dtype)._rows(shape, dtype)
    nothing = scipy.sparse.csr_array((1, math.prod(shape)))
    parts = [part for part in parts if len(part.b)] or [Rows(Linear(), nothing, jnp.ones(1, dtype))]
    kinds = [Linear(), *(part.cone for part in parts)]
    return sorted(parts, key=lambda part: kinds.index(part.cone))


def _objective(loss: Any, like: Any, n: int) -> tuple[Matrix, Array]:
    """P and q, with zeros for the auxiliary unknowns."""
    spare = n - like.size
    if isinstance(loss, Quadratic):
        q = loss.c
        nothing = Matrix.of_scipy((like.size,) * 2, like.dtype)
        Q = nothing if loss.Q is None else _matrix_of(loss._map, like)
    else:
        loss = loss._weighted()
        q, weights = (
            -loss.X.adjoint(loss.weights * loss.y),
            jnp.broadcast_to(loss.weights, loss.y.shape),
        )
        Q = X = _matrix_of(loss.X, like)
        if isinstance(loss.X, Identity):
            Q = X.replace(values=weights.ravel())
        else:
            Q = Matrix.of_dense(X.adjoint(weights.reshape(-1, 1) * X.written_out()))
    q = jnp.pad(q.ravel(), (0, spare))
    if Q.dense is not None:
        return Matrix.of_dense(jnp.pad(Q.dense + Q.dense.T, (0, spare)) / 2), q
    rows, columns = Q.pattern.rows, Q.pattern.columns
    both = Pattern((n, n), np.r_[rows, columns], np.r_[columns, rows])
    return Matrix(jnp.tile(Q.values / 2, 2), both), q


def _matrix_of(K: Operator, like: Any) -> Matrix:
    """An operator on the flattened x. It is all dense, or has no dense row."""
    if isinstance(K, Identity):
        return Matrix.of_scipy(scipy.sparse.eye_array(like.size), like.dtype)
    K._image_shape(like.shape)
    if (matrix := K._entries()) is not None:
        carried, (m, n) = math.prod(like.shape[1:]), matrix.shape
        places = matrix.pattern.rows, matrix.pattern.columns
        rows, columns = ((carried * a[:, None] + np.arange(carried)).ravel() for a in places)
        return Matrix(
            matrix.values.repeat(carried), Pattern((m * carried, n * carried), rows, columns)
        )
    if isinstance(K, Dense) and like.ndim == 1:
        return Matrix.of_dense(K.matrix)
    image = K._image_shape(like.shape)
    by_rows = math.prod(image) < like.size
    fun, shape = (K.adjoint, image) if by_rows else (K, like.shape)
    basis = jnp.eye(size := math.prod(shape), dtype=like.dtype).reshape(size, *shape)
    matrix = jax.vmap(fun)(basis).reshape(size, math.prod(like.shape if by_rows else image))
    return Matrix.of_dense(matrix if by_rows else matrix.T)


def _stacked(parts: list[Rows], like: Any, n: int) -> Matrix:
    """A: for each part, S·K beside T."""
    entries, blocks, top, left = [], [], 0, like.size
    dense_rows: list[int] = []
    for part in parts:
        K, height = _matrix_of(part.K, like), len(part.b)
        T = Matrix.of_scipy((height, 0) if part.T is None else part.T, like.dtype)
        if K.dense is not None:
            beside = jnp.pad(T.written_out(), ((0, 0), (left - like.size, n - left - T.shape[1])))
            blocks.append(jnp.hstack([_selected(part.S, K.dense), beside]))
            dense_rows += range(top, top + height)
        else:
            for block, first in ((_times(part.S, K), 0), (T, left)):
                entries.append(
                    (block.values, top + block.pattern.rows, first + block.pattern.columns)
                )
        top, left = top + height, left + T.shape[1]
    values, rows, columns = zip((jnp.zeros(0, like.dtype), [], []), *entries, strict=True)
    pattern = Pattern((top, n), np.concatenate(rows), np.concatenate(columns))
    return Matrix(
        jnp.concatenate(values), pattern, jnp.vstack(blocks) if blocks else None, tuple(dense_rows)
    )


def _selected(S: Any, dense: Array) -> Array:
    whole = S.shape[0] == S.shape[1] and not (scipy.sparse.eye_array(len(dense)) != S).nnz
    return dense if whole else Matrix.of_scipy(S, dense.dtype)(dense)


def _times(S: Any, K: Matrix) -> Matrix:
    """S·K, with an entry for each product of two of theirs."""
    count = len(K.pattern.rows)
    owned = scipy.sparse.csr_array(
        (np.ones(count), (K.pattern.rows, np.arange(count))), (K.shape[0], count)
    )
    pairs = scipy.sparse.coo_array(S @ owned)
    values = jnp.asarray(pairs.data, K.values.dtype) * K.values[pairs.col]
    return Matrix(
        values, Pattern((S.shape[0], K.shape[1]), pairs.row, K.pattern.columns[pairs.col])
    )
