"""The square root of least squares."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide, sqrt
from etajax._core.barrier import Axes, Barrier
from etajax._core.control import fori_loop
from etajax._core.operator import Identity, Operator
from etajax._prox.round import GroupNorm
from etajax.losses._residual import Residual
from etajax.operators._base import ScaledColumns

_PROX_STEPS = 12  # of Newton's method, which needs one if the weights are equal


class SquareRoot(Residual):
    """ρ, the root of the mean squared residual. The best strength then ignores the noise's size.

    It is the least r²/2η + η/2, at η = ρ, and has a kink where the fit is perfect. The arguments
    are those of `Squared`.
    """

    smooth = _sum_over_rows = False
    _has_prox = True

    def _size(self, z: Array) -> Array:
        return sqrt(jnp.sum(self._weigh((z - self.y) ** 2)))

    def _total(self, z: Array) -> Array:
        return self._size(z)

    def _value(self, z: Array) -> Array:
        return self._slope(z) * (z - self.y)

    def _slope(self, z: Array) -> Array:
        return divide(z - self.y, self._size(z))

    def _bound(self, z: Array, smoothing: Any) -> tuple[Array, Array]:
        eta = jnp.hypot(self._size(z), smoothing)
        return divide(z - self.y, eta), jnp.ones_like(z) / eta

    def _prox(self, z: Array, step: Any) -> Array:
        # r shrinks by ρ/(ρ + step), for the ρ at which ‖r/(ρ + step)‖ = 1, or else for ρ = 0.
        squares, step = self.weights * (z - self.y) ** 2, step + jnp.zeros_like(z)

        def newton(rho: Array, squares: Array, step: Array) -> Array:
            shares = divide(squares, (rho + step) ** 2)
            rho += divide(shares.sum() * (sqrt(shares.sum()) - 1), divide(shares, rho + step).sum())
            return jnp.where(rho > 0, rho, 0)

        fixed = lax.stop_gradient((squares, step))
        rho = fori_loop(_PROX_STEPS, lambda _, rho: newton(rho, *fixed), jnp.zeros((), z.dtype))
        rho = newton(newton(rho, squares, step), squares, step)
        return self.y + (z - self.y) * divide(rho, rho + step, 1.0)

    def _dual_scale(self, theta: Array) -> Array:
        return 1 / jnp.maximum(sqrt(jnp.sum(divide(theta**2, self.weights))), 1)

    def _best_constant(self) -> Array:
        return self._mean(self.y)

    def _barrier(self) -> Barrier:
        return GroupNorm(jnp.ones((), self.y.dtype), Axes(), self._rows()(self.y))

    def _rows(self) -> Operator:
        return ScaledColumns(Identity(), sqrt(self.weights) * jnp.ones_like(self.y))
