"""Penalties Σ φ(mⱼ) of the magnitudes of entries or groups, with φ concave in m²."""

import dataclasses
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, soft_threshold, sqrt
from etajax._core.input import scalar_fields
from etajax._core.pytree import static
from etajax._core.term import Can, Fault, Piece, Shape, Term, positive
from etajax._prox.groups import Groups
from etajax._prox.power import power, power_conjugate, power_prox, read_exponent
from etajax._prox.shrinkage import Shrinkage
from etajax.penalties._base import Compound
from etajax.penalties._groups import Grouping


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
        return self._weights() * jnp.minimum(self.profile._slope(sizes), limit)

    def _with_slopes(self, slopes: Array) -> Shrinkage:
        if self.groups is None:
            return Shrinkage(l1=slopes, positive=self.positive)
        groups = self.groups.replace(strength=slopes * jnp.ones_like(self.groups.strength))
        return Shrinkage(groups=groups, positive=self.positive)

    def value(self, x: Array) -> Array:
        return jnp.sum(self._weights() * self.profile._phi(self._sizes(x)))

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        sizes = self._sizes(x := self._clip(x))
        factors = divide(self.profile._shrink(sizes, step * self._weights()), sizes)
        return x * self._spread(factors, x.ndim)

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
        return self._with_slopes(self._slopes(self._sizes(x) + smoothing))

    def _relaxed(self) -> Term:
        if self.convex:
            return self
        weighted = self._with_slopes(self._weights() * self.profile.lam)
        return weighted if self.groups is None else weighted.blocking(jnp.asarray(False))

    def _scaled(self, t: Array) -> Self:
        return self.replace(scale=t * self.scale)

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


class _Profile(Compound):
    """A subclass gives `_phi`, its derivative `_slope`, and its scalar prox `_shrink`."""

    groups: Any = dataclasses.field(default=None, kw_only=True)

    convex = False

    if TYPE_CHECKING:

        def _phi(self, m: Array) -> Array: ...
        def _slope(self, m: Array) -> Array: ...
        def _candidates(self, v: Array, step: Any) -> list[Array]: ...

    def __post_init__(self) -> None:
        self._set(**scalar_fields(self, ["groups"]))
        if self.groups is not None:
            rows = isinstance(self.groups, str) and self.groups == "rows"
            self._set(groups=Grouping.read(None if rows else self.groups, None))

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        profile = self.replace(groups=None)
        if self.groups is None:
            return (Piece(Radial(profile, None)),)
        groups, operator = self.groups.lower(shape, None)
        return (Piece(Radial(profile, groups), operator),)

    def _shrink(self, v: Array, step: Any) -> Array:
        """The best of `_candidates`, which hold every local minimiser but 0."""
        best, least = jnp.zeros_like(v), v**2 / 2
        for m in self._candidates(v, step):
            cost = (m - v) ** 2 / 2 + step * self._phi(m)
            # The difference of the costs drowns in rounding where the problem is convex.
            better = (cost < least) | (
                (m > 0)
                & (jnp.abs(m - v + step * self._slope(m)) <= 8 * jnp.finfo(v.dtype).eps * v)
                & (cost <= least * (1 + 8 * jnp.finfo(v.dtype).eps))
            )
            best, least = jnp.where(better, m, best), jnp.where(better, cost, least)
        return best


