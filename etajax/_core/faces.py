"""Making differences that are nearly zero exactly so."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide, epsilon
from etajax._core.control import while_loop


def level_components(x: Array, tail: Array, head: Array, tied: Array) -> Array:
    """The vector x, averaged over each component of the graph of the edges that are `tied`."""

    def join(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels = old = carry[0]
        a, b = labels[tail], labels[head]
        labels = labels.at[jnp.maximum(a, b)].min(jnp.where(tied, jnp.minimum(a, b), len(x)))
        labels = labels[labels]
        return labels[labels], jnp.any(labels != old)

    first = jnp.arange(len(x), dtype=tail.dtype), jnp.asarray(True)
    return _means(x, while_loop(lambda carry: carry[1], join, first)[0])


def polynomial_runs(x: Array, tied: Array, order: int) -> Array:
    """A vector near x whose differences of this order are exactly 0 where `tied`."""
    slopes = jnp.diff(x, order - 1)
    places = jnp.arange(len(slopes), dtype=jnp.int32)
    starts = jnp.where(jnp.pad(tied[: len(slopes) - 1], (1, 0)), 0, places)
    flat = _means(slopes, lax.cummax(starts))
    if order == 1:
        return flat
    # On a grid this coarse, the sums below and the differences that undo them are exact.
    grid = jnp.ldexp(jnp.asarray(epsilon(x), x.dtype), jnp.frexp(jnp.max(jnp.abs(x)))[1])
    flat = jnp.round(flat / grid) * grid
    for lower in reversed(range(order - 1)):
        flat = jnp.pad(jnp.cumsum(flat), (1, 0))
        flat += jnp.round(jnp.mean(jnp.diff(x, lower) - flat) / grid) * grid
    return flat


def _means(x: Array, roots: Array) -> Array:
    """The mean of the entries that share a root, which is one of them."""
    sums, counts = (jax.ops.segment_sum(a, roots, len(x)) for a in (x - x[roots], jnp.ones_like(x)))
    return (x + divide(sums, counts))[roots]
