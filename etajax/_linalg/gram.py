"""XᵀWX, by blocks of rows where that saves time or memory."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.control import fori_loop
from etajax._core.platforms import on_cpu, on_one_cpu

# A block of rows fills a CPU's second-level cache, and is worth transposing if it is this wide.
_CACHED_ROWS, _CACHED_ENTRIES, _MIN_COLUMNS = 512, 2**17, 64
_MAX_COPIED = 2**26  # entries of X, scaled by the weights


def weighted_gram(X: Array, weights: Array, by_rows: bool, equal: bool) -> Array:
    """Xᵀ diag(weights) X. `by_rows` says how X is stored, and `equal` that the weights are."""
    n, p = X.shape
    cached = by_rows and p >= _MIN_COLUMNS and on_one_cpu() and n >= 4 * _block(p)
    if equal and not cached:
        return (X.T @ X) * weights.ravel()[0]
    if not cached and X.size <= _MAX_COPIED:
        scaled = X.T * jnp.sqrt(weights.ravel())[None]
        return scaled @ scaled.T
    return gram_by_blocks(
        lambda start, count: lax.dynamic_slice_in_dim(X, start, count), p, weights
    )


def gram_by_blocks(rows_of: Callable[[Any, int], Array], p: int, weights: Array) -> Array:
    """The same, for an X of p columns of which `rows_of(start, count)` gives some rows."""
    roots = jnp.sqrt(weights.ravel())
    rows = min(_block(p), len(roots))
    count, rest = divmod(len(roots), rows)

    def product(start: Any, count: int) -> Array:
        scaled = rows_of(start, count).T * lax.dynamic_slice_in_dim(roots, start, count)[None]
        # A CPU is up to twice as fast on the transposed block, and XLA would undo that.
        scaled = lax.optimization_barrier(scaled) if on_cpu() else scaled
        return scaled @ scaled.T

    return fori_loop(
        count, lambda i, gram: gram + product(i * rows, rows), product(count * rows, rest)
    )


def _block(p: int) -> int:
    return max(_CACHED_ROWS, (_CACHED_ENTRIES if on_cpu() else _MAX_COPIED) // p)
