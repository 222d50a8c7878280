"""The linear system of a `Condition`, solved in the way that its size and support suit."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import LinearMap, probe
from etajax._core.chunks import chunked_vmap, lanes_within_budget
from etajax._core.control import when
from etajax._core.platforms import on_cpu, on_one_cpu
from etajax._engine.active_set import ActiveSet
from etajax._engine.condition import Condition
from etajax._engine.steps import Steps
from etajax._linalg.minres import solve_matrix_free
from etajax._linalg.symmetric import solve_dense
from etajax._model.normal_form import Model, Point

#: The sizes of the dense systems that an active set is fitted into. Beyond, MINRES takes over.
CAPACITIES = (64, 512)
_MAX_BASIS = 2**24  # entries of the vectors that a dense system is written out from


def in_chunks(fun: Callable[..., Any], model: Model, *args: Any, size: int) -> Any:
    """`fun(model, *args)`, which solves systems of that size, within the memory budget."""
    rows, side = model.fit.y.size if model.linear else 0, min(CAPACITIES[-1], size)
    entries = 4 * side * (side + rows) + 32 * size
    lanes = 1 if on_one_cpu() else lanes_within_budget(entries, model.origin)
    return chunked_vmap(fun, lanes)(model, *args)


def solve_system(model: Model, active: ActiveSet, steps: Steps, rhs: Array) -> Array:
    """Solve on the smallest dense block that holds the active set, or else matrix-free."""
    x, q = active.point.x, jnp.zeros_like(rhs)
    pending: Any = True
    by_support = model.smooth and model.gatherable and model.shrinks
    if by_support:
        support = ~model.shrinkage.held(x).reshape(len(x), -1).all(1)

        def on_support(rows: int, _: Array) -> Array:
            index = lax.top_k(support.astype(jnp.float32), rows)[1]
            small = Condition(model.take(index), ActiveSet(Point(x[index])), steps.take(index, x))
            part = solve_dense(small.matvec, rhs.reshape(x.shape)[index].ravel())
            return jnp.zeros_like(x).at[index].set(part.reshape(x[index].shape)).ravel()

        largest = active.largest if on_cpu() and active.largest else len(x)
        for rows in _support_sizes(x, largest):
            if rows == largest:
                return when(pending, functools.partial(on_support, rows), q)
            fits = support.sum() <= rows
            q = when(pending & fits, functools.partial(on_support, rows), q)
            pending &= ~fits

    at, doubts = Condition(model, active, steps), (steps.unlike, steps.blind)
    signs = at.signs if rhs.size > x.size else None
    if not by_support and (room := _room(x.size, rhs.size)):
        on = at.J(probe(rhs.shape, rhs.dtype)) != 0
        index = lax.top_k(on.astype(jnp.float32), room)[1]

        def spread(part: Array) -> Array:
            return jnp.zeros_like(rhs).at[index].set(part, unique_indices=True)

        def within(fun: LinearMap) -> LinearMap:
            return lambda v: fun(spread(v))[index]

        def on_active(_: Array) -> Array:
            sides = None if signs is None else signs[index]
            return spread(solve_dense(within(at.matvec), rhs[index], sides, *doubts, within(at.J)))

        pending = on.sum() > room
        q = when(~pending, on_active, q)

    def whole(_: Array) -> Array:
        if rhs.size <= CAPACITIES[-1]:
            return solve_dense(at.matvec, rhs, signs, *doubts, at.J)
        return solve_matrix_free(at.matvec, rhs, at.preconditioner(), steps.blind)

    return when(pending, whole, q)


def _support_sizes(x: Array, largest: int) -> list[int]:
    """The rows of the dense systems on a support of at most `largest` rows, but not on all of x.

    A small one pays only if the next costs more than the products with X that the solve has taken.
    """
    outputs = x.size // len(x)
    small, large = (min(capacity // outputs, largest) for capacity in CAPACITIES)
    cheap = large == largest and (large * outputs) ** 2 <= CAPACITIES[0] * x.size
    return [rows for rows in sorted({large} if cheap else {small, large}) if 0 < rows < len(x)]


def _room(primal: int, total: int) -> int:
    """The size of a dense block for the active unknowns, or 0 if that would not pay.

    Of many rows with kinks, or many inequalities, about as many are active as x has entries.
    """
    if total > CAPACITIES[-1]:
        room = min(CAPACITIES[-1], 4 * primal)  # generous, since MINRES is the next resort
        return room if room * total <= _MAX_BASIS else 0
    return 2 * primal if total >= max(3 * primal, 2 * CAPACITIES[0]) else 0
