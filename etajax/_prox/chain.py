"""Total variation along lines: its prox, by Johnson's (2013) dynamic program, in linear time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.control import scan, while_loop
from etajax._core.operator import Block, Identity, Operator, Product
from etajax._core.pytree import flatten, select
from etajax._core.scalar import each, get, one_kernel, put
from etajax._core.term import Piece, Term
from etajax._prox.blocks import Blocks
from etajax._prox.shrinkage import Shrinkage


class Fused(NamedTuple):
    """ℓ1 of the differences along one axis, plus a term that treats all entries alike.

    That term's prox keeps the order of neighbours, so the prox of the sum is one after the other
    (Friedman, Hastie, Höfling and Tibshirani, 2007; Yu, 2013).
    """

    term: Term
    piece: Piece
    rows: Operator  # those of x that are differenced: all, or all but the intercept
    axis: int

    @classmethod
    def of(cls, term: Term, pieces: tuple[Piece, ...]) -> "Fused | None":
        """The sum of `term` and the pieces, if it has this form."""
        if len(pieces) != 1 or not term.convex:
            return None
        l1, K = pieces[0].term, pieces[0].operator
        if not (isinstance(l1, Shrinkage) and l1.l1 is not None and l1.replace(l1=None)._zero):
            return None
        partial = isinstance(K, Product) and isinstance(K.inner, Block)
        K, rows = (K.outer, K.inner) if partial else (K, Identity())  # type: ignore[attr-defined]
        uniform = term._uniform
        if isinstance(term, Blocks):
            uniform &= flatten(term.blocks)[1] == flatten((rows,))[1]
        return cls(term, pieces[0], rows, K._line) if uniform and K._line is not None else None

    def prox(self, x: Array, step: Any) -> tuple[Array, Array]:
        """The prox, and the piece's dual. It has no derivative."""
        v = self.rows(x)
        flat, dual = _along(self.axis, _denoised, v, self._strengths(v, step))
        covered = self.rows.adjoint(jnp.ones_like(v)) > 0
        x = jnp.where(covered, self.rows.adjoint(flat), x)
        return self.term.prox(x, step), self.piece.term.conjugate_prox(dual[None] / step)

    def smooth_prox(self, x: Array, step: Any) -> Array:
        """The prox, as the means of the flat runs, so that it has derivatives."""
        return self.term.prox(_along(self.axis, _means, x, self._strengths(x, step))[0], step)

    def _strengths(self, v: Array, step: Any) -> Array:
        return step * self.piece.term.threshold(v[None])[0]  # type: ignore[attr-defined]


def _along(axis: int, fun: Any, y: Array, lam: Array) -> tuple[Array, Array]:
    """`fun` on all lines, centred and laid end to end with a strength of 0 between them."""
    y, lam = jnp.moveaxis(y, axis, -1), jnp.moveaxis(lam, axis, -1)
    mean = lax.stop_gradient(y).mean(-1, keepdims=True)
    # No dual exceeds half of this. A larger strength would only take the digits of y.
    most = jnp.abs(lax.stop_gradient(y) - mean).sum(-1, keepdims=True)
    last = lax.broadcasted_iota(jnp.int32, y.shape, y.ndim - 1) == y.shape[-1] - 1
    lam = jnp.where(last, 0, jnp.where(lam > most, most, lam))
    x, dual = (a.reshape(y.shape) for a in fun((y - mean).ravel(), lam.ravel()))
    return jnp.moveaxis(x + mean, -1, axis), jnp.moveaxis(dual, -1, axis)


def _means(y: Array, lam: Array) -> tuple[Array, Array]:
    x, dual = _denoised(*lax.stop_gradient((y, lam)))
    jumps = jnp.diff(x, append=x[-1:])
    labels = jnp.cumsum(jnp.pad((jumps != 0) | (lam == 0), (1, 0))[:-1], dtype=jnp.int32)
    pulled = y + jnp.diff(jnp.sign(jumps) * lam, prepend=jnp.zeros_like(y[:1]))
    sums = jax.ops.segment_sum(jnp.stack([pulled, jnp.ones_like(y)], 1), labels, len(y))[labels]
    return sums[:, 0] / sums[:, 1], dual


@one_kernel
def _denoised(y: Array, lam: Array) -> tuple[Array, Array]:
    """The minimiser of ½‖x − y‖² + Σ λₖ|xₖ₊₁ − xₖ|, and its dual. The last λ is 0.

    The least cost of the first k entries has a slope in xₖ that is piecewise linear, and rises. The
    next edge clips it to ±λₖ, at two points between which xₖ will follow xₖ₊₁. A knot of that slope
    is stored as the line a·x + b that it adds, which is 0 there.
    """
    n, zero = len(y), jnp.zeros((), y.dtype)

    def clip(knots: Array, i: Array, end: Array, way: int, b: Array) -> Any:
        """From one end, where the slope less its limit is x + b, drop knots up to its root."""

        def beyond(carry: Any) -> Array:
            (i, a, b), knot = carry, get(knots, carry[0])
            negative = b * knot[0] < a * knot[1]
            return (way * (end - i) >= 0) & (negative == (way * knot[0] > 0))

        def drop(carry: Any) -> Any:
            (i, a, b), knot = carry, get(knots, carry[0])
            return i + way, a + way * knot[0], b + way * knot[1]

        # One knot goes on average. Taking that without a branch spares the CPU a wrong guess.
        first = i, zero + 1, b
        i, a, b = while_loop(beyond, drop, select(beyond(first), drop(first), first))
        return i - way, way * jnp.stack([a, b]), -b / a

    def forward(k: Array, carry: Any) -> Any:
        (knots, first, last, lows, highs, before), after = carry, get(lam, k)
        first, knot, low = clip(knots, first, last, 1, after - before - get(y, k))
        knots = put(knots, first, knot)
        last, knot, high = clip(knots, last, first + 1, -1, before - after - get(y, k))
        return put(knots, last, knot), first, last, put(lows, k, low), put(highs, k, high), after

    def backward(carry: Any, row: Any) -> Any:
        (later, dual), (low, high, y, lam) = carry, row
        # Each jump fixes the dual afresh, so that its rounding errors do not add up.
        x, dual = select(later > high, (high, lam), (later, dual))
        x, dual = select(later < low, (low, -lam), (x, dual))
        return (x, dual + (y - x)), (x, dual)

    empty = lax.empty((2 * n + 2, 2), y.dtype), jnp.int32(n + 1), jnp.int32(n)
    lows, highs = each(0, n, forward, (*empty, y, lam, zero))[3:5]
    return scan(backward, (zero, zero), (lows, highs, y, lam), reverse=True)[1]
