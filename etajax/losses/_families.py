"""Half the deviance of three families, with a log link. They use the public route alone."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from etajax.losses import PointwiseLoss

_LARGE = 40.0  # an exponent that leaves float32 room for a product


class _LogLink(PointwiseLoss):
    """Each is written in r = z − log y, so that the units of y cost no digits."""

    def _log_ratio(self, z: Array) -> tuple[Array, Array]:
        """r, and y; with 0 and 1 in their place where y is not positive."""
        y = jnp.where(self.y > 0, self.y, 1)
        return jnp.where(self.y > 0, z - jnp.log(y), 0), y

    def _checks(self, least: float, allowed: bool) -> list[tuple[Any, str]]:
        seen, name = self.weights > 0, type(self).__name__
        outside = jnp.any(seen & (self.y < least if allowed else self.y <= least))
        empty = ~jnp.all(jnp.any(seen & (self.y > 0), 0)) & self.intercept
        hint = "not be negative" if allowed else "be positive. Tweedie with 1 ≤ `power` < 2 takes 0"
        return [
            (outside, f"The targets `y` of {name} must {hint}."),
            (empty, f"No target `y` of {name} is positive, so no intercept is best."),
        ]

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(map(jnp.iscomplexobj, jax.tree.leaves((self.X, self.y, self.offset)))):
            raise TypeError(f"{type(self).__name__} has no meaning on complex numbers.")


class Tweedie(_LogLink):
    """Half the deviance of y from the mean μ = exp(z), for a variance in proportion to μ^power.

    Args:
        power: 1 is Poisson's, and 2 is Gamma's. Between them y may be 0, as with insurance claims.
            Outside that range the loss is not convex, and between 0 and 1 there is no such family.
            It decides convexity, so it is a plain number and cannot be traced.

    The other arguments are those of `Squared`. An exposure enters by its logarithm as `offset`.
    """

    power: float = dataclasses.field(default=1.5, metadata={"static": True})

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.power, numbers.Real):
            raise TypeError(f"`power` must be a plain number, not {type(self.power).__name__}.")
        if not np.isfinite(self.power) or 0 < self.power < 1:
            raise ValueError(f"`power` must be at least 1, or at most 0, not {self.power}.")
        object.__setattr__(self, "power", float(self.power))

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return 1 <= self.power <= 2

    @property
    def self_concordant(self) -> bool:  # type: ignore[override]
        return self.convex

    def _powers(self, z: Array) -> tuple[Array, Array]:
        """μ^(2 − power), and y μ^(1 − power)."""
        exponent = (1 - self.power) * z
        # Where y is 0, it must not meet an infinite factor.
        exponent = jnp.where(self.y == 0, jnp.minimum(exponent, _LARGE), exponent)
        return _exp(2 - self.power, z), self.y * jnp.exp(exponent)

    def entries(self, z: Array) -> Array:
        """Half the deviance of each."""
        (r, y), a, b = self._log_ratio(z), 2 - self.power, 1 - self.power
        positive = y**a * (_growth(a, r) - _growth(b, r))
        if self.power >= 2:
            return positive
        mean, target = self._powers(z)
        return jnp.where(self.y > 0, positive, mean / a - (target / b if b > 0 else 0))

    def slope(self, z: Array) -> Array:
        """The derivative of `entries`."""
        return jnp.subtract(*self._powers(z))

    def curvature(self, z: Array) -> Array:
        """That of `entries` or, where that is not convex, Fisher's information."""
        mean, target = self._powers(z)
        return (2 - self.power) * mean + (self.power - 1) * target if self.convex else mean

    def best_constant(self) -> Array:
        """The best intercept when x is 0."""
        mean, target = self._powers(
            jnp.zeros_like(self.y) + (0 if self.offset is None else self.offset)
        )
        return jnp.log(jnp.sum(self.weights * target, 0) / jnp.sum(self.weights * mean, 0))

    def faults(self) -> list[tuple[Any, str]]:
        """The checks on the targets."""
        return self._checks(0 if self.power >= 1 else -jnp.inf, self.power < 2)


class Gamma(Tweedie):
    """y/μ − 1 − log(y/μ) at the mean μ = exp(z), for amounts y > 0. See `Squared` for arguments."""

    power: float = dataclasses.field(default=2.0, init=False, repr=False, metadata={"static": True})


class NegativeBinomial(_LogLink):
    """Half the deviance of counts y from the mean μ = exp(z), for a variance μ + dispersion · μ².

    `dispersion` is positive, and is not fitted. The other arguments are those of `Squared`.
    """

    dispersion: Any = 1.0

    self_concordant = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.dispersion):
            raise ValueError(
                f"`dispersion` must be a scalar, not of shape {np.shape(self.dispersion)}."
            )
        object.__setattr__(self, "dispersion", jnp.asarray(self.dispersion, self.y.dtype))

    def entries(self, z: Array) -> Array:
        """Half the deviance of each."""
        (r, y), alpha = self._log_ratio(z), self.dispersion
        share, rest = alpha * y / (1 + alpha * y), 1 / (1 + alpha * y)
        positive = y * _log_mean(rest, share, -r) + _log_mean(share, rest, r) / alpha
        return jnp.where(self.y > 0, positive, jax.nn.softplus(z + jnp.log(alpha)) / alpha)

    def slope(self, z: Array) -> Array:
        """The derivative of `entries`."""
        above, below = _as_fraction(z)
        return (above - self.y * below) / (below + self.dispersion * above)

    def curvature(self, z: Array) -> Array:
        """The derivative of `slope`."""
        above, below = _as_fraction(z)
        spread = below + self.dispersion * above
        return above / spread * (below / spread) * (1 + self.dispersion * self.y)

    def best_constant(self) -> Array | None:
        """The best intercept when x is 0, if there is no offset."""
        mean = jnp.sum(self.weights * self.y, 0) / jnp.sum(self.weights, 0)
        return jnp.log(mean) if self.offset is None else None

    def faults(self) -> list[tuple[Any, str]]:
        """The checks on the counts and the dispersion."""
        fine = jnp.isfinite(self.dispersion) & (self.dispersion > 0)
        message = "`dispersion` must be positive and finite. For 0, use Poisson."
        return [(~fine, message), *self._checks(0, True)]


def _exp(rate: float, z: Array) -> Array:
    return jnp.exp(rate * z) if rate else jnp.ones_like(z)


def _growth(rate: float, r: Array) -> Array:
    """The integral of exp(rate · t) from 0 to r."""
    return jnp.expm1(rate * r) / rate if rate else r


def _log_mean(share: Array, rest: Array, r: Array) -> Array:
    """log(rest + share · exp(r)), for shares that add up to 1."""
    far = jnp.logaddexp(jnp.log(rest), jnp.log(share) + r)
    near = jnp.abs(far) < 0.5
    return jnp.where(near, jnp.log1p(share * jnp.expm1(jnp.where(near, r, 0))), far)


def _as_fraction(z: Array) -> tuple[Array, Array]:
    """exp(z) as a numerator and a denominator, of which neither is over 1."""
    return jnp.exp(jnp.where(z < 0, z, 0)), jnp.exp(jnp.where(z < 0, 0, -z))
