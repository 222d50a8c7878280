"""Forward-backward splitting."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, inner
from etajax._core.input import check_choice
from etajax._core.platforms import on_cpu
from etajax._core.pytree import select, static
from etajax._engine.protocol import Stepped, needs
from etajax._model.normal_form import Model, Point
from etajax.solvers._proximal.curvature import (
    STEP_GROWTH,
    Evaluation,
    first_step,
    forward_backward,
    proximal_pieces,
    shorter,
)

_RULES = ("backtracking", "fixed", "bb1", "bb2")
_RECENT = 10  # a Barzilai-Borwein step must improve on the worst of this many objectives


class _State(NamedTuple):
    at: Evaluation
    gradient: Array
    x: Array  # what is reported; it differs from at.x only with several terms
    duals: tuple[Array, ...]
    step: Array
    used: Array  # the step that led here
    recent: Array
    shadows: tuple[Array, ...]


class ProximalGradient(Stepped):
    """x ← prox(x − t∇f(x), t). With a constraint, this is projected gradient descent.

    With several terms that each have a prox, it is the generalised forward-backward method of
    Raguet, Fadili and Peyré (2013), whose step can shrink but not grow.

    Args:
        step_size: t, or its first value.
        rule: "backtracking"; "fixed", with t = 1/L unless `step_size` is given; or the
            Barzilai-Borwein steps "bb1", ⟨Δx, Δx⟩/⟨Δx, Δg⟩, and "bb2", ⟨Δx, Δg⟩/⟨Δg, Δg⟩, with a
            non-monotone safeguard. The default is "fixed" with a `step_size`, else "backtracking".
    """

    step_size: Any = None
    rule: str | None = static(default=None)

    _relaxes = True
    max_steps = 100_000

    def __post_init__(self) -> None:
        self._set(rule=self.rule or ("backtracking" if self.step_size is None else "fixed"))
        check_choice(self.rule, "rule", _RULES)

    def lacks(self, model: Model) -> str | None:
        pieces = proximal_pieces(model)
        several = pieces is not None and len(pieces) > 1
        bounded = self.step_size is not None or model.has_lipschitz
        return needs(
            (model.loss is not None and model.smooth, "a smooth loss"),
            (pieces is not None, "a prox for each term"),
            (not several or all(t.convex for t in model.terms), "convex terms, if several"),
            (not several or self.rule not in ("bb1", "bb2"), "a single prox for this rule"),
            (self.rule != "fixed" or bounded, "a `step_size`, for a fixed step on this loss"),
        )

    def prepare(self, model: Model) -> "ProximalGradient":
        if self.rule == "fixed" and self.step_size is None:
            return self.replace(step_size=divide(1, model.lipschitz(), 1.0))
        return self

    def _suits(self, model: Model) -> bool:
        return False

    def init(self, model: Model, start: Point) -> _State:
        at = Evaluation.at(model, start.x)
        step, count = first_step(model, at, self.step_size), len(proximal_pieces(model) or ())
        recent = jnp.full(_RECENT, at.value + model.penalty(at.x))
        shadows = (at.x,) * count if count > 1 else ()
        return _State(at, at.gradient(model), at.x, start.duals, step, step, recent, shadows)

    def step(self, model: Model, state: _State) -> _State:
        if state.shadows:
            return self._generalised_step(model, state)

        def excused(new: Evaluation, step: Array) -> Any:
            if self.rule in ("fixed", "backtracking"):
                return self.rule == "fixed"
            margin = 1e-4 * inner(new.x - state.x, new.x - state.x) / step
            return new.value + model.penalty(new.x) < state.recent.max() - margin

        new, duals, used, accepted, _ = forward_backward(
            model, state.at, state.gradient, state.step, excused, once=not on_cpu()
        )
        gradient, recent = new.gradient(model), state.recent
        dx, dg = new.x - state.x, gradient - state.gradient
        step = (
            used if self.rule == "fixed" else jnp.where(jnp.any(dx != 0), STEP_GROWTH * used, used)
        )
        if self.rule in ("bb1", "bb2"):
            sides = (dx, dx, dx, dg) if self.rule == "bb1" else (dx, dg, dg, dg)
            spectral = divide(inner(*sides[:2]), inner(*sides[2:]))
            step = jnp.where(spectral > 0, jnp.minimum(spectral, 1e6 * used), step)
            recent = jnp.roll(recent, 1).at[0].set(new.value + model.penalty(new.x))
        taken = _State(new, gradient, new.x, duals, step, used, recent, ())
        return taken if on_cpu() else select(accepted, taken, state._replace(step=used))

    def _generalised_step(self, model: Model, state: _State) -> _State:
        x, t, pieces = state.at.x, state.step, proximal_pieces(model) or ()
        results = [
            piece.prox(2 * x - z - t * state.gradient, t * len(pieces))
            for piece, z in zip(pieces, state.shadows, strict=True)
        ]
        shadows = tuple(z + p - x for z, (p, _) in zip(state.shadows, results, strict=True))
        at = Evaluation.at(model, jnp.mean(jnp.stack(shadows), 0))
        duals = tuple(dual for _, dual in results[-len(model.pieces) :])
        taken = _State(at, at.gradient(model), results[0][0], duals, t, t, state.recent, shadows)
        if self.rule == "fixed":
            return taken
        # A shadow stands off x by the step times a subgradient, and so shrinks with the step.
        bend = state.at.bend(at)
        step = shorter(t, bend)
        retry = state._replace(
            step=step, shadows=tuple(x + (z - x) * step / t for z in state.shadows)
        )
        return select(bend * t <= 1 + 1e-3, taken, retry)

    def report(self, model: Model, state: _State) -> Point:
        return Point(state.x, state.duals, step=state.used)
