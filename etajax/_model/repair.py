"""Moving a dual point until it is feasible, by steps of an active-set method. See `gap`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import LinearMap, divide, epsilon, inner, norm
from etajax._core.control import varying
from etajax._core.derived import into_dual_ball
from etajax._core.term import Can, Term
from etajax._linalg.krylov import cg
from etajax._model.dual import Dual, allowed_duals, rounding_error
from etajax._model.normal_form import Model

_NUDGE = 1e-2  # a move, as a share of x, that stays near it and is well above its rounding
# How freely a norm's dual leaves its face, beside moving along it: in the first repair, which does
# not know the face well, and at the least.
_OFF_FACE, _LEAST_OFF_FACE = 1e-3, 1e-5
_MAX_REPAIR_STEPS = 5000  # of CG: a cap only, since without the repair there is no gap


def repair(
    model: Model,
    x: Array,
    z: Any,
    dual: Dual,
    shift: Array,
    count: Array,
    support: Array,
    limit: Array,
    budget: Array,
) -> tuple[Dual, Array, Array]:
    """The nearest dual point whose c is 0 where x is free: a Newton step in those entries of x.

    `count` repairs came before, and `shift` adds up their steps. With `support`, all but the first
    make c a subgradient on the support too. It gives up once a step gains more than `limit`, since
    the gap then exceeds that as well. It returns the new `shift`, and what it took of the `budget`.
    """
    # A dual that the last repair pushed out of its ball now stays on that face.
    pushed, dual = dual.duals, _within_balls(model, dual)
    chosen = model.term._free(x, dual.c)
    rhs = jnp.where(chosen, dual.c, 0)
    misfit = _misfit(model, x, dual.c)
    extra = support & (count > 0) & ~chosen & (misfit != 0)
    chosen, rhs = chosen | extra, jnp.where(extra, misfit, rhs)
    diagonal = jnp.zeros_like(x)
    if model.linear:
        curvature, metric = model.fit._metric(z, dual.theta)
        diagonal += model.diagonal * curvature.mean() / model.fit.weights.mean()
    elif model.loss is not None:
        diagonal += model.loss._hessian_diagonal(x)
    balance = jnp.where(diagonal.mean() > 0, diagonal.mean(), model.curvature(x, -dual.c))
    metrics, units = [], lax.rsqrt(jnp.where(diagonal > 0, diagonal, balance))
    off_face = jnp.maximum(_OFF_FACE / 10 ** count.astype(x.dtype), _LEAST_OFF_FACE)
    for piece, u, k in zip(model.pieces, pushed, model.norms, strict=True):
        weight = divide(balance, k**2, 1.0)
        if piece.term._entrywise:
            # u must not be much freer than θ is in the weakest column of its row.
            weight = divide(1, piece.operator._row_sizes(units) ** 2, balance)
        metrics.append(_dual_metric(piece.term, piece.operator(x), u, weight, off_face))
        diagonal += piece.operator._diagonal(jnp.abs(metrics[-1](jnp.ones_like(u))))

    def move(step: Array) -> Dual:
        duals = tuple(f(p.operator(step)) for f, p in zip(metrics, model.pieces, strict=True))
        if model.linear:
            theta = metric(model.fit.X(step))
            return Dual(theta, duals, -model.fit.X.adjoint(theta) - model.pull(duals))
        theta = jnp.zeros_like(x) if model.loss is None else model.loss._hessian_times(step)
        return Dual(theta, duals, -theta - model.pull(duals))

    noise = rounding_error(model, x, z, dual._replace(refined=True))
    # A ridge takes up its share of the misfit, for a price of second order.
    ridge = model.shrinkage.ridge if model.shrinks else None
    ridge = 0 if ridge is None else ridge
    diagonal += ridge
    found = cg(
        lambda v: jnp.where(chosen, ridge * v - move(v).c, 0),
        rhs,
        rtol=epsilon(x),
        max_steps=jnp.minimum(min(_MAX_REPAIR_STEPS, 10 * rhs.size + 20), budget),
        diagonal=diagonal,
        proceed=lambda s: jnp.any(jnp.abs(s.residual) > noise) & (inner(s.x, rhs) <= 2 * limit),
    )
    change = move(step := found.x)
    theta = dual.theta + change.theta
    if model.linear and model.fit._by_gradients:
        theta = model.fit._gradient(z + model.fit.X(shift + step))
    duals = allowed_duals(
        model, tuple(u + du for u, du in zip(dual.duals, change.duals, strict=True))
    )
    # Afresh, since the recurrences of CG drift.
    c = -(model.fit.X.adjoint(theta) if model.linear else theta) - model.pull(duals)
    return Dual(theta, duals, c), shift + step, found.steps


def shift_cost(model: Model, z: Any, dual: Dual, shift: Array) -> Array:
    """The Fenchel-Young gap of a loss whose θ is its gradient at x + shift."""
    if model.linear and model.fit._by_gradients:
        return jnp.abs(inner(dual.theta - model.fit._gradient(z), model.fit.X(shift)))
    if model.linear or model.loss is None:
        return jnp.zeros((), shift.dtype)
    return inner(shift, model.loss._hessian_times(shift)) / 2


def _within_balls(model: Model, dual: Dual) -> Dual:
    """The dual point with each norm's u back in its ball, which an earlier repair may have left."""
    duals = tuple(into_dual_ball(p.term, u) for p, u in zip(model.pieces, dual.duals, strict=True))
    moves = tuple(new - old for new, old in zip(duals, dual.duals, strict=True))
    return Dual(dual.theta, duals, dual.c - model.pull(moves))


def _misfit(model: Model, x: Array, c: Array) -> Array:
    """c less a subgradient of the term at or near x; or 0, if the loss could not take that up."""
    if model.term.supports(Can.RESIDUAL):
        return -model.term.residual(x, -c)
    wide = model.linear and (model.fit.X._tight or model.fit.y.size < x.size)
    if wide or not model.term.supports(Can.PROX):
        return jnp.zeros_like(x)
    step = _NUDGE * divide(norm(x), norm(c))
    return divide(model.term.prox(x + step * c, step) - x, step)


def _dual_metric(term: Term, image: Array, u: Array, weight: Array, off_face: Array) -> LinearMap:
    """How freely a piece's dual can move: along the face of the dual set that it lies on."""
    if not term.supports(Can.PROX):
        return lambda v: weight * v
    along = jax.linearize(lambda w: term.conjugate_prox(w, weight), varying(u + weight * image))[1]
    # Off the face, a norm's dual costs a little scaling, but a constraint's may not exist.
    leak = jnp.where(
        term._forbidden(jnp.ones_like(u)) | term._forbidden(-jnp.ones_like(u)),
        jnp.zeros_like(u),
        off_face,
    )
    return lambda v: weight * (along(varying(v)) + leak * v)
