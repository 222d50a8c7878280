"""Sparse matrices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from .._input import as_array
from .._linalg import column
from .._pytree import static
from ._base import Operator


def is_sparse(matrix: Any) -> bool:
    """Whether `matrix` is one of SciPy's or JAX's sparse matrices."""
    return scipy.sparse.issparse(matrix) or type(matrix).__name__ in ("BCOO", "BCSR")


class Sparse(Operator):
    """A matrix stored as its entries, sorted by column."""

    values: Array
    rows: Array
    cols: Array
    shape: tuple[int, int] = static()

    _gatherable = True

    @classmethod
    def read(cls, matrix: Any, name: str, dtype: Any) -> "Sparse":
        """Convert one of SciPy's or JAX's sparse matrices."""
        if matrix.ndim != 2:
            raise ValueError(f"`{name}` must be 2-D, but has shape {matrix.shape}.")
        if scipy.sparse.issparse(matrix):
            matrix = scipy.sparse.csc_array(matrix, copy=True)
            matrix.sum_duplicates()
            cols = np.repeat(np.arange(matrix.shape[1], dtype=np.int32), np.diff(matrix.indptr))
            rows = jnp.asarray(matrix.indices, jnp.int32)
            return cls(as_array(matrix.data, name, dtype), rows, jnp.asarray(cols), matrix.shape)
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        matrix = matrix.update_layout(n_batch=0, n_dense=0).T
        matrix = matrix.sum_duplicates(nse=matrix.nse, remove_zeros=False)
        # BCOO marks padding by an index that is out of range.
        last = jnp.array([matrix.shape]) - 1
        values = jnp.where((matrix.indices <= last).all(1), as_array(matrix.data, name, dtype), 0)
        cols, rows = jnp.minimum(matrix.indices, last).astype(jnp.int32).T
        return cls(values, rows, cols, matrix.shape[::-1])

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.shape[1:]

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self.shape[:1]

    def __call__(self, x: Array) -> Array:
        terms = column(self.values, x.ndim) * x[self.cols]
        return jax.ops.segment_sum(terms, self.rows, self.shape[0])

    def adjoint(self, y: Array) -> Array:
        terms = column(self.values, y.ndim) * y[self.rows]
        return jax.ops.segment_sum(terms, self.cols, self.shape[1])

    def _columns(self, index: Array, dtype: Any) -> Array:
        slot = jnp.full(self.shape[1], index.size).at[index].set(jnp.arange(index.size))
        dense = jnp.zeros((index.size, self.shape[0]), dtype)
        return dense.at[slot[self.cols], self.rows].add(self.values, mode="drop")

    def _diagonal(self, weights: Array) -> Array:
        return self.replace(values=self.values**2).adjoint(weights)
