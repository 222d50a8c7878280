"""The one derivative rule, on the optimality condition, whichever solver ran.

A solution v = (x, duals) is a fixed point of v ↦ prox(v − T·S(v)), where S stacks the gradient of
the Lagrangian in x and minus its gradient in the duals, and T > 0 holds any step sizes. Let J be
the Jacobian of the prox, A that of S, and r the move of the map when the problem changes, all in
units in which T = I. Then the solution moves by s + Jq, where s = r − Jr and

    Σ (J − J² + JAJ) q = Σ J (r + s − As),        Σ = +1 on x and −1 on the duals.

The matrix is symmetric, and zero off the support, where J is. On the support s is 0, so a large r,
as a small column has, does not cancel against q.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from etajax._core.arrays import LinearMap, inner
from etajax._core.pytree import flatten, select
from etajax._core.term import Piece
from etajax._engine.condition import Condition
from etajax._engine.options import Outcome
from etajax._engine.settling import settled
from etajax._engine.solution import Status
from etajax._engine.system import in_chunks, solve_system
from etajax._model.normal_form import Model, Point
from etajax._prox.shrinkage import Shrinkage

Forward = Callable[[Model, Array, Any], tuple[Point, Outcome]]


class Routes(NamedTuple):
    """The ways to a solution."""

    plain: Forward
    refined: Forward  # for a solve that is differentiated, whose active set must be right
    exact: Forward | None  # another solver, which finds that set where this one cannot
    settles: bool = False  # whether Newton's method is to check the set that `refined` ends on


def differentiable(routes: Routes, model: Model, strengths: Array, rest: Any) -> Any:
    """`routes.plain(model, strengths, rest)`, with derivatives for its points and objectives."""
    points, outcome = _solutions(routes, model, strengths, rest)
    objective = _objectives(model, strengths, points, outcome.objective)
    return points, outcome._replace(objective=objective)


@jax.custom_jvp
def refusing(inputs: Any) -> Any:
    """`inputs`, for a solve whose optimality condition is not known."""
    return inputs


@refusing.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "This solution has no derivative: it lies on kinks that only a function of yours knows of. "
        "Pass the problem's arrays through `jax.lax.stop_gradient`."
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solutions(routes: Routes, model: Model, strengths: Array, rest: Any) -> Any:
    return routes.plain(model, strengths, rest)


@functools.partial(_solutions.defjvp, symbolic_zeros=True)
def _solutions_jvp(routes: Routes, primals: Any, tangents: Any) -> Any:
    # Calling the decorated function makes this rule differentiable in turn.
    points, outcome = at, found = _solutions(routes._replace(plain=routes.refined), *primals)
    converged = outcome.status == Status.CONVERGED.value
    untold = converged & found.untold
    if routes.exact is not None:
        at, found = _solutions(Routes(routes.exact, routes.exact, None), *primals)
        known = found.status == Status.CONVERGED.value
        # That point is the more accurate, and whatever the user computes from x depends on it.
        points, untold = jax.vmap(select)(known & converged, at, points), ~known | found.untold
    elif routes.settles:
        model, strengths = lax.stop_gradient(primals[:2])
        at = _settled(model, strengths, at, converged)
        untold |= at._untold
    at = at.replace(_subgradient=lax.stop_gradient(found.subgradient), _untold=untold)
    moves = _along_path(_move, primals[:2], tangents[:2], at)
    zeros = jax.tree.map(lambda a: zero_from_primal(a, symbolic_zeros=True), outcome)
    return (points, outcome), (moves, zeros)


def _settled(model: Model, strengths: Array, points: Point, converged: Array) -> Point:
    def at(t: Array, x: Array, wanted: Array) -> Point:
        return in_chunks(settled, x.size, model.scaled(t), x, wanted)

    rough = lax.stop_gradient(points.x)
    found = jax.vmap(at)(strengths, rough, converged)
    return found.replace(x=found.x + (points.x - rough))


@jax.custom_jvp
def _objectives(model: Model, strengths: Array, points: Point, values: Array) -> Array:
    return values


@functools.partial(_objectives.defjvp, symbolic_zeros=True)
def _objectives_jvp(primals: Any, tangents: Any) -> Any:
    # The envelope theorem: the move of the solution does not enter.
    return _objectives(*primals), _along_path(_envelope, primals[:2], tangents[:2], primals[2])


def _along_path(rule: Any, primals: Any, tangents: Any, points: Point) -> Any:
    """Apply `rule(model, point, jvp)` at each strength. `jvp(f)` is the change in `f(model)`.

    Only the leaves that do change enter, so that no product with a zero matrix is traced.
    """
    (model, strengths), (model_dot, strengths_dot) = primals, tangents
    leaves, tree = flatten(model)
    dots = tree.flatten_up_to(model_dot)
    moving = [
        i
        for i, d in enumerate(dots)
        if type(d) is not SymbolicZero and jnp.issubdtype(d.dtype, jnp.inexact)
    ]
    if type(strengths_dot) is SymbolicZero:
        strengths_dot = None

    def at(row: tuple[Array, Any, Point]) -> Any:
        t, t_dot, point = row

        def changed(values: list[Array], new_t: Any) -> Model:
            given = dict(zip(moving, values, strict=True))
            new = tree.unflatten([given.get(i, leaf) for i, leaf in enumerate(leaves)])
            return new.scaled(t if new_t is None else new_t)

        def jvp(fun: Any) -> Any:
            here = [leaves[i] for i in moving], None if t_dot is None else t
            return jax.jvp(lambda *a: fun(changed(*a)), here, ([dots[i] for i in moving], t_dot))[1]

        return rule(model.scaled(t), point, jvp)

    rows = (strengths, strengths_dot, points)
    with jax.default_matmul_precision("highest"):
        if len(strengths) == 1:
            return jax.tree.map(lambda a: a[None], at(jax.tree.map(lambda a: a[0], rows)))
        return jax.vmap(at)(rows)


def _envelope(model: Model, point: Point, jvp: Any) -> Array:
    x = point.x
    c = -model.subgradient(point) - model.pull(point.duals)

    def lagrangian(new: Model) -> Array:
        total = new.term._envelope(x, c, model.term)
        for piece, old, u in zip(new.pieces, model.pieces, point.duals, strict=True):
            total += inner(u, piece.operator(x)) + piece.term._envelope(
                old.operator(x), u, old.term
            )
        if model.smooth:
            return total + new.value(x)
        # At a kink, only the dual knows the slope. The loss is one of the residual.
        at_residual = new.fit.replace(y=model.fit.y)._total(model.fit.X(x))
        return total + at_residual + inner(point.slope, new.fit.X(x) - new.fit.y)

    return jvp(lagrangian)


def _move(model: Model, point: Point, jvp: Any) -> Point:
    if point._subgradient is not None:
        u = -model.subgradient(point) - model.pull(point.duals)
        u = point._subgradient + (u - lax.stop_gradient(u))  # the solver's has more digits
        point = point.replace(duals=(*point.duals, u), _subgradient=None)
        move = _move(_term_last(model), point, lambda f: jvp(lambda new: f(_term_last(new))))
        return move.replace(duals=move.duals[:-1])
    at = Condition(model, point)
    r = jvp(lambda new: at.prox(new, at.v - at.field(new, at.v)))
    fixed = lax.stop_gradient((model, point))

    def solve(_: LinearMap, rhs: Array) -> Array:
        return in_chunks(lambda m, p, b: solve_system(Condition(m, p), b), rhs.size, *fixed, rhs)

    s = r - at.J(r)
    q = lax.custom_linear_solve(at.matvec, at.signs * at.J(r + s - at.A(s)), solve, symmetric=True)
    return Point(*at.unravel((s + at.J(q)) * jnp.where(at.lost | point._untold, jnp.nan, at.unit)))


def _term_last(model: Model) -> Model:
    """The model with the term on x as its last piece, so that each column has its own step."""
    pieces, norms = (*model.pieces, Piece(model.term)), (*model.norms, jnp.ones_like(model.size))
    return model.replace(term=Shrinkage(), pieces=pieces, norms=norms)
