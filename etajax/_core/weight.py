"""A diagonal matrix plus a term of rank one for each group: the form of 1/η."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon
from etajax._core.pytree import Node, static


class Partition(Protocol):
    """Disjoint groups of the entries of an array."""

    def sum(self, v: Array) -> Array:
        """The total of each group."""

    def spread(self, values: Array, ndim: int) -> Array:
        """Each group's value, in a shape that broadcasts against its entries."""


class Axes(Node):
    """Groups that run along some axes; by default, one group of all entries."""

    axes: tuple[int, ...] | None = static(default=None)

    def sum(self, v: Array) -> Array:
        return jnp.sum(v, self.axes, keepdims=True)

    def spread(self, values: Array, ndim: int) -> Array:
        return values


class Weight(NamedTuple):
    """diag(diagonal) + Σ coefficient_g · v_g v_gᵀ over the groups g, if there are any."""

    diagonal: Array
    groups: Any = None
    v: Any = None
    coefficient: Any = None
    # Sherman and Morrison's 1 + coefficient · Σ v²/diagonal, computed without cancellation.
    denominator: Any = None

    def times(self, r: Array) -> Array:
        """The product with r."""
        if self.groups is None:
            return self.diagonal * r
        along = self.coefficient * self.groups.sum(self.v * r)
        return self.diagonal * r + self.v * self.groups.spread(along, r.ndim)

    def shifted(self, shift: Array) -> "Weight":
        """The matrix plus diag(shift)."""
        total, groups = self.diagonal + shift, self.groups
        squares = self.v * self.v / total
        denominator = jnp.where(
            self.coefficient < 0,
            self.denominator
            - self.coefficient * groups.sum(divide(squares * shift, self.diagonal)),
            1 + self.coefficient * groups.sum(squares),
        )
        # A stiffer v would cancel every digit along it, and the inverse could be indefinite.
        denominator += jnp.where(self.coefficient > 0, epsilon(total) ** 0.75 * denominator, 0)
        return self._replace(diagonal=total, denominator=denominator)

    def solve(self, r: Array) -> Array:
        """The product of the inverse with r, by Sherman and Morrison's formula."""
        if self.groups is None:
            return r / self.diagonal
        scaled, share = self.v / self.diagonal, self.coefficient / self.denominator
        along = self.groups.spread(share * self.groups.sum(scaled * r), r.ndim)
        return r / self.diagonal - scaled * along
