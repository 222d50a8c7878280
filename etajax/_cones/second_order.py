"""The second-order cone, ‖v₁‖ ≤ v₀, with the scaling of Nesterov and Todd (1997).

The formulas are those of Vandenberghe (2010), "The CVXOPT linear and quadratic cone program
solvers". Its product is u ∘ v = (⟨u, v⟩, u₀v₁ + v₀u₁), and det v = v₀² − ‖v₁‖².
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from etajax._cones.base import Cone, Scaling
from etajax._core.arrays import divide, sqrt


@dataclasses.dataclass(frozen=True)
class SecondOrder(Cone):
    """Its barrier is −½ log det v."""

    def unit(self) -> np.ndarray:
        return np.eye(1, self.dimension)[0]

    def project(self, v: Array) -> Array:
        head, length = v[:, :1], _tail_length(v)
        on_surface = (head + length) / 2 * _joined(jnp.ones_like(head), divide(v[:, 1:], length))
        return jnp.where(length <= -head, 0, jnp.where(length <= head, v, on_surface))

    def central_slack(self, z: Array) -> Array:
        return _reflected(z) / _det(z)

    def scaling(self, s: Array, z: Array) -> Scaling:
        s_size, z_size = jnp.sqrt(_det(s)), jnp.sqrt(_det(z))
        s_unit, z_unit, factor = s / s_size, z / z_size, jnp.sqrt(z_size / s_size)
        w = (z_unit + _reflected(s_unit)) / jnp.sqrt(2 + 2 * _dot(s_unit, z_unit))

        def root(v: Array) -> Array:
            """√W v."""
            return factor * _rotated(w, v)

        def weigh(v: Array) -> Array:
            return factor**2 * (2 * _dot(w, v) * w - _reflected(v))

        def shift(mu: Array, ds: Array, dz: Array) -> Array:
            second_order = _product(root(ds), _rotated(_reflected(w), dz) / factor)
            target = mu * self.unit().astype(s.dtype)[None]
            return z + root(_quotient(second_order - target, root(s), s_size * z_size))

        def inverse_step(ds: Array, dz: Array) -> Array:
            # After a rotation that takes the point to the unit, it is the least eigenvalue.
            moves = (
                _rotated(_reflected(s_unit), ds) / s_size,
                _rotated(_reflected(z_unit), dz) / z_size,
            )
            return jnp.max(jnp.maximum(*(_tail_length(d) - d[:, :1] for d in moves)), initial=0)

        return Scaling(weigh, shift, inverse_step)


def _dot(u: Array, v: Array) -> Array:
    return jnp.sum(u * v, 1, keepdims=True)


def _tail_length(v: Array) -> Array:
    return sqrt(_dot(v[:, 1:], v[:, 1:]))


def _det(v: Array) -> Array:
    length = _tail_length(v)
    return (v[:, :1] - length) * (v[:, :1] + length)


def _joined(head: Array, tail: Array) -> Array:
    return jnp.concatenate([head, tail], 1)


def _reflected(v: Array) -> Array:
    return jnp.where(np.arange(v.shape[1])[None] == 0, v, -v)


def _rotated(w: Array, v: Array) -> Array:
    """v under the hyperbolic rotation that takes the unit to w, where det w = 1."""
    head = _dot(w, v)
    return _joined(head, v[:, 1:] + (head + v[:, :1]) / (1 + w[:, :1]) * w[:, 1:])


def _product(u: Array, v: Array) -> Array:
    return _joined(_dot(u, v), u[:, :1] * v[:, 1:] + v[:, :1] * u[:, 1:])


def _quotient(v: Array, by: Array, det: Array) -> Array:
    """The u with by ∘ u = v, given the determinant of `by`."""
    head = _dot(_reflected(by), v) / det
    return _joined(head, (v[:, 1:] - head * by[:, 1:]) / by[:, :1])
