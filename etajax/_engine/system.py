"""The linear system of a `Condition`, solved in the way that its size and support suit."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import LinearMap, probe
from etajax._core.capacities import DERIVATIVE, level_for, on_rung
from etajax._core.chunks import chunked_vmap, lanes_within_budget
from etajax._core.platforms import on_cpu, on_one_cpu
from etajax._engine.active_set import ActiveSet
from etajax._engine.condition import Condition
from etajax._engine.steps import Steps
from etajax._linalg.minres import solve_matrix_free
from etajax._linalg.symmetric import solve_dense
from etajax._model.normal_form import Model, Point

MAX_DENSE = 512  # unknowns of a dense system. Beyond, MINRES takes over
_MAX_BASIS = 2**24  # entries of the vectors that a dense system is written out from
_LEAST_SELECTED = 128  # unknowns, below which picking out the active ones does not pay


def in_chunks(fun: Callable[..., Any], model: Model, *args: Any, size: int) -> Any:
    """`fun(model, *args)`, which solves systems of that size, within the memory budget."""
    rows, side = model.fit.y.size if model.linear else 0, min(MAX_DENSE, size)
    entries = 4 * side * (side + rows) + 32 * size
    lanes = 1 if on_one_cpu() else lanes_within_budget(entries, model.origin)
    return chunked_vmap(fun, lanes)(model, *args)


def solve_system(model: Model, active: ActiveSet, steps: Steps, rhs: Array) -> Array:
    """Solve on the smallest dense block that holds the active set, or else matrix-free."""
    x, zeros = active.point.x, jnp.zeros_like(rhs)
    if not (model.smooth and model.gatherable and model.shrinks):
        return _on_active_unknowns(Condition(model, active, steps), rhs)

    # Only the columns of the support are read.
    support = ~model.shrinkage.held(x).reshape(len(x), -1).all(1)
    largest = active.largest if on_cpu() and active.largest else len(x)
    most = min(MAX_DENSE // (x.size // len(x)), largest)
    sizes = [rows for rows in DERIVATIVE.up_to(most) if 0 < rows < len(x)]
    rungs = sizes if largest in sizes else [*sizes, None]

    def on_support(rows: int | None, _: Array) -> Array:
        if rows is None:
            return _on_all_unknowns(Condition(model, active, steps), rhs)
        index = lax.top_k(support.astype(jnp.float32), rows)[1]
        small = Condition(model.take(index), ActiveSet(Point(x[index])), steps.take(index, x))
        part = solve_dense(small.matvec, rhs.reshape(x.shape)[index].ravel())
        return jnp.zeros_like(x).at[index].set(part.reshape(x[index].shape)).ravel()

    if len(rungs) == 1:
        return on_support(rungs[0], zeros)
    return on_rung(level_for(support.sum(), sizes[: len(rungs) - 1]), rungs, on_support, zeros)


def _on_active_unknowns(at: Condition, rhs: Array) -> Array:
    """Of many rows with kinks, or many inequalities, about as many are active as x has entries."""
    primal, total = at.point.x.size, rhs.size
    # Beside MINRES, a generous block pays.
    size = min(MAX_DENSE, 4 * primal) if total > MAX_DENSE else 2 * primal
    worthwhile = total > MAX_DENSE or total >= max(3 * primal, _LEAST_SELECTED)
    if not worthwhile or size * total > _MAX_BASIS:
        return _on_all_unknowns(at, rhs)
    active = at.J(probe(rhs.shape, rhs.dtype)) != 0
    index = lax.top_k(active.astype(jnp.float32), size)[1]

    def spread(part: Array) -> Array:
        return jnp.zeros_like(rhs).at[index].set(part, unique_indices=True)

    def within(fun: LinearMap) -> LinearMap:
        return lambda v: fun(spread(v))[index]

    def solve(size: int | None, _: Array) -> Array:
        if size is None:
            return _on_all_unknowns(at, rhs)
        signs = at.signs[index] if total > primal else None
        return spread(solve_dense(within(at.matvec), rhs[index], signs, within(at.J)))

    return on_rung(level_for(active.sum(), [size]), [size, None], solve, jnp.zeros_like(rhs))


def _on_all_unknowns(at: Condition, rhs: Array) -> Array:
    if rhs.size > MAX_DENSE:
        return solve_matrix_free(at.matvec, rhs, at.preconditioner())
    return solve_dense(at.matvec, rhs, at.signs if rhs.size > at.point.x.size else None, at.J)
