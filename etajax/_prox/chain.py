"""Total variation along lines, beside a term that treats all entries alike: the prox of the sum."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.operator import Block, Identity, Operator, Product
from etajax._core.pytree import flatten
from etajax._core.term import Piece, Term
from etajax._prox.blocks import Blocks
from etajax._prox.line import denoised, means_of_runs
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
        flat, dual = _along(self.axis, denoised, v, self._strengths(v, step))
        covered = self.rows.adjoint(jnp.ones_like(v)) > 0
        x = jnp.where(covered, self.rows.adjoint(flat), x)
        return self.term.prox(x, step), self.piece.term.conjugate_prox(dual[None] / step)

    def smooth_prox(self, x: Array, step: Any) -> Array:
        """The prox, as the means of the flat runs, so that it has derivatives."""
        flat = _along(self.axis, means_of_runs, x, self._strengths(x, step))[0]
        return self.term.prox(flat, step)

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
