"""The judgement of a point, which is the same whichever solver found it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, inner, norm, ratio, soft_threshold
from etajax._model.dual import dual_point, has_gap
from etajax._model.gap import duality_gap
from etajax._model.normal_form import Model, Point
from etajax._model.plan import Occasion, Plan
from etajax._model.residuals import optimality_error
from etajax._model.stationarity import Reference, stationarity
from etajax._model.units import entry_sizes

# The gap is a difference of sums of about the objective's size, each off by this many epsilons.
_SUMMING = 2
_NEAR = 2**-7  # a share of x that is local, and well above rounding
_CONSTANT = 1e3  # times the rest of the loss, is as much of a constant as may count
_TELLING = 0.5  # a larger error may be that of the dual point 0, whatever x is


class Certificate(NamedTuple):
    """`Solution`'s figures, and three more for the loop and the solver."""

    objective: Array
    gap: Array
    error: Array
    progress: Array  # falls as the solver advances, even while `error` cannot show it
    merit: Array  # ranks points: `error`, as far as that tells them apart
    correlation: Array  # minus the gradient of all but `model.term`


def certify(
    model: Model,
    point: Point,
    reference: Any,
    tol: Array,
    plan: Plan,
    occasion: Occasion,
) -> Certificate:
    """Judge a point on the whole problem. A linear fit with a gap needs no `reference`."""
    z: Any = None
    x, gradient, penalty = point.x, None, model.penalty(point.x)
    if model.linear:
        z = model.fit.X(x) if point.prediction is None else point.prediction
        value = model.fit._total(z)
    else:
        value, gradient = model.value_and_gradient(x)
    objective, dual = value + penalty, dual_point(model, point, z, gradient)
    gap = scale = error = progress = residuals = jnp.full((), jnp.inf, x.dtype)
    if has_gap(model):
        height = _height(model, x, z, gradient, reference) + model.term._height(x)
        height += sum(piece.term._height(piece.operator(x)) for piece in model.pieces)
        scale = height + _floor(model, z)
        if plan.residuals != "never":
            residuals = optimality_error(model, point, z, dual, scale)
            met = residuals <= tol
            occasion = occasion._replace(due=occasion.due & met, stalled=occasion.stalled | met)
        rough = gap
        if point.lower is None or model.loss is None or not model.loss._strictly_convex:
            gap, rough = duality_gap(model, x, z, dual, tol * scale, plan, occasion)
        stricter = _error_without_constant(model, z, penalty, gap, occasion)
        gap += _SUMMING * epsilon(x) * height
        if model.linear and model.fit._approximate:
            gap += model.fit._uncertainty(x, model.diagonal, model.size)
        if point.lower is not None:
            rounding = _SUMMING * epsilon(x) * jnp.abs(objective)
            gap = jnp.minimum(gap, jnp.maximum(objective - point.lower, 0) + rounding)
        error, progress = ratio(gap, scale), ratio(jnp.minimum(gap, rough), scale)
        if plan.residuals != "never":
            stand_in = ~(error <= tol) & (plan.residuals == "at once" or occasion.waited)
            error = jnp.where(stand_in, jnp.fmin(error, residuals), error)
            progress = jnp.fmin(progress, residuals)
        if stricter is not None:
            error = jnp.maximum(error, stricter)
            residuals = jnp.maximum(residuals, stricter)
    if not (has_gap(model) and (model.loss is None or model.loss._has_conjugate)):
        residual = point.residual
        if residual is None:
            residual = stationarity(model, point, z, dual, reference, tol, occasion.final)
        error = progress = jnp.where(jnp.isfinite(error), error, residual)
    merit = jnp.fmin(jnp.where(error < _TELLING, error, _TELLING + progress), residuals)
    # Even with no constraint, an infinite weight can bind a piece.
    if model.constrained or model.pieces:
        violation = _violation(model, x, dual.duals, scale)
        error, progress, merit = (jnp.maximum(a, violation) for a in (error, progress, merit))
    if model.linear and model.fit._has_domain:
        outside = jnp.where(jnp.isfinite(value), model.fit._violation(z), jnp.inf)
        error, progress, merit = (jnp.fmax(a, outside) for a in (error, progress, merit))
        gap = jnp.where(jnp.isfinite(value), gap, jnp.inf)
    return Certificate(objective, gap, error, progress, merit, dual.c)


