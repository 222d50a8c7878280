"""A shrinkage inside a set whose projection can follow its prox."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, inner
from etajax._core.term import Barriers, Can, Term
from etajax._prox.shrinkage import Shrinkage


class Within(Term):
    """`term` plus the indicator of `set`, for pairs whose prox is the two proxes in turn."""

    term: Shrinkage
    set: Term

    @property
    def _entrywise(self) -> bool:
        return self.term._entrywise and self.set._entrywise

    @property
    def _binds(self) -> bool:
        return True

    @property
    def _of_moduli(self) -> bool:  # type: ignore[override]
        return self.term._of_moduli and self.set._of_moduli

    def supports(self, capability: str) -> bool:
        if capability == Can.DUAL_NORM:
            return self.set.supports(Can.OPEN)
        if capability == Can.CRITICAL:
            return self.term.supports(capability)
        if capability in (Can.BARRIER, Can.CONE):
            return self.set.supports(capability)
        if capability == Can.RESIDUAL:
            return self.set._entrywise
        return super().supports(capability)

    def value(self, x: Array) -> Array:
        return self.term.value(x) + self.set.value(x)

    def _penalty(self, x: Array) -> Array:
        return self.term._penalty(x)

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        return self.set.prox(self.term.prox(x, step))

    def lmo(self, gradient: Array) -> Array:
        excess = self.term._shrink(-gradient, 1.0)
        excess = jnp.where(jnp.abs(excess) <= 8 * epsilon(excess) * jnp.abs(gradient), 0, excess)
        if self.term.ridge is None:
            return self.set.lmo(-excess)
        curved = self.set.prox(divide(excess, self.term.ridge))
        return jnp.where(self.term.ridge > 0, curved, self.set.lmo(-excess))

    def conjugate(self, u: Array) -> Array:
        x = self.lmo(-u)
        return jnp.where(jnp.isfinite(x).all(), inner(u, x) - self.term._penalty(x), jnp.inf)

    def dual_norm(self, u: Array) -> Array:
        """That of the shrinkage, in the directions in which the set is unbounded."""
        return self.term.dual_norm(jnp.where(self.set._open(u), u, 0))

    @property
    def _inequality(self) -> bool:
        return True

    def residual(self, x: Array, gradient: Array) -> Array:
        return self.set.residual(x, self.term.residual(x, gradient))

    def _barriers(self, like: Array) -> Barriers:
        return self.term._barriers(like) + self.set._barriers(like)

    def _cone(self, x: Array) -> Term:
        return self.replace(term=self.term._cone(x), set=self.set._cone(x))

    def _null(self, x: Array) -> Term | None:
        null = self.term._null(x)
        return null and self.replace(term=null)

    def _critical(self, x: Array, u: Array) -> Array:
        # Only the directions that stay in the set count; and zero must be in it.
        nudge = jnp.finfo(x.dtype).tiny ** 0.25 * jnp.sign(u)
        critical = self.term._critical(x, jnp.where(self.set.prox(nudge) == 0, 0, u))
        return jnp.where(self.set._violation(jnp.zeros_like(x)) > 0, jnp.inf, critical)

    def _merged(self, other: Term) -> Term | None:
        joined = self.term._merged(other) if isinstance(other, Shrinkage) else None
        return joined and self.set._merged(joined)

    def _scaled(self, t: Array) -> Self:
        return self.replace(term=self.term._scaled(t))

    def _free(self, x: Array, u: Array) -> Array:
        return self.term._free(x, u) & self.set._free(x, u)

    def _violation(self, x: Array) -> Array:
        return self.term._violation(x) + self.set._violation(x)

    def _envelope(self, x: Array, u: Array, old: Any) -> Array:
        normal = -old.term.residual(x, -u)
        own = self.term._envelope(x, u - normal, old.term)
        return own + self.set._envelope(x, normal, old.set)

    def _stretched(self, scale: Array) -> Term | None:
        stretched = self.set._stretched(scale)
        return stretched and self.replace(set=stretched)
