"""The minimiser of ½‖x − y‖² + Σ λₖ|xₖ₊₁ − xₖ|, and its dual. The last λ is 0."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.control import while_loop
from etajax._core.pytree import select
from etajax._core.scalar import along, each, get, on_a_cpu_else, one_kernel, put


def means_of_runs(y: Array, lam: Array) -> tuple[Array, Array]:
    """`denoised`, with derivatives for x."""
    x, dual = denoised(*lax.stop_gradient((y, lam)))
    return _levels(y, lam, jnp.sign(jnp.diff(x, append=x[-1:])))[0], dual


def _levels(y: Array, lam: Array, jumps: Array) -> tuple[Array, Array]:
    """x, if it jumps with these signs and nowhere else; and y as those jumps pull it."""
    labels = jnp.cumsum(jnp.pad((jumps != 0) | (lam == 0), (1, 0))[:-1], dtype=jnp.int32)
    pulled = y + jnp.diff(jumps * lam, prepend=jnp.zeros_like(y[:1]))
    sums = jax.ops.segment_sum(jnp.stack([pulled, jnp.ones_like(y)], 1), labels, len(y))[labels]
    return sums[:, 0] / sums[:, 1], pulled


@one_kernel
def _by_dynamic_program(y: Array, lam: Array) -> tuple[Array, Array]:
    """Johnson's (2013) method, in linear time.

    The least cost of the first k entries has a slope in xₖ that is piecewise linear, and rises. The
    next edge clips it to ±λₖ, at two points between which xₖ will follow xₖ₊₁. A knot of that slope
    is stored as the line a·x + b that it adds, which is 0 there.
    """
    n, zero = len(y), jnp.zeros((), y.dtype)

    def clip(knots: Array, i: Array, end: Array, way: int, b: Array) -> Any:
        """From one end, where the slope less its limit is x + b, drop knots up to its root."""

        def beyond(carry: Any) -> Array:
            (i, a, b), knot = carry, get(knots, carry[0])
            negative = b * knot[0] < a * knot[1]
            return (way * (end - i) >= 0) & (negative == (way * knot[0] > 0))

        def drop(carry: Any) -> Any:
            (i, a, b), knot = carry, get(knots, carry[0])
            return i + way, a + way * knot[0], b + way * knot[1]

        # One knot goes on average. Taking that without a branch spares the CPU a wrong guess.
        first = i, zero + 1, b
        i, a, b = while_loop(beyond, drop, select(beyond(first), drop(first), first))
        return i - way, way * jnp.stack([a, b]), -b / a

    def forward(k: Array, carry: Any) -> Any:
        (knots, first, last, lows, highs, before), after = carry, get(lam, k)
        first, knot, low = clip(knots, first, last, 1, after - before - get(y, k))
        knots = put(knots, first, knot)
        last, knot, high = clip(knots, last, first + 1, -1, before - after - get(y, k))
        return put(knots, last, knot), first, last, put(lows, k, low), put(highs, k, high), after

    def backward(carry: Any, row: Any) -> Any:
        (later, dual), (low, high, y, lam) = carry, row
        # Each jump fixes the dual afresh, so that its rounding errors do not add up.
        x, dual = select(later > high, (high, lam), (later, dual))
        x, dual = select(later < low, (low, -lam), (x, dual))
        return (x, dual + (y - x)), (x, dual)

    empty = lax.empty((2 * n + 2, 2), y.dtype), jnp.int32(n + 1), jnp.int32(n)
    lows, highs = each(0, n, forward, (*empty, y, lam, zero))[3:5]
    return along(backward, (zero, zero), (lows, highs, y, lam), reverse=True)


def _by_minimum_cuts(y: Array, lam: Array) -> tuple[Array, Array]:
    """Hochbaum's (2001) divide and conquer, in about log(pieces) rounds of parallel scans.

    A round holds each run at its mean. The entries of the solution above that level are one side
    of a minimum cut, whose edges are therefore jumps. A run that no cut divides is flat.
    """
    places = jnp.arange(len(y), dtype=jnp.int32)

    def cut(carry: Any) -> Any:
        jumps = carry[0]
        x, pulled = _levels(y, lam, jumps)
        capacity = jnp.where(jumps == 0, lam, 0)
        # What the entries up to k gain if the k-th lies above the level.
        gain = _clipped_sums(pulled - x, jnp.roll(capacity, 1))
        # An entry whose gain cannot pay for a cut sides with the next one.
        deciding = lax.cummin(jnp.where(jnp.abs(gain) >= capacity, places, len(y)), reverse=True)
        above = (gain.at[deciding].get(mode="clip") > 0).astype(y.dtype)
        found = jnp.where(capacity > 0, jnp.roll(above, -1) - above, 0)
        dual = jumps * lam - jnp.clip(gain, -capacity, capacity)
        return jumps + found, x, dual, found.any()

    first = jnp.zeros_like(y), y, jnp.zeros_like(y), jnp.asarray(True)
    return while_loop(lambda carry: carry[3], cut, first)[1:3]


def _clipped_sums(values: Array, bounds: Array) -> Array:
    """sₖ = clip(sₖ₋₁, ±boundsₖ) + valuesₖ. Maps s ↦ clip(s + shift, low, high) compose to one."""

    def compose(first: Any, second: Any) -> Any:
        shift, low, high = second
        return first[0] + shift, *(jnp.clip(end + shift, low, high) for end in first[1:])

    return jnp.clip(*lax.associative_scan(compose, (values, values - bounds, values + bounds)))


denoised = on_a_cpu_else(_by_dynamic_program, _by_minimum_cuts)
