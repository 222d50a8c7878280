"""Products that skip the rows whose weight is zero."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.platforms import on_one_cpu
from etajax._core.scalar import each, get, one_kernel, put

_SMALL = 2**15  # entries, whose product takes no longer than its launch


def combination(weights: Array, rows: Array) -> Array:
    """weights @ rows. One lane on a CPU takes only the time of the rows in use."""
    return _alone(weights, rows) if on_one_cpu() and rows.size > _SMALL else weights @ rows


@jax.custom_batching.custom_vmap
@one_kernel
def _alone(weights: Array, rows: Array) -> Array:
    def note(i: Array, carry: Any) -> Any:
        used, count = carry
        return put(used, count, i), count + (get(weights, i) != 0).astype(count.dtype)

    def add(k: Array, total: Array) -> Array:
        return total + get(weights, get(used, k)) * get(rows, get(used, k))

    used, count = each(0, len(rows), note, (jnp.zeros(len(rows), jnp.int32), jnp.int32(0)))
    return each(0, count, add, jnp.zeros_like(rows[0]))


@_alone.def_vmap
def _together(size: int, batched: Any, weights: Array, rows: Array) -> tuple[Array, bool]:
    return jax.vmap(jnp.matmul, [0 if flag else None for flag in batched])(weights, rows), True
