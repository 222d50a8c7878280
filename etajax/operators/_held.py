"""A large matrix that is never copied. Its products convert a block of rows at a time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from etajax._core.arrays import divide, matmul, observed_range, tamed
from etajax._core.control import scan
from etajax._core.operator import Operator
from etajax._core.platforms import on_cpu, on_one_device
from etajax._core.pytree import static
from etajax.operators._rounded import InHalfPrecision

_COPIED = 2**23  # entries, up to which a converted copy costs less than converting again and again
# The entries of a block, which on a CPU stays in the cache; and its fewest rows.
_CPU_BLOCK, _ACCELERATOR_BLOCK, _LEAST_ROWS = 2**17, 2**24, 32


def is_worth_holding(matrix: Array) -> bool:
    """Whether a matrix is large, and can be read by blocks: a sharded one would be gathered."""
    return matrix.size > _COPIED and on_one_device() and not jnp.iscomplexobj(matrix)


class Held(Operator):
    """Multiplication by `matrix` − `shift`, computed in `dtype`, whatever that of the matrix is."""

    matrix: Array
    dtype: Any = static()
    shift: Array | None = None
    seen: Array | None = None  # the observed rows. The others are `tamed`
    bounds: tuple[Array, Array] | None = None  # of each column, over those rows

    _gatherable = _dense = True
    _complex = False

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.matrix.shape[1:]

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self.matrix.shape[:1]

    @property
    def _dtype(self) -> Any:
        return self.dtype

    def __call__(self, x: Array) -> Array:
        return _product(_times, self, x)

    def adjoint(self, y: Array) -> Array:
        return _product(_transposed_times, self, y)

    def _diagonal(self, weights: Array) -> Array:
        return _product(_squared_times, self, weights)

    def _squares(self, like: Array) -> Array:
        return self._diagonal(jnp.ones(self.out_shape, like.dtype))

    def _rows(self, start: Any, count: int) -> Array:
        def part(a: Array) -> Array:
            return lax.dynamic_slice_in_dim(a, start, count)

        return self.replace(matrix=part(self.matrix), seen=jax.tree.map(part, self.seen))._whole()

    def _listed(self, index: Array, count: Any) -> "Held":
        by_column = self.matrix, self.shift, self.bounds
        matrix, shift, bounds = jax.tree.map(lambda a: a[:, index], by_column)
        return self.replace(matrix=matrix, shift=shift, bounds=bounds)

    def _columns(self, index: Array, dtype: Any) -> Array:
        return self._listed(index, len(index))._whole().T

    def _rough(self) -> Operator:
        return InHalfPrecision.of(self._whole())

    def _whole(self) -> Array:
        entries = self.matrix.astype(self.dtype)
        if self.seen is not None:
            entries = tamed(entries, self.seen[:, None], self.bounds)
        return entries if self.shift is None else entries - self.shift

    def _tamed(self, seen: Array) -> "Held":
        if self.matrix.dtype.itemsize == 1:
            return self  # no entry can be wild

        def widen(bounds: Any, block: Array, seen: Array) -> Any:
            low, high = observed_range(block, seen[:, None])
            return (jnp.minimum(bounds[0], low), jnp.maximum(bounds[1], high)), None

        inf = jnp.full((1, *self.in_shape), jnp.inf, self.dtype)
        bounds = _by_blocks(lax.stop_gradient(self), self._block, widen, (inf, -inf), seen)[0]
        return self.replace(seen=seen, bounds=bounds)

    def _centred(self, weights: Array) -> tuple["Held", Array]:
        # Going through the first row makes a constant column exactly zero.
        X, weights = lax.stop_gradient((self, weights.astype(self.dtype)))
        before = 0 if X.shift is None else X.shift
        first = before + X._rows(0, 1)
        shift = first + X.replace(shift=first).adjoint(divide(weights, weights.sum()))[None]
        return self.replace(shift=shift), (shift - before)[0]

    @property
    def _block(self) -> int:
        """The rows of a block."""
        entries, (n, p) = _CPU_BLOCK if on_cpu() else _ACCELERATOR_BLOCK, self.matrix.shape
        return min(max(entries // p, _LEAST_ROWS), n)

    @property
    def _plain(self) -> bool:
        """Whether a product can read the matrix as it is."""
        return self.matrix.dtype == self.dtype and self.shift is None and self.seen is None


def _by_blocks(
    X: Held, rows: int, step: Callable[..., Any], first: Any, y: Array | None = None
) -> tuple[Any, Any]:
    """Scan `step(carry, block of X, its rows of y)`, which returns a carry and rows of an output.

    The last block overlaps the one before, and there its y is 0.
    """
    n = len(X.matrix)
    if rows == n:
        return step(first, X._whole(), y)
    count = -(-n // rows)
    before, overlap = (count - 1) * rows, count * rows - n

    def split(a: Array) -> Array:
        blank = jnp.zeros((overlap, *a.shape[1:]), a.dtype)
        return jnp.concatenate([a[:before], blank, a[before:]]).reshape(count, rows, *a.shape[1:])

    def joined(a: Array) -> Array:
        return jnp.concatenate([a[:-1].reshape(before, *a.shape[2:]), a[-1, overlap:]])

    @functools.partial(jax.checkpoint, prevent_cse=False)  # or a transpose would keep every block
    def visit(carry: Any, block: tuple[Array, Any]) -> Any:
        return step(carry, X._rows(block[0], rows), block[1])

    starts = jnp.minimum(rows * jnp.arange(count, dtype=jnp.int32), n - rows)
    carry, outputs = scan(visit, first, (starts, jax.tree.map(split, y)))
    return carry, jax.tree.map(joined, outputs)


def _times(X: Held, rows: int, x: Array) -> Array:
    rows = len(X.matrix) if X._plain else rows
    return _by_blocks(X, rows, lambda _, block, __: (None, matmul(block, x)), None)[1]


def _transposed_times(X: Held, rows: int, y: Array, power: int = 1) -> Array:
    def add(total: Array, block: Array, y: Array) -> tuple[Array, None]:
        # With the matrix on the right, no backend transposes it.
        return total + matmul(jnp.moveaxis(y, 0, -1), block**power), None

    rows = len(X.matrix) if X._plain and power == 1 and on_cpu() else rows
    zeros = jnp.zeros((*y.shape[1:], *X.in_shape), y.dtype)
    return jnp.moveaxis(_by_blocks(X, rows, add, zeros, y)[0], -1, 0)


_squared_times = functools.partial(_transposed_times, power=2)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _product(kind: Callable[..., Array], X: Held, v: Array) -> Array:
    return kind(X, X._block, v)


@functools.partial(_product.defjvp, symbolic_zeros=True)
def _product_jvp(kind: Callable[..., Array], primals: Any, tangents: Any) -> Any:
    (X, v), (X_dot, v_dot) = primals, tangents
    image = _product(kind, X, v)
    change = jnp.zeros_like(image) if type(v_dot) is SymbolicZero else _product(kind, X, v_dot)
    if type(X_dot.matrix) is not SymbolicZero and X_dot.matrix.dtype == X.matrix.dtype:
        # By blocks, the transpose would rewrite the whole of X's gradient for each.
        def in_one_block(matrix: Array) -> Array:
            return kind(X.replace(matrix=matrix), len(matrix), v)

        change += jax.jvp(in_one_block, (X.matrix,), (X_dot.matrix,))[1]
    return image, change
