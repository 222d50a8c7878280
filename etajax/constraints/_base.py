"""The constraint protocol."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import epsilon, inner, norm
from etajax._core.input import as_array
from etajax._core.term import Can, Term, conjugate


class Constraint(Term):
    """The base of all constraints: the indicator of a closed convex set.

    A subclass is a frozen dataclass and a pytree, with a method `project(x)`. A bounded set adds
    `lmo(gradient)`, the point of the set that minimises ⟨gradient, v⟩, which gives solutions a
    duality gap and lets `FrankWolfe` run.
    """

    _hard = True

    if TYPE_CHECKING:

        def project(self, x: Any) -> Array: ...

    def _zeros(self) -> Any:
        """An x of the right shape, if the constraint fixes one."""
        return None

    def supports(self, capability: str) -> bool:
        if capability == Can.CONJUGATE and type(self).conjugate is Constraint.conjugate:
            return self.supports(Can.LMO)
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
