"""Disjoint groups of rows."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import column, divide, sqrt
from etajax._core.pytree import Node


class Groups(Node):
    """Disjoint groups of rows, with a strength each. Without `labels`, each row is a group."""

    strength: Array
    labels: Array | None = None

    def sum(self, v: Array) -> Array:
        """Add up the entries of each group."""
        rows = v if v.ndim == 1 else v.reshape(len(v), -1).sum(1)
        if self.labels is None:
            return rows
        return jax.ops.segment_sum(rows, self.labels, len(self.strength), mode="promise_in_bounds")

    def spread(self, values: Array, ndim: int) -> Array:
        """Give each row its group's value."""
        if self.labels is not None:
            values = values.at[self.labels].get(mode="promise_in_bounds")
        return column(values, ndim)

    def norms(self, v: Array) -> Array:
        """The Euclidean norm of each group."""
        return sqrt(self.sum(v * v))

    def shrink(self, v: Array, step: Any) -> Array:
        """Shorten each group by step · strength. An array `step` is constant within groups."""
        lengths = self.spread(self.norms(v), v.ndim)
        cut = step * self.spread(self.strength, v.ndim)
        return jnp.where((lengths <= cut) & (cut > 0), 0, v * (1 - divide(cut, lengths)))

    def take(self, index: Array) -> "Groups":
        """The groups of the rows `index`, each labelled by the position of its first row."""
        if self.labels is None:
            return Groups(self.strength[index])
        labels, slots = self.labels[index], jnp.arange(len(index), dtype=jnp.int32)
        first = jnp.full(len(self.strength), len(index), jnp.int32).at[labels].min(slots)
        return Groups(self.strength[labels], first[labels])
