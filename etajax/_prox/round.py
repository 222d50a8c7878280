"""The barriers of Euclidean norms and balls. Their η is a multiple of I plus a rank-one term.

Each keeps a vector inside a sphere of radius R: for a norm the dual u, and for a ball r itself. The
multiplier (R² − ‖v‖²)/2R is a variable of its own, since that difference loses all its digits.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon
from etajax._core.barrier import Barrier, Duals, Linearised
from etajax._core.weight import Weight


class _Round(Barrier):
    radius: Any
    groups: Any

    def _dot(self, a: Array, b: Array) -> Array:
        return self.groups.sum(a * b)

    def _each(self, values: Array, like: Array) -> Array:
        return self.groups.spread(values, like.ndim)

    def _mean(self, a: Array) -> Array:
        return divide(self.groups.sum(a), self.groups.sum(jnp.ones_like(a)))

    def _radii(self, like: Array) -> tuple[Array, Array]:
        """Whether each radius is positive; and the radii, with 1 for the others."""
        radius = self.radius * jnp.ones(jax.eval_shape(self.groups.sum, like).shape, like.dtype)
        return radius > 0, jnp.where(radius > 0, radius, 1)

    def dual_size(self, at: Duals) -> Any:
        return self._each(jnp.sqrt(self._dot(at.u, at.u)), at.u)

    def _lack(self, v: Array, ahead: Array, multiplier: Array) -> Array:
        """The residual of the equation that defines the multiplier."""
        radius = self._radii(v)[1]
        return (radius - (self._dot(v, v) + self._dot(ahead, ahead)) / radius) / 2 - multiplier

    def _reach(self, move: Array) -> Array:
        live, radius = self._radii(move)
        return jnp.max(jnp.where(live, jnp.sqrt(self._dot(move, move)) / radius, 0))


class GroupNorm(_Round):
    """Σ radius_g·‖r_g‖. With v = u/radius,  r = s·v  and  η = (s/radius)·I + (s/a)·vvᵀ."""

    def start(self, r: Array, mu: Array, size: Array) -> Duals:
        live, radius = self._radii(r)
        slack = mu / radius + jnp.sqrt((mu / radius) ** 2 + self._dot(r, r))
        u = r * self._each(jnp.where(live, radius / slack, 0), r)
        return Duals(u, (jnp.where(live, slack, 0),), (jnp.where(live, mu / slack, 1),))

    def _parts(self, at: Duals, floor: Array) -> tuple[Array, Array, Array, Array]:
        """v; η across it and along it; and s/a."""
        (slack,), (multiplier,), (live, radius) = at.slacks, at.multipliers, self._radii(at.u)
        v, across = (
            at.u / self._each(radius, at.u),
            jnp.where(live, slack / radius + divide(1, self._mean(1 / floor)), 1),
        )
        return v, across, across + slack / multiplier * self._dot(v, v), slack / multiplier

    def weight(self, at: Duals, floor: Array) -> Weight:
        return self._weight(*self._parts(at, floor))

    def _weight(self, v: Array, across: Array, along: Array, ratio: Array) -> Weight:
        diagonal = self._each(jnp.where(self._radii(v)[0], 1 / across, 0), v) * jnp.ones_like(v)
        # XLA would turn two divisions into one by a product, which overflows float32.
        return Weight(diagonal, self.groups, v, -ratio / along * (1 / across), across / along)

    def linearise(
        self, at: Duals, r: Array, floor: Array, wanted: tuple[Array, ...], ahead: Duals
    ) -> Linearised:
        (slack,), (multiplier,), (live, radius) = at.slacks, at.multipliers, self._radii(r)
        v, across, along, _ = parts = self._parts(at, floor)
        lack = self._lack(at.u, ahead.u, multiplier)
        residual = r - v * self._each(slack, r) - ahead.u * self._each(ahead.slacks[0] / radius, r)
        # The part along v is huge once the multiplier is below the rounding of u. It is divided by
        # η on its own, or its errors would add to the lack, and grow from step to step.
        outward = jnp.where(live, (slack * lack - wanted[0]) / (multiplier * along), 0)

        def finish(dr: Array, du: Array) -> Duals:
            # Where u is near its sphere, the radial part of du is lost beside the rest.
            radial = self._dot(v, residual + dr) / along + outward * self._dot(v, v)
            grown = jnp.where(
                live, lack - jnp.where(along > 2 * across, radial, self._dot(v, du)), 0
            )
            return Duals(du, ((wanted[0] - slack * grown) / multiplier,), (grown,))

        pull = self._weight(*parts).times(residual) + v * self._each(outward, r)
        return Linearised(pull, finish)

    def nonlinear_gap(self, at: Duals) -> Any:
        lack = self._lack(at.u, jnp.zeros_like(at.u), at.multipliers[0])
        return jnp.sum(at.slacks[0] * jnp.maximum(-lack - 4 * epsilon(lack) * self.radius, 0))

    def inverse_step_limit(self, step: Duals) -> Any:
        return self._reach(step.u)

    def recession(self, move: Array) -> tuple[Array, Array]:
        return jnp.sum(self.radius * jnp.sqrt(self._dot(move, move))), jnp.zeros_like(move)

    def face(self, vanishing: tuple[Array, ...], r: Array) -> tuple[Any, Any]:
        return self._each(vanishing[0] & (self.radius > 0), r), 0.0

    def sides(self, vanishing: tuple[Array, ...], r: Array) -> Array:
        return (~(vanishing[0] & (self.radius > 0))).astype(jnp.int8)


class Ball(_Round):
    """‖r_g − centre‖ ≤ radius. A copy radius·v of r − centre stays inside, and u = s·v."""

    centre: Any = 0.0

    def start(self, r: Array, mu: Array, size: Array) -> Duals:
        (live, radius), zero = self._radii(r), jnp.zeros_like(r)
        slack, multiplier = jnp.where(live, 2 * mu / radius, 0), jnp.where(live, radius / 2, 1)
        return Duals(zero, (slack,), (multiplier,), zero)

    def _parts(self, at: Duals, floor: Array) -> tuple[Array, Array, Array]:
        """v; 1/η across it; and the multiplier, with the floor."""
        (slack,), (multiplier,), radius = at.slacks, at.multipliers, self._radii(at.u)[1]
        return (
            at.free / self._each(radius, at.u),
            slack / radius,
            multiplier + self._mean(floor) * slack,
        )

    def weight(self, at: Duals, floor: Array) -> Weight:
        v, across, multiplier = self._parts(at, floor)
        coefficient = at.slacks[0] / multiplier
        spare = 1 + divide(coefficient * self._dot(v, v), across)
        return Weight(self._each(across, v) * jnp.ones_like(v), self.groups, v, coefficient, spare)

    def linearise(
        self, at: Duals, r: Array, floor: Array, wanted: tuple[Array, ...], ahead: Duals
    ) -> Linearised:
        (slack,), (live, radius), (v, across, multiplier) = (
            at.slacks,
            self._radii(r),
            self._parts(at, floor),
        )
        lack, behind = self._lack(at.free, ahead.free, at.multipliers[0]), r - self.centre - at.free
        stray = (
            v * self._each(slack, r) - at.u + ahead.free * self._each(ahead.slacks[0] / radius, r)
        )
        known = stray + v * self._each((wanted[0] - slack * lack) / multiplier, r)

        def finish(dr: Array, du: Array) -> Duals:
            move = jnp.where(self._each(live, r), dr + behind, 0)
            grown = jnp.where(live, lack - self._dot(v, move), 0)
            # Where the constraint binds, du has the digits that dr lacks.
            binds = live & (multiplier < radius * self._dot(v, v) / 4)
            firm = divide(self._dot(v, du - stray - self._each(across, r) * move), self._dot(v, v))
            change = jnp.where(binds, firm, (wanted[0] - slack * grown) / multiplier)
            grown = jnp.where(binds, divide(wanted[0] - at.multipliers[0] * change, slack), grown)
            return Duals(du, (change,), (grown,), move)

        return Linearised(known + self.weight(at, floor).times(behind), finish)

    def inverse_step_limit(self, step: Duals) -> Any:
        return self._reach(step.free)

    def distances(self, r: Array) -> tuple[Any, Any]:
        r = r - self.centre
        beyond = divide(self.radius, jnp.sqrt(self._dot(r, r)), 1.0)
        return jnp.abs(r) * self._each(jnp.maximum(1 - beyond, 0), r), self.radius

    def ray(self, u: Array) -> tuple[Array, Any]:
        return u, jnp.sum(u * self.centre) + jnp.sum(self.radius * jnp.sqrt(self._dot(u, u)))

    def recession(self, move: Array) -> tuple[Array, Array]:
        return jnp.zeros((), move.dtype), move
