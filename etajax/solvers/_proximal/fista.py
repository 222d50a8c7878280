"""Accelerated forward-backward splitting."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import inner
from etajax._core.platforms import on_cpu
from etajax._core.pytree import select, static
from etajax._engine.protocol import Stepped, needs
from etajax._model.normal_form import Model, Point
from etajax.solvers._proximal.curvature import (
    Evaluation,
    first_step,
    forward_backward,
    proximal_pieces,
)

_STEP_DRIFT = 1.03  # of the step; slow, since growth is paid for in momentum


class _State(NamedTuple):
    at: Evaluation
    previous: tuple[Array, Array]  # the last x and its image
    duals: tuple[Array, ...]
    step: Array
    t: Array


class FISTA(Stepped):
    """Beck and Teboulle's (2009) accelerated proximal gradient method, with backtracking.

        y = x + (t − 1)/t′ · (x − x_old),     x′ = prox(y − s∇f(y), s),     s′t′(t′ − 1) = st²

    Args:
        step_size: The first s. It then never grows; by default it may, slowly.
        restart: Whether to drop the momentum when it points uphill (O'Donoghue and Candès, 2015).
    """

    step_size: Any = None
    restart: bool = static(default=True)

    _relaxes = True
    max_steps = 50_000

    def lacks(self, model: Model) -> str | None:
        return needs(
            (model.loss is not None and model.smooth, "a smooth loss"),
            (
                len(proximal_pieces(model) or ()) == 1 or model.fused is not None,
                "one prox for the penalty and constraint",
            ),
        )

    def _suits(self, model: Model) -> bool:
        return model.fused is None

    def _sequential(self, model: Model) -> bool:
        return model.fused is not None

    def init(self, model: Model, start: Point) -> _State:
        at = Evaluation.at(model, start.x)
        step = first_step(model, at, self.step_size)
        return _State(at, (at.x, at.image), start.duals, step, jnp.zeros_like(step))

    @property
    def _growth(self) -> float:
        return _STEP_DRIFT if self.step_size is None else 1.0

    def _ahead(self, state: _State) -> tuple[list[Array], Array, Array]:
        """y and its image, the momentum, and t′."""
        t = (1 + jnp.sqrt(1 + 4 * state.t**2 / self._growth)) / 2
        momentum = jnp.maximum(state.t - 1, 0) / t
        pairs = zip(state.at[:2], state.previous, strict=True)
        return [a + momentum * (a - b) for a, b in pairs], momentum, t

    def step(self, model: Model, state: _State) -> _State:
        at, (ahead, momentum, t) = state.at, self._ahead(state)
        y = Evaluation.at(model, *ahead)
        # Momentum can carry y out of the loss's domain.
        y = y if model.has_lipschitz else select(jnp.isfinite(y.value), y, at)
        new, duals, tried, accepted, _ = forward_backward(
            model, y, y.gradient(model), self._growth * state.step, once=not on_cpu()
        )
        step = jnp.where(jnp.any(new.x != y.x), tried, state.step)
        if self.restart:
            t = jnp.where(inner(y.x - new.x, new.x - at.x) > 0, 0, t)
        if not all(term.convex for term in model.terms):
            # Momentum may jump to a worse basin. The step after a restart always descends.
            values = [e.value + model.penalty(e.x) for e in (new, at)]
            worse = (momentum > 0) & (values[0] > values[1])
            new, t = select(worse, (at, jnp.zeros_like(t)), (new, t))
        taken = _State(new, (at.x, at.image), duals, step, t)
        return taken if on_cpu() else select(accepted, taken, state._replace(step=tried))

    def report(self, model: Model, state: _State) -> Point:
        prediction = state.at.image if model.linear else None
        return Point(state.at.x, state.duals, prediction=prediction, step=state.step)
