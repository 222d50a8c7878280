"""Matrices whose pattern of non-zeros is known when a program is traced."""

import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from etajax._core.arrays import column
from etajax._core.pytree import Node, static

_CLASS = 6  # rows whose lengths are within this factor share a table
_UNROLLED = 32  # terms of a sum that is written out


class Pattern:
    """The places of a matrix's entries, which may repeat. It can be a static field."""

    def __init__(self, shape: tuple[int, int], rows: Any, columns: Any) -> None:
        self.shape = int(shape[0]), int(shape[1])
        self.rows, self.columns = np.asarray(rows, np.int32), np.asarray(columns, np.int32)
        self.digest = hashlib.sha256(self.rows.tobytes() + self.columns.tobytes()).digest()

    def __hash__(self) -> int:
        return hash((self.shape, self.digest))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and (self.shape, self.digest) == (
            other.shape,
            other.digest,
        )

    def __repr__(self) -> str:
        return f"Pattern({len(self.rows)} of {self.shape})"

    def ones(self) -> Any:
        """As one of SciPy's matrices."""
        return scipy.sparse.csr_array(
            (np.ones(len(self.rows)), (self.rows, self.columns)), self.shape
        )


class Matrix(Node):
    """Some rows that are `dense`, at the places `dense_rows`, and entries in all the others."""

    values: Array
    pattern: Pattern = static()
    dense: Array | None = None
    dense_rows: tuple[int, ...] = static(default=())

    @classmethod
    def of_dense(cls, matrix: Array) -> "Matrix":
        """That with no other rows."""
        nothing = Pattern(matrix.shape, [], [])  # type: ignore[arg-type]
        return cls(jnp.zeros(0, matrix.dtype), nothing, matrix, tuple(range(len(matrix))))

    @classmethod
    def of_scipy(cls, matrix: Any, dtype: Any) -> "Matrix":
        """That of a constant."""
        matrix = scipy.sparse.coo_array(matrix)
        return cls(jnp.asarray(matrix.data, dtype), Pattern(matrix.shape, matrix.row, matrix.col))

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def all_dense(self) -> bool:
        return len(self.dense_rows) == self.shape[0]

    def __call__(self, x: Array) -> Array:
        """The product with a vector or a matrix."""
        if self.dense is not None and self.all_dense:
            return self.dense @ x
        rows, columns = self.pattern.rows, self.pattern.columns
        image = _gathered_sums(self.values, rows, columns, x, self.shape[0])
        return image if self.dense is None else image.at[self._dense_rows].set(self.dense @ x)

    def adjoint(self, y: Array) -> Array:
        """The product of the transpose."""
        if self.dense is not None and self.all_dense:
            return (y.T @ self.dense).T
        rows, columns = self.pattern.rows, self.pattern.columns
        image = _gathered_sums(self.values, columns, rows, y, self.shape[1])
        return image if self.dense is None else image + (y[self._dense_rows].T @ self.dense).T

    def written_out(self) -> Array:
        """As an array."""
        if self.dense is not None and self.all_dense:
            return self.dense
        matrix = jnp.zeros(self.shape, self.values.dtype)
        matrix = matrix.at[self.pattern.rows, self.pattern.columns].add(self.values)
        return matrix if self.dense is None else matrix.at[self._dense_rows].set(self.dense)

    def taken(self, rows: np.ndarray) -> "Matrix":
        """Those rows, which include every dense one."""
        slots = np.full(self.shape[0], -1, np.int32)
        slots[rows] = np.arange(len(rows))
        (kept,) = np.nonzero(slots[self.pattern.rows] >= 0)
        places = slots[self.pattern.rows[kept]], self.pattern.columns[kept]
        pattern, dense_rows = Pattern((len(rows), self.shape[1]), *places), slots[self._dense_rows]
        return Matrix(self.values[kept], pattern, self.dense, tuple(dense_rows.tolist()))

    def gram(self, weights: Array) -> Array:
        """matrix · diag(weights) · matrixᵀ, by the pairs of entries in a column if they are few."""
        (m, n), rows, columns = self.shape, self.pattern.rows, self.pattern.columns
        if self.dense is not None or np.sum(np.bincount(columns) ** 2.0) > m * n:
            return (matrix := self.written_out()) * weights[None] @ matrix.T
        places = Pattern((len(rows), n), np.arange(len(rows)), columns).ones()
        left, right = (places @ places.T).nonzero()
        products = (self.values * weights[columns])[left] * self.values[right]
        return jnp.zeros((m, m), weights.dtype).at[rows[left], rows[right]].add(products)

    def scaled(self, by_row: Array, by_column: Array) -> "Matrix":
        """diag(by_row) · matrix · diag(by_column)."""
        values = by_row[self.pattern.rows] * self.values * by_column[self.pattern.columns]
        if self.dense is None:
            return self.replace(values=values)
        own = by_row if self.all_dense else by_row[self._dense_rows]
        return self.replace(values=values, dense=own[:, None] * self.dense * by_column[None])

    def absolute(self) -> "Matrix":
        """The sizes of the entries."""
        return jax.tree.map(jnp.abs, self)

    def diagonal(self) -> Array:
        """That of a square matrix that is all dense, or has no dense row."""
        if self.dense is not None:
            return jnp.diag(self.dense)
        (on,) = np.nonzero(self.pattern.rows == self.pattern.columns)
        return jax.ops.segment_sum(self.values[on], self.pattern.rows[on], self.shape[0])

    @property
    def _dense_rows(self) -> np.ndarray:
        return np.array(self.dense_rows, np.int32)


def _gathered_sums(
    values: Array, owners: np.ndarray, places: np.ndarray, v: Array, size: int
) -> Array:
    """Σ values · v[places] for each owner.

    A gather is several times faster than a scatter, so owners with like counts form a table.
    """
    padded, parts = jnp.pad(values, (0, 1)), []
    tables, positions = _tables(Pattern((size, len(v)), owners, places))
    for entries, reads in tables:
        factors, read = column(padded[entries], v.ndim + 1), v[reads]
        few = entries.shape[1] <= _UNROLLED  # which then make one kernel
        terms = (factors[:, k] * read[:, k] for k in range(entries.shape[1]))
        parts.append(functools.reduce(jnp.add, terms) if few else jnp.sum(factors * read, 1))
    sums = jnp.concatenate([*parts, jnp.zeros((1, *v.shape[1:]), v.dtype)])
    return sums[positions]


@functools.lru_cache(maxsize=16)
def _tables(pattern: Pattern) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
    """For rows of like length, their entries and columns; and where each row then lies."""
    order = np.argsort(pattern.rows, kind="stable")
    counts = np.bincount(pattern.rows, minlength=pattern.shape[0])
    starts, classes = (
        np.cumsum(counts) - counts,
        np.ceil(np.log(np.maximum(counts, 1)) / np.log(_CLASS)),
    )
    tables, positions, done = [], np.full(len(counts), np.count_nonzero(counts), np.int32), 0
    for kind in np.unique(classes[counts > 0]):
        (rows,) = np.nonzero((classes == kind) & (counts > 0))
        slots = np.arange(counts[rows].max())[None]
        used = slots < counts[rows, None]
        entries = order[np.where(used, starts[rows, None] + slots, starts[rows, None])]
        tables.append(
            (np.where(used, entries, len(order)).astype(np.int32), pattern.columns[entries])
        )
        positions[rows], done = done + np.arange(len(rows)), done + len(rows)
    return tables, positions
