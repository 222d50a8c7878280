"""The threshold behind projections on the simplex and the ℓ1 ball."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import soft_threshold
from etajax._core.control import while_loop
from etajax._core.scalar import on_a_cpu_else


def simplex_support(v: Array, total: Any, slope: Any = 0.0) -> Array:
    """The entries above the threshold τ at which Σ(v − τ)₊ = total + slope·τ. Never none."""
    return _support(*lax.stop_gradient((v, total, slope)))


def _by_sorting(v: Array, total: Any, slope: Any) -> Array:
    ordered, counts = jnp.sort(v.ravel())[::-1], jnp.arange(1, v.size + 1, dtype=v.dtype)
    return (v > jnp.max((jnp.cumsum(ordered) - total) / (counts + slope))) | (v == v.max())


def _by_dropping(v: Array, total: Any, slope: Any) -> Array:
    """Michelot's (1986) iteration: the threshold only rises, and entries only drop out."""

    def drop(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        above = carry[0]
        return above & (
            (v > simplex_threshold(v, above, total, slope)) | (v == v.max())
        ), above.sum()

    everything = jnp.ones(v.shape, bool)
    return while_loop(lambda c: c[0].sum() < c[1], drop, (everything, everything.sum() + 1))[0]


_support = on_a_cpu_else(_by_dropping, _by_sorting)


def simplex_threshold(v: Array, above: Array, total: Any, slope: Any = 0.0) -> Array:
    """τ, given the entries above it. It is linear in v, and so differentiable."""
    return (jnp.sum(jnp.where(above, v, 0)) - total) / (above.sum().astype(v.dtype) + slope)


def l1_ball_threshold(v: Array, radius: Any) -> Array:
    """The soft threshold that projects v on the ℓ1 ball; 0 if v is inside."""
    tau = simplex_threshold(jnp.abs(v), simplex_support(jnp.abs(v), radius), radius)
    return jnp.where(tau > 0, tau, 0)


def project_l1_ball(v: Array, radius: Any) -> Array:
    """The nearest point of the ℓ1 ball."""
    return soft_threshold(v, l1_ball_threshold(v, radius))
