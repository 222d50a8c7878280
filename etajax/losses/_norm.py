"""Losses that are a norm of the residual."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, inner
from etajax._core.control import varying
from etajax._core.operator import Identity, compose
from etajax._core.pytree import cast
from etajax._core.term import Barriers, Can, Term, merge
from etajax.losses._residual import Residual
from etajax.operators._base import ScaledColumns


class ResidualNorm(Residual):
    """The base of losses that are a norm of the residual r = z − y, and so have a kink.

    A subclass is a frozen dataclass and a pytree. It takes the arguments of `Squared`, and defines
    `norm()`, which returns a penalty to apply to r: one of etajax's, or your own. Each method of
    that penalty opens the same solvers as it does on x. In `norm`, `self.weights` is an array that
    broadcasts against r and holds the reduction. Entries of weight 0 reach the penalty as 0.
    """

    smooth = _sum_over_rows = False

    if TYPE_CHECKING:

        def norm(self) -> Term: ...

    @property
    def _term(self) -> Term:
        first, *rest = cast(merge(self.norm()._pieces(self.y.shape)), self.y.dtype)
        if rest or not (first.direct and first.term.supports(Can.DUAL_NORM)):
            raise TypeError(
                f"`{type(self).__name__}.norm` must return one penalty with a `dual_norm`, and not "
                "a sum or a composition."
            )
        return first.term

    @property
    def _has_prox(self) -> bool:  # type: ignore[override]
        return self._term.supports(Can.PROX)

    @property
    def _majorises(self) -> bool:  # type: ignore[override]
        return self._term.supports(Can.ETA)

    def _hides_kinks(self) -> bool:
        return not self._has_prox

    def _residual(self, z: Array) -> Array:
        return jnp.where(self.weights > 0, z - self.y, 0)

    def _total(self, z: Array) -> Array:
        return self._term.value(self._residual(z))

    def _gradient(self, z: Array) -> Array:
        return jax.grad(self._total)(varying(z))

    def _slope(self, z: Array) -> Array:
        return divide(self._gradient(z), self.weights)

    def _bound(self, z: Array, smoothing: Any) -> tuple[Array, Array]:
        r, eta = self._residual(z), None
        if self._majorises:
            eta = self._term.eta(r, smoothing)
        if eta is None or eta.shape != r.shape:
            eta = divide(jnp.hypot(r, smoothing), jnp.abs(self._gradient(z)), jnp.inf)
        weight = jnp.where(self.weights > 0, 1 / (eta * self.weights), 0)
        return jnp.where(r == 0, 0, weight * r), weight

    def _prox(self, z: Array, step: Any) -> Array:
        # Solvers pass one step, times the weights.
        near = self._term.prox(self._residual(z), jnp.mean(step) / self.weights.mean())
        return jnp.where(self.weights > 0, self.y + near, z)

    def _dual_scale(self, theta: Array) -> Array:
        return 1 / jnp.maximum(self._term.dual_norm(theta), 1)

    def _fenchel_gap(self, z: Array, theta: Array) -> Array:
        return self._total(z) - inner(theta, self._residual(z))

    def _barriers(self) -> Barriers:
        if not self._term.supports(Can.BARRIER):
            return ()
        seen = ScaledColumns(Identity(), jnp.where(self.weights > 0, jnp.ones_like(self.y), 0))
        return tuple((b, compose(within, seen)) for b, within in self._term._barriers(self.y))
