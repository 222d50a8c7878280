"""Sums over ranges of positions, in n log n operations and with static shapes."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.control import scan


def covering_sums(values: Array, stops: Array) -> Array:
    """For each position k, the sum of the values i with i ≤ k < stops[i].

    Each range is cut into the nodes of a binary tree that tile it. So nothing is subtracted, and a
    small sum keeps its digits beside large values that do not cover it.
    """
    places = jnp.arange(len(values), dtype=jnp.int32)

    def add_level(sums: Array, level: Array) -> tuple[Array, None]:
        low, high, nodes = -(-places >> level), stops >> level, jnp.zeros_like(values)
        for edge, node in ((low, low), (high, high - 1)):
            used = (low < high) & (edge & 1 == 1)
            nodes = nodes.at[jnp.where(used, node, len(nodes))].add(values, mode="drop")
        return sums + nodes[places >> level], None

    levels = jnp.arange(len(values).bit_length(), dtype=jnp.int32)
    # The indices are cheaper to compute again than to keep for a derivative.
    return scan(jax.checkpoint(add_level), jnp.zeros_like(values), levels)[0]


def weight_below(ranks: Array, weights: Array, stops: Array, bounds: Array) -> tuple[Array, Array]:
    """For each of `stops`, the weight before it of the ranks below its bound, and of that rank.

    The items are sorted by one bit of their ranks after another, which is a wavelet matrix.
    """

    def before(a: Array) -> Array:
        return jnp.pad(jnp.cumsum(a, dtype=a.dtype), (1, 0))

    def split(carry: Any, bit: Array) -> tuple[Any, None]:
        ranks, weights, ends, below = carry
        clear, above = (ranks >> bit) & 1 == 0, (bounds >> bit) & 1 == 1
        counts, sums = before(clear.astype(jnp.int32)), before(jnp.where(clear, weights, 0))[ends]
        below += jnp.where(above, sums[1] - sums[0], 0)
        ends = jnp.where(above[None], counts[-1] + ends - counts[ends], counts[ends])
        behind = counts[-1] + jnp.arange(len(ranks), dtype=jnp.int32) - counts[:-1]
        places = jnp.where(clear, counts[:-1], behind)
        ranks, weights = (a.at[places].set(a, unique_indices=True) for a in (ranks, weights))
        return (ranks, weights, ends, below), None

    first = ranks, weights, jnp.stack([0 * stops, stops]), jnp.zeros(len(stops), weights.dtype)
    bits = jnp.arange(len(ranks).bit_length(), dtype=jnp.int32)[::-1]
    _, weights, ends, below = scan(split, first, bits)[0]
    low, high = before(weights)[ends]
    return below, high - low
