"""Sorting and pooling by scalar loops, which on a CPU take a tenth of the time of XLA's own."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from etajax._core.control import while_loop
from etajax._core.scalar import each, get, one_kernel, put


@one_kernel
def falling_order(sizes: Array, floor: Array) -> Array:
    """The places of the sizes above `floor`, from the largest down, and then of the others."""
    return _sorted(sizes, floor)[0]


@one_kernel
def pooled(sizes: Array, pulls: Array) -> tuple[Array, Array]:
    """That order, and labels for the runs that the falling fit of sizes − pulls averages over.

    It pools adjacent violators, but no mere ties, whose entries have derivatives of their own.
    All sizes up to the last pull are one run, whose fit is at most 0.
    """
    order, count = _sorted(sizes, pulls[-1])

    def push(k: Array, carry: Any) -> Any:
        runs, top = carry  # each is a sum and a length

        def rises(c: Any) -> Array:
            below = get(runs, jnp.maximum(c[0] - 1, 0))
            return (c[0] > 0) & (c[1][0] * below[1] > below[0] * c[1][1])

        own = jnp.stack([get(sizes, get(order, k)) - get(pulls, k), jnp.ones((), sizes.dtype)])
        top, run = while_loop(rises, lambda c: (c[0] - 1, c[1] + get(runs, c[0] - 1)), (top, own))
        return put(runs, top, run), top + 1

    runs, top = each(0, count, push, (jnp.zeros((len(sizes), 2), sizes.dtype), jnp.int32(0)))

    def label(i: Array, carry: Any) -> Any:
        end = carry[1] + get(runs, i)[1].astype(jnp.int32)
        return each(carry[1], end, lambda k, labels: put(labels, k, i), carry[0]), end

    return order, each(0, top, label, (jnp.zeros_like(order) + top, jnp.int32(0)))[0]


def _sorted(sizes: Array, floor: Array) -> tuple[Array, Array]:
    """By Shell's (1959) method, which is fastest on what is nearly in order."""
    n, none = len(sizes), jnp.int32(0)

    def part(i: Array, carry: Any) -> Any:
        order, count = carry
        above = get(sizes, i) > floor
        return put(order, jnp.where(above, count, n - 1 - i + count), i), count + above.astype(
            jnp.int32
        )

    order, count = each(0, n, part, (jnp.zeros(n, jnp.int32), none))

    def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        gap = carry[1] * 4 // 9 | 1

        def insert(i: Array, order: Array) -> Array:
            def smaller(c: Any) -> Array:
                order, k, own = c
                return (k >= gap) & (
                    get(sizes, get(order, jnp.maximum(k - gap, 0))) < get(sizes, own)
                )

            def shift(c: Any) -> Any:
                order, k, own = c
                return put(order, k, get(order, k - gap)), k - gap, own

            return put(*while_loop(smaller, shift, (order, i, get(order, i))))

        return each(gap, count, insert, carry[0]), gap

    return while_loop(lambda c: c[1] > 1, sweep, (order, count))[0], count
