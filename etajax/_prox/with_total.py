"""A term that is a sum over entries, on the plane where those add up to a total."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide, epsilon
from etajax._core.control import varying, while_loop

_MAX_STEPS = 200  # a cap only: every other step at least halves the bracket


def prox_with_total(
    prox: Callable[[Array], Array], v: Array, total: Any, axes: tuple[int, ...], bracket: Any
) -> Array:
    """prox(v − τ), for the τ of each line along `axes` at which that adds up to `total`.

    `prox` rises in each entry, and τ lies within `bracket`. Newton's method finds τ, with a
    bisection wherever it leaves the bracket or is slow to shrink it.
    """

    def excess(tau: Array) -> tuple[Array, Array]:
        sums = jax.jvp(lambda t: prox(v - t).sum(axes, keepdims=True), (tau,), (0 * tau + 1,))
        return sums[0] - total, sums[1]

    def step(carry: Any) -> Any:
        tau, low, high, last, _, count = carry
        over, slope = lax.stop_gradient(excess(tau))
        low, high = jnp.where(over >= 0, tau, low), jnp.where(over <= 0, tau, high)
        newton, middle = tau - over / slope, (low + high) / 2
        trusted = (low < newton) & (newton < high) & (jnp.abs(newton - tau) < last / 2)
        done = (jnp.abs(over) <= noise) | (newton == tau) | ~((low < middle) & (middle < high))
        new = jnp.where(done, tau, jnp.where(trusted, newton, middle))
        return new, low, high, jnp.abs(new - tau), done.all(), count + 1

    low, high = lax.stop_gradient(bracket)
    noise = 4 * epsilon(v) * jnp.abs(lax.stop_gradient(total))
    first = (low + high) / 2, low, high, high - low, jnp.asarray(False), jnp.int32(0)
    tau = while_loop(lambda c: ~c[4] & (c[5] < _MAX_STEPS), step, first)[0]
    # Two steps outside the loop carry the root's first and second derivatives.
    for _ in range(2):
        change = divide(*excess(varying(tau)))
        tau -= change - lax.stop_gradient(change)
    return prox(v - tau)
