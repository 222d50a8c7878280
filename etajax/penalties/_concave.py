"""Penalties Σ φ(mⱼ) of the magnitudes of entries or groups, with φ concave in m²."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, soft_threshold, sqrt
from etajax._core.control import fori_loop, varying
from etajax._core.input import scalar_fields
from etajax._core.pytree import static
from etajax._core.term import Fault, Piece, Shape, positive
from etajax._prox.power import power, power_prox, read_exponent, secant
from etajax._prox.radial import Radial
from etajax._prox.shrinkage import Shrinkage
from etajax.penalties._base import Compound
from etajax.penalties._groups import Grouping

_PROX_STEPS = 100  # each gains the factor step · |φ″|


class Concave(Compound):
    """The base of penalties Σ φ(mⱼ) of the magnitudes of entries or `groups`, for a concave φ.

    A subclass is a frozen dataclass and a pytree, whose fields are numbers. One of them is `lam`,
    the strength of the Lasso that gives its start. It defines `phi(m)`, entry by entry for m ≥ 0,
    with φ(0) = 0.
    """

    groups: Any = dataclasses.field(default=None, kw_only=True)

    convex = False

    if TYPE_CHECKING:

        @property
        def lam(self) -> Any: ...

        def phi(self, m: Array) -> Array: ...

    def slope(self, m: Array) -> Array:
        """The derivative of `phi`."""
        return jax.grad(lambda m: self.phi(m).sum())(varying(m))

    def _lasso(self, typical: Array) -> Any:
        """The strength of the Lasso that gives the start, for magnitudes of the `typical` size."""
        return self.lam

    def _candidates(self, v: Array, step: Any) -> list[Array]:
        """The greatest and the least stationary point of the prox. The iteration is monotone."""

        def iterate(m: Array) -> Array:
            return fori_loop(_PROX_STEPS, lambda _, m: jnp.maximum(v - step * self.slope(m), 0), m)

        return [iterate(v), iterate(jnp.zeros_like(v))]

    def __post_init__(self) -> None:
        self._set(**scalar_fields(self, ["groups"]))
        if self.groups is not None:
            rows = isinstance(self.groups, str) and self.groups == "rows"
            self._set(groups=Grouping.read(None if rows else self.groups, None))

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        profile = self.replace(groups=None)
        if self.groups is None:
            return (Piece(Radial(profile, None)),)
        groups, operator = self.groups.lower(shape, None, self.lam)
        return (Piece(Radial(profile, groups), operator),)

    def _shrink(self, v: Array, step: Any) -> Array:
        """The best of `_candidates`, which hold every local minimiser but 0."""
        best, least = jnp.zeros_like(v), v**2 / 2
        for m in self._candidates(v, step):
            cost = (m - v) ** 2 / 2 + step * self.phi(m)
            # The difference of the costs drowns in rounding where the problem is convex.
            better = (cost < least) | (
                (m > 0)
                & (jnp.abs(m - v + step * self.slope(m)) <= 8 * jnp.finfo(v.dtype).eps * v)
                & (cost <= least * (1 + 8 * jnp.finfo(v.dtype).eps))
            )
            best, least = jnp.where(better, m, best), jnp.where(better, cost, least)
        return best


class Lp(Concave):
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

    def phi(self, m: Array) -> Array:
        return self.lam * power(m, self.p)

    def slope(self, m: Array) -> Array:
        at_zero = jnp.where(self.lam > 0, jnp.inf, 0) if self.p < 1 else 0
        return jnp.where(m == 0, at_zero, self.lam * self.p * power(m, self.p - 1))

    def _lasso(self, typical: Array) -> Array:
        return self.lam * secant(typical, self.p)

    def _shrink(self, v: Array, step: Any) -> Array:
        return power_prox(v, step * self.lam, self.p)


class LogSum(Concave):
    """λ Σ scale · log(1 + |xⱼ|/scale). Like `L1(lam)` for |xⱼ| well below `scale`."""

    lam: Any = 1.0
    scale: Any = 1.0

    def phi(self, m: Array) -> Array:
        return self.lam * self.scale * jnp.log1p(m / self.scale)

    def slope(self, m: Array) -> Array:
        return self.lam * self.scale / (self.scale + m)

    def _candidates(self, v: Array, step: Any) -> list[Array]:
        root = sqrt((v + self.scale) ** 2 - 4 * step * self.lam * self.scale)
        # The larger root of a quadratic, in whichever form is free of cancellation.
        small = divide(2 * self.scale * (v - step * self.lam), self.scale - v + root)
        m = jnp.where(v < self.scale, small, (v - self.scale + root) / 2)
        return [jnp.where((m > 0) & (root > 0), m, 0)]

    def _faults(self) -> list[Fault]:
        return [*super()._faults(), positive(self.scale, "scale")]


class MCP(Concave):
    """The minimax concave penalty: its slope falls from λ at 0 to 0 at γλ (Zhang, 2010)."""

    lam: Any = 1.0
    gamma: Any = 3.0

    def phi(self, m: Array) -> Array:
        m = jnp.minimum(m, self.gamma * self.lam)
        return self.lam * m - m**2 / (2 * self.gamma)

    def slope(self, m: Array) -> Array:
        return jnp.maximum(self.lam - m / self.gamma, 0)

    def _candidates(self, v: Array, step: Any) -> list[Array]:
        knee, firm = self.gamma * self.lam, divide(v - step * self.lam, 1 - step / self.gamma)
        return [jnp.clip(firm, 0, knee), jnp.maximum(v, knee)]

    def _faults(self) -> list[Fault]:
        return [*super()._faults(), positive(self.gamma, "gamma")]


class SCAD(Concave):
    """Its slope is λ up to λ, and falls to 0 at γλ, for γ > 1 (Fan and Li, 2001)."""

    lam: Any = 1.0
    gamma: Any = 3.7

    def phi(self, m: Array) -> Array:
        m = jnp.minimum(m, self.gamma * self.lam)
        return self.lam * m - jnp.maximum(m - self.lam, 0) ** 2 / (2 * (self.gamma - 1))

    def slope(self, m: Array) -> Array:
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
