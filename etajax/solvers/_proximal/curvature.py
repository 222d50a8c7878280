"""Evaluating a smooth loss, and measuring how it bends between two points."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, inner
from etajax._core.control import while_loop
from etajax._core.term import Can, Piece
from etajax._model.normal_form import Model

STEP_GROWTH = 1.2  # after each accepted step, so that it can recover from a stiff stretch
_MAX_BACKTRACKS = 100  # a cap only: each may shorten the step tenfold


class Evaluation(NamedTuple):
    """The loss at x. For a loss of a prediction, `image` is Xx; otherwise it is x."""

    x: Array
    image: Array
    value: Array
    slope: Array  # the gradient with respect to the image

    @classmethod
    def at(cls, model: Model, x: Array, image: Array | None = None) -> "Evaluation":
        """Evaluate. The image is linear in x, so a caller may know it without a product."""
        if model.linear:
            image = model.fit.X(x) if image is None else image
            value, slope = model.fit._total(image), model.fit._gradient(image)
        else:
            image, (value, slope) = x, model.value_and_gradient(x)
        if not model.has_lipschitz:
            # No step leads on from an edge of the domain that is infinitely steep.
            value = jnp.where(jnp.isfinite(slope).all(), value, jnp.inf)
        return cls(x, image, value, slope)

    def gradient(self, model: Model) -> Array:
        """The gradient with respect to x."""
        return model.fit.X.adjoint(self.slope) if model.linear else self.slope

    def bend(self, other: "Evaluation") -> Array:
        """The least L for which the quadratic bound at this point holds at the other; or inf."""
        eps, move = epsilon(self.x), inner(other.x - self.x, other.x - self.x)
        excess = other.value - self.value - inner(self.slope, other.image - self.image)
        # Near the end the values agree to rounding, and only the gradients can tell.
        secant = inner(other.slope - self.slope, other.image - self.image)
        bend = jnp.where(jnp.abs(excess) > eps**0.5 * jnp.abs(self.value), 2 * excess, secant)
        bend = jnp.where(move > (4 * eps) ** 2 * inner(self.x, self.x), divide(bend, move), 0)
        return jnp.where(jnp.isfinite(other.value) & jnp.isfinite(bend), bend, jnp.inf)


def shorter(step: Array, bend: Array) -> Array:
    """The step to try after one that was too long for `bend`."""
    return jnp.clip(1 / bend, step / 10, step * 0.8)


def stiffer(lipschitz: Array, bend: Array) -> Array:
    """The Lipschitz constant to try after one that was too small for `bend`."""
    return jnp.clip(1.2 * bend, 1.2 * lipschitz, 10 * lipschitz)


def first_step(model: Model, at: Evaluation, step_size: Any) -> Array:
    """The user's step size, or a guess that backtracking will correct."""
    if step_size is not None:
        return jnp.asarray(step_size, at.x.dtype)
    return 1 / model.curvature(at.x, at.gradient(model))


def proximal_pieces(model: Model) -> tuple[Piece, ...] | None:
    """All terms but the loss, if each has a prox in x. A zero term is left out beside others."""
    pieces = model.pieces if model.bare and model.pieces else (Piece(model.term), *model.pieces)
    return pieces if all(p.term.supports(Can.PROX) and p.operator._tight for p in pieces) else None


class Forward(NamedTuple):
    """The result of a forward-backward step."""

    at: Evaluation
    duals: tuple[Array, ...]
    step: Array
    accepted: Array
    trials: Array


def forward_backward(
    model: Model,
    base: Evaluation,
    gradient: Array,
    step: Array,
    excused: Any = None,
    once: bool = False,
) -> Forward:
    """prox(x − step·∇f(x)), with the step shortened until the loss's quadratic bound holds.

    That is the minimiser of the Lipschitz surrogate. `excused(new, step)` can accept it sooner.
    With `once`, which spares an accelerator a wait, the caller must drop a step not `accepted`.
    """
    (piece,) = proximal_pieces(model) or (model.fused,)
    assert piece is not None

    def trial(last: Forward) -> Forward:
        x, dual = piece.prox(base.x - last.step * gradient, last.step)
        new = Evaluation.at(model, x)
        bend = base.bend(new)
        accepted = bend * last.step <= 1 + 1e-3
        accepted |= False if excused is None else excused(new, last.step)
        step = jnp.where(accepted, last.step, shorter(last.step, bend))
        return Forward(new, (dual,) * len(model.pieces), step, accepted, last.trials + 1)

    def again(last: Forward) -> Array:
        return ~last.accepted & (last.trials < _MAX_BACKTRACKS) & jnp.isfinite(base.value)

    duals = tuple(jnp.zeros_like(p.operator(base.x)) for p in model.pieces)
    first = Forward(base, duals, step, jnp.asarray(False), jnp.int32(0))
    return trial(first) if once else while_loop(again, trial, first)
