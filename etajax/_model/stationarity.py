"""How far the optimality conditions are from holding, where there is no duality gap."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, norm, probe, ratio
from etajax._core.control import when
from etajax._core.derived import tangent_prox
from etajax._core.term import Can, Term
from etajax._model.dual import Dual
from etajax._model.normal_form import Model, Point
from etajax._model.units import column_units, measured_units


class Reference(NamedTuple):
    """What a stationarity residual is measured against."""

    gradient: Array  # of the loss at the origin, or else at the start
    start: Array

    @classmethod
    def of(cls, model: Model, start: Array) -> "Reference":
        """That of a solve from `start`."""
        gradient = model.gradient(model.origin)
        if not model.linear:
            usable = jnp.isfinite(norm(gradient)) & (norm(gradient) > 0)
            gradient = jnp.where(usable, gradient, model.gradient(start))
        return cls(gradient, start)


def stationarity(
    model: Model,
    point: Point,
    z: Any,
    dual: Dual,
    reference: Reference,
    tol: Array,
    final: Any,
) -> Array:
    """The residual relative to the size of a gradient, in units that suit the loss near x."""

    def measure(units: Array) -> Array:
        return _relative_residual(model, point, dual, reference, units)

    if model.linear:
        residual = measure(column_units(model))
        return residual if model.smooth else jnp.maximum(residual, _mismatch(model, z, dual))
    guess = jnp.ones_like(point.x) if point._units is None else point._units
    residual = measure(guess)
    if model.loss is None:
        return residual
    # Units from an earlier point say how the solve is going, but no point passes on them.
    decisive = (residual <= tol) | final
    return when(decisive, lambda _: measure(measured_units(model, point.x, guess)), residual)


def _relative_residual(
    model: Model, point: Point, dual: Dual, reference: Reference, units: Array
) -> Array:
    x, gradient, term = point.x, -dual.c, model.term
    slope = units * (gradient - model.pull(dual.duals))
    curvature = model.rescaled(units).curvature(x / units, slope)
    if term.supports(Can.RESIDUAL):
        residual = norm(units * term.residual(x, gradient))
    else:
        step = 1 / term._level(curvature / units**2)
        step = step if point.step is None else jnp.minimum(point.step, step)
        residual = norm(units * _prox_residual(term, x, gradient, step, term.supports(Can.PROX)))
    for piece, u, k in zip(model.pieces, dual.duals, model.norms, strict=True):
        g, row = piece.term, piece.operator.adjoint(probe(u.shape, u.dtype))
        k *= divide(norm(units * row), norm(row), 1.0)
        exact = g.supports(Can.PROX) and (g.convex or not g.supports(Can.ETA))
        step = k**2 / curvature
        if point.step is not None and not g.convex:
            step = jnp.minimum(step, point.step)
        residual += k * norm(_prox_residual(g, piece.operator(x), -u, step, exact))
    size, length = norm(units * reference.gradient), norm(x / units)
    # A loss may be far steeper back there than here, which must not excuse anything.
    if model.linear:
        slopes = divide(dual.theta, jnp.sqrt(model.fit.weights))
        here = curvature * length + norm(units * jnp.sqrt(model.diagonal)) * norm(slopes)
    else:
        here = curvature * jnp.maximum(norm(reference.start / units), length)
    # Below this size, a gradient times the default tolerance is rounding error.
    root = epsilon(x) ** 0.5
    floor = 10 * root * curvature * length
    if not (model.linear or model.pieces):
        # But an x that has run far along a straight valley has lost no digit of its gradient.
        moved = model.gradient(x + root * x * probe(x.shape, x.dtype))
        floor = jnp.fmin(floor, 100 * norm(units * (moved - gradient)))
    size = jnp.maximum(jnp.fmin(size, here + norm(units * gradient)), floor)
    if model.loss is None:
        size = jnp.maximum(size, norm(gradient))
    return jnp.where(jnp.isfinite(size), ratio(residual, size), jnp.inf)


def _mismatch(model: Model, z: Array, dual: Dual) -> Array:
    """A loss with a kink comes with a slope, which must be a subgradient there."""
    loss, spread = model.fit, jnp.max(jnp.abs(model.fit.y)) + jnp.max(jnp.abs(z))
    slope = divide(dual.theta, loss.weights)
    step = divide(spread, jnp.max(jnp.abs(dual.theta)), 1.0) * loss.weights
    mismatch = jnp.where(loss.weights > 0, z - loss._local_prox(z, z + step * slope, step), 0)
    return ratio(jnp.max(jnp.abs(mismatch)), spread)


def _prox_residual(term: Term, x: Array, gradient: Array, step: Array, exact: bool) -> Array:
    if not (exact or term.supports(Can.ETA)):
        return gradient + jax.grad(term.value)(x)  # which at a kink is one subgradient of many
    v = x - step * gradient
    return (x - (term.prox(v, step) if exact else tangent_prox(term, x, v, step))) / step
