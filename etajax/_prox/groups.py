"""Disjoint groups of rows."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import column, divide, sqrt
from etajax._core.pytree import Node, static


class Groups(Node):
    """Disjoint groups of rows, with a strength each. Without `labels`, each row is a group.

    With a `size`, row i has the label i // size, and a reshape takes the place of a scatter.
    """

    strength: Array
    labels: Array | None = None
    size: int | None = static(default=None)

    @classmethod
    def consecutive(cls, strength: Array, size: int, rows: int) -> "Groups":
        """Groups of `size` rows each. The last may have fewer."""
        return cls(strength, jnp.arange(rows, dtype=jnp.int32) // size, size)

    def sum(self, v: Array) -> Array:
        """Add up the entries of each group."""
        rows = v if v.ndim == 1 else v.reshape(len(v), -1).sum(1)
        if self.labels is None:
            return rows
        if self.size is not None:
            blocks = jnp.pad(rows, (0, -len(rows) % self.size)).reshape(-1, self.size)
            # jaxlib 0.10.1 can crash on a CPU if it fuses this sum with a reshape.
            return lax.optimization_barrier(blocks.sum(1))
        return jax.ops.segment_sum(rows, self.labels, len(self.strength), mode="promise_in_bounds")

    def spread(self, values: Array, ndim: int) -> Array:
        """Give each row its group's value."""
        if self.labels is not None and self.size is not None:
            values = jnp.repeat(values, self.size)[: len(self.labels)]
        elif self.labels is not None:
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

    def padded(self) -> "Groups":
        """With one more row, in a group of its own that has no strength."""
        strength = jnp.pad(self.strength, (0, 1))
        if self.labels is None:
            return Groups(strength)
        if self.size is not None and len(self.labels) % self.size == 0:
            return Groups.consecutive(strength, self.size, len(self.labels) + 1)
        return Groups(strength, jnp.pad(self.labels, (0, 1), constant_values=len(self.strength)))

    def best(self, scores: Array, rows: int) -> tuple[Array, "Groups"]:
        """At least so many rows, in the whole groups of one size that score best; and those."""
        assert self.size is not None
        by_group = scores.reshape(-1, self.size).max(1)
        chosen = lax.top_k(by_group, min(-(-rows // self.size), len(by_group)))[1]
        index = self.size * chosen[:, None] + jnp.arange(self.size, dtype=chosen.dtype)[None]
        return index.ravel(), Groups.consecutive(self.strength[chosen], self.size, index.size)

    def take(self, index: Array) -> "Groups":
        """The groups of the rows `index`, each labelled by the position of its first row."""
        if self.labels is None:
            return Groups(self.strength[index])
        labels, slots = self.labels[index], jnp.arange(len(index), dtype=jnp.int32)
        first = jnp.full(len(self.strength), len(index), jnp.int32).at[labels].min(slots)
        return Groups(self.strength[labels], first[labels])
