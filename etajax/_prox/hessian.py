"""The Hessian of a `Shrinkage` on its support."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, sqrt
from etajax._core.weight import Weight
from etajax._prox.shrinkage import Shrinkage


def penalty_hessian(term: Shrinkage, x: Array, damping: Any = 0.0, shift: Any = 0.0) -> Weight:
    """(λ/η)(I − θuuᵀ) for each entry and group, plus the ridge and `shift`.

    Here η is the norm, u = x/η, and θ = 1 − damping. With no damping that is the Hessian, and with
    a damping of 1 it is the matrix of IRLS.
    """
    diagonal = jnp.zeros_like(x) + shift + (0 if term.ridge is None else term.ridge)
    if term.l1 is not None:
        diagonal += damping * divide(term.l1, jnp.abs(x))
    if (groups := term.groups) is None:
        return Weight(diagonal)
    eta = groups.spread(groups.norms(x), x.ndim)
    weight, u = divide(groups.spread(groups.strength, x.ndim), eta), divide(x, eta)
    denominator = groups.sum(divide(u * u * (diagonal + damping * weight), diagonal + weight))
    v = sqrt((1 - damping) * weight) * u
    denominator = jnp.where(groups.sum(v * v) > 0, denominator, 1)
    return Weight(diagonal + weight, groups, v, -jnp.ones((), x.dtype), denominator)


def as_matrix(hessian: Weight) -> Array:
    """What `penalty_hessian` returns, written out for the flattened x."""
    matrix = jnp.diag(hessian.diagonal.ravel())
    if (groups := hessian.groups) is None:
        return matrix
    rows, v = len(hessian.v), hessian.v.ravel()
    labels = jnp.arange(rows, dtype=jnp.int32) if groups.labels is None else groups.labels
    labels = labels.repeat(len(v) // rows)
    return matrix - jnp.where(labels[:, None] == labels[None], jnp.outer(v, v), 0)
