"""Losses of the residual r = z − y that grow more slowly than its square."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, odd, soft_threshold
from etajax._core.input import scalar_fields
from etajax._core.kink import Kink
from etajax._core.operator import Identity
from etajax._core.pytree import static
from etajax._core.term import Barriers, Fault, positive
from etajax._prox.power import power, power_conjugate, power_prox, read_exponent, secant
from etajax.losses._base import LinearLoss

# The share of its full freedom that a dual entry keeps on the boundary of its interval.
_LEAST_ROOM = 1e-6


class Residual(LinearLoss):
    """A loss of the residual, whose own fields are scalars."""

    _translation = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(**scalar_fields(self, LinearLoss.__dataclass_fields__))

    def _as(self, kind: type, **settings: Any) -> Any:
        """Another loss of the same data."""
        loss: Any = object.__new__(kind)
        shared = {f.name: getattr(self, f.name) for f in dataclasses.fields(LinearLoss)}
        loss._set(**shared, **settings)
        return loss

    def _conjugate(self, u: Array) -> Array:
        """That of the loss as a function of the residual."""
        return jnp.zeros_like(u)

    def _young(self, z: Array, u: Array) -> Array:
        return self._value(z) + self._conjugate(u) - u * (z - self.y)

    def _metric(self, z: Array, theta: Array) -> tuple[Array, Callable[[Array], Array]]:
        if (slopes := self._slopes()) is None:
            return self.weights, lambda v: self.weights * v
        (lower, upper), u = slopes, divide(theta, self.weights)
        room = jnp.maximum(4 * (u - lower) * (upper - u) / (upper - lower) ** 2, _LEAST_ROOM)
        room *= self.weights * (1 if self.smooth else divide(upper - lower, self._spread(z), 1.0))
        return room, lambda v: room * v

    def _spread(self, z: Array) -> Array:
        return jnp.mean(self._mean(jnp.abs(z - self.y)))

    def _kink(self, softness: Any = None) -> Barriers:
        if (slopes := self._slopes()) is None:
            return ()
        low, high = (self.weights * slope for slope in slopes)
        return ((Kink(low, high, softness=softness), Identity()),)


class Huber(Residual):
    """½r² for |r| ≤ delta, and delta·(|r| − delta/2) beyond, for the residual r = z − y."""

    delta: Any = 1.0

    _max_curvature = 1.0
    _has_prox = True

    def _value(self, z: Array) -> Array:
        slope = self._slope(z)
        return slope * (z - self.y - slope / 2)

    def _slope(self, z: Array) -> Array:
        r = z - self.y
        return jnp.where(jnp.abs(r) <= self.delta, r, jnp.sign(r) * self.delta)

    def _curvature(self, z: Array) -> Array:
        return (jnp.abs(z - self.y) <= self.delta).astype(z.dtype)

    def _bound(self, z: Array, smoothing: Any) -> tuple[Array, Array]:
        return self._slope(z), self.delta / jnp.maximum(jnp.abs(z - self.y), self.delta)

    def _prox(self, z: Array, step: Any) -> Array:
        return z - step * jnp.clip((z - self.y) / (1 + step), -self.delta, self.delta)

    def _slopes(self) -> tuple[Any, Any]:
        return -self.delta, self.delta

    def _conjugate(self, u: Array) -> Array:
        return u**2 / 2

    def _barriers(self) -> Barriers:
        return self._kink(divide(1, self.weights, 1.0))

    def _faults(self) -> list[Fault]:
        return [*super()._faults(), positive(self.delta, "delta")]


class Absolute(Residual):
    """|z − y|: least absolute deviations."""

    smooth = False
    _has_prox = True

    def _slopes(self) -> tuple[Any, Any]:
        return -1.0, 1.0

    def _parts(self) -> tuple[Any, Any]:
        """The loss is tilt·r + height·|r|."""
        lower, upper = self._slopes()
        return (upper + lower) / 2, (upper - lower) / 2

    def _value(self, z: Array) -> Array:
        return self._slope(z) * (z - self.y)

    def _slope(self, z: Array) -> Array:
        tilt, height = self._parts()
        return tilt + height * jnp.sign(z - self.y)

    def _bound(self, z: Array, smoothing: Any) -> tuple[Array, Array]:
        (tilt, height), size = self._parts(), jnp.hypot(z - self.y, smoothing)
        return tilt + height * divide(z - self.y, size), height / size

    def _prox(self, z: Array, step: Any) -> Array:
        tilt, height = self._parts()
        return self.y + soft_threshold(z - self.y - step * tilt, step * height)

    def _barriers(self) -> Barriers:
        return self._kink()


class Quantile(Absolute):
    """The pinball loss: q(y − z) where y > z, and (1 − q)(z − y) elsewhere, for q = `quantile`."""

    quantile: Any = 0.5

    def _slopes(self) -> tuple[Any, Any]:
        return -self.quantile, 1 - self.quantile

    def _faults(self) -> list[Fault]:
        inside = jnp.logical_and(self.quantile > 0, self.quantile < 1)
        return [*super()._faults(), (~inside, "`quantile` must lie strictly between 0 and 1.")]


class Lp(Residual):
    """|z − y|ᵖ, for 0 < p ≤ 2. Below p = 1 it is not convex."""

    p: float = static(default=1.5)

    # Even above p = 1 the curvature is unbounded at 0, which defeats gradient steps.
    smooth = False
    _has_prox = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(p=read_exponent(self.p))

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return self.p >= 1

    def _value(self, z: Array) -> Array:
        return power(jnp.abs(z - self.y), self.p)

    def _slope(self, z: Array) -> Array:
        return self.p * jnp.sign(z - self.y) * power(jnp.abs(z - self.y), self.p - 1)

    def _bound(self, z: Array, smoothing: Any) -> tuple[Array, Array]:
        weight = self.p * jnp.hypot(z - self.y, smoothing) ** (self.p - 2)
        return jnp.where(z == self.y, 0, weight * (z - self.y)), weight

    def _prox(self, z: Array, step: Any) -> Array:
        return self.y + odd(lambda sizes: power_prox(sizes, step, self.p), z - self.y)

    def _local_prox(self, z: Array, v: Array, step: Any) -> Array:
        if self.convex:
            return self._prox(v, step)
        return self.y + soft_threshold(
            v - self.y, step * self.p * jnp.abs(z - self.y) ** (self.p - 1)
        )

    def _face_prox(self, z: Array, v: Array, step: Any) -> Array:
        if self.convex:
            return self._prox(v, step)
        fitted = jnp.abs(z - self.y) <= epsilon(z) ** 0.5 * jnp.max(jnp.abs(self.y))
        # Newton's method from z stays on the branch that the solution lies on.
        r = jnp.where(fitted, 1, z - self.y)
        for _ in range(2):
            pull = step * self.p * jnp.abs(r) ** (self.p - 2)
            r -= jnp.where(fitted, 0, (r + pull * r - v + self.y) / (1 + (self.p - 1) * pull))
        return self.y + jnp.where(fitted, 0, r)

    def _slopes(self) -> tuple[Any, Any] | None:
        return (-1.0, 1.0) if self.p == 1 else None

    def _conjugate(self, u: Array) -> Array:
        return power_conjugate(u, 1.0, self.p) if self.p > 1 else jnp.zeros_like(u)

    def _barriers(self) -> Barriers:
        return self._kink()

    def _relaxed(self) -> LinearLoss:
        if self.convex:
            return self
        slope = secant(self._spread(jnp.zeros_like(self.y)), self.p)
        return self._as(Absolute).replace(weights=slope * self.weights)
