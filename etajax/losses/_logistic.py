"""Binary logistic regression."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlog1py, xlogy

from .._term import Fault
from ._base import LinearLoss


class Logistic(LinearLoss):
    """log(1 + exp(−yz)) at the prediction z = Xx + intercept.

    The labels y are 0/1, −1/+1 or booleans. The other arguments are those of `Squared`.
    """

    def _encoded(self) -> Self:
        return self.replace(y=jnp.where(self.y > 0, 1, -1).astype(self.y.dtype))

    def _faults(self) -> list[Fault]:
        seen = self._observed()
        one, zero, minus = (seen & (self.y == label) for label in (1, 0, -1))
        bad = jnp.any(seen & ~(one | zero | minus)) | (zero.any() & minus.any())
        faults = [(bad, "The labels `y` of Logistic must be 0/1, -1/+1 or booleans.")]
        if self.intercept:
            single = ~jnp.all(one.any(0) & (zero | minus).any(0))
            faults.append((single, "The labels `y` hold one class only: no intercept is best."))
        return [*super()._faults(), *faults]

    def _value(self, z: Array) -> Array:
        return jax.nn.softplus(-self.y * z)

    def _slope(self, z: Array) -> Array:
        return -self.y * jax.nn.sigmoid(-self.y * z)

    def _curvature(self, z: Array) -> Array:
        return jax.nn.sigmoid(z) * jax.nn.sigmoid(-z)

    def _slopes(self) -> tuple[Any, Any]:
        return jnp.minimum(-self.y, 0), jnp.maximum(-self.y, 0)

    def _conjugate(self, u: Array) -> Array:
        miss = jnp.abs(u)
        return xlogy(miss, miss) + xlog1py(1 - miss, -miss)

    def _best_constant(self) -> Array:
        return jnp.log(self._mean((1 + self.y) / 2) / self._mean((1 - self.y) / 2))
