"""A primal-dual point, with the pairs (s, a) of all barriers laid end to end."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide
from etajax._core.barrier import Duals
from etajax._core.platforms import on_cpu
from etajax._core.pytree import Node, static

_VANISHES, _CLEAR = 0.45, 0.1  # of the indicator; less would take small coefficients for zeros
_LONG = 1024  # pairs, beyond which a kernel's speed counts for more than its compile time


class Iterate(Node):
    """A point, or a direction. An absent pair has the slack s = 0 and the multiplier a = 1."""

    x: Array
    own: tuple[tuple[Array, Any], ...]  # each barrier's u, and its other variables
    s: Array
    a: Array
    # Tapia's indicator, −Δs/s along the last predictor. It tends to 1 if s alone vanishes, to ½ if
    # both s and a do, and to 0 if a alone does.
    indicator: Array
    shapes: tuple[tuple[tuple[int, ...], ...], ...] = static()  # of each pair of each barrier

    @classmethod
    def of(cls, x: Array, duals: Sequence[Duals], indicator: Array | None = None) -> Self:
        """From each barrier's own variables."""
        s, a = _joined([d.slacks for d in duals], x), _joined([d.multipliers for d in duals], x)
        own, shapes = tuple((d.u, d.free) for d in duals), [map(jnp.shape, d.slacks) for d in duals]
        indicator = jnp.zeros_like(s) if indicator is None else indicator
        return cls(x, own, s, a, indicator, tuple(map(tuple, shapes)))

    def split(self, flat: Array) -> list[tuple[Array, ...]]:
        """For each barrier, its share of a vector that has an entry for every pair."""
        sizes = (math.prod(shape) for shapes in self.shapes for shape in shapes)
        spans = itertools.pairwise(itertools.accumulate(sizes, initial=0))
        return [
            tuple(lax.slice_in_dim(flat, *next(spans)).reshape(shape) for shape in shapes)
            for shapes in self.shapes
        ]

    def duals(self) -> list[Duals]:
        """Each barrier's own variables."""
        each = zip(self.own, self.split(self.s), self.split(self.a), strict=True)
        return [Duals(u, slacks, multipliers, free) for (u, free), slacks, multipliers in each]

    @property
    def us(self) -> list[Array]:
        """Each barrier's u."""
        return [u for u, _ in self.own]

    @property
    def vanishing(self) -> Array:
        """For each pair, whether s tends to 0."""
        return self.indicator > _VANISHES

    @property
    def decided(self) -> Array:
        """Whether it is clear of every pair which of the two tends to 0."""
        return jnp.all(jnp.abs(jnp.abs(self.indicator - 0.5) - 0.5) < _CLEAR)

    def pairs(self) -> Array:
        """The number of pairs that are present, and at least 1."""
        return jnp.maximum(jnp.sum(self.s > 0, dtype=self.s.dtype), 1)

    def complementarity(self) -> Array:
        """Σ s·a, which is the duality gap once the equations hold."""
        return jnp.sum(self.s * self.a)

    def present(self, values: Array) -> Array:
        """The values for the pairs that are present, and 0 for the others."""
        return jnp.where(self.s > 0, values, 0)

    def scaled(self, length: Array) -> Self:
        """A multiple of a direction."""
        return jax.tree.map(lambda a: length * a, self.replace(indicator=None)).replace(
            indicator=self.indicator
        )

    def moved(self, step: "Iterate", length: Array) -> Self:
        """The point so far along a direction, with that one's `indicator`."""
        trees = self.replace(indicator=None), step.replace(indicator=None)
        return jax.tree.map(lambda a, b: a + length * b, *trees).replace(indicator=step.indicator)

    def inverse_step_limit(self, step: "Iterate") -> Array:
        """The reciprocal of the longest step that keeps every s and a positive."""
        return jnp.max(jnp.maximum(divide(-step.s, self.s), -step.a / self.a), initial=0)


def _joined(arrays: Any, like: Array) -> Array:
    """All leaves, end to end.

    On a CPU, a kernel that ends in a concatenation can take 50 times as long as one for each part.
    """
    parts = [jnp.ravel(a) for a in jax.tree.leaves(arrays)]
    *starts, size = itertools.accumulate(map(len, parts), initial=0)
    if size <= _LONG or not on_cpu():
        return jnp.concatenate([jnp.zeros(0, like.dtype), *parts])
    whole = lax.optimization_barrier(jnp.zeros(size, like.dtype))
    for start, part in zip(starts, parts, strict=True):
        whole = lax.dynamic_update_slice_in_dim(whole, part, start, 0)
    return whole
