"""Squared ℓ1 and ℓ∞."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, inner, least, ratio, soft_threshold
from etajax._core.input import as_array
from etajax._core.operator import Identity
from etajax._core.root import Root
from etajax._core.term import Barriers, Term
from etajax._core.weight import Axes
from etajax._prox.local import Plane, Tied
from etajax._prox.polytope import Budget, Peak
from etajax._prox.simplex import l1_ball_threshold, simplex_support
from etajax.penalties._base import Simple


class SquaredL1(Simple):
    """(λ/2)‖x‖₁². Its η, times λ, lies on the simplex."""

    _of_moduli = True

    def value(self, x: Any) -> Array:
        """The penalty at x."""
        return self.lam * jnp.sum(jnp.abs(as_array(x, "x"))) ** 2 / 2

    def prox(self, x: Any, step: Any = 1.0) -> Array:
        """A soft threshold at step · λ times the ℓ1 norm of the result."""
        x, strength = as_array(x, "x"), step * self.lam
        above = simplex_support(jnp.abs(x), 0.0, divide(1, strength, jnp.inf))
        total, count = jnp.sum(jnp.where(above, jnp.abs(x), 0)), above.sum(dtype=x.dtype)
        return soft_threshold(x, strength * total / (1 + strength * count))

    def conjugate(self, u: Array) -> Array:
        """‖u‖∞² / 2λ."""
        return ratio(jnp.max(jnp.abs(u)) ** 2, 2 * self.lam)

    def lmo(self, gradient: Array) -> Array:
        """A minimiser of ⟨gradient, v⟩ plus the penalty."""
        largest = jnp.arange(gradient.size) == jnp.argmax(jnp.abs(gradient))
        return jnp.where(largest.reshape(gradient.shape), -gradient / self.lam, 0)

    def eta(self, x: Any, smoothing: Any = 0.0) -> Array:
        """|x| / (λ‖x‖₁)."""
        size = jnp.hypot(as_array(x, "x"), smoothing)
        return divide(size, size.sum(), 1 / size.size) / self.lam

    def _local(self, x: Array, u: Array) -> Term:
        live = self.lam > 0
        return Plane(
            (x == 0) & live, jnp.where(live, jnp.sign(x), 0), 0.0, divide(1, self.lam), Axes()
        )

    def _barriers(self, like: Array) -> Barriers:
        # A strength of 0 becomes one that rounding cannot tell from it.
        softness = 1 / jnp.maximum(self.lam, least(like))
        return ((Budget(0.0, softness, Axes()), Identity()),)


class LInf(Simple):
    """λ‖x‖∞. Its η is a full matrix."""

    _of_moduli = True

    def value(self, x: Any) -> Array:
        """The penalty at x."""
        return self.lam * jnp.max(jnp.abs(as_array(x, "x")))

    def prox(self, x: Any, step: Any = 1.0) -> Array:
        """Clips the largest entries: x minus its projection on an ℓ1 ball."""
        tau = l1_ball_threshold(x := as_array(x, "x"), step * self.lam)
        return jnp.where((jnp.abs(x) >= tau) & (step * self.lam > 0), jnp.sign(x) * tau, x)

    def dual_norm(self, u: Array) -> Array:
        """‖u‖₁ / λ."""
        return ratio(jnp.sum(jnp.abs(u)), self.lam)

    def eta(self, x: Any, smoothing: Any = 0.0) -> Array:
        """(xxᵀ/t + diag(t − x²/t)) / λ, with t = ‖x‖∞.

        xxᵀ/t alone touches the norm too, but the alternation would never leave its line.
        """
        x = as_array(x, "x").ravel()
        top = jnp.max(jnp.abs(x)) + smoothing
        return divide(jnp.outer(x, x) + jnp.diag(top**2 - x**2), top) / self.lam

    def _local(self, x: Array, u: Array) -> Term:
        top, live = jnp.max(jnp.abs(x)), self.lam > 0
        return Tied(
            jnp.where(live & (jnp.abs(x) == top), jnp.sign(x), 0), self.lam, live & (top == 0)
        )

    def _quadratic(self, at: Array, x: Array) -> Array:
        return inner(x.ravel(), jnp.linalg.solve(self.eta(at), x.ravel())) / 2

    def _barriers(self, like: Array) -> Barriers:
        return ((Peak(self.lam), Identity()),)

    def _root(self, x: Array, smoothing: Array) -> Root:
        # η = D½(I + aaᵀ)D½, and the middle factor has a closed-form root.
        top = jnp.max(jnp.abs(x)) * (1 + 4 * epsilon(x)) + smoothing
        room = jnp.sqrt((top - jnp.abs(x)) * (top + jnp.abs(x)))
        a, free = x / room, self.lam == 0
        diagonal, grown = (
            room / jnp.sqrt(top * jnp.where(free, 1, self.lam)),
            jnp.sqrt(1 + inner(a, a)),
        )

        def times(q: Array) -> Array:
            return jnp.where(free, q, diagonal * (q + a * inner(a, q) / (1 + grown)))

        def solve(v: Array) -> Array:
            v = v / diagonal
            return jnp.where(free, 0, v - a * inner(a, v) / (grown * (1 + grown)))

        return Root(times, solve, jnp.broadcast_to(free, x.shape))
