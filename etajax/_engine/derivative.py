"""The one derivative rule, on the optimality condition, whichever solver ran.

A solution v = (x, duals) is a fixed point of v ↦ prox(v − T·S(v)), where S stacks the gradient of
the Lagrangian in x and minus its gradient in the duals, and T > 0 holds any step sizes. Let J be
the Jacobian of the prox, A that of S, and r the move of the map when the problem changes, all in
units in which T = I. Then the solution moves by r + Jq, where

    Σ (J − J² + JAJ) q = Σ J (r − Ar),        Σ = +1 on x and −1 on the duals.

The matrix is symmetric, and zero off the support, where J is.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree

from etajax._core.arrays import LinearMap, divide, inner
from etajax._core.control import varying, when
from etajax._core.pytree import flatten
from etajax._core.term import Can
from etajax._engine.loop import Outcome
from etajax._linalg.symmetric import solve_dense, solve_matrix_free
from etajax._model.normal_form import Model, Point

# The sizes of the dense systems that a support is fitted into. Beyond them, MINRES takes over.
_CAPACITIES = (64, 512)

Forward = Callable[[Model, Array, Any], tuple[Point, Outcome]]


class Routes(NamedTuple):
    """The ways to a solution."""

    plain: Forward
    refined: Forward  # for a solve that is differentiated, whose active set must be right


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
        "This solution has no derivative: it lies on kinks that only its surrogate knows of. "
        "Pass the problem's arrays through `jax.lax.stop_gradient`."
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solutions(routes: Routes, model: Model, strengths: Array, rest: Any) -> Any:
    return routes.plain(model, strengths, rest)


@functools.partial(_solutions.defjvp, symbolic_zeros=True)
def _solutions_jvp(routes: Routes, primals: Any, tangents: Any) -> Any:
    # Calling the decorated function makes this rule differentiable in turn.
    points, outcome = _solutions(routes._replace(plain=routes.refined), *primals)
    moves = _along_path(_move, primals[:2], tangents[:2], points)
    zeros = jax.tree.map(lambda a: zero_from_primal(a, symbolic_zeros=True), outcome)
    return (points, outcome), (moves, zeros)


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
        return lax.map(at, rows)


def _envelope(model: Model, point: Point, jvp: Any) -> Array:
    x = point.x
    slope = model.gradient(x) if model.smooth else model.fit.X.adjoint(point.slope)
    c = -slope - model.pull(point.duals)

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


class _Condition:
    """The fixed-point map near a solution, on one vector, in units in which T = I."""

    def __init__(self, model: Model, point: Point) -> None:
        self.model, self.point = model, point
        self.steps = lax.stop_gradient(_steps(model, point))
        duals = tuple(
            u if smooth is None else u - jax.grad(smooth)(piece.operator(point.x))
            for (smooth, _), piece, u in zip(
                self._faces(model)[1:], model.pieces, point.duals, strict=True
            )
        )
        parts = (point.x, duals, point.slope)
        v, self.unravel = ravel_pytree(parts)
        filled = jax.tree.map(lambda a, t: jnp.broadcast_to(t, a.shape), parts, self.steps)
        self.unit = jnp.sqrt(ravel_pytree(filled)[0])
        self.v = v / self.unit
        self.signs = jnp.where(jnp.arange(v.size) < point.x.size, 1, -1).astype(v.dtype)
        field, A = jax.linearize(lambda v: self.field(model, v), varying(self.v))
        J = jax.linearize(lambda w: self.prox(model, w), self.v - field)[1]
        self.A, self.J = lambda q: A(varying(q)), lambda q: J(varying(q))

    def _faces(self, model: Model) -> list[Any]:
        x = lax.stop_gradient(self.point.x)
        return [model.term._face(x), *(p.term._dual_face(p.operator(x)) for p in model.pieces)]

    def field(self, model: Model, v: Array) -> Array:
        """S."""
        x, duals, slope = self.unravel(v * self.unit)
        force = model.gradient(x) if model.smooth else model.fit.X.adjoint(slope)
        force += model.pull(duals)
        operators = [lambda x: x, *(piece.operator for piece in model.pieces)]
        for (smooth, _), operator in zip(self._faces(model), operators, strict=True):
            if smooth is not None:
                force += jax.grad(lambda x, f=smooth, K=operator: f(K(x)))(x)
        images = tuple(-piece.operator(x) for piece in model.pieces)
        parts = force, images, None if model.smooth else -model.fit.X(x)
        return ravel_pytree(parts)[0] * self.unit

    def prox(self, model: Model, w: Array) -> Array:
        """The prox of the term, and of the conjugates of the rest."""
        x, duals, slope = self.unravel(w * self.unit)
        (_, term), *faces = self._faces(model)
        tau, sigmas, sigma = self.steps
        duals = tuple(
            face.conjugate_prox(u, s) for (_, face), u, s in zip(faces, duals, sigmas, strict=True)
        )
        if slope is not None:
            z, step = lax.stop_gradient(model.fit.X(self.point.x)), model.fit.weights / sigma
            slope -= sigma * model.fit._face_prox(z, slope / sigma, step)
        return ravel_pytree((term.prox(x, tau), duals, slope))[0] / self.unit

    def matvec(self, q: Array) -> Array:
        """The product with the symmetric matrix."""
        Jq = self.J(q)
        return self.signs * self.J(q - Jq + self.A(Jq))


def _steps(model: Model, point: Point) -> Any:
    """Step sizes that give the blocks of the system a like size."""
    x = point.x
    if model.loss is None or not model.smooth:
        force = model.pull(point.duals) if model.smooth else model.fit._gradient(model.fit.X(x))
        reach = model.fit.X(x) - model.fit.y if model.linear else x
        ratio = divide(jnp.mean(jnp.abs(force)), jnp.mean(jnp.abs(reach)))
        ratio = jnp.where(ratio > 0, ratio, 1)
        gain = model.diagonal / model.fit.weights.mean() if model.linear else jnp.ones_like(x)
        curvature, sigma = ratio * gain, ratio if model.linear else None
    elif model.linear:
        weights = model.fit._hessian(model.fit.X(x))[0]
        curvature, sigma = model.diagonal * weights.mean() / model.fit.weights.mean(), None
    else:
        curvature, sigma = model.curvature(x, model.gradient(x)), None
    mean = jnp.where(jnp.mean(curvature) > 0, jnp.mean(curvature), 1)
    if model.term._shrinks and not model.pieces:
        curvature = model.term._level(jnp.broadcast_to(curvature, x.shape))
        return 1 / jnp.where(curvature > 0, curvature, mean), (), sigma
    return 1 / mean, tuple(mean / jnp.where(k > 0, k, 1) ** 2 for k in model.norms), sigma


def _move(model: Model, point: Point, jvp: Any) -> Point:
    at = _Condition(model, point)
    r = jvp(lambda new: at.prox(new, at.v - at.field(new, at.v)))
    solve = functools.partial(_solve_system, *lax.stop_gradient((model, point)))
    q = lax.custom_linear_solve(at.matvec, at.signs * at.J(r - at.A(r)), solve, symmetric=True)
    return Point(*at.unravel((r + at.J(q)) * at.unit))


def _solve_system(model: Model, point: Point, matvec: LinearMap, rhs: Array) -> Array:
    """Solve on the smallest dense block that holds the support, or else matrix-free."""
    x, term = point.x, model.term
    q, pending = jnp.zeros_like(rhs), jnp.asarray(True)
    if model.linear and model.smooth and model.gatherable and term.supports(Can.WORKING_SET):
        support = ~model.shrinkage.held(x).reshape(len(x), -1).all(1)

        def on_support(rows: int, _: Array) -> Array:
            index = lax.top_k(support.astype(jnp.float32), rows)[1]
            small = _Condition(model.take(index), Point(x[index]))
            # The two conditions have their own units.
            units = (_Condition(model, point).unit.reshape(x.shape)[index].ravel()) / small.unit
            solution = (
                solve_dense(small.matvec, rhs.reshape(x.shape)[index].ravel() / units) / units
            )
            return jnp.zeros_like(x).at[index].set(solution.reshape(x[index].shape)).ravel()

        for capacity in _CAPACITIES:
            if 0 < (rows := capacity * len(x) // x.size) < len(x):
                fits = support.sum() <= rows
                q = when(pending & fits, functools.partial(on_support, rows), q)
                pending &= ~fits
    rest = solve_dense if rhs.size <= _CAPACITIES[-1] else solve_matrix_free
    return when(pending, lambda _: rest(matvec, rhs), q)