def movable_height(model: Model, z: Array) -> Array | None:
    """A cap on the height, if constraints can leave most of the loss a constant."""
    if not (model.constrained and model.fit._quadratic) or (model.shrinks and not model.pieces):
        return None
    return _CONSTANT * jnp.sum(jnp.abs(model.fit._gradient(z) * z) + model.fit.weights * z * z)


def _error_without_constant(
    model: Model, z: Any, penalty: Array, gap: Array, occasion: Occasion
) -> Array | None:
    """The gap over that cap. A prediction of 0 has no size, and one prox no error but rounding."""
    if not model.linear or (cap := movable_height(model, z)) is None:
        return None
    blank = jnp.all(z == (z[:1] if model.fit.intercept else 0))
    excused = ((occasion.steps > 0) | occasion.final) & (blank | model.one_prox)
    return jnp.where(excused, 0, ratio(gap, cap + _CONSTANT * penalty))


def _height(model: Model, x: Array, z: Any, gradient: Any, reference: Reference) -> Array:
    """The size of the loss, in a form that no added constant changes."""
    if model.linear:
        return model.fit._magnitude(z)
    if model.loss is None:
        return jnp.zeros((), x.dtype)
    # Its fall from the origin, were it a quadratic; but a far steeper origin must excuse nothing.
    bend = jax.lax.min(
        jnp.abs(inner(gradient - reference.gradient, x)),
        jnp.abs(inner(gradient - model.gradient(x * (1 - _NEAR)), x)) / _NEAR,
    )
    return jnp.abs(inner(gradient, x)) + jnp.nan_to_num(bend, nan=0.0, posinf=0.0) / 2


def _violation(model: Model, x: Array, duals: tuple[Array, ...], scale: Array) -> Array:
    """The distance to the constraints, relative to the size of x as each row sees it.

    It is also at least what the objective has gained by them, relative to its `scale`.
    """
    total = ratio(model.term._violation(x), norm(x))
    gain = jnp.zeros_like(total)
    for piece, u in zip(model.pieces, duals, strict=True):
        image = piece.operator(x)
        if piece.term._binds:
            excess = image - piece.term.prox(image, jnp.zeros((), x.dtype))
            sizes = piece.operator._row_sizes(entry_sizes(model, x))
            total += norm(ratio(jnp.abs(excess), sizes)) / x.size**0.5
            noise = epsilon(x) * piece.operator._row_sizes(x)
            gain += inner(u, soft_threshold(excess, noise))
    return jnp.maximum(total, divide(gain, scale))


def _floor(model: Model, z: Any) -> Array:
    """The objective below which a perfect fit is lost in rounding errors.

    A smooth loss is quadratic in those errors there. One with a kink, or from a Gram matrix, is
    linear in them. A constant in the targets counts only by its own last digits.
    """
    if not model.linear:
        # Its size may be nothing but a constant.
        return jnp.zeros_like(model.size) + (model.loss._least_height if model.loss else 0)
    eps, size, loss = epsilon(model.origin), model.size, model.fit
    if loss._approximate:
        return size * max(100 * eps**0.5, 1e-3)
    share, digits = (16 * eps, 200 * eps**1.5) if model.smooth else (100 * eps**0.5, 10 * eps**0.5)
    if model.smooth and (
        loss._steep or not (loss._quadratic or loss._has_asymptote or loss._coupled)
    ):
        size = jnp.minimum(size, jnp.sum(loss._hessian(z)[0] * loss._at(z) ** 2))
    if not loss._translation or loss.intercept:
        return share * size
    level = divide(jnp.sum(loss.weights * loss.y), jnp.sum(loss.weights * jnp.ones_like(z)))
    varying = jnp.abs(loss._size(jnp.zeros_like(z) + level))
    return jnp.minimum(share * size, share * varying + digits * size)
