"""A term in other units."""

from typing import Any

from jax import Array

from etajax._core.term import Can, Term


class Rescaled(Term):
    """g(units · x), for units that `g._level` leaves as they are."""

    term: Term
    units: Array

    @property
    def convex(self) -> bool:
        return self.term.convex

    def supports(self, capability: str) -> bool:
        return capability in (Can.PROX, Can.RESIDUAL) and self.term.supports(capability)

    @property
    def _zero(self) -> bool:
        return self.term._zero

    def value(self, x: Array) -> Array:
        return self.term.value(self.units * x)

    def _penalty(self, x: Array) -> Array:
        return self.term._penalty(self.units * x)

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        return self.term.prox(self.units * x, step * self.units**2) / self.units

    def residual(self, x: Array, gradient: Array) -> Array:
        return self.units * self.term.residual(self.units * x, gradient / self.units)
