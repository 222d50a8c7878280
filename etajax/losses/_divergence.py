"""The likelihood of counts whose mean is the prediction itself."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, ratio, sqrt
from etajax._core.term import Fault
from etajax.losses._base import LinearLoss


class KullbackLeibler(LinearLoss):
    """z − y + y·log(y/z) at the prediction z = Xx + intercept + offset, for counts y ≥ 0.

    It is the loss of photon counts, with their background as `offset`. Where y is 0 it is z, for
    z ≥ 0, which a solution meets to within `tol`. The arguments are those of `Squared`.

    >>> import etajax as ex
    >>> loss = ex.losses.KullbackLeibler(None, [4.0, 0.0], offset=1.0, reduction="sum")
    >>> ex.solve(ex.Problem(loss, ex.penalties.L1(2.0))).x.round(3).tolist()
    [0.333, 0.0]
    """

    # A count of 0 puts a kink at the edge of the domain, and the slope is steep beside any other.
    smooth = _majorises = False
    _has_prox = _has_domain = True

    def _value(self, z: Array) -> Array:
        return jnp.where(self.y > 0, self._divergence(self._at(z)), self._at(z))

    def _divergence(self, mean: Array) -> Array:
        """For a positive count, in a form that does not cancel near it."""
        inside, count = mean > 0, jnp.where(self.y > 0, self.y, 1)
        mean = jnp.where(inside, mean, count)
        excess = jnp.clip((mean - count) / count, -0.5, 0.5)
        near, far = (
            count * (excess - jnp.log1p(excess)),
            mean - count - count * jnp.log(mean / count),
        )
        return jnp.where(inside, jnp.where(jnp.abs(excess) < 0.5, near, far), jnp.inf)

    def _slope(self, z: Array) -> Array:
        return jnp.where(self.y > 0, 1 - divide(self.y, jnp.maximum(self._at(z), 0), 2.0), 1)

    def _curvature(self, z: Array) -> Array:
        return divide(self.y, jnp.maximum(self._at(z), 0) ** 2)

    def _prox(self, z: Array, step: Any) -> Array:
        # The positive root of a quadratic, in whichever form is free of cancellation.
        middle = self._at(z) - step
        root = sqrt(middle**2 + 4 * step * self.y)
        mean = jnp.where(middle > 0, (middle + root) / 2, divide(2 * step * self.y, root - middle))
        return jnp.where(step > 0, mean - self._at(jnp.zeros_like(z)), z)

    def _slopes(self) -> tuple[Any, Any]:
        return -jnp.inf, 1.0

    def _young(self, z: Array, u: Array) -> Array:
        mean = (1 - u) * self._at(z)
        return jnp.where(self.y > 0, self._divergence(mean), mean)

    def _violation(self, z: Array) -> Array:
        mean = jnp.where(self.weights > 0, self._at(z), 0)
        return ratio(jnp.maximum(-mean.min(), 0), jnp.maximum(mean, self.y).max())

    def _size(self, z: Array) -> Array:
        level = jnp.sum(self.weights * self.y) / jnp.sum(self.weights * jnp.ones_like(z))
        return self.replace(offset=None)._total(level + 0 * z) + epsilon(z) ** 0.5 * level

    def _envelope(self, z: Array, theta: Array, old: Any, old_z: Array) -> Array:
        here = old._at(old_z)
        return self.replace(offset=None)._total(here) + jnp.sum(theta * self._at(z))

    def _faults(self) -> list[Fault]:
        negative = jnp.any(self._observed() & (self.y < 0))
        message = "The counts `y` of KullbackLeibler must not be negative."
        return [*super()._faults(), (negative, message)]
