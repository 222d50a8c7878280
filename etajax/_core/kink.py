"""The barrier of a piecewise linear term."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, finite
from etajax._core.barrier import Barrier, Duals, Linearised
from etajax._core.pytree import static
from etajax._core.weight import Weight


class Kink(Barrier):
    """Σ max(low·(r − offset), high·(r − offset)), where an infinite slope is a constraint.

        r − offset = s⁺ − s⁻,    low < u < high,    η = s⁺/(high − u) + s⁻/(u − low)

    `softness` is added to η, and rounds the kink off into a parabola: that gives the Huber loss or,
    with infinite slopes, a ridge. Equal slopes leave an entry out.
    """

    low: Any
    high: Any
    offset: Any = 0.0
    softness: Any = None

    def _sides(self, like: Array) -> tuple[Array, Array, Array]:
        """The entries that count, and those of them with a finite upper and lower slope."""
        live = jnp.broadcast_to(self.low < self.high, like.shape)
        return live, live & jnp.isfinite(self.high), live & jnp.isfinite(self.low)

    def start(self, r: Array, mu: Array, size: Array) -> Duals:
        (live, up, down), r = self._sides(r), r - self.offset
        low, high = (
            jnp.where(side, slope, 0) for side, slope in ((down, self.low), (up, self.high))
        )
        # Between two slopes, the point of the central path; beside one, a slack of the usual size.
        half = jnp.where(up & down, (high - low) / 2, 1)
        rho = jnp.abs(r) * half / mu
        near = half * (1 + 1 / (jnp.hypot(1, rho) + rho)) / (1 + jnp.hypot(1, rho))
        pad = jnp.minimum(size, divide(mu, jnp.abs(low + high), jnp.inf))
        above, below = (
            jnp.where(
                up & down, jnp.where(t > 0, near, 2 * half - near), mu / (jnp.maximum(t, 0) + pad)
            )
            for t in (r, -r)
        )
        free = 0 if self.softness is None else divide(r, self.softness)
        u = jnp.where(up, high - above, jnp.where(down, low + below, free))
        slacks = jnp.where(up, mu / above, 0), jnp.where(down, mu / below, 0)
        multipliers = jnp.where(up, above, 1), jnp.where(down, below, 1)
        return Duals(jnp.where(live, u, self.low), slacks, multipliers)

    def pairs(self, r: Array) -> Array:
        _, up, down = self._sides(r)
        return jnp.sum(up.astype(r.dtype) + down.astype(r.dtype))

    def weight(self, at: Duals, floor: Array) -> Weight:
        eta = at.slacks[0] / at.multipliers[0] + at.slacks[1] / at.multipliers[1]
        eta += floor if self.softness is None else self.softness
        return Weight(jnp.where(self.low < self.high, 1 / eta, 0))

    def linearise(
        self, at: Duals, r: Array, floor: Array, wanted: tuple[Array, ...], ahead: Duals
    ) -> Linearised:
        (over, under), (above, below), (_, up, down) = at.slacks, at.multipliers, self._sides(r)
        rise, fall = wanted[0] / above, wanted[1] / below
        residual = r - self.offset - over + under
        residual -= 0 if self.softness is None else self.softness * at.u

        def finish(dr: Array, du: Array) -> Duals:
            slacks = rise + over / above * du, fall - under / below * du
            return Duals(du, slacks, (jnp.where(up, -du, 0), jnp.where(down, du, 0)))

        return Linearised(self.weight(at, floor).times(residual - rise + fall), finish)

    def consistent(self, at: Duals) -> Duals:
        # Near a slope the multiplier has the digits, and elsewhere u has.
        (_, up, down), (above, below) = self._sides(at.u), at.multipliers
        top = up & (above < jnp.abs(self.high) / 2) & (~down | (above < below))
        bottom = down & (below < jnp.abs(self.low) / 2) & ~top
        u = jnp.where(top, self.high - above, jnp.where(bottom, self.low + below, at.u))
        above = jnp.where(up & ~top & (u < self.high), self.high - u, above)
        below = jnp.where(down & ~bottom & (u > self.low), u - self.low, below)
        return Duals(u, at.slacks, (above, below))

    def dual_range(self) -> Any:
        return jnp.where(self.low < self.high, self.high - self.low, jnp.inf)

    def dual_size(self, at: Duals) -> Any:
        return jnp.maximum(jnp.abs(at.u), finite(jnp.minimum(self.high, -self.low) + 0 * at.u))

    def _walled(self, r: Array) -> Array:
        """The entries that have an infinite slope on the side of r."""
        return jnp.isinf(jnp.where(r > 0, self.high, self.low))

    def distances(self, r: Array) -> tuple[Any, Any]:
        if self.softness is not None:
            return 0.0, 0.0
        r = r - self.offset
        outside, inside = (jnp.where(self._walled(side), jnp.abs(r), 0) for side in (r, -r))
        return outside, inside

    def equations(self) -> Any:
        return jnp.isinf(self.low) & jnp.isinf(self.high)

    def ray(self, u: Array) -> tuple[Array, Any]:
        y = jnp.where(self._walled(u) & (self.softness is None), u, 0)
        return y, jnp.sum(y * self.offset)

    def recession(self, move: Array) -> tuple[Array, Array]:
        walled, slope = self._walled(move), jnp.where(move > 0, self.high, self.low)
        return jnp.sum(jnp.where(walled, 0, slope) * move), jnp.where(walled, move, 0)

    def face(self, vanishing: tuple[Array, ...], r: Array) -> tuple[Any, Any]:
        live, up, down = self._sides(vanishing[0])
        on = live & (vanishing[0] | ~up) & (vanishing[1] | ~down)
        return on & (self.softness is None), self.offset

    def sides(self, vanishing: tuple[Array, ...], r: Array) -> Array:
        live, up, down = self._sides(r)
        above = jnp.where(live, up & ~vanishing[0], r > self.offset)
        below = jnp.where(live, down & ~vanishing[1], ~above)
        return jnp.where(below, -1, above.astype(jnp.int8))

    def slope(self, sides: Array) -> Array:
        """The slope on those sides, and 0 on the kink."""
        return jnp.where(sides > 0, self.high, jnp.where(sides < 0, self.low, 0))


class Wall(Kink):
    """side·r ≤ side·offset. Of a kink's two pairs it has one: the slack, and a = side·u."""

    side: int = static(default=1)

    def _paired(self, like: Array) -> Array:
        """The entries that have a bound, and are no equation."""
        return jnp.broadcast_to(jnp.isinf(self.low) != jnp.isinf(self.high), like.shape)

    def start(self, r: Array, mu: Array, size: Array) -> Duals:
        paired, slack = self._paired(r), jnp.maximum(self.side * (self.offset - r), 0) + size
        u = jnp.where(paired, self.side * mu / slack, 0)
        return Duals(u, (jnp.where(paired, slack, 0),), (jnp.where(paired, mu / slack, 1),))

    def pairs(self, r: Array) -> Array:
        return jnp.sum(self._paired(r), dtype=r.dtype)

    def weight(self, at: Duals, floor: Array) -> Weight:
        return Weight(
            jnp.where(self.low < self.high, 1 / (at.slacks[0] / at.multipliers[0] + floor), 0)
        )

    def linearise(
        self, at: Duals, r: Array, floor: Array, wanted: tuple[Array, ...], ahead: Duals
    ) -> Linearised:
        (slack,), (multiplier,) = at.slacks, at.multipliers
        residual = r - self.offset + self.side * (slack + wanted[0] / multiplier)

        def finish(dr: Array, du: Array) -> Duals:
            grown = jnp.where(self._paired(r), self.side * du, 0)
            return Duals(du, ((wanted[0] - slack * grown) / multiplier,), (grown,))

        return Linearised(self.weight(at, floor).times(residual), finish)

    def consistent(self, at: Duals) -> Duals:
        multiplier = self.side * at.u
        return at._replace(
            multipliers=(
                jnp.where(
                    self._paired(multiplier) & (multiplier > 0), multiplier, at.multipliers[0]
                ),
            )
        )

    def face(self, vanishing: tuple[Array, ...], r: Array) -> tuple[Any, Any]:
        return (self.low < self.high) & (vanishing[0] | ~self._paired(r)), self.offset

    def sides(self, vanishing: tuple[Array, ...], r: Array) -> Array:
        return jnp.where(self.face(vanishing, r)[0], 0, -self.side).astype(jnp.int8)


def wall(bound: Array, side: int, both: Any = False) -> Wall:
    """side·r ≤ side·bound where the bound is finite, or r = bound where `both`."""
    exists = jnp.isfinite(bound)
    near, far = jnp.where(both, -side * jnp.inf, 0.0), jnp.where(exists, side * jnp.inf, 0.0)
    low, high = (slope.astype(bound.dtype) for slope in (near, far)[::side])
    return Wall(low, high, jnp.where(exists, bound, 0), side=side)


def ridge_barrier(ridge: Any) -> Kink:
    """½ Σ ridge·r²."""
    slope = jnp.where(ridge > 0, jnp.inf, 0 * ridge)
    return Kink(-slope, slope, softness=divide(1, ridge, 1.0))
