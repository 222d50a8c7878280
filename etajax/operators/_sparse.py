"""Sparse matrices."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from etajax._core.arrays import PLAUSIBLE, column, divide
from etajax._core.input import as_numbers
from etajax._core.operator import Operator
from etajax._core.pairs import is_complex
from etajax._core.pytree import Node, static
from etajax._linalg.banded import MAX_BANDWIDTH
from etajax._linalg.pattern import Matrix, Pattern
from etajax.operators._base import InParts
from etajax.operators._listed import Listed

_MAX_WIDTH = 8  # of a chunk: one vector register, and little padding
_LEAST_BANDED = 64  # rows and columns; a smaller matrix may have few diagonals by chance


def is_sparse(matrix: Any) -> bool:
    """Whether `matrix` is one of SciPy's or JAX's sparse matrices."""
    return scipy.sparse.issparse(matrix) or type(matrix).__name__ in ("BCOO", "BCSR")


class SparseLines(Node):
    """The rows or the columns of a matrix, each cut into chunks of one width and padded with 0.

    A product is then mostly a gather, which is several times faster than a scatter, and a dense
    line costs no padding in the others.
    """

    values: Array  # chunks × width
    places: Array  # of those values, along their line
    owners: Array  # the line of each chunk
    starts: Array  # each line's first chunk, and then the number of chunks in use

    @classmethod
    def of(cls, values: Any, places: Any, offsets: Any, most: int | None = None) -> "SparseLines":
        """From entries sorted by line: line i holds those from offsets[i] to offsets[i + 1].

        Given the `most` entries that there could be, the shapes depend on that and the lines alone.
        """
        xp: Any = np if isinstance(offsets, np.ndarray) else jnp
        lines, offsets = len(offsets) - 1, offsets.astype(int)
        exact, most = xp is np and most is None, most or len(values)
        width = min(max(most // lines, 1), _MAX_WIDTH)
        counts = -(-xp.diff(offsets) // width)
        starts = xp.concatenate([xp.zeros(1, counts.dtype), xp.cumsum(counts)])
        # Traced entries leave only a bound on the number of chunks.
        chunks = xp.arange(max(starts[-1], 1) if exact else most // width + lines)
        owners = xp.minimum(
            xp.searchsorted(starts, chunks, side="right").astype(int) - 1, lines - 1
        )
        entries = (offsets[owners] + (chunks - starts[owners]) * width)[:, None] + xp.arange(width)[
            None
        ]
        entries = xp.where(entries < offsets[owners + 1][:, None], entries, len(values))
        values, places = (xp.pad(a, (0, 1))[entries] for a in (values, places))
        arrays = values, *(a.astype("int32") for a in (places, owners, starts))
        return cls(*(jax.device_put(arrays) if xp is np else arrays))

    def times(self, v: Array) -> Array:
        """The inner product of each line with v."""
        v = jnp.asarray(v)

        def terms(places: Array, values: Array) -> Array:
            taken = v.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
            return column(values, taken.ndim) * taken

        # A sum of slices is one kernel. A reduction would first write out all the terms.
        sums = functools.reduce(jnp.add, map(terms, self.places.T, self.values.T))
        return jax.ops.segment_sum(sums, self.owners, len(self.starts) - 1, indices_are_sorted=True)


def _span(matrix: Any) -> int | None:
    span = 0
    for m in (matrix, matrix.tocsr()):
        used = np.flatnonzero(np.diff(m.indptr))
        spans = m.indices[m.indptr[used + 1] - 1] - m.indices[m.indptr[used]]
        span = max(span, int(spans.max(initial=0)))
    return span if span <= MAX_BANDWIDTH else None


class Sparse(Operator):
    """A sparse matrix, stored by columns and by rows."""

    columns: SparseLines
    rows: SparseLines
    shape: tuple[int, int] = static()
    span: int | None = static(default=None)  # the most that any line spans, if that is little
    pattern: Pattern | None = static(default=None)  # by columns, if a program is to know it

    _gatherable = True

    def __repr__(self) -> str:
        return f"Sparse{list(self.shape)}"

    @classmethod
    def read(cls, matrix: Any, name: str, dtype: Any) -> "Sparse":
        """Convert one of SciPy's or JAX's sparse matrices."""
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise ValueError(
                f"`{name}` has shape {matrix.shape}: no rows or no columns, or not 2-D."
            )
        if scipy.sparse.issparse(matrix):
            dtype = as_numbers(np.zeros(0, matrix.dtype), name, dtype).dtype
            matrix = scipy.sparse.csc_array(matrix, dtype=dtype, copy=True)
            matrix.sum_duplicates()
            columns, rows = (
                SparseLines.of(m.data, m.indices, m.indptr) for m in (matrix, matrix.tocsr())
            )
            return Banded.of_diagonals(matrix, columns) or cls(
                columns, rows, matrix.shape, _span(matrix)
            )
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        matrix = matrix.update_layout(n_batch=0, n_dense=0)

        def rows_of(m: Any) -> SparseLines:
            # This sorts by row. BCOO's padding has indices out of range, and so comes last.
            m = m.sum_duplicates(nse=m.nse, remove_zeros=False)
            offsets = jnp.searchsorted(
                m.indices[:, 0], jnp.arange(m.shape[0] + 1, dtype=m.indices.dtype)
            )
            return SparseLines.of(as_numbers(m.data, name, dtype), m.indices[:, 1], offsets)

        return cls(rows_of(matrix.T), rows_of(matrix), matrix.shape)

    @classmethod
    def with_room(cls, matrix: Any, most: int) -> "Sparse":
        """A SciPy matrix, stored as any of its shape with at `most` so many entries would be."""
        matrix = scipy.sparse.csc_array(matrix, copy=True)
        matrix.sum_duplicates()
        both = (SparseLines.of(m.data, m.indices, m.indptr, most) for m in (matrix, matrix.tocsr()))
        return cls(*both, matrix.shape)  # type: ignore[call-arg, arg-type]

    @classmethod
    def of(cls, pattern: Pattern, values: Array) -> "Sparse":
        """That of some values, which may be traced, at distinct places in the order of columns."""
        numbers = np.arange(1, len(values) + 1)
        matrix = scipy.sparse.csc_array((numbers, (pattern.rows, pattern.columns)), pattern.shape)
        both = (
            SparseLines.of(m.data.astype("int32"), m.indices, m.indptr)
            for m in (matrix, matrix.tocsr())
        )
        columns, rows = (a.replace(values=jnp.pad(values, (1, 0))[a.values]) for a in both)
        return cls(columns, rows, pattern.shape, None, pattern)

    def _entries(self) -> Matrix | None:
        if self.pattern is None:
            return None
        width, counts = self.columns.values.shape[1], np.bincount(self.pattern.columns)
        padding = np.cumsum(-counts % width) - -counts % width
        places = np.arange(len(self.pattern.rows)) + padding[self.pattern.columns]
        return Matrix(self.columns.values.ravel()[places.astype(np.int32)], self.pattern)

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.shape[1:]

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self.shape[:1]

    def __call__(self, x: Array) -> Array:
        return self.rows.times(x)

    def adjoint(self, y: Array) -> Array:
        return self.columns.replace(values=self.columns.values.conj()).times(y)

    @property
    def _complex(self) -> bool:
        return is_complex(self.rows.values)

    def _paired(self) -> Operator:
        if not self._complex:
            return self
        return InParts(self._mapped(lambda a, *_: a.real), self._mapped(lambda a, *_: a.imag))

    def _diagonal(self, weights: Array) -> Array:
        return self.columns.replace(values=self.columns.values**2).times(weights)

    def _mapped(self, fun: Callable[[Array, Array, Array], Array]) -> "Sparse":
        """The matrix with `fun(value, row, column)` for each stored entry, padding included."""
        columns, rows = self.columns, self.rows
        values = fun(columns.values, columns.places, columns.owners[:, None])
        return self.replace(
            columns=columns.replace(values=values),
            rows=rows.replace(values=fun(rows.values, rows.owners[:, None], rows.places)),
        )

    def _tamed(self, seen: Array) -> "Sparse":
        columns = lax.stop_gradient(self.columns)
        sizes = jnp.where(seen[columns.places], jnp.abs(columns.values), 0).max(1)
        most = PLAUSIBLE * jax.ops.segment_max(sizes, columns.owners, self.shape[1])
        return self._mapped(lambda a, i, j: jnp.where(seen[i] | (jnp.abs(a) <= most[j]), a, 0))

    def _centred(self, weights: Array) -> tuple["Sparse", Array]:
        # Only in a column with no zeros can the mean dwarf the spread.
        X, weights = lax.stop_gradient((self, weights.astype(self.columns.values.dtype)))
        seen = (weights > 0).astype(weights.dtype)
        stored = X.columns.replace(values=(X.columns.values != 0).astype(seen.dtype)).times(seen)
        shift = jnp.where(stored == seen.sum(), X.adjoint(divide(weights, weights.sum())), 0)
        return self._mapped(lambda a, _, j: a - jnp.where(a == 0, 0, shift[j])), shift

    def _unit_rows(self) -> tuple["Sparse", Array]:
        squares = lax.stop_gradient(self)._mapped(lambda a, *_: a * a)
        lengths = jnp.sqrt(squares(jnp.ones(self.in_shape, self.columns.values.dtype)))
        return self._mapped(lambda a, i, _: a * divide(1, lengths, 1.0)[i]), lengths

    @property
    def _stored(self) -> int:
        return self.columns.values.size

    def _bandwidth(self, shape: tuple[int, ...]) -> int | None:
        return None if self.span is None else self.span * math.prod(shape[1:])

    def _listed(self, index: Array, count: Array) -> Listed:
        """The first `count` of the columns `index`, and zeros in place of the others."""
        starts = self.columns.starts
        return Listed.of(self.columns, starts[index], starts[index + 1], count, self.shape[0])

    def _columns(self, index: Array, dtype: Any) -> Array:
        n, old = self.shape[0], self.columns
        slot = jnp.full(self.shape[1], index.size).at[index].set(jnp.arange(index.size))[old.owners]
        # Finding the chosen chunks first spares a scatter of all the others.
        most = min(len(slot), index.size * -(-n // old.values.shape[1]))
        (chunks,) = jnp.nonzero(slot < index.size, size=most, fill_value=len(slot))
        slot = slot.at[chunks].get(mode="fill", fill_value=index.size)[:, None]
        dense = jnp.zeros((index.size, n), dtype)
        return dense.at[slot, old.places[chunks]].add(old.values[chunks], mode="drop")


class Banded(Sparse):
    """One of a few neighbouring diagonals, whose products are sums of shifted vectors.

    Row i is one chunk, which holds the columns from i + `offset` on.
    """

    offset: int = static(default=0)

    @classmethod
    def of_diagonals(cls, matrix: Any, columns: SparseLines) -> "Banded | None":
        """That of a SciPy matrix with these `columns`, if it is long and has this form."""
        (m, n), entries = matrix.shape, matrix.tocoo()
        offsets = entries.col.astype(int) - entries.row
        if min(m, n, entries.nnz) < _LEAST_BANDED or (span := np.ptp(offsets)) > MAX_BANDWIDTH:
            return None
        first, values = int(offsets.min()), np.zeros((m, span + 1), matrix.dtype)
        values[entries.row, offsets - first] = entries.data
        places = (np.arange(m)[:, None] + first + np.arange(span + 1)).clip(0, n - 1)
        indices = (a.astype("int32") for a in (places, np.arange(m), np.arange(m + 1)))
        rows = SparseLines(*jax.device_put((values, *indices)))
        return cls(columns, rows, matrix.shape, int(span), None, first)

    def _shifts(self, x: Array) -> list[Array]:
        """For each diagonal, the entry of x that it meets in each row."""
        diagonals = range(self.offset, self.offset + self.rows.values.shape[1])
        return [_shifted(x, -k, self.shape[0]) for k in diagonals]

    def __call__(self, x: Array) -> Array:
        pairs = zip(self.rows.values.T, self._shifts(jnp.asarray(x)), strict=True)
        return functools.reduce(jnp.add, (column(a, v.ndim) * v for a, v in pairs))

    def adjoint(self, y: Array) -> Array:
        numbered, y = enumerate(self.rows.values.conj().T, self.offset), jnp.asarray(y)
        terms = (_shifted(column(a, y.ndim) * y, k, self.shape[1]) for k, a in numbered)
        return functools.reduce(jnp.add, terms)

    def _diagonal(self, weights: Array) -> Array:
        return self._mapped(lambda a, *_: a * a).adjoint(weights)

    def _row_bands(self, weights: Array) -> list[Array] | None:
        if weights.ndim > 1:
            return None
        diagonals, met = self.rows.values.T, self._shifts(weights)

        def band(k: int) -> Array:
            terms = zip(diagonals, diagonals[k:], met, strict=False)
            return functools.reduce(jnp.add, (a * _shifted(b, k, len(b)) * w for a, b, w in terms))

        return [band(k) for k in range(len(diagonals))]


def _shifted(a: Array, by: int, length: int) -> Array:
    """So many entries a[i − by], with 0 for those that a lacks."""
    widths = [(by, length - len(a) - by, 0)] + [(0, 0, 0)] * (a.ndim - 1)
    return lax.pad(a, jnp.zeros((), a.dtype), widths)
