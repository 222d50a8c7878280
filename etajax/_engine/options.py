"""What the loop is asked for, and what it answers."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import epsilon
from etajax._core.platforms import on_cpu
from etajax._core.pytree import Node, static
from etajax._engine.protocol import Solver
from etajax._engine.rounds import schedule_of
from etajax._engine.solution import History
from etajax._model.normal_form import Model


class Options(Node):
    """How to solve. `history` is the length of the record to keep, or 0."""

    solver: Solver
    tol: Any
    max_steps: Any
    history: int = static()
    progress: bool = static()
    trimmed: bool = static(default=False)  # whether to leave out what is rarely needed
    loose: bool = static(default=False)  # whether `tol` leaves a few digits to trade for speed
    refine: bool = static(default=False)  # whether to go on past `tol`, to find the active set
    exact: Any = False  # `refine` as an array, for a schedule that `_pivots`
    nan_free: bool = static(default=False)  # whether a history ends in its last value, not in NaN
    relaxation: Solver | None = None  # solves the convex relaxation, for a start
    schedule: Any = None  # the solver's, once it is prepared

    @property
    def aim(self) -> Array:
        """The error to work for. A loose `tol` may be met before a working set has the support."""
        return jnp.where(self.exact, jnp.minimum(self.tol, epsilon(self.tol) ** 0.5), self.tol)

    def prepared(self, model: Model, strengths: int = 1) -> "Options":
        """The options with the solver's schedule, and whatever all strengths share."""
        schedule = schedule_of(self.solver)
        if not (on_cpu() or self.history):
            schedule = schedule._accelerated(model, strengths)
        return self.replace(schedule=schedule._prepared(model))


class Outcome(NamedTuple):
    """The figures of each strength."""

    objective: Array
    gap: Array
    error: Array
    status: Array
    steps: Array
    history: History | None
    info: Any
    untold: Array  # whether the solver has failed to tell the active set
    subgradient: Array | None  # of the term on x, where a derivative needs it
