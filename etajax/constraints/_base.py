"""The constraint protocol."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._input import as_array
from .._linalg import epsilon, inner, norm
from .._term import Term, conjugate


class Constraint(Term):
    """The base of all constraints: the indicator of a closed convex set.

    A subclass is a frozen dataclass and a pytree, with a method `project(x)`. A bounded set adds
    `lmo(gradient)`, the point of the set that minimises ⟨gradient, v⟩, which gives solutions a
    duality gap and lets `FrankWolfe` run.
    """

    _hard = True

    def supports(self, capability: str) -> bool:
        if capability == "conjugate" and type(self).conjugate is Constraint.conjugate:
            return self.supports("lmo")
        return super().supports(capability)

    def value(self, x: Any) -> Array:
        """0 inside the set, to within rounding, and inf outside."""
        x = as_array(x, "x")
        inside = self._violation(x) <= 100 * epsilon(x) * norm(x)
        return jnp.where(inside, 0, jnp.inf).astype(x.dtype)

    def prox(self, x: Any, step: Any = 1.0) -> Array:
        """The projection, whatever the step."""
        return self.project(x)

    def conjugate(self, u: Array) -> Array:
        """The support function, sup ⟨u, x⟩ over the set."""
        return inner(u, self.lmo(-u))

    def _penalty(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)

    def _violation(self, x: Array) -> Array:
        return norm(x - self.project(x))

    def _envelope(self, x: Array, u: Array, old: Any) -> Array:
        return -conjugate(self, u)
