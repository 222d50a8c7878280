"""Differences along the edges of a grid or a graph."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from etajax._core.arrays import column
from etajax._core.input import as_count, as_shape, read
from etajax._core.operator import Operator
from etajax._core.pytree import static


class Differences(Operator):
    """Forward differences along each axis of a grid, with no wrap-around.

    The output has shape `(len(shape), *shape)`. The last difference along each axis is 0.
    """

    shape: tuple[int, ...] = static()

    def __post_init__(self) -> None:
        self._set(shape=as_shape(self.shape, "shape"))

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def out_shape(self) -> tuple[int, ...]:
        return (len(self.shape), *self.shape)

    def __call__(self, x: Array) -> Array:
        return jnp.stack([_pad(jnp.diff(x, axis=a), a, 0, 1) for a in range(len(self.shape))])

    def adjoint(self, y: Array) -> Array:
        return self._gather_ends(y, -1)

    def _diagonal(self, weights: Array) -> Array:
        return self._gather_ends(weights, 1)

    def _gather_ends(self, y: Array, sign: int) -> Array:
        total = jnp.zeros_like(y[0])
        for axis, length in enumerate(self.shape):
            inside = lax.slice_in_dim(y[axis], 0, length - 1, axis=axis)
            total += _pad(inside, axis, 1, 0) + sign * _pad(inside, axis, 0, 1)
        return total

    def norm(self) -> Array:
        # The top eigenvalue of a chain's Laplacian is 4cos²(π/2n), and those of a grid add up.
        return jnp.asarray(2 * math.hypot(*(math.cos(math.pi / (2 * n)) for n in self.shape)))

    @property
    def _chain(self) -> bool:
        return len(self.shape) == 1

    def _edges(self) -> tuple[Array, Array]:
        """The two nodes of each entry of the output. They are equal where there is no edge."""
        nodes = jnp.arange(math.prod(self.shape), dtype=jnp.int32).reshape(self.shape)
        return jnp.tile(nodes.ravel(), len(self.shape)), (nodes[None] + self(nodes)).ravel()


def _pad(a: Array, axis: int, before: int, after: int) -> Array:
    return jnp.pad(a, [(before, after) if i == axis else (0, 0) for i in range(a.ndim)])


def read_edges(edges: Any) -> Array:
    """Read an (m, 2) array of node numbers."""
    edges = read(edges, "edges")
    if edges.ndim != 2 or edges.shape[1] != 2 or not edges.size or edges.dtype.kind not in "iu":
        raise ValueError(
            f"`edges` must be integers of shape (m, 2), not {edges.dtype} of shape {edges.shape}."
        )
    return jnp.asarray(edges, jnp.int32)


class Incidence(Operator):
    """xⱼ − xᵢ for each edge (i, j) of a graph.

    Args:
        edges: Integers of shape (m, 2).
        nodes: The number of nodes.
    """

    edges: Any
    nodes: int = static()

    def __post_init__(self) -> None:
        if not isinstance(self.edges, jax.core.Tracer):
            ends = np.asarray(self.edges)
            if (
                ends.size
                and ends.dtype.kind in "iu"
                and (ends.min() < 0 or ends.max() >= self.nodes)
            ):
                raise ValueError(f"`edges` must hold node numbers from 0 to {self.nodes - 1}.")
        self._set(edges=read_edges(self.edges), nodes=as_count(self.nodes, "nodes"))

    @property
    def in_shape(self) -> tuple[int, ...]:
        return (self.nodes,)

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self.edges.shape[:1]

    def __call__(self, x: Array) -> Array:
        # A traced edge that is out of range gives NaN, and so an invalid solution.
        tail, head = (
            jnp.asarray(x).at[ends].get(mode="fill", wrap_negative_indices=False)
            for ends in self._edges()
        )
        return head - tail

    def adjoint(self, y: Array) -> Array:
        tail, head = (jax.ops.segment_sum(y, ends, self.nodes) for ends in self._edges())
        return head - tail

    def _diagonal(self, weights: Array) -> Array:
        tail, head = self._edges()
        weights = jnp.where(column(tail != head, weights.ndim), weights, 0)
        return jnp.add(*(jax.ops.segment_sum(weights, ends, self.nodes) for ends in (tail, head)))

    def norm(self) -> Array:
        # No eigenvalue of a Laplacian exceeds the largest sum of degrees across an edge.
        bound = jnp.sqrt(self._diagonal(jnp.ones(self.out_shape))[self.edges].sum(1).max())
        return jnp.minimum(bound, super().norm())

    def _edges(self) -> tuple[Array, Array]:
        return self.edges[:, 0], self.edges[:, 1]
