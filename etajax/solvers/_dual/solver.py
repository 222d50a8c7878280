"""Newton's method on the dual function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide, epsilon, norm
from etajax._core.control import when, while_loop
from etajax._core.pytree import select
from etajax._core.term import Can, Piece
from etajax._engine.protocol import Solver
from etajax._model.normal_form import Model, Point
from etajax.solvers._dual.function import Duals, Minimum, conjugates, in_loss, proxes, strength
from etajax.solvers._dual.system import System

_MAX_HALVINGS = 50
_RESIDUAL_POWER = 4 / 3  # so that a gap of 1e-8 leaves x six digits, and not four
_LEAST_DAMPING = 1e-3  # times the relative residual
_FORCING = 0.1  # the most of its residual that CG may leave


class _State(NamedTuple):
    at: Minimum
    conjugates: Array  # Σ hᵢ*(uᵢ)
    damping: Array


class OnDual(Solver):
    """Semismooth Newton steps (Qi and Sun, 1993) on the dual, with Levenberg's damping.

    The line search bends along the prox, as in Bertsekas's (1982) projected Newton method. Where
    the problem has no safe start it begins with an eased one, and halves the easing as it goes.
    With no hᵢ, the start is the solution.
    """

    max_steps = 1000
    _block = 2
    _factorises = True

    def _has_feasible_duals(self, model: Model) -> bool:
        return True

    def init(self, model: Model, start: Point) -> _State:
        at = Minimum.at(model, *_first_duals(model, start))
        if model.pieces:
            cold = tuple(map(jnp.zeros_like, at.duals)), jnp.maximum(_heat(model), 1)
            at = when(~jnp.isfinite(at.value), lambda _: Minimum.at(model, *cold), at)
        # The first duals may be infeasible, so any step that stays in the domain improves on them.
        inf = jnp.full_like(at.value, jnp.inf)
        return _State(at, inf if model.pieces else jnp.zeros_like(inf), jnp.ones_like(inf))

    def step(self, model: Model, state: _State) -> _State:
        if not model.pieces:
            return state
        # The damping shortens the prox's steps too, and with them its guess of the active set.
        old, share = state.at, 1 / (1 + state.damping)
        steps = tuple(share * step for step in old.steps(model))
        system = System(model, old, steps, share * state.damping)
        b = system.pack(jax.tree.map(jnp.subtract, system.prox, old.duals))
        residual = norm(b)
        forcing = jnp.fmin(jnp.sqrt(residual / norm(system.pack(old.duals))), _FORCING)
        d = system.direction(b, forcing)

        # σ times the subgradient of h* that the prox implies, and its change along d.
        slope = system.pack(jax.tree.map(jnp.subtract, old.ahead(model, steps), system.prox))
        moved = d - system.A(d)
        turn = moved - system.J(moved)
        height = old.value - state.conjugates
        rounding = 64 * epsilon(b) * (jnp.abs(old.value) + jnp.abs(state.conjugates))

        def trial(carry: Any) -> Any:
            t = carry[2] / 2
            move = system.unpack(t * (d + slope + t * turn))
            ahead, shorter = jax.tree.map(jnp.add, old.duals, move), tuple(t * s for s in steps)
            new = Minimum.at(model, proxes(model, ahead, shorter), old.easing)
            total = conjugates(model, ahead, shorter)
            rises = jnp.isfinite(new.value) & (new.value - total >= height - rounding)
            return new, total, t, rises

        first = old, state.conjugates, jnp.full_like(residual, 2), jnp.asarray(False)
        *new, t, found = while_loop(lambda c: ~c[3] & (c[2] > 0.5**_MAX_HALVINGS), trial, first)
        at, total = select(found, tuple(new), first[:2])
        damping = state.damping * jnp.where(t == 1, 0.2, jnp.where(t < 0.5, 3, 1))
        at = when((t == 1) & (at.easing > 0), lambda at: _cooled(model, at), at)
        # Marginals that disagree in their last digits leave a slope with no curvature. Damping in
        # proportion to the residual bounds the step along it (Yamashita and Fukushima, 2001).
        least = _LEAST_DAMPING * divide(residual, norm(slope) + residual) + epsilon(b) ** 0.75
        return _State(at, total, jnp.clip(damping, least, 1e6))

    def report(self, model: Model, state: _State) -> Point:
        at, steps = state.at, state.at.steps(model)
        ahead = proxes(model, at.ahead(model, steps), steps)
        moves = zip(ahead, at.duals, steps, strict=True)
        squares = (jnp.sum((new - old) ** 2 / step) for new, old, step in moves)
        residual = jnp.sqrt(sum(squares, jnp.zeros_like(at.value)))
        lower = at.value - state.conjugates
        if model.loss is not None:
            # The gap is the square of x's error. A looser bound asks for one more cheap step.
            lower -= model.loss._least_height * residual**_RESIDUAL_POWER
        lower, residual = select(at.easing == 0, (lower, residual), (-jnp.inf, jnp.inf))
        return at.point(model, steps).replace(lower=lower, residual=residual)


def _heat(model: Model) -> Array:
    """The easing at which a strictly convex term is as strong as the linear loss."""
    x = model.origin
    if not (model.term.strictly_convex and model.pieces):
        return jnp.zeros((), x.dtype)
    return jnp.maximum(divide(jnp.max(jnp.abs(model.gradient(x))), strength(model)) - 1, 0)


def _first_duals(model: Model, start: Point) -> tuple[Duals, Array]:
    """The start's duals or else the loss's pull, scaled into their balls; and their easing."""
    warm = jnp.any(jnp.array([False, *(jnp.any(u != 0) for u in start.duals)]))

    def feasible(piece: Piece, u: Array) -> Array:
        if in_loss(model):
            u = jnp.where(warm, u, jnp.nan_to_num(-piece.operator(model.gradient(start.x))))
        if piece.term.supports(Can.DUAL_NORM):
            u = jnp.where(piece.term._free(u, u), 0, u)
            u /= jnp.maximum(piece.term.dual_norm(u), 1)
        return u

    return tuple(map(feasible, model.pieces, start.duals)), jnp.where(warm, 0, _heat(model))


def _cooled(model: Model, at: Minimum) -> Minimum:
    """With no easing, or else half of it, if the duals would stay well inside the domain."""

    def inside(easing: Array) -> Array:
        return jnp.isfinite(Minimum.at(model, at.duals, easing).value)

    margins = lax.map(inside, jnp.stack([-at.easing, at.easing]) / 4)
    easing = jnp.where(margins[1], at.easing / 2, at.easing)
    return Minimum.at(model, at.duals, jnp.where(margins[0] & (at.easing < 1), 0, easing))
