"""Terms that couple their entries, on one face, where each entry can have its own step.

The derivative rule needs that on columns of unlike size, and takes only the prox.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide, sqrt
from etajax._core.barrier import Axes
from etajax._core.control import fori_loop
from etajax._core.term import Term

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


class Sphere(_Local):
    """‖x − centre‖ ≤ radius in each group, with a multiplier of about `bend`."""

    centre: Any
    radius: Any
    bend: Array
    groups: Axes

    def _level(self, a: Array) -> Array:
        return a + self.bend

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        # The entries shrink by 1 + step·ν. Newton's method for 1/‖·‖ = 1/radius rises to that ν.
        def newton(nu: Array, v: Array, step: Any, radius: Any) -> Array:
            squares = (v / (1 + step * nu)) ** 2
            total, fall = map(self.groups.sum, (squares, squares * step / (1 + step * nu)))
            nu += divide(total, fall) * (divide(sqrt(total), radius) - 1)
            return jnp.where(nu > 0, nu, 0)

        data = x - self.centre, step, self.radius
        fixed, nu = lax.stop_gradient(data), jnp.zeros_like(self.groups.sum(x))
        nu = fori_loop(_NEWTON_STEPS, lambda _, nu: newton(nu, *fixed), lax.stop_gradient(nu))
        shrunk = data[0] / (1 + step * newton(newton(nu, *data), *data))
        return self.centre + jnp.where(self.radius > 0, shrunk, 0)
