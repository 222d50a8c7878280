"""XᵀWX, by blocks of rows where that saves time or memory."""

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.control import fori_loop
from etajax._core.platforms import on_one_cpu

# A block of rows fills a CPU's second-level cache, and is worth transposing if it is this wide.
_CACHED_ROWS, _CACHED_ENTRIES, _MIN_COLUMNS = 512, 2**17, 64
_MAX_COPIED = 2**26  # entries of X, scaled by the weights


def weighted_gram(X: Array, weights: Array, by_rows: bool, equal: bool) -> Array:
    """Xᵀ diag(weights) X. `by_rows` says how X is stored, and `equal` that the weights are."""
    cached = by_rows and X.shape[1] >= _MIN_COLUMNS and on_one_cpu()
    rows = max(_CACHED_ROWS, (_CACHED_ENTRIES if cached else _MAX_COPIED) // X.shape[1])
    count, roots = len(X) // rows, jnp.sqrt(weights.ravel())
    cached &= count >= 4
    if equal and not cached:
        return (X.T @ X) * weights.ravel()[0]

    def product(block: Array, roots: Array) -> Array:
        scaled = block.T * roots[None]
        # A CPU is up to twice as fast on the transposed block, and XLA would undo that.
        scaled = lax.optimization_barrier(scaled) if cached else scaled
        return scaled @ scaled.T

    if not cached and X.size <= _MAX_COPIED:
        return product(X, roots)

    def add(i: Array, gram: Array) -> Array:
        return gram + product(*(lax.dynamic_slice_in_dim(a, i * rows, rows) for a in (X, roots)))

    return fori_loop(count, add, product(X[count * rows :], roots[count * rows :]))
