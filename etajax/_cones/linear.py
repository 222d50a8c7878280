"""Inequalities, and equations: the non-negative cone and the zero cone."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from etajax._cones.base import Cone, Scaling
from etajax._core.arrays import divide


@dataclasses.dataclass(frozen=True)
class Linear(Cone):
    """s ≥ 0. An equation is a row whose s stays at 0, and whose z has any sign."""

    dimension: int = 1

    def unit(self) -> np.ndarray:
        return np.ones(1)

    def project(self, v: Array) -> Array:
        return jnp.where(v <= 0, 0, v)

    def central_slack(self, z: Array) -> Array:
        return divide(1, z)

    def scaling(self, s: Array, z: Array) -> Scaling:
        def shift(mu: Array, ds: Array, dz: Array) -> Array:
            return divide(s * z + ds * dz - mu, s)

        def inverse_step(ds: Array, dz: Array) -> Array:
            return jnp.max(jnp.where(s > 0, jnp.maximum(-ds / s, -dz / z), 0), initial=0)

        return Scaling(lambda v: divide(z, s) * v, shift, inverse_step)


def linear_eta(s: Array, z: Array, equal: Any) -> Array:
    """1/W for those rows, which is 0 for an equation."""
    return jnp.where(equal, 0, s / jnp.where(equal, 1, z))
