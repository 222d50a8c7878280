"""The KKT system of a cone program, by its normal equations P + AᵀWA and iterative refinement:

    P x + Aᵀz = f,        A x − W⁻¹z = g.

A linear row has W⁻¹ = η, which is 0 for an equation. The factorisation is of a system with a little
more η and P, as in the proximal method of multipliers, and refinement takes that out again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from etajax._core.arrays import LinearMap, epsilon
from etajax._core.control import while_loop
from etajax._core.pytree import select
from etajax._linalg.banded import MAX_BANDWIDTH, banded_solver, bands_of
from etajax._linalg.block_tridiagonal import block_solver, combs
from etajax._linalg.cholesky import least_shifted_inverse
from etajax._linalg.ordering import Structure
from etajax._linalg.pattern import Matrix

_MAX_REFINEMENTS = 10


class Solved(NamedTuple):
    """A solution, and its residual relative to the right-hand side."""

    x: Array
    z: Array
    residual: Array


class _Refinement(NamedTuple):
    x: Array
    z: Array
    f: Array  # what is left of it
    g: Array
    size: Array  # of those two
    gained: Array
    steps: Array


def kkt_solver(
    P: Matrix,
    A: Matrix,
    structure: Structure,
    linear: np.ndarray,
    eta: Array,
    weigh_others: LinearMap | None,
    regularisation: tuple[Array, Array],
) -> Callable[[Array, Array], Solved]:
    """Factorise, and return the function of f and g.

    Args:
        linear: The rows that have an `eta`. Where that is inf, the row is left out.
        weigh_others: W on the other rows.
        regularisation: What is added to P's diagonal, and to η.
    """
    weights = jnp.where(linear, 1 / (eta + regularisation[1]), 0)
    approximate = _factorised(P, A, structure, weights, weigh_others, linear, regularisation[0])
    refined = linear & (eta < jnp.inf)

    def solve(f: Array, g: Array) -> Solved:
        def size(f: Array, g: Array) -> Array:
            return jnp.maximum(jnp.max(jnp.abs(f)), jnp.max(jnp.abs(jnp.where(refined, g, 0))))

        def refine(old: _Refinement) -> _Refinement:
            dx, dz = approximate(old.f, old.g)
            x, z = old.x + dx, old.z + dz
            # The other rows hold by the way that dz is found.
            left = f - P(x) - A.adjoint(z), jnp.where(refined, g - A(x) + eta * z, 0)
            left_size = size(*left)
            first = old.steps == 0
            new = _Refinement(
                x, z, *left, left_size, first | (left_size < old.size / 2), old.steps + 1
            )
            return select(first | (left_size < old.size), new, old._replace(gained=new.gained))

        def unfinished(s: _Refinement) -> Array:
            wanted = (s.steps == 0) | (s.size > epsilon(f) ** 0.85 * whole)
            return wanted & s.gained & (s.steps < _MAX_REFINEMENTS)

        whole, zeros = size(f, g), (jnp.zeros_like(f), jnp.zeros_like(g))
        start = _Refinement(*zeros, f, g, whole, jnp.asarray(True), jnp.int32(0))
        end = while_loop(unfinished, refine, start)
        return Solved(end.x, end.z, jnp.where(end.size == 0, 0, end.size / whole))

    return solve


def _factorised(
    P: Matrix,
    A: Matrix,
    structure: Structure,
    weights: Array,
    weigh_others: LinearMap | None,
    linear: np.ndarray,
    shift: Array,
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """The inverse of the regularised system."""
    long = np.array(structure.long_rows, np.int32)
    short_weights = weights.at[long].set(0) if len(long) else weights

    def weigh(v: Array) -> Array:
        return (
            short_weights * v
            if weigh_others is None
            else jnp.where(linear, short_weights * v, weigh_others(v))
        )

    inverse = _normal_inverse(P, A, structure, weigh, shift)
    if len(long):
        roots = jnp.sqrt(weights[long])
        rows = A.taken(long).scaled(roots, ones := jnp.ones(A.shape[1], roots.dtype))
        if structure.bandwidth == 0:
            inside = rows.gram(inverse(ones))
        else:
            inside = rows(jax.vmap(inverse, 0, 1)(rows.written_out()))
        capacitance = least_shifted_inverse(inside + jnp.eye(len(long), dtype=roots.dtype))

    def solve(f: Array, g: Array) -> tuple[Array, Array]:
        rhs = f + A.adjoint(weigh(g))
        if not len(long):
            return (x := inverse(rhs)), weigh(A(x) - g)
        # Woodbury's formula, in the form that gives the long rows' z with no cancellation.
        scaled = capacitance(rows(inverse(rhs)) - roots * g[long])
        x = inverse(rhs - rows.adjoint(scaled))
        return x, weigh(A(x) - g).at[long].set(roots * scaled)

    return solve


def _normal_inverse(
    P: Matrix, A: Matrix, structure: Structure, weigh: LinearMap, shift: Array
) -> LinearMap:
    """The inverse of shift·I + P + AᵀWA: dense, diagonal, banded, or banded by blocks."""
    (_, n), dtype, width = A.shape, A.values.dtype, structure.bandwidth
    weigh_columns: Any = jax.vmap(weigh, 1, 1)
    if structure.order is None:
        matrix = P.written_out() + A.adjoint(weigh_columns(A.written_out()))
        return least_shifted_inverse(matrix + shift * jnp.eye(n, dtype=dtype))
    order = np.array(structure.order, np.int32)
    places = np.argsort(order).astype(np.int32)

    def times(v: Array, weigh: LinearMap = weigh) -> Array:
        return shift * v + (P(v[places]) + A.adjoint(weigh(A(v[places]))))[order]

    if width == 0:
        diagonal = times(jnp.ones(n, dtype))[places]
        return lambda r: r / diagonal
    if width <= MAX_BANDWIDTH:
        inverse = banded_solver(bands_of(times, jnp.ones(n, dtype), width))
    else:
        # Without the barrier, XLA would spend seconds on folding the probes' gathers.
        probes = jax.lax.optimization_barrier(jnp.asarray(combs(n, width), dtype))
        inverse = block_solver(times(probes, weigh_columns))
    return lambda r: inverse(r[order])[places]
