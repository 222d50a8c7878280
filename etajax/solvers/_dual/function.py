"""The dual function of F(x) + Σ hᵢ(Kᵢx), for a strictly convex F:

    D(u) = min over x of [F(x) + ⟨Σ Kᵢᵀuᵢ, x⟩] − Σ hᵢ*(uᵢ).

The minimum is smooth in u, and its gradient is Kx at its one minimiser x(u). F is a loss such as
`LogDet`, or a linear loss plus a term such as `Entropy`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import LinearMap, divide, epsilon, inner, probe
from etajax._core.control import varying
from etajax._core.term import Can, Piece
from etajax._model.normal_form import Model, Point

Duals = tuple[Array, ...]


def has_smooth_dual(model: Model) -> bool:
    """Whether the model has the form above."""
    tilts = (model.loss is None or model.loss._flat) and model.term.strictly_convex
    split = all(piece.term.convex and piece.term.supports(Can.PROX) for piece in model.pieces)
    return split and (tilts or in_loss(model))


def in_loss(model: Model) -> bool:
    """Whether F is the loss."""
    return model.loss is not None and model.loss._strictly_convex


class Minimum(NamedTuple):
    """The smooth part of D. An `easing` raises F's temperature or diagonal, and so widens that."""

    duals: Duals
    easing: Array
    x: Array
    value: Array  # −inf or NaN outside the domain

    @classmethod
    def at(cls, model: Model, duals: Duals, easing: Array) -> "Minimum":
        """Evaluate it."""
        if model.loss is not None and in_loss(model):
            return cls(duals, easing, *model.loss._tilted(model.pull(duals), easing))
        term, slope = model.term._scaled(1 + easing), _slope(model, duals)
        x = term.lmo(slope)
        return cls(duals, easing, x, inner(slope, x) + term._penalty(x))

    def response(self, model: Model) -> LinearMap:
        """How far x falls back under a further force: the inverse of F's Hessian."""
        if model.loss is not None and in_loss(model):
            return functools.partial(model.loss._inverse_hessian_times, self.x)
        lmo = model.term._scaled(1 + self.easing).lmo
        move = jax.linearize(lmo, varying(_slope(model, self.duals)))[1]
        return lambda force: -move(varying(force))

    def steps(self, model: Model) -> Duals:
        """Jacobi's: about the reciprocals of the diagonal of D's Hessian."""
        if model.loss is not None and in_loss(model):
            diagonal = model.loss._inverse_hessian_diagonal(self.x)
        else:
            # Near a vertex x hardly responds, until it does. Sinkhorn's steps hold even there.
            local = jnp.abs(self.response(model)(jnp.sign(probe(self.x.shape, self.x.dtype))))
            diagonal = jnp.maximum(local, divide(abs(self.x), (1 + self.easing) * strength(model)))

        def of(piece: Piece) -> Array:
            rows = piece.operator._row_sizes(jnp.sqrt(diagonal)) ** 2
            return divide(1, piece.term._level(rows + epsilon(rows) ** 2 * rows.max()), 1.0)

        return tuple(map(of, model.pieces))

    def ahead(self, model: Model, steps: Duals) -> Duals:
        """u + σKx, whose prox is a proximal gradient step."""
        each = zip(model.pieces, self.duals, steps, strict=True)
        return tuple(u + step * piece.operator(self.x) for piece, u, step in each)

    def point(self, model: Model, steps: Duals) -> Point:
        """x, with the exact zeros that the proxes of terms on its entries give it."""
        if model.loss is None or not in_loss(model):
            return Point(self.x, self.duals)
        near, zero = self.x, jnp.zeros(self.x.shape, bool)
        ones, random = jnp.ones_like(near), probe(near.shape, near.dtype)
        for piece, v, step in zip(model.pieces, self.ahead(model, steps), steps, strict=True):
            K, z = piece.operator, piece.term.prox(v / step, 1 / step)
            picks_an_entry = (K(ones) == 1) & (K(random) ** 2 == K(random**2))
            zero |= K.adjoint((picks_an_entry & (z == 0)).astype(z.dtype)) > 0
            near = z if piece.direct else near
        return Point(model.loss._sparsified(self.x, near, zero), self.duals)


def strength(model: Model) -> Array:
    """About that of a strictly convex term."""
    return model.term._height(jnp.ones_like(model.origin)) / model.origin.size


def _slope(model: Model, duals: Duals) -> Array:
    return model.gradient(model.origin) + model.pull(duals)


def proxes(model: Model, ahead: Duals, steps: Duals) -> Duals:
    """Those of the hᵢ*."""
    each = zip(model.pieces, ahead, steps, strict=True)
    return tuple(piece.term.conjugate_prox(v, step) for piece, v, step in each)


def conjugates(model: Model, ahead: Duals, steps: Duals) -> Array:
    """Σ hᵢ* at `proxes`, by Fenchel's equality, so that no term needs a conjugate of its own."""
    total = jnp.zeros((), model.origin.dtype)
    each = zip(model.pieces, ahead, steps, proxes(model, ahead, steps), strict=True)
    for piece, v, step, u in each:
        z = piece.term.prox(v / step, 1 / step)
        total += inner(u, z) - piece.term._penalty(z)
    return total
