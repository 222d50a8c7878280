"""The normal form of penalties Σ φ(mⱼ) of the magnitudes of entries or groups."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, least, odd
from etajax._core.term import Can, Shape, Term
from etajax._prox.groups import Groups
from etajax._prox.power import power_conjugate
from etajax._prox.shrinkage import Shrinkage


class Radial(Term):
    """scale · Σ φ(mⱼ): the normal form of the penalties below, which supply φ as `profile`."""

    profile: Any
    groups: Groups | None
    scale: Any = 1.0
    positive: Any = None  # the entries that must not be negative

    @property
    def convex(self) -> bool:
        return self.profile.convex

    def supports(self, capability: str) -> bool:
        if capability in (Can.CONJUGATE, Can.TANGENT):
            return self.convex == (capability == Can.CONJUGATE)
        return super().supports(capability)

    @property
    def _entrywise(self) -> bool:
        return self.groups is None

    @property
    def _of_moduli(self) -> bool:  # type: ignore[override]
        return self.positive is None

    @property
    def _inequality(self) -> bool:
        return self.positive is not None

    def _merged(self, other: Term) -> Term | None:
        if isinstance(other, Shrinkage) and len(jax.tree.leaves(other)) == 1:
            return None if other.positive is None else self.replace(positive=other.positive)
        return None

    def _clip(self, x: Array) -> Array:
        return Shrinkage(positive=self.positive)._clip(x)

    def _sizes(self, x: Array) -> Array:
        return jnp.abs(x) if self.groups is None else self.groups.norms(x)

    def _weights(self) -> Any:
        return self.scale if self.groups is None else self.scale * self.groups.strength

    def _spread(self, a: Array, ndim: int) -> Array:
        return a if self.groups is None else self.groups.spread(a, ndim)

    def _slopes(self, sizes: Array) -> Array:
        # Finite, though that of ℓp is not at zero.
        limit = jnp.finfo(sizes.dtype).max ** 0.25
        return self._weights() * jnp.minimum(self.profile.slope(sizes), limit)

    def _with_slopes(self, slopes: Array) -> Shrinkage:
        if self.groups is None:
            return Shrinkage(l1=slopes, positive=self.positive)
        groups = self.groups.replace(strength=slopes * jnp.ones_like(self.groups.strength))
        return Shrinkage(groups=groups, positive=self.positive)

    def value(self, x: Array) -> Array:
        return jnp.sum(self._weights() * self.profile.phi(self._sizes(x)))

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        x, step = self._clip(x), step * self._weights()
        if self.groups is None:
            return odd(lambda sizes: self.profile._shrink(sizes, step), x)
        # At 0 the factor is its limit.
        sizes = self.groups.norms(x)
        shrunk = self.profile._shrink(jnp.where(sizes == 0, least(x), sizes), step)
        return x * self.groups.spread(divide(shrunk, sizes, shrunk / least(x)), x.ndim)

    def conjugate(self, u: Array) -> Array:
        strength = self._weights() * self.profile.lam
        return jnp.sum(power_conjugate(self._sizes(self._clip(u)), strength, self.profile.p))

    def eta(self, x: Array, smoothing: Any = 0.0) -> Array:
        sizes = jnp.hypot(self._sizes(x), smoothing)
        return jnp.broadcast_to(
            self._spread(divide(sizes, self._slopes(sizes), jnp.inf), x.ndim), x.shape
        )

    def residual(self, x: Array, gradient: Array) -> Array:
        return self._tangent(x).residual(x, gradient)

    def _tangent(self, x: Array, smoothing: Any = 0.0) -> Shrinkage:
        """The weighted ℓ1 or group norm that touches the penalty at x, up to a constant."""
        # Smoothing lets an entry leave 0 against an infinite slope. A finite one it would flatten.
        smoothing = jnp.where(jnp.isinf(self.profile.slope(jnp.zeros((), x.dtype))), smoothing, 0)
        return self._with_slopes(self._slopes(self._sizes(x) + smoothing))

    def _relaxed(self, typical: Array) -> Term:
        if self.convex:
            return self
        weighted = self._with_slopes(self._weights() * self.profile._lasso(self._sizes(typical)))
        return weighted if self.groups is None else weighted.blocking(jnp.asarray(False))

    def _scaled(self, t: Array) -> Self:
        return self.replace(profile=self.profile._scaled(t))

    def _free(self, x: Array, u: Array) -> Array:
        return self._with_slopes(self._weights() * self.profile.lam)._free(x, u)

    def _padded(self, shape: Shape) -> Term:
        rows = Shrinkage(self.scale, None, self.groups, self.positive)._padded(shape)
        scale = rows.l1 if self.groups is None else self.scale
        return self.replace(groups=rows.groups, scale=scale, positive=rows.positive)

    def _face(self, x: Array) -> tuple[Any, Term]:
        if self.convex:
            return None, self
        return self._smooth_face(x, self._tangent(x).held(x))
