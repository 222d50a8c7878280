"""Running sums that forget."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.control import scan
from etajax._core.scalar import along, on_a_cpu_else, one_kernel


def decayed_sums(decay: Array, values: Array) -> Array:
    """sₖ = decayₖ · sₖ₋₁ + valuesₖ, which is a bidiagonal system. `decay[0]` is not read."""
    return lax.custom_linear_solve(
        lambda s: s - jnp.pad(decay[1:] * s[:-1], (1, 0)),
        values,
        lambda _, v: _FORWARDS(jnp.pad(decay[1:], (1, 0)), v),
        lambda _, v: _BACKWARDS(jnp.pad(decay[1:], (0, 1)), v),
    )


def _in_sequence(reverse: bool, decay: Array, values: Array) -> Array:
    def step(s: Array, row: Any) -> tuple[Array, Array]:
        return (row[0] * s + row[1],) * 2

    return along(step, jnp.zeros_like(values[0]), (decay, values), reverse)


def _side_by_side(reverse: bool) -> Callable[[Array, Array], Array]:
    """`_in_sequence`. The lanes of a `vmap` that share the decay advance together, as a vector."""
    in_turn = one_kernel(functools.partial(_in_sequence, reverse))
    sums = jax.custom_batching.custom_vmap(in_turn)

    @sums.def_vmap
    def rule(size: int, batched: Any, decay: Array, values: Array) -> tuple[Array, bool]:
        if batched[0]:
            return jax.vmap(in_turn, (0, 0 if batched[1] else None))(decay, values), True
        return jnp.moveaxis(sums(decay, jnp.moveaxis(values, 0, -1)), -1, 0), True

    return sums


def _by_doubling(reverse: bool, decay: Array, values: Array) -> Array:
    """Hillis and Steele's (1986) scan, which takes log n steps."""
    n = len(values)

    def step(carry: Any, shift: Array) -> Any:
        decay, values = carry
        start = n + shift if reverse else n - shift
        earlier = (lax.dynamic_slice_in_dim(jnp.pad(a, n), start, n) for a in carry)
        return (decay * next(earlier), decay * next(earlier) + values), None

    return scan(step, (decay, values), 2 ** jnp.arange((n - 1).bit_length(), dtype=jnp.int32))[0][1]


_FORWARDS, _BACKWARDS = (
    on_a_cpu_else(_side_by_side(reverse), functools.partial(_by_doubling, reverse))
    for reverse in (False, True)
)
