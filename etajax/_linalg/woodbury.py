"""Woodbury's formula, for a matrix B that is cheap to invert plus a few dense rows:

(B + AAᵀ)⁻¹ = B⁻¹ − B⁻¹A C⁻¹ AᵀB⁻¹,        C = I + AᵀB⁻¹A.
"""

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import LinearMap


def capacitance(inverse: LinearMap, A: Array, shape: tuple[int, ...]) -> Array:
    """C, given B⁻¹ as a map on arrays of that shape. The caller factorises it."""
    solved = jax.vmap(lambda a: inverse(a.reshape(shape)).ravel(), 1, 1)(A)
    return jnp.eye(A.shape[1], dtype=A.dtype) + A.T @ solved


def woodbury(inverse: LinearMap, A: LinearMap, At: LinearMap, inside: LinearMap) -> LinearMap:
    """(B + AAᵀ)⁻¹, from B⁻¹, the products with A and Aᵀ, and C⁻¹."""
    return lambda r: inverse(r - A(inside(At(inverse(r)))).reshape(r.shape))
