"""Majorization-minimization."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import epsilon
from etajax._core.input import check_choice
from etajax._core.pytree import select, static
from etajax._core.term import Fault
from etajax._engine.protocol import Solver
from etajax._model.normal_form import Model, Point
from etajax._model.stationarity import Reference
from etajax.solvers._mm.acceleration import Record, anderson, squarem
from etajax.solvers._mm.majoriser import Majoriser, check_surrogate
from etajax.solvers._smooth.line_search import rounding

_ACCELERATIONS = {"anderson": anderson, "squarem": squarem}


class _State(NamedTuple):
    point: Point
    objective: Array
    memory: Any  # the surrogate's
    record: Record | None
    reference: Reference
    rejected: Array


class MM(Solver):
    """x′ = argmin g(·; x), for a surrogate g that lies above the objective f and touches it at x.

        f(x′) ≤ g(x′; x) ≤ g(x; x) = f(x)

    A step that would raise f by more than rounding is dropped, and `Solution.info["rejected"]`
    counts those. Unless they come from the acceleration, run `surrogates.check`.

    Args:
        surrogate: One of `etajax.surrogates`, or an instance of a subclass of `Surrogate`.
        acceleration: "anderson" or "squarem" builds the surrogate at a point extrapolated from the
            last few steps. Descent stays monotone.
    """

    surrogate: Majoriser
    acceleration: str | None = static(default=None)

    _block = 5
    _patience = 20
    _relaxes = True

    def __post_init__(self) -> None:

        check_surrogate(self.surrogate)
        check_choice(self.acceleration, "acceleration", (None, *_ACCELERATIONS))
        if self.acceleration and not self.surrogate._fixed_map:
            name = type(self.surrogate).__name__
            raise ValueError(f"`acceleration` cannot extrapolate {name}, whose map keeps changing.")

    def lacks(self, model: Model) -> str | None:
        if self.acceleration and model.constrained and model.pieces:
            return "the constraint and the penalty to share one prox, for `acceleration`"
        return self.surrogate._lacks(model)

    def _hides_kinks(self) -> bool:
        return self.surrogate._hides_kinks()

    def _lifted(self, like: Any) -> Self:
        return self.replace(surrogate=self.surrogate._lifted(like))

    def _faults(self) -> list[Fault]:
        return self.surrogate._faults()

    def prepare(self, model: Model) -> Self:
        return self.replace(surrogate=self.surrogate._prepare(model))

    def init(self, model: Model, start: Point) -> _State:
        point, memory = self.surrogate._start(model, start)
        record = Record.empty(start.x) if self.acceleration else None
        reference = Reference.of(model, start.x)
        return _State(point, model.objective(start.x), memory, record, reference, jnp.int32(0))

    def step(self, model: Model, state: _State) -> _State:
        base, record, leaps = state.point, state.record, jnp.asarray(False)
        if self.acceleration and record is not None:
            guess, due = _ACCELERATIONS[self.acceleration](record)
            leaps = due & jnp.all(jnp.isfinite(guess))
            base = base.replace(x=jnp.where(leaps, model.start_at(guess).x, base.x))

        new, memory = self.surrogate._step(model, base, state.memory)

        objective = model.objective(new.x)
        # A NaN from a plain step is kept, so that the loop reports it.
        rises = objective > state.objective + _slack(model, state.objective)
        rises |= leaps & ~jnp.isfinite(objective)
        if record is not None:
            record = select(rises, Record.empty(new.x), record.add(base.x, new.x))
        new, objective = select(rises, (state.point, state.objective), (new, objective))
        memory = select(rises & leaps, state.memory, memory)
        return _State(
            new,
            objective,
            memory,
            record,
            state.reference,
            state.rejected + rises.astype(jnp.int32),
        )

    def report(self, model: Model, state: _State) -> Point:
        residual = self.surrogate._residual(model, state.point, state.reference)
        return state.point.replace(residual=residual, info={"rejected": state.rejected})


def _slack(model: Model, objective: Array) -> Any:
    """The rise in the objective that does not count against a step."""
    if model.constrained and model.pieces:
        return jnp.inf  # an infeasible point can lie below every feasible one
    # With several terms, a surrogate is minimised only roughly.
    return rounding(model, objective) + bool(model.pieces) * epsilon(objective) ** 0.5 * abs(
        objective
    )
