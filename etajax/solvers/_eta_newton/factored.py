"""A quadratic ½xᵀQx + cᵀx, restated as least squares on the Cholesky factor of Q."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from etajax._core.arrays import column, divide, epsilon, inner, summed
from etajax._core.control import while_loop
from etajax._core.pytree import internal
from etajax._linalg.cholesky import cholesky
from etajax._model.normal_form import Model
from etajax.losses._quadratic import Quadratic
from etajax.losses._squared import Squared
from etajax.operators._base import Dense

_MAX_SIDE = 4096  # of Q; beyond, first-order steps mostly end before a factorisation has
_HELD = 1 / 64  # of the objective, is the least that the shift bears at the end of a ray


class _Factored(Squared):
    """½‖z‖² − ⟨y, z⟩ at z = Rx, where RᵀR = Q + diag(`_shift`) and Rᵀy = −c.

    If Q is singular, y can be huge. So nothing here is measured by ½‖z − y‖², which is then too.
    """

    _shift: Any = internal()

    _approximate = True
    _translation = False

    def _value(self, z: Array) -> Array:
        return z * (z / 2 - self.y)

    def _magnitude(self, z: Array) -> Array:
        return jnp.abs(summed(z * (z - self.y))) + summed(z * z) / 2

    def _uncertainty(self, x: Array, diagonal: Array, size: Array) -> Array:
        """The rounding errors of the factor, which the least shift is as large as."""
        return _least_share(x) * inner(diagonal * x, x)

    def _is_ray(self, x: Array, objective: Array) -> Array:
        """Whether x is so far along a direction of no curvature that only the shift holds it."""
        energy = inner(column(self._shift, x.ndim) * x, x)
        flat = energy > summed(self.X(x) ** 2) / 4
        return flat & (objective < 0) & (energy > _HELD * -objective)


def _least_share(x: Array) -> float:
    """Of Q's diagonal: about the rounding error of a factorisation."""
    return 4 * len(x) ** 0.5 * epsilon(x)


def has_factor(loss: Any) -> bool:
    """Whether the loss is a `Quadratic` whose Q is an array that can be factorised."""
    return isinstance(loss, Quadratic) and isinstance(loss.Q, Dense) and len(loss.c) <= _MAX_SIDE


def factored(model: Model) -> Model:
    """The same model, as a fit. Q is shifted by about the least that its rounding errors ask."""
    x, loss = model.origin, model.loss
    assert isinstance(loss, Quadratic)
    Q = (loss.Q.matrix + loss.Q.matrix.T).astype(x.dtype) / 2
    sizes = jnp.diag(Q)
    sizes = jnp.where(sizes > 0, sizes, jnp.where(sizes.max() > 0, sizes.max(), 1))

    def attempt(carry: Any) -> Any:
        return 8 * carry[0], cholesky(Q + jnp.diag(8 * carry[0] * sizes))

    def failed(carry: Any) -> Array:
        return ~(carry[1][-1, -1] > 0) & (carry[0] < 1)

    share, lower = while_loop(failed, attempt, (jnp.asarray(_least_share(x) / 8, x.dtype), 0 * Q))
    # Only a substitution keeps Rᵀy = −c beside pivots of next to nothing.
    R, y = lower.T, solve_triangular(lower, -loss.c.reshape(len(x), -1), lower=True)
    fit = _Factored(None, y.reshape(x.shape), reduction="sum")._weighted()
    # The most that one entry of x could lower the loss by.
    size = jnp.max(divide(loss.c**2, 2 * column(sizes, x.ndim)))
    return model.replace(
        loss=fit.replace(X=Dense(R), _shift=share * sizes),
        diagonal=column(jnp.diag(Q) + share * sizes, x.ndim),
        size=size,
    )
