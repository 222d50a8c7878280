"""The estimate behind an operator's norm."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import LinearMap, divide, finite, inner, norm, probe
from etajax._core.control import scan

# From a random start, 32 Lanczos steps miss the top eigenvalue of an n x n matrix by more than the
# margin with probability below 1e-8 sqrt(n) (Kuczyński and Woźniakowski, 1992). The margin's root
# keeps a norm within 5 %.
_LANCZOS_STEPS = 32
_LANCZOS_MARGIN = 1.1


def top_eigenvalue(matvec: LinearMap, like: Array) -> Array:
    """A bound above the top eigenvalue of a positive semi-definite map, by Lanczos."""

    def step(carry: tuple[Array, Array, Array], _: None) -> tuple[Any, tuple[Array, Array]]:
        previous, v, beta = carry
        w = matvec(v) - beta * previous
        alpha = inner(v, w)
        w = w - alpha * v
        return (v, divide(w, norm(w)), norm(w)), (alpha, norm(w))

    v = probe(like.shape, like.dtype)
    first = (jnp.zeros_like(v), v / norm(v), jnp.zeros((), v.dtype))
    _, (alpha, beta) = scan(step, first, length=min(_LANCZOS_STEPS, like.size + 1))
    tridiagonal = jnp.diag(alpha) + jnp.diag(beta[:-1], 1) + jnp.diag(beta[:-1], -1)
    return _LANCZOS_MARGIN * jnp.linalg.eigvalsh(finite(tridiagonal))[-1]
