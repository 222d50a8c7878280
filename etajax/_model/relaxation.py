"""The convex problem whose solution starts one that is not convex.

A power |x|ᵖ gives way to its secant at a typical size, so that the start follows the data's units.
"""

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, sqrt
from etajax._model.normal_form import Model


def relaxed(model: Model) -> Model:
    """The model with a convex loss and convex terms, as far as they have such a form."""
    model = with_relaxed_terms(model)
    if not model.linear or model.fit.convex:
        return model
    loss = model.fit._relaxed()
    factor = divide(loss.weights.sum(), model.fit.weights.sum())
    return model.replace(loss=loss, diagonal=factor * model.diagonal)


def with_relaxed_terms(model: Model) -> Model:
    """Likewise, but with the loss as it is."""
    if all(term.convex for term in model.terms):
        return model
    sizes = _typical_sizes(model)
    pieces = (p.replace(term=p.term._relaxed(p.operator._row_sizes(sizes))) for p in model.pieces)
    return model.replace(term=model.term._relaxed(sizes), pieces=tuple(pieces))


def _typical_sizes(model: Model) -> Array:
    """The size at which each entry of x would explain as much as the best single one does."""
    x = model.origin
    if model.linear:
        loss = model.fit._relaxed()
        z = loss.X(x)
        slopes = loss._gradient(z)
        # The curvature of a parabola with that slope, which falls by the whole loss.
        bend = divide(jnp.sum(divide(slopes**2, loss.weights)), 2 * loss._size(z))
        curvatures = bend * loss.X._diagonal(jnp.broadcast_to(loss.weights, loss._weight_shape()))
        gradient = loss.X.adjoint(slopes)
    elif model.loss is not None and model.quadratic:
        curvatures, gradient = model.loss._hessian_diagonal(x), model.gradient(x)
    else:
        return jnp.ones_like(x)
    lengths = jnp.broadcast_to(sqrt(curvatures), x.shape)
    return divide(jnp.max(divide(jnp.abs(gradient), lengths)), lengths)
