"""Complex arrays as real ones, with a last axis for the real and the imaginary part.

Solvers see only such pairs. Their inner product is the real part of the complex one, so an
operator's adjoint is its conjugate transpose.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def is_complex(tree: Any) -> bool:
    """Whether any array in `tree` is complex."""
    kinds = (getattr(a, "dtype", type(a)) for a in jax.tree.leaves(tree))
    return any(k is complex or (isinstance(k, np.dtype) and k.kind == "c") for k in kinds)


def complex_dtype(dtype: Any) -> Any:
    """The complex dtype of that precision."""
    return np.promote_types(dtype, np.complex64)


def as_pairs(z: Any) -> Array:
    """The pairs of a real or complex array."""
    return jnp.stack([jnp.real(z), jnp.imag(z)], -1)


def from_pairs(pairs: Array) -> Array:
    """The complex array."""
    return lax.complex(pairs[..., 0], pairs[..., 1])


def times_i(pairs: Array) -> Array:
    """The pairs, turned by a right angle."""
    return jnp.stack([-pairs[..., 1], pairs[..., 0]], -1)


def for_pairs(tree: Any) -> Any:
    """Real arrays that broadcast against a complex one, made to broadcast against its pairs."""
    return jax.tree.map(lambda a: a[..., None] if jnp.ndim(a) else a, tree)
