"""The dual point that goes with an x, and how far rounding leaves it in doubt. See `gap`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import column, divide, epsilon, summed
from etajax._core.derived import has_conjugate
from etajax._model.normal_form import Model, Point


class Dual(NamedTuple):
    """θ, the uᵢ, and the c that they imply.

    For a loss that is not of a prediction, θ is its gradient.
    """

    theta: Any
    duals: tuple[Array, ...]
    c: Array
    refined: Any = None  # whether θ owes nothing to the digits of the prediction


def dual_point(model: Model, point: Point, z: Any, gradient: Any) -> Dual:
    """The natural dual point, given the prediction z or else the loss's gradient."""
    duals = allowed_duals(model, point.duals or model.start_at(point.x).duals)
    if not model.linear:
        return Dual(gradient, duals, -gradient - model.pull(duals), False)
    loss = model.fit
    theta = loss._gradient(z) if point.slope is None or loss._by_gradients else point.slope
    if loss.intercept and has_gap(model) and not loss._by_gradients:
        theta = loss._balanced(z, theta)
    c = loss.X.adjoint(-theta)
    return Dual(
        theta,
        duals,
        c - model.pull(duals) if duals else c,
        False if point._refined is None else point._refined,
    )


def has_gap(model: Model) -> bool:
    """Whether the terms' capabilities yield a duality gap."""
    known = model.loss is None or model.loss._certifiable
    return known and model.convex and all(map(has_conjugate, model.terms))


def allowed_duals(model: Model, duals: tuple[Array, ...]) -> tuple[Array, ...]:
    pairs = zip(model.pieces, duals, strict=True)
    return tuple(jnp.where(piece.term._forbidden(u), 0, u) for piece, u in pairs)


def rounding_error(model: Model, x: Array, z: Any, dual: Dual) -> Array:
    """The size of the rounding error in each entry of c."""
    size, free = jnp.zeros_like(x), model.term._free(x, dual.c)
    for piece, u in zip(model.pieces, dual.duals, strict=True):
        # Where c must vanish, a solve has set u, and its errors are relative to all of u.
        own, shared = (piece.operator._diagonal(a) for a in (u * u, jnp.ones_like(u)))
        size += 2 * jnp.sqrt(own + jnp.where(free, shared * jnp.mean(u * u) / 4, 0))
    if model.linear:
        loss, rows = model.fit, tuple(range(len(model.fit.X.out_shape)))

        def spread(a: Array) -> Array:
            squares = (a * divide(1, jnp.sqrt(loss.weights))) ** 2
            length = jnp.sqrt(summed(squares) if len(rows) == a.ndim else jnp.sum(squares, rows))
            return jnp.sqrt(model.diagonal) * length.reshape(
                (1,) * len(loss.X.in_shape) + length.shape
            )

        size += spread(dual.theta)
        if loss.smooth and (loss._by_gradients or dual.refined is not True):
            # Rounding x moves the prediction by eps·|z|, and θ by the curvature times that. The
            # intercept's share of it is gone, since θ is balanced.
            shift = loss._hessian(z)[0] * z
            moved = spread(shift if loss._by_gradients else jnp.where(dual.refined, 0, shift))
            if loss.intercept and not loss._by_gradients:
                features = column(jnp.arange(len(x)) < model.layout.shape[0], x.ndim)
                moved = jnp.where(features, moved, 0)
            size += moved
    elif model.loss is not None:
        size += jnp.abs(dual.theta) + model.loss._gradient_sizes(x)
    return epsilon(x) / 2 * size
