"""Least squares on tall data, restated on as many rows as there are columns."""

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import epsilon
from etajax._linalg.cholesky import definite, factorise
from etajax._model.normal_form import Model
from etajax.losses._squared import Squared
from etajax.operators._base import Dense

_MAX_GRAM = 2048  # columns; beyond, the factorisation costs more than a path saves


class _Condensed(Squared):
    """A squared loss whose intercept, if any, is X's last column like any other."""

    _approximate = True

    def _balanced(self, z: Array, theta: Array) -> Array:
        last = self.X.matrix[:, -1]
        return theta - jnp.multiply.outer(last, last @ theta) / (last @ last)

    def _uncertainty(self, x: Array, diagonal: Array, size: Array) -> Array:
        """How far this loss may be from the true one: by the jitter, and by rounding."""
        spans = jnp.abs(x) * jnp.sqrt(diagonal)
        jitter = _jitter(x) * (jnp.sum(spans**2) + 2 * size)
        return jitter + 4 * epsilon(x) * jnp.sum((spans.sum(0) + jnp.sqrt(2 * size)) ** 2)


def _jitter(x: Array) -> float:
    """The share of its diagonal that lets a singular Gram matrix be factorised."""
    return 4 * len(x) * epsilon(x)


def condensed(model: Model) -> Model:
    """The same model on p + 1 rows, by the Cholesky factor of the Gram matrix, if that pays.

    A path then never touches X again. The Gram matrix halves the digits that a near-perfect fit
    keeps, which float32 cannot spare. The certificate is charged for those that float64 loses.
    """
    loss, p = model.fit, len(model.origin)
    if not (model.gatherable and loss._quadratic and loss.weights.size == len(loss.y)):
        return model
    dense = loss.X._stored is None
    if not (dense and 4 * p <= len(loss.y) and p <= _MAX_GRAM and model.size.dtype == "float64"):
        return model
    gram = model.take(None).gram(loss.weights)
    used = jnp.diag(gram) > 0
    gram = definite(gram, _jitter(model.origin))
    weighted = loss.weights * loss.y
    upper, y = factorise(gram, loss.X.adjoint(weighted).reshape(p, -1))
    y = y.reshape(model.origin.shape)
    unexplained = jnp.sum(weighted * loss.y, 0, keepdims=True) - jnp.sum(y * y, 0, keepdims=True)
    y = jnp.concatenate([y, jnp.sqrt(jnp.maximum(unexplained, 0))])
    small = _Condensed(None, y, intercept=loss.intercept, reduction="sum")._weighted()
    return model.replace(
        loss=small.replace(X=Dense(jnp.pad(jnp.where(used[None], upper, 0), ((0, 1), (0, 0)))))
    )
