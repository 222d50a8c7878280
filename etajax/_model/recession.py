"""Whether a loss that is bounded below attains its infimum."""

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, inner
from etajax._linalg.krylov import cg
from etajax._model.normal_form import Model
from etajax.losses._base import LinearLoss

# A row counts as unmoved by a direction if it moves by this share of the largest move, or less.
_UNMOVED = 1e-3
_FAR = 30.0  # a move of the prediction, after which a loss has about its last slope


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
        diagonal=diagonal,
    ).x

    whole, partial = (loss.X(jnp.where(model.term._forbidden(d), d, 0)) for d in (x, newton))
    if not loss._sum_over_rows:
        return _levels_off(loss, z, whole) | _levels_off(loss, z, partial)
    rises = jnp.where(loss.weights > 0, loss._far_rise(partial), 0)
    # Rows that x only just gets wrong must not pass for unmoved.
    separates = jnp.all((loss._far_rise(whole) < 0) | (loss.weights == 0))
    return separates | (rises.max() < -_UNMOVED * rises.min())


def _levels_off(loss: LinearLoss, z: Array, move: Array) -> Array:
    """Whether far along `move` the loss has not risen even by a row's worth, as it does behind."""
    move = jnp.where(loss.weights > 0, move, 0)
    move = divide(move, jnp.ptp(move))
    ahead, behind = (inner(loss._gradient(z + t * move), move) for t in (_FAR, -_FAR - jnp.ptp(z)))
    least = _UNMOVED * loss.weights.max()
    return (ahead < least) & (behind < -least)
