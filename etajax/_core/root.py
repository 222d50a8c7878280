"""η, in the factored form that reweighting works with."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import LinearMap, divide, finite, matmul, sqrt


class Root(NamedTuple):
    """η = RRᵀ, so that the quadratic bound is ½‖R⁻¹v‖². Unlike 1/η, R is safe at η = 0."""

    times: LinearMap  # R; the identity on the free entries
    solve: LinearMap  # R⁻¹; 0 on the free entries
    free: Array  # where η is infinite
    diagonal: Array | None = None  # η, if it is diagonal
    shifted: Any = None  # for another η, h ↦ (I + h·RᵀR)⁻¹, which preconditions a ridge system

    @classmethod
    def of(cls, eta: Array) -> "Root":
        """The root of a diagonal η."""
        free = ~jnp.isfinite(eta)
        root = jnp.sqrt(jnp.where(free, 1, eta))
        inverse = jnp.where(free, 0, divide(1, root))
        return cls(lambda q: root * q, lambda v: inverse * v, free, eta)

    @classmethod
    def of_matrix(cls, eta: Array, x: Array) -> "Root":
        """The root of a matrix η, which acts on all entries of x or else on its rows."""
        if eta.shape not in ((x.size,) * 2, (len(x),) * 2):
            raise ValueError(f"`eta` returns shape {eta.shape}, which does not fit x of {x.shape}.")
        values, vectors = jnp.linalg.eigh(finite(eta))
        free = ~jnp.isfinite(eta).all()  # as it is at a strength of 0

        def acting_as(factors: Array, if_free: float) -> LinearMap:
            matrix = matmul(vectors * jnp.where(free, if_free, factors)[None], vectors.T)
            return lambda v: matmul(matrix, v.reshape(len(eta), -1)).reshape(v.shape)

        return cls(
            acting_as(sqrt(values), 1),
            acting_as(divide(1, sqrt(values)), 0),
            jnp.broadcast_to(free, x.shape),
            shifted=lambda h: acting_as(1 / (1 + h * jnp.maximum(values, 0)), 1),
        )
