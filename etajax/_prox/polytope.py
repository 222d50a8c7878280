"""The barriers of terms whose entries share one bound: ℓ∞, the ℓ1 ball and squared ℓ1.

Eliminating that bound leaves an η that is diagonal plus rank one.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide
from etajax._core.barrier import Barrier, Duals, Linearised
from etajax._core.weight import Axes, Weight


class Budget(Barrier):
    """max over τ ≥ 0 of τ·(‖r_g‖₁ − radius) − softness·τ²/2: the ℓ1 ball, or squared ℓ1.

    This is a `Kink` with slopes ±τ. The third pair is τ and what is left of the radius.
    """

    radius: Any
    softness: Any
    groups: Axes

    def start(self, r: Array, mu: Array, size: Array) -> Duals:
        tau = mu * self.groups.sum(jnp.ones_like(r)) / self.groups.sum(size + jnp.abs(r))
        each = tau * jnp.ones_like(r)
        slacks = (jnp.maximum(r, 0) + mu / each, jnp.maximum(-r, 0) + mu / each, mu / tau)
        return Duals(jnp.zeros_like(r), slacks, (each, each, tau))

    def _parts(self, at: Duals, floor: Array) -> tuple[Array, Array, Array, Array]:
        """s/a on each side, the diagonal of η, and the curvature in τ."""
        p, q, left = (
            slack / multiplier for slack, multiplier in zip(at.slacks, at.multipliers, strict=True)
        )
        eta = p + q + floor
        return p, q, eta, self.groups.sum(4 * p / eta * q + floor) + left + self.softness

    def weight(self, at: Duals, floor: Array) -> Weight:
        p, q, eta, curvature = self._parts(at, floor)
        v = (p - q) / eta
        return Weight(
            1 / eta, self.groups, v, 1 / curvature, 1 + self.groups.sum(v * v * eta) / curvature
        )

    def linearise(
        self, at: Duals, r: Array, floor: Array, wanted: tuple[Array, ...], ahead: Duals
    ) -> Linearised:
        (over, under, left), (above, below, tau) = at.slacks, at.multipliers
        p, q, eta, curvature = self._parts(at, floor)
        rise, fall, spare = (
            change / multiplier for change, multiplier in zip(wanted, at.multipliers, strict=True)
        )
        residual, v = r - over + under - rise + fall, (p - q) / eta
        spent = self.groups.sum(over + under + rise + fall + v * residual) + left + spare
        known = (spent - self.radius - self.softness * tau) / curvature

        def finish(dr: Array, du: Array) -> Duals:
            t, change = residual + dr, known + self.groups.sum(v * dr) / curvature
            # Where u is near ±τ, the difference of their steps has no digits.
            up = jnp.where(above < tau / 4, (change * (2 * q + floor) - t) / eta, change - du)
            down = jnp.where(below < tau / 4, (change * (2 * p + floor) + t) / eta, change + du)
            slacks = rise - p * up, fall - q * down, spare - left / tau * change
            return Duals(du, slacks, (up, down, change))

        return Linearised(residual / eta + v * known, finish)

    def consistent(self, at: Duals) -> Duals:
        above, below, tau = at.multipliers
        u = jnp.where(above < tau / 2, tau - above, jnp.where(below < tau / 2, below - tau, at.u))
        above, below = (
            jnp.where(above < tau / 2, above, tau - u),
            jnp.where(below < tau / 2, below, tau + u),
        )
        return Duals(u, at.slacks, (above, below, tau))

    def dual_size(self, at: Duals) -> Any:
        return at.multipliers[2]

    def distances(self, r: Array) -> tuple[Any, Any]:
        return 0.0, self.radius

    def ray(self, u: Array) -> tuple[Array, Any]:
        y = jnp.where(self.softness == 0, u, 0)
        return y, self.radius * jnp.sum(jnp.max(jnp.abs(y), self.groups.axes))

    def recession(self, move: Array) -> tuple[Array, Array]:
        return jnp.zeros((), move.dtype), move

    def face(self, vanishing: tuple[Array, ...], r: Array) -> tuple[Any, Any]:
        return vanishing[0] & vanishing[1] & vanishing[2], 0.0


class Peak(Barrier):
    """strength·‖r‖∞, as the least t above ±r. The multipliers are t ∓ r, and u = s⁺ − s⁻."""

    strength: Any

    def start(self, r: Array, mu: Array, size: Array) -> Duals:
        live = self.strength > 0
        top = jnp.max(jnp.abs(r)) + 2 * r.size * divide(mu, self.strength, 1.0)
        over, under = (jnp.where(live, mu / multiplier, 0) for multiplier in (top - r, top + r))
        return Duals(over - under, (over, under), (top - r, top + r), top)

    def _parts(self, at: Duals, floor: Array) -> tuple[Array, Array, Array]:
        """s/a on each side, and their total."""
        p, q = (s / (a + floor * s) for s, a in zip(at.slacks, at.multipliers, strict=True))
        return p, q, jnp.sum(p + q)

    def weight(self, at: Duals, floor: Array) -> Weight:
        p, q, total = self._parts(at, floor)
        spare = divide(jnp.sum(4 * divide(p, p + q) * q), total, 1.0)
        return Weight(p + q, Axes(), divide(p - q, jnp.sqrt(total)), -jnp.ones_like(total), spare)

    def linearise(
        self, at: Duals, r: Array, floor: Array, wanted: tuple[Array, ...], ahead: Duals
    ) -> Linearised:
        (p, q, total), live = self._parts(at, floor), self.strength > 0
        lacks = at.free - r - at.multipliers[0], at.free + r - at.multipliers[1]
        sides = list(zip(wanted, at.slacks, at.multipliers, lacks, strict=True))
        rise, fall = ((w - s * lack) / (a + floor * s) for w, s, a, lack in sides)
        known = divide(jnp.sum(sum(at.slacks) + rise + fall) - self.strength, total)

        def finish(dr: Array, du: Array) -> Duals:
            change = known + divide(jnp.sum((p - q) * dr), total)
            up, down = rise - p * (change - dr), fall - q * (change + dr)
            # On the stiffer side, du has the digits that dr lacks.
            slacks = jnp.where(p > q, du + down, up), jnp.where(p > q, down, up - du)
            multipliers = tuple(
                jnp.where(
                    live, jnp.where(a < at.free / 4, divide(w - a * ds, s), lack + change - move), 0
                )
                for (w, s, a, lack), ds, move in zip(sides, slacks, (dr, -dr), strict=True)
            )
            return Duals(du, slacks, multipliers, change)

        return Linearised(rise - fall - (p - q) * known, finish)

    def dual_size(self, at: Duals) -> Any:
        return self.strength

    def recession(self, move: Array) -> tuple[Array, Array]:
        return self.strength * jnp.max(jnp.abs(move)), jnp.zeros_like(move)

    def face(self, vanishing: tuple[Array, ...], r: Array) -> tuple[Any, Any]:
        up, down = ~vanishing[0], ~vanishing[1]
        top = jnp.where(jnp.any(up & down), 0, jnp.max(jnp.abs(r)))
        return (self.strength > 0) & (up | down), jnp.sign(r) * top
