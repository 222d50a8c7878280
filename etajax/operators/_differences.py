"""Differences along the edges of a grid or a graph."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from etajax._core.arrays import column
from etajax._core.faces import polynomial_runs
from etajax._core.input import as_axes, as_count, as_shape, axes_of, read
from etajax._core.operator import Operator
from etajax._core.platforms import on_cpu
from etajax._core.pytree import static

_LONG_AXIS = 64


class Differences(Operator):
    """Forward differences along each axis of a grid, with no wrap-around.

    The output has shape `(len(axes), *shape)`. The last `order` entries along each axis are 0.

    Args:
        shape: That of the grid.
        axes: The axis or axes to difference; by default, all.
        order: How often to difference along each.
    """

    shape: tuple[int, ...] = static()
    axes: Any = static(default=None, kw_only=True)
    order: int = static(default=1, kw_only=True)

    _complex = False

    def __post_init__(self) -> None:
        self._set(shape=as_shape(self.shape, "shape"), axes=as_axes(self.axes, "axes"))
        self._set(order=as_count(self.order, "order"))
        axes_of(self.axes, self.shape, "axes")

    @property
    def _axes(self) -> tuple[int, ...]:
        return axes_of(self.axes, self.shape, "axes")

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def out_shape(self) -> tuple[int, ...]:
        return (len(self._axes), *self.shape)

    def __call__(self, x: Array) -> Array:
        pads = {a: min(self.order, self.shape[a]) for a in self._axes}
        return self._apart(
            jnp.stack([_pad(jnp.diff(x, n, axis=a), a, 0, n) for a, n in pads.items()])
        )

    def adjoint(self, y: Array) -> Array:
        total = jnp.zeros_like(y[0])
        for axis, inside in self._inside(y):
            for _ in range(self.order):
                inside = _pad(inside, axis, 1, 0) - _pad(inside, axis, 0, 1)
            total += inside
        return self._apart(total)

    def _apart(self, a: Array) -> Array:
        """Keep `a` out of the kernels that read it, if the grid has a short last axis.

        LLVM unrolls that axis with a branch for every pad, and can take a minute over one kernel.
        """
        short = len(self.shape) > 1 and self.shape[-1] <= _LONG_AXIS
        return lax.optimization_barrier(a) if short and on_cpu() else a

    def _diagonal(self, weights: Array) -> Array:
        total, order = jnp.zeros_like(weights[0]), self.order
        for axis, inside in self._inside(weights):
            for k in range(order + 1):
                total += math.comb(order, k) ** 2 * _pad(inside, axis, k, order - k)
        return total

    def _inside(self, y: Array) -> list[tuple[int, Array]]:
        """Each axis that has differences, and those without the padding."""
        lengths = [(i, axis, self.shape[axis] - self.order) for i, axis in enumerate(self._axes)]
        return [(a, lax.slice_in_dim(y[i], 0, n, axis=a)) for i, a, n in lengths if n > 0]

    def norm(self) -> Array:
        # The squares of the axes' norms add up. A long axis's is within 2 % of 2 to the order.
        def along(n: int) -> float:
            if n > _LONG_AXIS:
                return 2.0**self.order
            return float(np.linalg.norm(np.diff(np.eye(n), self.order), 2)) if n > self.order else 0

        return jnp.asarray(math.hypot(*(along(self.shape[axis]) for axis in self._axes)))

    @property
    def _chain(self) -> bool:
        return len(self.shape) == 1 and self.order == 1

    @property
    def _line(self) -> int | None:
        return self._axes[0] if len(self._axes) == self.order == 1 else None

    @property
    def _independent(self) -> bool:
        return len(self._axes) == 1

    def _bandwidth(self, shape: tuple[int, ...]) -> int | None:
        axis, *others = self._axes
        return None if others else self.order * math.prod(shape[axis + 1 :])

    def _row_bands(self, weights: Array) -> list[Array] | None:
        (axis, *others), order = self._axes, self.order
        rows, stride = self.shape[axis] - order, math.prod(self.shape[axis + 1 :])
        if others or rows <= order or weights.shape != self.shape:
            return None
        bands = [jnp.zeros(weights.size, weights.dtype)] * (order * stride + 1)
        for k in range(order + 1):
            overlap = sum(
                math.comb(order, j)
                * math.comb(order, j + k)
                * lax.slice_in_dim(weights, k + j, rows + j, axis=axis)
                for j in range(order + 1 - k)
            )
            bands[k * stride] = _pad((-1) ** k * overlap, axis, k, order).ravel()
        return bands

    def _edges(self) -> tuple[Array, Array] | None:
        # The two are equal where there is no edge.
        nodes = jnp.arange(math.prod(self.shape), dtype=jnp.int32).reshape(self.shape)
        ends = jnp.tile(nodes.ravel(), len(self._axes)), (nodes[None] + self(nodes)).ravel()
        return ends if self.order == 1 else None

    def _flattened(self, x: Array, zero: Array) -> Array:
        axis, *others = self._axes
        if others:
            return super()._flattened(x, zero)
        if self.shape[axis] <= self.order:
            return x
        runs = functools.partial(polynomial_runs, order=self.order)
        lines, ties = (jnp.moveaxis(a, axis, -1) for a in (x, zero[0]))
        return jnp.moveaxis(jnp.vectorize(runs, signature="(n),(n)->(n)")(lines, ties), -1, axis)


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
