"""Terms that couple their entries, on one face, where each entry can have its own step.

The derivative rule needs that on columns of unlike size, and takes only the prox.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax, ops

from etajax._core.arrays import divide
from etajax._core.term import Term
from etajax._core.weight import Axes
from etajax._prox.secular import secular_root

_NEWTON_STEPS = 30


class _Local(Term):
    @property
    def _entrywise(self) -> bool:
        return True


class Plane(_Local):
    """Zero at `held`, and (⟨normal, x⟩ − total)²/2 over `softness` in each group."""

    held: Array
    normal: Array
    total: Any
    softness: Any
    groups: Axes

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        excess = self.groups.sum(self.normal * x) - self.total
        force = divide(excess, self.groups.sum(step * self.normal**2) + self.softness)
        return jnp.where(self.held, 0, x - step * self.normal * force)


class Tied(_Local):
    """strength · t, where the entries with `signs` are ±t; or, if it is `flat`, x = 0."""

    signs: Array
    strength: Any
    flat: Array

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        weights = self.signs / step
        level = divide(jnp.sum(weights * x) - self.strength, jnp.sum(weights * self.signs))
        return jnp.where(self.flat, 0, jnp.where(self.signs == 0, x, self.signs * level))


class Clustered(_Local):
    """⟨pulls, signs·x⟩, where signs·x is equal among entries of one label, and 0 at `held`."""

    signs: Array
    labels: Array
    pulls: Array
    held: Array

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        def total(a: Array) -> Array:
            return ops.segment_sum(a.ravel(), self.labels.ravel(), x.size)[self.labels]

        levels = total(self.signs * x / step - self.pulls) / total(jnp.ones_like(x) / step)
        return jnp.where(self.held, 0, self.signs * levels)


class Sphere(_Local):
    """‖x − centre‖ ≤ radius in each group, with a multiplier of about `bend`."""

    centre: Any
    radius: Any
    bend: Array
    groups: Axes

    def _level(self, a: Array) -> Array:
        return a + self.bend

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        # The entries shrink by 1 + step·ν, whatever the unit of the steps.
        v, step = x - self.centre, step / lax.stop_gradient(jnp.max(step))
        nu = secular_root(divide(v, self.radius) / step, 1 / step, self.groups.sum, _NEWTON_STEPS)
        return self.centre + jnp.where(self.radius > 0, v / (1 + step * nu), 0)
