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
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from etajax._core.arrays import LinearMap, inner
from etajax._core.chunks import in_any_sharing_lane
from etajax._core.control import as_varying_as
from etajax._core.pytree import each_row, flatten
from etajax._engine import piggyback
from etajax._engine.active_set import ActiveSet
from etajax._engine.condition import Condition
from etajax._engine.options import Outcome
from etajax._engine.steps import Steps
from etajax._engine.system import in_chunks, solve_system
from etajax._model.normal_form import Model, Point


def differentiable(
    model: Model, strengths: Array, points: Point, outcome: Outcome, active: ActiveSet
) -> tuple[Point, Outcome]:
    """The solutions that have been found, as functions of the model and the strengths."""
    points = _solutions(model, strengths, points, active)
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


@jax.custom_jvp
def _solutions(model: Model, strengths: Array, points: Point, active: ActiveSet) -> Point:
    return points


@functools.partial(_solutions.defjvp, symbolic_zeros=True)
def _solutions_jvp(primals: Any, tangents: Any) -> Any:
    # Calling the decorated function makes this rule differentiable in turn.
    points, (found, active) = _solutions(*primals), primals[2:]
    polished = jax.tree.map(lambda a, b, c: a + (b - c), active.point, points, found)
    active = active.replace(point=polished)
    return points, _along_path(_move, primals[:2], tangents[:2], active, polished.x)


@jax.custom_jvp
def _objectives(model: Model, strengths: Array, points: Point, values: Array) -> Array:
    return values


@functools.partial(_objectives.defjvp, symbolic_zeros=True)
def _objectives_jvp(primals: Any, tangents: Any) -> Any:
    # The envelope theorem: the move of the solution does not enter.
    def rule(model: Model, point: Point, jvp: Any) -> tuple[Array, Any]:
        return jvp(lagrangian(model, point)), False

    points = primals[2]
    return _objectives(*primals), _along_path(rule, primals[:2], tangents[:2], points, points.x)


def _along_path(rule: Any, primals: Any, tangents: Any, points: Any, xs: Array) -> Any:
    """Apply `rule(model, point, jvp)` at each strength. `jvp(f)` is the change in `f(model)`.

    It returns a change, and whether that is unknown. Only the leaves that do change enter, so that
    no product with a zero matrix is traced.
    """
    (model, strengths), (model_dot, strengths_dot) = primals, tangents
    # A lane that has failed gets a cotangent of 0 if it is masked, and that must meet no NaN.
    solved = ~jnp.isnan(xs).all()
    model = _finite_unless(lambda a: in_any_sharing_lane(solved, a), model)
    strengths, points = _finite_unless(lambda _: False, (strengths, points))
    leaves, tree = flatten(model)
    dots = tree.flatten_up_to(model_dot)
    moving = [
        i
        for i, d in enumerate(dots)
        if type(d) is not SymbolicZero and jnp.issubdtype(d.dtype, jnp.inexact)
    ]
    if type(strengths_dot) is SymbolicZero:
        strengths_dot = None

    def at(t: Array, t_dot: Any, point: Any, x: Array) -> Any:
        def changed(values: list[Array], new_t: Any) -> Model:
            given = dict(zip(moving, values, strict=True))
            new = tree.unflatten([given.get(i, leaf) for i, leaf in enumerate(leaves)])
            return new.scaled(t if new_t is None else new_t)

        def jvp(fun: Any) -> Any:
            here = [leaves[i] for i in moving], None if t_dot is None else t
            return jax.jvp(lambda *a: fun(changed(*a)), here, ([dots[i] for i in moving], t_dot))[1]

        change, unknown = rule(model.scaled(t), point, jvp)
        inputs = [dots[i] for i in moving] + ([] if t_dot is None else [t_dot])
        total = sum((jnp.sum(dot).real.astype(x.dtype) for dot in inputs), jnp.zeros((), x.dtype))
        return nan_where(unknown | jnp.isnan(x).any(), change, total)

    return each_row(at, strengths, strengths_dot, points, xs)


def _finite_unless(sound: Callable[[Array], Any], tree: Any) -> Any:
    """The tree with 0 for NaN and inf, but for the arrays that are known to be `sound`."""

    def cleaned(a: Any) -> Any:
        if not jnp.issubdtype(jnp.result_type(a), jnp.inexact):
            return a
        return jnp.where(as_varying_as(sound(a), a) | jnp.isfinite(a), a, 0)

    return jax.tree.map(cleaned, tree)


def nan_where(unknown: Array, change: Any, inputs: Array) -> Any:
    """`change`, or NaN if it is `unknown`. Transposed, that NaN reaches all the `inputs` that have
    been added up, unless the cotangent is 0. No linear operation does so, but a solve may."""
    flat, unravel = ravel_pytree(change)
    spoilt = lax.custom_linear_solve(
        lambda v: v,
        jnp.broadcast_to(inputs, flat.shape),
        lambda _, v: jnp.where(unknown, jnp.nan, jnp.zeros_like(v)),
        lambda _, v: jnp.where(unknown & (v != 0), jnp.nan, jnp.zeros_like(v)),
    )
    return unravel(jnp.where(unknown, 0, flat) + spoilt)


def lagrangian(model: Model, point: Point) -> Callable[[Model], Array]:
    """A function of the model, whose derivative at this one is that of the optimal objective."""
    x = point.x
    c = -model.subgradient(point) - model.pull(point.duals)

    def value(new: Model) -> Array:
        total = new.term._envelope(x, c, model.term)
        for piece, old, u in zip(new.pieces, model.pieces, point.duals, strict=True):
            total += inner(u, piece.operator(x)) + piece.term._envelope(
                old.operator(x), u, old.term
            )
        if model.smooth:
            return total + new.value(x)
        return total + new.fit._envelope(new.fit.X(x), point.slope, model.fit, model.fit.X(x))

    return value


def _move(model: Model, active: ActiveSet, jvp: Any) -> tuple[Point, Any]:
    """The change in the point, and whether it is unknown."""
    if active.iteration is not None:
        return piggyback.move(model, active.point, active.iteration, jvp), False
    steps = Steps.of(model, active)
    at, fixed = Condition(model, active, steps), lax.stop_gradient((model, active))
    r = jvp(lambda new: at.prox(new, at.v - at.field(new, at.v)))

    def solve(_: LinearMap, rhs: Array) -> Array:
        return jnp.where(
            jnp.any(rhs != 0), in_chunks(solve_system, *fixed, steps, rhs, size=rhs.size), 0
        )

    s = r - at.J(r)
    q = lax.custom_linear_solve(at.matvec, at.signs * at.J(r + s - at.A(s)), solve, symmetric=True)
    return Point(*at.unravel((s + at.J(q)) * at.unit)), ~active.sure | steps.unresolved
