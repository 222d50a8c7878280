"""A ridge added to any term that has a prox."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import inner
from etajax._core.derived import conjugate, has_conjugate
from etajax._core.kink import ridge_barrier
from etajax._core.operator import Identity
from etajax._core.term import Barriers, Can, Shape, Term
from etajax._prox.moduli import on_pairs


class Ridged(Term):
    """g(x) + (ridge/2)‖x‖², for a scalar ridge. Its prox is a rescaled one of g."""

    term: Term
    ridge: Any

    @property
    def convex(self) -> bool:
        return self.term.convex

    def supports(self, capability: str) -> bool:
        if capability in (Can.CONJUGATE, Can.LMO):
            return self.convex
        if capability in (Can.RESIDUAL, Can.DUAL_NORM, Can.BARRIER, Can.CONE, Can.LOCAL, Can.TAKE):
            return self.term.supports(capability)
        return capability != Can.CRITICAL and super().supports(capability)

    @property
    def _entrywise(self) -> bool:
        return self.term._entrywise

    def _level(self, a: Array) -> Array:
        return self.term._level(a)

    @property
    def _binds(self) -> bool:
        return self.term._binds

    def value(self, x: Array) -> Array:
        return self.term.value(x) + self.ridge * inner(x, x) / 2

    def _penalty(self, x: Array) -> Array:
        return self.term._penalty(x) + self.ridge * inner(x, x) / 2

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        shrink = 1 / (1 + step * self.ridge)
        return self.term.prox(shrink * x, shrink * step)

    def lmo(self, gradient: Array) -> Array:
        ridge = jnp.where(self.ridge > 0, self.ridge, 1)
        plain = self.term.lmo(gradient) if self.term.supports(Can.LMO) else jnp.nan
        return jnp.where(self.ridge > 0, self.term.prox(-gradient / ridge, 1 / ridge), plain)

    def conjugate(self, u: Array) -> Array:
        x = self.lmo(-u)
        plain = conjugate(self.term, u) if has_conjugate(self.term) else jnp.inf
        return jnp.where(self.ridge > 0, inner(u, x) - self._penalty(x), plain)

    def dual_norm(self, u: Array) -> Array:
        return self.term.dual_norm(u)

    def residual(self, x: Array, gradient: Array) -> Array:
        return self.term.residual(x, gradient + self.ridge * x)

    @property
    def _inequality(self) -> bool:
        return self.term._inequality

    def _barriers(self, like: Array) -> Barriers:
        return (*self.term._barriers(like), (ridge_barrier(self.ridge), Identity()))

    def _cone(self, x: Array) -> Term:
        return self.term._cone(x)

    def _local(self, x: Array, u: Array) -> Term:
        return self.replace(term=self.term._local(x, u))

    def _take(self, index: Array, rows: int) -> Term:
        return self.replace(term=self.term._take(index, rows))

    def _paired(self, shape: Shape) -> Term | None:
        term = on_pairs(self.term, shape)
        return term and self.replace(term=term)

    def _split_ridge(self) -> tuple[Term, Any]:
        return self.term, self.ridge

    def _relaxed(self, typical: Array) -> Term:
        return self.replace(term=self.term._relaxed(typical))

    def _scaled(self, t: Array) -> Self:
        return self.replace(term=self.term._scaled(t), ridge=t * self.ridge)

    def _free(self, x: Array, u: Array) -> Array:
        return self.term._free(x, u) & (self.ridge == 0)

    def _softened(self, u: Array, by: Array) -> Array:
        return self.term._softened(u, by)

    def _violation(self, x: Array) -> Array:
        return self.term._violation(x)

    def _envelope(self, x: Array, u: Array, old: Any) -> Array:
        return self.term._envelope(x, u - old.ridge * x, old.term) + self.ridge * inner(x, x) / 2

    def _face(self, x: Array) -> tuple[Any, Term]:
        smooth, term = self.term._face(x)
        return smooth, self.replace(term=term)
