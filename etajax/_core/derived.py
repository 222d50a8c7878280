"""What follows from a term's capabilities."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, infinite_where, soft_threshold
from etajax._core.term import Can, Term


def has_conjugate(term: Term) -> bool:
    """Whether `term` can enter a duality gap."""
    return term.convex and (term.supports(Can.CONJUGATE) or term.supports(Can.DUAL_NORM))


def conjugate(term: Term, u: Array) -> Array:
    """g*(u), for a norm too."""
    if term.supports(Can.CONJUGATE):
        return term.conjugate(u)
    return infinite_where(~(term.dual_norm(u) <= 1 + 8 * epsilon(u)), u)


def into_dual_ball(term: Term, u: Array) -> Array:
    """For a norm, the projection on its dual ball, which spares a gap from scaling all of u."""
    ball = term.supports(Can.DUAL_NORM) and not term.supports(Can.CONJUGATE)
    return term.conjugate_prox(u) if ball and term.supports(Can.PROX) else u


def tangent_prox(term: Term, x: Array, v: Array, step: Any) -> Array:
    """The prox at v of the weighted ℓ1 norm that has the term's slopes at x. Needs only η."""
    # At zero a group's slopes depend on the way out of it, which is along v.
    outwards = jnp.maximum(divide(jnp.abs(v), jnp.max(jnp.abs(v))), epsilon(x))
    size = jnp.where(x == 0, jnp.finfo(x.dtype).tiny ** 0.2 * outwards, jnp.abs(x))
    return soft_threshold(v, step * size / term.eta(size, 0.0))
