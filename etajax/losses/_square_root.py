"""The square root of least squares."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import column, divide, sqrt
from etajax._prox.secular import secular_root
from etajax.losses._norm import ResidualNorm
from etajax.operators import Operator
from etajax.penalties import Composed, GroupL2, Penalty

_PROX_STEPS = 12  # of Newton's method, which needs one if the weights are equal


class SquareRoot(ResidualNorm):
    """ρ, the root of the mean squared residual. The best strength then ignores the noise's size.

    It is the least r²/2η + η/2, at η = ρ, and has a kink where the fit is perfect. The arguments
    are those of `Squared`.
    """

    @property
    def _root_of_squares(self) -> bool:  # type: ignore[override]
        return type(self).norm is SquareRoot.norm  # a subclass may have another

    def norm(self) -> Penalty:
        """ρ, as a function of the residual."""
        return _Length(self.weights * jnp.ones_like(self.y))

    def _best_constant(self) -> Array | None:
        return self._mean(self.y) if self._root_of_squares else None


class _Length(Penalty):
    """The root of Σ weights · r²."""

    weights: Array

    def value(self, x: Array) -> Array:
        return sqrt(jnp.sum(self.weights * x**2))

    def dual_norm(self, u: Array) -> Array:
        return sqrt(jnp.sum(divide(u**2, self.weights)))

    def eta(self, x: Array, smoothing: Any = 0.0) -> Array:
        return divide(jnp.hypot(self.value(x), smoothing), self.weights, jnp.inf)

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        # r shrinks by ρ/(ρ + step), for the ρ at which ‖r/(ρ + step)‖ = 1, or else for ρ = 0.
        step = self.weights * step
        rho = secular_root(sqrt(self.weights) * x, step, jnp.sum, _PROX_STEPS)
        return x * divide(rho, rho + step, 1.0)

    def equivalent(self) -> Penalty:
        return Composed(GroupL2(1.0, len(self.weights)), _Scaling(sqrt(self.weights)))


class _Scaling(Operator):
    factors: Array

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.factors.shape

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self.factors.shape

    def __call__(self, x: Array) -> Array:
        return column(self.factors, x.ndim) * x

    def adjoint(self, y: Array) -> Array:
        return self(y)
