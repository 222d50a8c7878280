"""The judgement of a point, which is the same whichever solver found it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, inner, norm, ratio, soft_threshold
from etajax._model.dual import dual_point, has_gap
from etajax._model.gap import Effort, duality_gap
from etajax._model.normal_form import Model, Point
from etajax._model.stationarity import Reference, stationarity
from etajax._model.units import column_units

# The gap is a difference of sums of about the objective's size, each off by this many epsilons.
_SUMMING = 2
_NEAR = 2**-7  # a share of x that is local, and well above rounding


class Certificate(NamedTuple):
    """`Solution`'s figures, and two more for the loop and the solver."""

    objective: Array
    gap: Array
    error: Array
    progress: Array  # falls as the solver advances, even while `error` cannot show it
    correlation: Array  # minus the gradient of all but `model.term`


def certify(
    model: Model,
    point: Point,
    reference: Reference,
    tol: Array,
    effort: Effort | None,
) -> Certificate:
    """Judge a point on the whole problem. With no `effort`, nothing is solved."""
    z: Any = None
    x, gradient, penalty = point.x, None, model.penalty(point.x)
    if model.linear:
        z = model.fit.X(x) if point.prediction is None else point.prediction
        value = model.fit._total(z)
    else:
        value, gradient = model.value_and_gradient(x)
    objective, dual = value + penalty, dual_point(model, point, z, gradient)
    gap = scale = error = progress = jnp.full((), jnp.inf, x.dtype)
    if has_gap(model):
        height = _height(model, x, z, gradient, reference) + penalty
        scale = height + _floor(model)
        gap, rough = duality_gap(model, x, z, dual, tol * scale, effort)
        gap += _SUMMING * epsilon(x) * height
        if model.linear and model.fit._approximate:
            gap += model.fit._uncertainty(x, model.diagonal, model.size)
        if point.lower is not None:
            gap = jnp.minimum(gap, jnp.maximum(objective - point.lower, 0))
        error, progress = ratio(gap, scale), ratio(jnp.minimum(gap, rough), scale)
    if not (has_gap(model) and (model.loss is None or model.loss._has_conjugate)):
        residual = point.residual
        if residual is None:
            residual = stationarity(model, point, z, dual, reference, tol, effort)
        error = progress = jnp.where(jnp.isfinite(error), error, residual)
    # Even with no constraint, an infinite weight can bind a piece.
    if model.constrained or model.pieces:
        violation = _violation(model, x, dual.duals, scale)
        error, progress = jnp.maximum(error, violation), jnp.maximum(progress, violation)
    return Certificate(objective, gap, error, progress, dual.c)


def _height(model: Model, x: Array, z: Any, gradient: Any, reference: Reference) -> Array:
    """The size of the loss, in a form that no added constant changes."""
    if model.linear:
        return model.fit._height(z)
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
            # An entry at zero has the typical size of the others, in the units of its column.
            units = column_units(model) if model.linear else jnp.ones_like(x)
            sizes = piece.operator._row_sizes(jnp.abs(x) + units * norm(x / units) / x.size**0.5)
            total += norm(ratio(jnp.abs(excess), sizes)) / x.size**0.5
            noise = epsilon(x) * piece.operator._row_sizes(x)
            gain += inner(u, soft_threshold(excess, noise))
    return jnp.maximum(total, divide(gain, scale))


def _floor(model: Model) -> Array:
    """The objective below which a perfect fit is lost in rounding errors.

    A smooth loss is quadratic in those errors there. One with a kink, or from a Gram matrix, is
    linear in them.
    """
    if not model.linear:
        return jnp.zeros_like(model.size)  # which may be nothing but a constant
    eps, exact = epsilon(model.origin), model.smooth and not model.fit._approximate
    return model.size * (16 * eps if exact else max(100 * eps**0.5, 1e-3 * model.smooth))
