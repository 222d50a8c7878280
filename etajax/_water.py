"""The threshold behind projections on the simplex and the ℓ1 ball."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ._control import while_loop
from ._linalg import soft_threshold


def submerged(v: Array, total: Any, leak: Any = 0.0) -> Array:
    """The entries above the level τ at which Σ(v − τ)₊ = total + leak·τ. Never none.

    Michelot's iteration needs no sort: the level only rises, and entries only drop out.
    """
    v, total, leak = lax.stop_gradient((v, total, leak))

    def drop(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        above = carry[0]
        return above & ((v > level(v, above, total, leak)) | (v == v.max())), above.sum()

    everything = jnp.ones(v.shape, bool)
    return while_loop(lambda c: c[0].sum() < c[1], drop, (everything, everything.sum() + 1))[0]


def level(v: Array, above: Array, total: Any, leak: Any = 0.0) -> Array:
    """τ, given the entries above it. It is linear in v, and so differentiable."""
    return (jnp.sum(jnp.where(above, v, 0)) - total) / (above.sum().astype(v.dtype) + leak)


def l1_ball_threshold(v: Array, radius: Any) -> Array:
    """The soft threshold that projects v on the ℓ1 ball; 0 if v is inside."""
    tau = level(jnp.abs(v), submerged(jnp.abs(v), radius), radius)
    return jnp.where(tau > 0, tau, 0)


def project_l1_ball(v: Array, radius: Any) -> Array:
    """The nearest point of the ℓ1 ball."""
    return soft_threshold(v, l1_ball_threshold(v, radius))
