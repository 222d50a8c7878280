"""Matrices with fewer digits, for the steps that only steer a solver."""

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import column, divide, matmul
from etajax._core.operator import Operator
from etajax._core.pytree import static

_TILE = 8  # a tensor core's least side
_LONG, _LONG_TILE = 2**17, 1024  # a sum of so many terms is split, into up to that many parts


class Rounded(Operator):
    """A matrix in float32, whose products take half the time. Any range will do."""

    rows: Array  # both ways round, since a CPU is faster along a row
    columns: Array
    sizes: Array

    @classmethod
    def of(cls, matrix: Array, sizes: Array) -> "Rounded":
        """`sizes` are about those of the columns."""
        columns = divide(matrix.T, sizes[:, None]).astype(jnp.float32)
        rows, columns = lax.optimization_barrier((columns.T, columns))
        return cls(rows, columns, sizes)

    def __call__(self, x: Array) -> Array:
        return _in_float32(self.rows, self.columns, column(self.sizes, x.ndim) * x)

    def adjoint(self, y: Array) -> Array:
        return column(self.sizes, y.ndim) * _in_float32(self.columns, self.rows, y)


def _in_float32(matrix: Array, transpose: Array, v: Array) -> Array:
    size = jnp.max(jnp.abs(v))
    rounded = (v * divide(1, size)).astype(jnp.float32)
    if v.ndim == 2:
        # A CPU vectorises along the result's last axis, which should be the long one. XLA would
        # fold the transposes back, and take three times as long.
        product = lax.optimization_barrier(matmul(lax.optimization_barrier(rounded.T), transpose)).T
    else:
        product = matmul(matrix, rounded)
    return size * product.astype(v.dtype)


class InHalfPrecision(Operator):
    """A matrix in bfloat16, whose products round their operand too.

    It is padded to whole tiles once. XLA would do that again for each product.
    """

    padded: Array
    rows: int = static()
    columns: int = static()

    @classmethod
    def of(cls, matrix: Array) -> "InHalfPrecision":
        """The rounded matrix."""
        widths = [(0, -side % (_TILE if side < _LONG else _LONG_TILE)) for side in matrix.shape]
        return cls(jnp.pad(matrix.astype(jnp.bfloat16), widths), *matrix.shape)

    def __call__(self, x: Array) -> Array:
        return self._product(x, 1, self.rows)

    def adjoint(self, y: Array) -> Array:
        return self._product(y, 0, self.columns)

    def _product(self, v: Array, axis: int, length: int) -> Array:
        widths = [(0, self.padded.shape[axis] - len(v))] + [(0, 0)] * (v.ndim - 1)
        rounded = jnp.pad(v.astype(jnp.bfloat16), widths)
        product = jnp.tensordot(rounded, self.padded, (0, axis), preferred_element_type=jnp.float32)
        return jnp.moveaxis(product, -1, 0)[:length].astype(v.dtype)
