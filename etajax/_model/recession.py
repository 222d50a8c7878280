"""Whether a loss that is bounded below attains its infimum."""

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon
from etajax._linalg.krylov import cg
from etajax._model.normal_form import Model

# A row counts as unmoved by a direction if it moves by this share of the largest move, or less.
_UNMOVED = 1e-3


def has_no_minimiser(model: Model, x: Array) -> Array:
    """Whether x, near the infimum, shows an unpenalised direction in which the loss only falls.

    If the classes separate wholly, x is one itself. If only some rows do, Newton's step is: the
    other rows have reached their best fit.
    """
    if model.pieces:
        return jnp.asarray(False)
    loss, z = model.fit, model.fit.X(x)
    free = model.term._free(x, x)
    weights, weigh = loss._hessian(z)
    diagonal = loss.X._diagonal(weights)
    newton = cg(
        lambda v: jnp.where(free, loss.X.adjoint(weigh(loss.X(v))), 0),
        jnp.where(free, -model.gradient(x), 0),
        rtol=epsilon(x) ** 0.6,
        max_steps=10 * x.size,
        precondition=lambda r: divide(r, diagonal),
    ).x

    def recedes(direction: Array) -> Array:
        move = loss.X(jnp.where(model.term._forbidden(direction), direction, 0))
        rises = jnp.where(loss.weights > 0, loss._far_rise(move), 0)
        return rises.max() < -_UNMOVED * rises.min()

    # Rows that x only just gets wrong must not pass for unmoved.
    rises = loss._far_rise(loss.X(jnp.where(model.term._forbidden(x), x, 0)))
    return jnp.all((rises < 0) | (loss.weights == 0)) | recedes(newton)
