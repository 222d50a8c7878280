"""Preconditioners for a diagonal plus a weighted graph Laplacian, as total variation leads to."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from etajax._core.arrays import LinearMap, divide, epsilon, probe
from etajax._core.control import scan
from etajax._core.operator import Operator

_POINTER_JUMPS = 3  # joins chains of up to 8 aggregates on one level


def preconditioner(
    operator: Operator | None, diagonal: Array, weights: Any, kind: str = "multilevel"
) -> LinearMap:
    """Roughly the inverse of diag(diagonal) + Kᵀ diag(weights) K, for a graph's differences K.

    It is exact on a chain. Without `weights`, there is no graph.
    """
    if operator is None or weights is None:
        return lambda r: divide(r, diagonal)
    degrees = operator._diagonal(weights)
    # Keeps the matrix definite, also where rounding loses the diagonal beside the degrees.
    diagonal = jnp.maximum(diagonal, 0) + 4 * epsilon(degrees) * degrees
    diagonal = jnp.where(diagonal > 0, diagonal, 1)
    if kind == "jacobi":
        return lambda r: r / (diagonal + degrees)
    if operator._chain:
        upper = -weights[0].at[-1].set(0)
        solve = lax.linalg.tridiagonal_solve
        return lambda r: solve(jnp.roll(upper, 1), diagonal + degrees, upper, r[:, None])[:, 0]
    build = _approximate_cholesky if kind == "approx_chol" else _multilevel
    edges = operator._edges()
    assert edges is not None
    inverse = build(*edges, weights.ravel(), diagonal.ravel())
    return lambda r: inverse(r.ravel()).reshape(r.shape)


def _multilevel(tail: Array, head: Array, weights: Array, diagonal: Array) -> LinearMap:
    """The sum of a Jacobi step on each level of a hierarchy of aggregates.

    On each level every aggregate joins its neighbour across its heaviest edge, as in Borůvka's
    algorithm. A cluster of heavy edges is thus whole on some level, where its slow mode is
    captured, however far the weights spread. Fixed blocks of a grid would cut across clusters.
    """
    nodes, edges = len(diagonal), len(weights)
    own = jnp.arange(nodes, dtype=jnp.int32)
    # Ties would chain a whole level into one aggregate.
    heft = jnp.tile(weights * (1 + 0.1 * probe((edges,), weights.dtype)), 2)
    ends, others = jnp.concatenate([tail, head]), jnp.concatenate([head, tail])
    both = jnp.tile(weights, 2)

    def coarsen(carry: tuple[Array, Array], _: None) -> tuple[Any, tuple[Array, Array]]:
        labels, fresh = carry
        here, there = labels[ends], labels[others]
        outward = here != there
        energy = jax.ops.segment_sum(diagonal, labels, nodes)
        energy += jax.ops.segment_sum(jnp.where(outward, both, 0), here, nodes)
        heaviest = jax.ops.segment_max(jnp.where(outward, heft, 0), here, nodes)
        chosen = outward & (heft == heaviest[here]) & (heft > 0)
        parent = jax.ops.segment_min(jnp.where(chosen, there, nodes), here, nodes)
        parent = jnp.where(parent < nodes, parent, own)
        parent = jnp.where((parent[parent] == own) & (own < parent), own, parent)
        for _jump in range(_POINTER_JUMPS):
            parent = parent[parent]
        # An aggregate that has not grown must not be counted again.
        grown = jax.ops.segment_sum((energy > 0).astype(jnp.int32), parent, nodes) > 1
        return (parent[labels], grown), (labels, jnp.where(fresh, divide(1, energy), 0))

    levels = math.ceil(math.log(nodes + 1, 3)) + 2
    _, (labels, inverses) = scan(coarsen, (own, jnp.ones(nodes, bool)), length=levels)

    def apply(r: Array) -> Array:
        corrections = jax.vmap(
            lambda at, inverse: (jax.ops.segment_sum(r, at, nodes) * inverse)[at]
        )
        return corrections(labels, inverses).sum(0)

    return apply


def _approximate_cholesky(tail: Array, head: Array, weights: Array, diagonal: Array) -> LinearMap:
    """Kyng and Sachdeva's (2016) randomised factorisation, through a callback to the host."""
    import approx_chol

    last: list[Any] = [None]

    def solve(tail: Any, head: Any, weights: Any, diagonal: Any, r: Any) -> np.ndarray:
        key = [np.array(a) for a in (tail, head, weights, diagonal)]
        if not all(np.isfinite(a).all() for a in (*key, r)):
            return np.full(r.shape, np.nan, r.dtype)
        # The factor cannot pass through JAX, so it is kept here while the matrix stays the same.
        known = last[0]
        if known is None or not all(map(np.array_equal, known[0], key)):
            i, j, w, d = key
            kept = i != j
            links = scipy.sparse.csr_array((w[kept].astype(float), (i[kept], j[kept])), 2 * d.shape)
            links = links + links.T
            matrix = scipy.sparse.diags_array(d + links.sum(1)) - links
            last[0] = known = key, approx_chol.factorize(scipy.sparse.csr_array(matrix))
        return known[1].solve(np.ascontiguousarray(r, float)).astype(r.dtype)

    def apply(r: Array) -> Array:
        like = jax.ShapeDtypeStruct(r.shape, r.dtype)
        return jax.pure_callback(
            solve, like, tail, head, weights, diagonal, r, vmap_method="sequential"
        )

    return apply
