"""The linear system of a `Condition`, solved in the way that its size and support suit."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import LinearMap, probe
from etajax._core.chunks import chunked_vmap, lanes_within_budget
from etajax._core.control import when
from etajax._core.platforms import by_platform, on_one_cpu
from etajax._core.term import Can
from etajax._engine.condition import Condition
from etajax._engine.steps import CAPACITIES
from etajax._linalg.minres import solve_matrix_free
from etajax._linalg.symmetric import solve_dense
from etajax._model.normal_form import Model

_MAX_BASIS = 2**24  # entries of the vectors that a dense system is written out from


def in_chunks(fun: Callable[..., Any], size: int, model: Model, *args: Any) -> Any:
    """`fun(model, *args)`, which solves systems of that size, within the memory budget."""

    def chunked(model: Model, *args: Any) -> Any:
        rows, side = model.fit.y.size if model.linear else 0, min(CAPACITIES[-1], size)
        entries = 4 * side * (side + rows) + 32 * size
        lanes = 1 if on_one_cpu() else lanes_within_budget(entries, model.origin)
        with jax.default_matmul_precision("highest"):
            return chunked_vmap(fun, lanes)(model, *args)

    return by_platform(chunked, model, *args)


def solve_system(at: Condition, rhs: Array) -> Array:
    """Solve on the smallest dense block that holds the active set, or else matrix-free."""
    model, x = at.model, at.point.x
    q, pending, matvec = jnp.zeros_like(rhs), jnp.asarray(True), at.matvec
    signs = at.signs if rhs.size > x.size else None
    doubts = at.fragile, at.blind
    if model.smooth and model.gatherable and model.term.supports(Can.WORKING_SET):
        support = ~model.shrinkage.held(x).reshape(len(x), -1).all(1)

        def on_support(rows: int, _: Array) -> Array:
            index = lax.top_k(support.astype(jnp.float32), rows)[1]
            part = solve_dense(at.take(index).matvec, rhs.reshape(x.shape)[index].ravel())
            return jnp.zeros_like(x).at[index].set(part.reshape(x[index].shape)).ravel()

        for capacity in CAPACITIES:
            if 0 < (rows := capacity * len(x) // x.size) < len(x):
                fits = support.sum() <= rows
                q = when(pending & fits, functools.partial(on_support, rows), q)
                pending &= ~fits
    elif room := _room(x.size, rhs.size):
        active = at.J(probe(rhs.shape, rhs.dtype)) != 0
        index = lax.top_k(active.astype(jnp.float32), room)[1]

        def spread(part: Array) -> Array:
            return jnp.zeros_like(rhs).at[index].set(part, unique_indices=True)

        def on_active(_: Array) -> Array:
            def within(fun: LinearMap) -> LinearMap:
                return lambda v: fun(spread(v))[index]

            sides = None if signs is None else signs[index]
            return spread(solve_dense(within(matvec), rhs[index], sides, *doubts, within(at.J)))

        pending = active.sum() > room
        q = when(~pending, on_active, q)
    if rhs.size <= CAPACITIES[-1]:
        return when(pending, lambda _: solve_dense(matvec, rhs, signs, *doubts, at.J), q)
    return when(pending, lambda _: solve_matrix_free(matvec, rhs, at.preconditioner(), at.blind), q)


def _room(primal: int, total: int) -> int:
    """The size of a dense block for the active unknowns, or 0 if that would not pay.

    Of many rows with kinks, or many inequalities, about as many are active as x has entries.
    """
    if total > CAPACITIES[-1]:
        room = min(CAPACITIES[-1], 4 * primal)  # generous, since MINRES is the next resort
        return room if room * total <= _MAX_BASIS else 0
    return 2 * primal if total >= max(3 * primal, 2 * CAPACITIES[0]) else 0
