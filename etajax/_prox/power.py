"""The scalar function m ↦ mᵖ, which the ℓp loss and the ℓp and Schatten penalties share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from etajax._core.arrays import divide, ratio
from etajax._core.control import fori_loop

_NEWTON_STEPS = 30  # enough beside the jump, where the root is nearly double


def read_exponent(p: Any) -> float:
    """Read p. It decides convexity, and so the solver, so it cannot be traced."""
    if isinstance(p, jax.core.Tracer) or np.ndim(p) or not 0 < float(p) <= 2:
        raise ValueError(f"`p` must be a plain number in (0, 2], not {p!r}.")
    return float(p)


def power(m: Array, p: float) -> Array:
    """mᵖ for m ≥ 0, with derivative 0 at 0."""
    return jnp.where(m == 0, 0, jnp.where(m == 0, 1, m) ** p)


def power_conjugate(u: Array, strength: Any, p: float) -> Array:
    """The conjugate of strength·|m|ᵖ, for p > 1."""
    return (1 - 1 / p) * jnp.abs(u) * ratio(jnp.abs(u), strength * p) ** (1 / (p - 1))


def power_prox(v: Array, strength: Any, p: float) -> Array:
    """The global minimiser of strength·mᵖ + ½(m − v)², for v ≥ 0."""
    if p in (1, 2):
        return v / (1 + 2 * strength) if p == 2 else jnp.where(v > strength, v - strength, 0)
    # Below p = 1 the minimiser jumps from 0 to `least`.
    least = power(jnp.asarray(2 * strength * max(1 - p, 0), v.dtype), 1 / (2 - p))
    alive = v > (least * (2 - p) / (2 - 2 * p) if p < 1 else 0)
    shrinking = alive & (strength > 0)
    s, c = jnp.where(shrinking, v, 2), jnp.where(shrinking, strength, 1) * p
    if p == 0.5:
        # The cubic in √m has three real roots, and this is the largest.
        m = 2 / 3 * s * (1 + jnp.cos(2 / 3 * jnp.arccos(-c / 2 * (3 / s) ** 1.5)))
    elif p < 1:
        m = _descend(
            lambda m, s, c: (m + c * m ** (p - 1) - s) / (1 + c * (p - 1) * m ** (p - 2)), s, s, c
        )
    else:
        q = 1 / (p - 1)  # in w = mᵖ⁻¹ the condition is convex
        first = jnp.minimum(s ** (p - 1), s / c)
        m = (
            _descend(lambda w, s, c: divide(w**q + c * w - s, q * w ** (q - 1) + c), first, s, c)
            ** q
        )
    return jnp.where(shrinking, m, jnp.where(strength > 0, 0, v))


def _descend(newton_step: Any, first: Array, *args: Array) -> Array:
    """Newton's method from above a convex function's root. The last steps are differentiated."""
    fixed = lax.stop_gradient(args)
    m = fori_loop(_NEWTON_STEPS, lambda _, m: m - newton_step(m, *fixed), lax.stop_gradient(first))
    m = m - newton_step(m, *args)
    return m - newton_step(m, *args)


def secant(m: Array, p: float) -> Array:
    """The slope of mᵖ between 0 and m; or 1, where m is 0 or unknown."""
    return jnp.where((m > 0) & jnp.isfinite(m), m, 1) ** (p - 1)
