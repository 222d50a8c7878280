"""The judgement of a point, which is the same whichever solver found it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, norm, ratio
from etajax._core.term import Can, Term, tangent_prox
from etajax._model.gap import Dual, dual_point, duality_gap, has_gap
from etajax._model.normal_form import Model, Point


class Certificate(NamedTuple):
    """`Solution`'s figures, and two more for the loop and the solver."""

    objective: Array
    gap: Array
    error: Array
    progress: Array  # falls as the solver advances, even while `error` cannot show it
    correlation: Array  # minus the gradient of all but `model.term`


def certify(
    model: Model, point: Point, reference: Array, tol: Array, thorough: Array | None
) -> Certificate:
    """Judge a point on the whole problem. `reference` is from `reference_gradient`."""
    z: Any = None
    x, gradient = point.x, None
    if model.linear:
        z = model.fit.X(x) if point.prediction is None else point.prediction
        value = model.fit._total(z)
    else:
        value, gradient = model.value_and_gradient(x)
    objective = value + model.penalty(x)
    dual = dual_point(model, point, z, gradient)
    scale = jnp.abs(objective) + _floor(model)
    gap = estimate = jnp.full((), jnp.inf, x.dtype)
    if has_gap(model):
        if model.linear:
            # A loss that can be negative is measured from its least value, lest it cross zero.
            height = model.fit._fenchel_gap(z, jnp.zeros_like(z)) + model.penalty(x)
            scale = jnp.maximum(scale, height)
        gap, estimate = duality_gap(model, x, z, dual, tol * scale, thorough)
        if model.linear and model.fit._approximate:
            gap += model.fit._uncertainty(x, model.diagonal, model.size)
    if point.lower is not None and model.convex:
        gap = jnp.minimum(gap, jnp.maximum(objective - point.lower, 0))
    error, progress = ratio(gap, scale), ratio(jnp.minimum(gap, estimate), scale)
    if not (has_gap(model) and (model.linear or model.loss is None)):
        residual = point.residual
        if residual is None:
            residual = _stationarity(model, point, z, dual, reference)
        error = progress = jnp.where(jnp.isfinite(error), error, residual)
    # Even with no constraint, an infinite weight can bind a piece.
    if model.constrained or model.pieces:
        violation = model.term._violation(x)
        for piece, k in zip(model.pieces, model.norms, strict=True):
            violation += divide(piece.term._violation(piece.operator(x)), k)
        violation = ratio(violation, norm(x))
        error, progress = jnp.maximum(error, violation), jnp.maximum(progress, violation)
    return Certificate(objective, gap, error, progress, dual.c)


def _floor(model: Model) -> Array:
    """The objective below which a perfect fit is lost in rounding errors.

    A smooth loss is quadratic in those errors there. One with a kink, or from a Gram matrix, is
    linear in them.
    """
    eps = epsilon(model.origin)
    exact = model.smooth and not (model.linear and model.fit._approximate)
    return model.size * (16 * eps if exact else max(100 * eps**0.5, 1e-3 * model.smooth))


def reference_gradient(model: Model, start: Array) -> Array:
    """The size of the loss's gradient at the origin, or else at the start; and of the start."""
    size = norm(model.gradient(model.origin))
    if not model.linear:
        size = jnp.where(jnp.isfinite(size) & (size > 0), size, norm(model.gradient(start)))
    return jnp.stack([size, norm(start)])


def _stationarity(model: Model, point: Point, z: Any, dual: Dual, reference: Array) -> Array:
    """How far the optimality conditions are from holding, relative to the size of a gradient."""
    x, gradient = point.x, -dual.c
    curvature = model.curvature(x, gradient - model.pull(dual.duals))
    step = 1 / curvature if point.step is None else jnp.minimum(point.step, 1 / curvature)
    if model.term.supports(Can.RESIDUAL):
        residual = norm(model.term.residual(x, gradient))
    else:
        residual = _prox_residual(model.term, x, gradient, step, model.term.supports(Can.PROX))
    for piece, u, k in zip(model.pieces, dual.duals, model.norms, strict=True):
        exact = piece.term.supports(Can.PROX) and (
            piece.term.convex or not piece.term.supports(Can.ETA)
        )
        residual += k * _prox_residual(piece.term, piece.operator(x), -u, step * k**2, exact)
    reference, reach = reference[0], jnp.maximum(reference[1], norm(x))
    if not model.linear:
        # A loss may be far steeper back there than here, which must not excuse anything.
        reference = jnp.minimum(reference, curvature * reach + norm(gradient))
    # Below this size, a gradient times the default tolerance is rounding error.
    reference = jnp.maximum(reference, 10 * epsilon(x) ** 0.5 * curvature * norm(x))
    if model.loss is None:
        reference = jnp.maximum(reference, norm(gradient))
    residual = jnp.where(jnp.isfinite(reference), ratio(residual, reference), jnp.inf)
    if model.smooth:
        return residual
    # A loss with a kink comes with a slope, which must be a subgradient there.
    loss, spread = model.fit, jnp.max(jnp.abs(model.fit.y)) + jnp.max(jnp.abs(z))
    slope = divide(dual.theta, loss.weights)
    step = divide(spread, jnp.max(jnp.abs(slope)), 1.0)
    mismatch = jnp.where(loss.weights > 0, z - loss._local_prox(z, z + step * slope, step), 0)
    return jnp.maximum(residual, ratio(jnp.max(jnp.abs(mismatch)), spread))


def _prox_residual(term: Term, x: Array, gradient: Array, step: Array, exact: bool) -> Array:
    v = x - step * gradient
    return norm(x - (term.prox(v, step) if exact else tangent_prox(term, x, v, step))) / step
