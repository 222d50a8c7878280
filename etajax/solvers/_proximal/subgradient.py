"""The projected subgradient method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, inner, norm
from etajax._core.term import Can
from etajax._engine.protocol import Stepped, needs
from etajax._model.normal_form import Model, Point

# The target is lowered after this many steps in which the objective has not come near it.
_PATIENCE = 200


class _State(NamedTuple):
    x: Array
    best: Array
    least: Array
    reference: Array  # the least objective when the target was last set
    margin: Array  # of the target below that
    waited: Array
    steps: Array


class Subgradient(Stepped):
    """x ← project(x − t·g) for a subgradient g, keeping the best point. Slow, but it asks little.

    Args:
        step_size: Gives moves of length step_size/√(k + 1). By default t is Polyak's step towards a
            target value, which adapts.
    """

    step_size: Any = None

    _block = 100
    max_steps = 20_000
    _patience = 2**20  # the best point may rest for long while the iterates work

    def lacks(self, model: Model) -> str | None:
        hard = [p for p in model.pieces if p.term._hard or p.term._inequality]
        alone = len(hard) == 1 and hard[0].term._hard and not model.term._inequality
        projectable = not hard or (alone and hard[0].operator._tight)
        return needs(
            (projectable, "a constraint that it can project on"),
            (not (model.loss and model.loss._has_domain), "a loss that is finite everywhere"),
        )

    def _suits(self, model: Model) -> bool:
        return False

    def init(self, model: Model, start: Point) -> _State:
        x = _project(model, start.x)
        value = model.objective(x)
        margin = jnp.where(value == 0, 1, jnp.abs(value) / 2)
        return _State(x, x, value, value, margin, jnp.int32(0), jnp.zeros_like(value))

    def step(self, model: Model, state: _State) -> _State:
        value, g = model.value_and_gradient(state.x)
        penalty, penalty_g = jax.value_and_grad(model.penalty)(state.x)
        value, g = value + penalty, g + penalty_g
        if model.term.supports(Can.RESIDUAL):
            # The shortest subgradient does not push an exact zero off its kink for nothing.
            g = model.term.residual(state.x, g - jax.grad(model.term._penalty)(state.x))
        best, least = (
            jnp.where(value < state.least, state.x, state.best),
            jnp.fmin(value, state.least),
        )
        reached, missed = least <= state.reference - state.margin / 2, state.waited >= _PATIENCE
        margin = state.margin * jnp.where(reached, 1.5, jnp.where(missed, 0.5, 1))
        reference = jnp.where(reached | missed, least, state.reference)
        if self.step_size is None:
            t = divide(value - reference + margin, inner(g, g))
        else:
            t = divide(self.step_size, jnp.sqrt(state.steps + 1) * norm(g))
        lost = ~jnp.isfinite(value) | (missed & (self.step_size is None))
        x = jnp.where(lost, best, _project(model, state.x - t * g))
        waited = jnp.where(reached | missed, 0, state.waited + 1)
        return _State(x, best, least, reference, margin, waited, state.steps + 1)

    def report(self, model: Model, state: _State) -> Point:
        def subgradient(piece: Any) -> Array:
            return jax.grad(piece.term._penalty)(piece.operator(state.best))

        return Point(state.best, tuple(map(subgradient, model.pieces)))


def _project(model: Model, x: Array) -> Array:
    for piece in model.pieces:
        x = piece.prox(x, jnp.ones((), x.dtype))[0] if piece.term._hard else x
    return model.start_at(x).x
