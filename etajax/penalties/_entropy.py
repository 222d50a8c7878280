"""The negative entropy, alone and on a simplex."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import infinite_where, inner, least
from etajax._core.input import as_array, as_axes, axes_of
from etajax._core.operator import Totals
from etajax._core.term import Piece, Pinned, Shape, Term
from etajax._prox.with_total import prox_with_total
from etajax.constraints._balls import Simplex
from etajax.penalties._base import Simple

_NEWTON_STEPS = 6  # from `_omega`'s start, which is within a factor of 2


class Entropy(Simple):
    """λ Σ x log x, on x ≥ 0. Beside a linear loss and a `Simplex`, the solution is a softmax.

    >>> import etajax as ex
    >>> scores = ex.losses.Quadratic(None, [-1.0, 0.0])
    >>> problem = ex.Problem(scores, ex.penalties.Entropy(1.0), ex.constraints.Simplex())
    >>> print(ex.solve(problem).x.round(4))
    [0.7311 0.2689]
    """

    strictly_convex = True
    _entrywise = _binds = _inequality = True  # type: ignore[assignment]

    def value(self, x: Any) -> Array:
        """The penalty at x."""
        x = as_array(x, "x")
        return self._penalty(x) + infinite_where(jnp.any(x < 0), x)

    def prox(self, x: Any, step: Any = 1.0) -> Array:
        """t · ω(x/t − 1 − log t), for t = step · λ and Wright's ω."""
        x = as_array(x, "x")
        t = jnp.asarray(step * self.lam, x.dtype)
        safe = jnp.where(t > 0, t, 1)
        return jnp.where(t > 0, safe * _omega(x / safe - 1 - jnp.log(safe)), jnp.maximum(x, 0))

    def conjugate(self, u: Array) -> Array:
        """λ Σ exp(u/λ − 1)."""
        return self.lam * jnp.sum(self.lmo(-u))

    def lmo(self, gradient: Array) -> Array:
        """The minimiser of ⟨gradient, v⟩ plus the penalty."""
        return jnp.exp(-gradient / _positive(self.lam, gradient) - 1)

    def _penalty(self, x: Array) -> Array:
        return self.lam * inner(x, jnp.log(jnp.where(x > 0, x, 1)))

    def _height(self, x: Array) -> Array:
        return self.lam * inner(x, 1 + jnp.abs(jnp.log(jnp.where(x > 0, x, 1))))

    def _violation(self, x: Array) -> Array:
        return jnp.max(jnp.maximum(-x, 0))

    def _softened(self, u: Array, by: Array) -> Array:
        return u

    def _free(self, x: Array, u: Array) -> Array:
        return super()._free(x, u) & ((x > 0) | (u > 0))

    def _merged(self, other: Term) -> Term | None:
        if isinstance(other, Simplex):
            return _OnSimplex(self, other)
        signs_only = other._shrinks and other._inequality and len(jax.tree.leaves(other)) == 1
        return self if signs_only else None


class _OnSimplex(Term):
    """`Entropy`, within a `Simplex`."""

    entropy: Entropy
    simplex: Simplex

    strictly_convex = True
    _binds = _inequality = True  # type: ignore[assignment]

    def value(self, x: Array) -> Array:
        return self.entropy.value(x) + self.simplex.value(x)

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        axes, total = self.simplex._axes(x), self.simplex.total
        x -= lax.stop_gradient(x.max(axes, keepdims=True))
        top = x.max(axes, keepdims=True)
        # The largest entry gets at most the whole total, and at least the mean.
        shares = total, total * top.size / x.size
        t = step * self.entropy.lam
        bracket = [top - share - t * (1 + jnp.log(_positive(share, x))) for share in shares]
        return prox_with_total(lambda v: self.entropy.prox(v, step), x, total, axes, bracket)

    def conjugate(self, u: Array) -> Array:
        x = self.lmo(-u)
        return inner(u, x) - self._penalty(x)

    def lmo(self, gradient: Array) -> Array:
        axes = self.simplex._axes(gradient)
        logits = lax.stop_gradient(gradient.min(axes, keepdims=True)) - gradient
        shares = jax.nn.softmax(logits / _positive(self.entropy.lam, logits), axes)
        return self.simplex.total * shares

    def _penalty(self, x: Array) -> Array:
        return self.entropy._penalty(x)

    def _height(self, x: Array) -> Array:
        return self.entropy._height(x)

    def _violation(self, x: Array) -> Array:
        return self.simplex._violation(x)

    def _softened(self, u: Array, by: Array) -> Array:
        return u

    def _beside(self, piece: Piece, shape: Shape) -> Piece:
        """Of a second simplex, only the totals. Its signs would leave the dual degenerate."""
        if not (piece.direct and isinstance(piece.term, Simplex)):
            return piece
        sums = Totals(axes_of(as_axes(piece.term.axis, "axis"), shape, "axis"), shape)
        return Piece(Pinned(jnp.asarray(True), piece.term.total), sums)

    def _envelope(self, x: Array, u: Array, old: Any) -> Array:
        return -self.conjugate(u)

    def _scaled(self, t: Array) -> Self:
        return self.replace(entropy=self.entropy._scaled(t))


def _positive(a: Any, like: Array) -> Array:
    """a, or in place of 0 a number that rounding cannot tell from it."""
    return jnp.maximum(jnp.asarray(a, like.dtype), least(like))


@jax.custom_jvp
def _omega(z: Array) -> Array:
    """Wright's function: the w with w + log w = z. Newton's method runs on log w."""
    log = jnp.where(z > 1, jnp.log(jnp.maximum(z, 1)), z)
    for _ in range(_NEWTON_STEPS):
        w = jnp.exp(log)
        log -= (w + log - z) / (w + 1)
    return jnp.where(z > 1, z - log, jnp.exp(log))


@_omega.defjvp
def _omega_jvp(primals: Any, tangents: Any) -> Any:
    w = _omega(*primals)
    return w, tangents[0] * (w / (1 + w))
