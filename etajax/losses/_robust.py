"""Robust losses that are not convex: far outliers lose their pull."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide
from etajax._core.term import Fault, positive
from etajax.losses._base import LinearLoss
from etajax.losses._residual import Huber, Residual


class _Redescending(Residual):
    """(c²/2)·ρ(r²/c²) for a concave ρ with ρ′(0) = 1, so like ½r² near 0. ρ′ is the IRLS weight."""

    scale: Any = 1.0

    convex = False
    _max_curvature = 1.0

    if TYPE_CHECKING:

        def _rho(self, s: Array) -> Array: ...
        def _weight(self, s: Array) -> Array: ...

    def _residual(self, z: Array) -> Array:
        """r, cut off where it has long lost its pull, and well before its square overflows."""
        limit = self.scale * jnp.finfo(z.dtype).max ** 0.3
        return jnp.clip(z - self.y, -limit, limit)

    def _squares(self, z: Array) -> Array:
        return (self._residual(z) / self.scale) ** 2

    def _value(self, z: Array) -> Array:
        return self.scale**2 / 2 * self._rho(self._squares(z))

    def _slope(self, z: Array) -> Array:
        return self._weight(self._squares(z)) * self._residual(z)

    def _curvature(self, z: Array) -> Array:
        return jax.jvp(self._slope, (z,), (jnp.ones_like(z),))[1]

    def _bound(self, z: Array, smoothing: Any) -> tuple[Array, Array]:
        return self._slope(z), self._weight(self._squares(z))

    def _relaxed(self) -> LinearLoss:
        return self._as(Huber, delta=self.scale / 3)

    def _faults(self) -> list[Fault]:
        return [*super()._faults(), positive(self.scale, "scale")]


class Cauchy(_Redescending):
    """(c²/2)·log(1 + r²/c²), for the residual r = z − y and c = `scale`."""

    def _value(self, z: Array) -> Array:
        cut = divide(z - self.y, self._residual(z), 1.0)
        return super()._value(z) + self.scale**2 * jnp.log(jnp.where(cut > 1, cut, 1))

    def _rho(self, s: Array) -> Array:
        return jnp.log1p(s)

    def _weight(self, s: Array) -> Array:
        return 1 / (1 + s)


class GemanMcClure(_Redescending):
    """½r² / (1 + r²/c²), for the residual r = z − y and c = `scale`."""

    def _rho(self, s: Array) -> Array:
        return s / (1 + s)

    def _weight(self, s: Array) -> Array:
        return (1 / (1 + s)) ** 2


class Tukey(_Redescending):
    """(c²/6)(1 − (1 − r²/c²)³) for |r| ≤ c, and constant beyond, for r = z − y and c = `scale`."""

    def _rho(self, s: Array) -> Array:
        s = jnp.minimum(s, 1)
        return s * (1 - s + s**2 / 3)

    def _weight(self, s: Array) -> Array:
        return jnp.maximum(1 - s, 0) ** 2


class Welsch(_Redescending):
    """(c²/2)(1 − exp(−r²/c²)), for the residual r = z − y and c = `scale`."""

    def _rho(self, s: Array) -> Array:
        return -jnp.expm1(-s)

    def _weight(self, s: Array) -> Array:
        return jnp.exp(-s)
