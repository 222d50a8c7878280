"""Lagrange multipliers, as the prices of the constraints' bounds."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from etajax._api.programs import compiled
from etajax._core.pytree import each_row, flatten
from etajax._engine.derivative import lagrangian
from etajax._engine.solution import Solution
from etajax._engine.start import Call
from etajax._model.leafwise import Leafwise, is_term
from etajax._model.normal_form import Model, Point
from etajax._model.problem import Problem
from etajax._model.program import is_program


def multipliers(problem: Problem, solution: Solution) -> tuple[Array, ...]:
    """The Lagrange multipliers of a problem's constraints, in the order of `&`. Differentiable.

    With `Inequality(G, h) & Affine(A, b)` they are (u, v), where ∇f + Gᵀu + Aᵀv = 0 and u ≥ 0. Each
    is the rate at which the optimal objective falls as the constraint's bound rises.

    Args:
        problem: The problem that was solved.
        solution: What `solve` returned for it; or `path`, and then each has a leading axis.

    >>> import etajax as ex
    >>> limit = ex.constraints.Inequality([[1.0, 1.0]], [1.0])
    >>> problem = ex.Problem(ex.losses.Squared(None, [2.0, 1.0], reduction="sum"), None, limit)
    >>> ex.multipliers(problem, ex.solve(problem))[0].round(4).tolist()
    [1.0]
    """
    if not isinstance(solution, Solution) or solution._duals is None:
        raise TypeError("`solution` must be what `solve` or `path` has returned for `problem`.")
    if not solution._has_multipliers:
        raise ValueError(
            "`solution` was stored by an earlier release. Solve again, with it as `start`."
        )
    rows = solution.lams is not None
    if jnp.ndim(solution.status) != rows:
        raise ValueError("`solution` is a batch. Call `multipliers` under the same `jax.vmap`.")
    if solution._multipliers is not None:
        return _checked(problem, solution)
    fits = solution.x, solution.intercept, solution._duals
    if not rows:
        fits = jax.tree.map(lambda a: a[None] if isinstance(a, jax.Array) else a, fits)
    first = jax.tree.map(lambda a: a[0] if isinstance(a, jax.Array) else a, fits[0])
    problem, _, start, _ = Call.read(problem, None, first)
    if problem.constraint is None or start is None:
        return ()
    xs = jax.tree.map(lambda a, b: a if a is None else b, start.x, fits[0], is_leaf=_is_none)
    found = _multipliers(problem, start.x, solution.lams, xs, *fits[1:])
    return found if rows else tuple(a[0] for a in found)


def _checked(problem: Problem, solution: Solution) -> tuple[Array, ...]:
    """The multipliers that a program's solution holds, if it can be one of `problem`."""
    wanted: Any = ()
    if is_program(problem) and problem.constraint is not None:
        like = problem.loss._variable()
        wanted = jax.eval_shape(lambda: problem.constraint._no_move(like.shape, like.dtype))
    if [a.shape for a in jax.tree.leaves(wanted)] != [a.shape for a in solution._multipliers]:
        raise ValueError("`solution` is not one of `problem`: their shapes differ.")
    return solution._multipliers


def _is_none(node: Any) -> bool:
    return node is None


@compiled
def _multipliers(problem: Problem, like: Any, lams: Any, *fits: Any) -> tuple[Array, ...]:
    layout, dtype = (model := Model.of(problem, like)).layout, model.origin.dtype
    placed = layout._placed(problem.constraint, "constraint")
    shapes = [layout._block(span).out_shape for _, span in placed]
    zeros = [term._no_move(shape, dtype) for (term, _), shape in zip(placed, shapes, strict=True)]

    def lowered(moves: list[Any]) -> Model:
        each = zip(placed, shapes, moves, strict=True)
        terms = iter(term._moved(move, shape) for (term, _), shape, move in each)
        if not isinstance(problem.constraint, Leafwise):
            return Model.of(problem.replace(constraint=next(terms)), like)
        old, tree = flatten(problem.constraint.tree, is_leaf=is_term)
        moved = Leafwise(tree.unflatten([term and next(terms, term) for term in old]))
        return Model.of(problem.replace(constraint=moved), like)

    def at(t: Array, x: Any, intercept: Array, duals: Any) -> tuple[Array, ...]:
        point, here = Point(layout.pack(x, intercept), *duals), lowered(zeros).scaled(t)
        wanted = [piece.operator(model.origin).shape for piece in here.pieces]
        if point.x.shape != model.origin.shape or [u.shape for u in point.duals] != wanted:
            raise ValueError("`solution` is not one of `problem`: their shapes differ.")
        value = lagrangian(here, point)
        prices = jax.grad(lambda moves: -value(lowered(moves).scaled(t)))(zeros)
        return tuple(
            jnp.where(jnp.isnan(point.x).any(), jnp.nan, a.conj()) for a in flatten(prices)[0]
        )

    return each_row(at, jnp.ones(1, dtype) if lams is None else lams, *fits)