class Lp(_Profile):
    """λ Σ|xⱼ|ᵖ, for 0 < p ≤ 2. Below p = 1 it is not convex.

    With `groups`, this penalty and the others of its family apply to the norms of groups. They
    are given as for `GroupL2`, or as "rows" for the rows of a matrix.

    >>> from etajax import penalties
    >>> penalties.Lp(1.0, 0.5).prox([1.49, 1.51, 3.0]).round(4).tolist()
    [0.0, 1.0133, 2.6955]
    """

    lam: Any = 1.0
    p: float = static(default=0.5)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(p=read_exponent(self.p))

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return self.p >= 1

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        (piece,) = super()._pieces(shape)
        if self.p == 1 and isinstance(piece.term, Radial):
            weighted = piece.term._with_slopes(piece.term._weights() * self.lam)
            term = weighted if self.groups is None else weighted.blocking(jnp.asarray(False))
            return (piece.replace(term=term),)
        ridge = self.p == 2 and self.groups is None
        return (Piece(Shrinkage(ridge=2 * self.lam)) if ridge else piece,)

    def _phi(self, m: Array) -> Array:
        return self.lam * power(m, self.p)

    def _slope(self, m: Array) -> Array:
        at_zero = jnp.where(self.lam > 0, jnp.inf, 0) if self.p < 1 else 0
        return jnp.where(m == 0, at_zero, self.lam * self.p * power(m, self.p - 1))

    def _shrink(self, v: Array, step: Any) -> Array:
        return power_prox(v, step * self.lam, self.p)


class LogSum(_Profile):
    """λ Σ scale · log(1 + |xⱼ|/scale). Like `L1(lam)` for |xⱼ| well below `scale`."""

    lam: Any = 1.0
    scale: Any = 1.0

    def _phi(self, m: Array) -> Array:
        return self.lam * self.scale * jnp.log1p(m / self.scale)

    def _slope(self, m: Array) -> Array:
        return self.lam * self.scale / (self.scale + m)

    def _candidates(self, v: Array, step: Any) -> list[Array]:
        root = sqrt((v + self.scale) ** 2 - 4 * step * self.lam * self.scale)
        # The larger root of a quadratic, in whichever form is free of cancellation.
        small = divide(2 * self.scale * (v - step * self.lam), self.scale - v + root)
        m = jnp.where(v < self.scale, small, (v - self.scale + root) / 2)
        return [jnp.where((m > 0) & (root > 0), m, 0)]

    def _faults(self) -> list[Fault]:
        return [*super()._faults(), positive(self.scale, "scale")]


class MCP(_Profile):
    """The minimax concave penalty: its slope falls from λ at 0 to 0 at γλ (Zhang, 2010)."""

    lam: Any = 1.0
    gamma: Any = 3.0

    def _phi(self, m: Array) -> Array:
        m = jnp.minimum(m, self.gamma * self.lam)
        return self.lam * m - m**2 / (2 * self.gamma)

    def _slope(self, m: Array) -> Array:
        return jnp.maximum(self.lam - m / self.gamma, 0)

    def _candidates(self, v: Array, step: Any) -> list[Array]:
        knee, firm = self.gamma * self.lam, divide(v - step * self.lam, 1 - step / self.gamma)
        return [jnp.clip(firm, 0, knee), jnp.maximum(v, knee)]

    def _faults(self) -> list[Fault]:
        return [*super()._faults(), positive(self.gamma, "gamma")]


class SCAD(_Profile):
    """Its slope is λ up to λ, and falls to 0 at γλ, for γ > 1 (Fan and Li, 2001)."""

    lam: Any = 1.0
    gamma: Any = 3.7

    def _phi(self, m: Array) -> Array:
        m = jnp.minimum(m, self.gamma * self.lam)
        return self.lam * m - jnp.maximum(m - self.lam, 0) ** 2 / (2 * (self.gamma - 1))

    def _slope(self, m: Array) -> Array:
        return jnp.clip((self.gamma * self.lam - m) / (self.gamma - 1), 0, self.lam)

    def _candidates(self, v: Array, step: Any) -> list[Array]:
        knee, bend = self.gamma * self.lam, step / (self.gamma - 1)
        soft = jnp.minimum(soft_threshold(v, step * self.lam), self.lam)
        return [
            soft,
            jnp.clip(divide(v - bend * knee, 1 - bend), self.lam, knee),
            jnp.maximum(v, knee),
        ]

    def _faults(self) -> list[Fault]:
        return [*super()._faults(), positive(self.gamma - 1, "gamma - 1")]
