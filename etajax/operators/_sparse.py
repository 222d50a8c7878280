"""Sparse matrices."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from etajax._core.arrays import column
from etajax._core.input import as_array
from etajax._core.operator import Operator
from etajax._core.pytree import Node, static
from etajax._linalg.banded import MAX_BANDWIDTH

_MAX_WIDTH = 8  # of a chunk: one vector register, and little padding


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
    def of(cls, values: Any, places: Any, offsets: Any) -> "SparseLines":
        """From entries sorted by line: line i holds those from offsets[i] to offsets[i + 1]."""
        xp: Any = np if isinstance(offsets, np.ndarray) else jnp
        lines, offsets = len(offsets) - 1, offsets.astype(int)
        width = min(max(len(values) // lines, 1), _MAX_WIDTH)
        counts = -(-xp.diff(offsets) // width)
        starts = xp.concatenate([xp.zeros(1, counts.dtype), xp.cumsum(counts)])
        # Traced entries leave only a bound on the number of chunks.
        chunks = xp.arange(max(starts[-1], 1) if xp is np else len(values) // width + lines)
        owners = xp.minimum(
            xp.searchsorted(starts, chunks, side="right").astype(int) - 1, lines - 1
        )
        entries = (offsets[owners] + (chunks - starts[owners]) * width)[:, None] + xp.arange(width)[
            None
        ]
        entries = xp.where(entries < offsets[owners + 1][:, None], entries, len(values))
        values, places = (xp.pad(a, (0, 1))[entries] for a in (values, places))
        return cls(
            jnp.asarray(values), *(jnp.asarray(a, jnp.int32) for a in (places, owners, starts))
        )

    def times(self, v: Array) -> Array:
        """The inner product of each line with v."""
        v = jnp.asarray(v)
        taken = v.at[self.places].get(mode="promise_in_bounds", wrap_negative_indices=False)
        sums = jnp.sum(column(self.values, taken.ndim) * taken, 1)
        return jax.ops.segment_sum(sums, self.owners, len(self.starts) - 1, indices_are_sorted=True)

    def combine(self, weights: Array, length: int) -> Array:
        """The weighted sum of the lines."""
        terms = column(self.values, weights.ndim + 1) * weights[self.owners][:, None]
        return jnp.zeros((length, *weights.shape[1:]), terms.dtype).at[self.places].add(terms)


def _span(matrix: Any) -> int | None:
    span = 0
    for m in (matrix, matrix.tocsr()):
        used = np.flatnonzero(np.diff(m.indptr))
        spans = m.indices[m.indptr[used + 1] - 1] - m.indices[m.indptr[used]]
        span = max(span, int(spans.max(initial=0)))
    return span if span <= MAX_BANDWIDTH else None


class Sparse(Operator):
    """A sparse matrix, stored by columns and, unless it is a working set, by rows too."""

    columns: SparseLines
    rows: SparseLines | None
    shape: tuple[int, int] = static()
    span: int | None = static(default=None)  # the most that any line spans, if that is little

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
            dtype = as_array(np.zeros(0, matrix.dtype), name, dtype).dtype
            matrix = scipy.sparse.csc_array(matrix, dtype=dtype, copy=True)
            matrix.sum_duplicates()
            both = (SparseLines.of(m.data, m.indices, m.indptr) for m in (matrix, matrix.tocsr()))
            return cls(*both, matrix.shape, _span(matrix))  # type: ignore[call-arg, arg-type]
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        matrix = matrix.update_layout(n_batch=0, n_dense=0)

        def rows_of(m: Any) -> SparseLines:
            # This sorts by row. BCOO's padding has indices out of range, and so comes last.
            m = m.sum_duplicates(nse=m.nse, remove_zeros=False)
            offsets = jnp.searchsorted(
                m.indices[:, 0], jnp.arange(m.shape[0] + 1, dtype=m.indices.dtype)
            )
            return SparseLines.of(as_array(m.data, name, dtype), m.indices[:, 1], offsets)

        return cls(rows_of(matrix.T), rows_of(matrix), matrix.shape)

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.shape[1:]

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self.shape[:1]

    def __call__(self, x: Array) -> Array:
        return self.columns.combine(x, self.shape[0]) if self.rows is None else self.rows.times(x)

    def adjoint(self, y: Array) -> Array:
        return self.columns.times(y)

    def _diagonal(self, weights: Array) -> Array:
        return self.columns.replace(values=self.columns.values**2).times(weights)

    def _over(self, sizes: Array) -> "Sparse":
        """The matrix with each column divided by its size."""
        columns, rows = self.columns, self.rows
        return self.replace(
            columns=columns.replace(values=columns.values / sizes[columns.owners][:, None]),
            rows=rows and rows.replace(values=rows.values / sizes[rows.places]),
        )

    @property
    def _stored(self) -> int:
        return self.columns.values.size

    def _bandwidth(self, shape: tuple[int, ...]) -> int | None:
        return None if self.span is None else self.span * math.prod(shape[1:])

    def _entries(self, chosen: Array) -> Array:
        """The room that the columns marked in `chosen` take."""
        return (
            jnp.sum(jnp.where(chosen, jnp.diff(self.columns.starts), 0))
            * self.columns.values.shape[1]
        )

    def _restricted(self, index: Array, entries: int) -> tuple["Sparse", Array]:
        """The columns `index` in room for `entries`, and which of them fitted. The rest are 0."""
        old = self.columns
        slots = jnp.arange(max(entries // old.values.shape[1], 1), dtype=jnp.int32)
        ends = jnp.cumsum(old.starts[index + 1] - old.starts[index])
        owners = jnp.cumsum(jnp.zeros_like(slots).at[ends[:-1]].add(1, mode="drop"))
        chunks, whole = (old.starts[index + 1] - ends)[owners] + slots, ends <= len(slots)
        values = jnp.where((whole[owners] & (slots < ends[-1]))[:, None], old.values[chunks], 0)
        lines = SparseLines(values, old.places[chunks], owners, jnp.pad(ends, (1, 0)))
        return Sparse(lines, None, (self.shape[0], len(index))), whole

    def _columns(self, index: Array, dtype: Any) -> Array:
        n, old = self.shape[0], self.columns
        slot = jnp.full(self.shape[1], index.size).at[index].set(jnp.arange(index.size))[old.owners]
        # Finding the chosen chunks first spares a scatter of all the others.
        most = min(len(slot), index.size * -(-n // old.values.shape[1]))
        (chunks,) = jnp.nonzero(slot < index.size, size=most, fill_value=len(slot))
        slot = slot.at[chunks].get(mode="fill", fill_value=index.size)[:, None]
        dense = jnp.zeros((index.size, n), dtype)
        return dense.at[slot, old.places[chunks]].add(old.values[chunks], mode="drop")
