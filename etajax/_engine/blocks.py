"""The schedule of a solver that is no more than a state and a step."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from etajax._core.control import when, while_loop
from etajax._core.platforms import on_cpu
from etajax._core.pytree import row, select, stacked, static, zeros_like_result
from etajax._engine.options import Choice
from etajax._engine.protocol import Solver
from etajax._engine.schedule import Findings, Handover, Round, Schedule
from etajax._model.certificate import Certificate
from etajax._model.normal_form import Model, Point
from etajax._model.plan import is_large_image
from etajax._model.units import column_units, differ, may_rescale, measured_units, solver_units


class _State(NamedTuple):
    inner: Any  # the solver's
    units: Any  # of a user's loss at a recent point
    used: Any  # the units that the solver works in
    still: Array  # whether the last block left x where it was
    findings: Findings
    marks: Any  # x after the last two numbers of blocks that were powers of 2, if a test needs them


class InBlocks(Schedule):
    """A block of steps a round.

    A solver that `_rescales` sees the model in units that suit its columns. Those of a user's loss
    change with x, so they are measured again from time to time, and a large change restarts it.
    """

    units: Any = None

    wanders = True

    @classmethod
    def of(cls, solver: Solver, model: Model) -> Self:
        """Prepare the solver."""
        units = None
        if solver._rescales() and may_rescale(model):
            units = solver_units(model, column_units(model) if model.linear else None)
        return cls(solver.prepare(model.rescaled(units)), units=units)

    def first(self, model: Model, start: Point) -> _State:
        def begin(model: Model, start: Point) -> tuple[Any, Any]:
            inner = self.solver.init(model, start)
            return inner, _findings(self.solver.report(model, inner))

        inner, findings = zeros_like_result(begin, model.rescaled(self.units), start)
        units = None if model.linear or model.loss is None else jnp.ones_like(start.x)
        used = None if units is None else self.units
        marks = (start.x, start.x) if is_large_image(model) else None
        return _State(inner, units, used, jnp.asarray(False), findings, marks)

    def findings(self, model: Model, state: _State) -> Findings:
        return state.findings

    def advance(self, model: Model, state: _State, round_: Round) -> tuple[_State, Point, Array]:
        solver, model, start = self.solver, model.scaled(round_.strengths[0]), round_.start
        restart, power_of_two = round_.fresh, round_.number & (round_.number - 1) == 0
        units, used = state.units, state.used
        if units is not None:
            due = round_.live & (state.still | power_of_two)
            units = when(due, lambda units: measured_units(model, start.x, units), units)
        if used is not None:
            restart |= due & differ(solver_units(model, units), used)
            used = jnp.where(restart, solver_units(model, units), used)
        scale = self.units if used is None else used
        seen = model.rescaled(scale)

        def begin(_: Any) -> Any:
            return solver.init(seen, start if scale is None else start.replace(x=start.x / scale))

        inner = when(restart, begin, state.inner)
        # The first round only shows the start, which may be good enough.
        steps = jnp.where(round_.fresh, 0, jnp.minimum(solver._block, round_.budgets[0]))
        _, inner = while_loop(
            lambda carry: carry[0] < steps,
            lambda carry: (carry[0] + 1, solver.step(seen, carry[1])),
            (jnp.int32(0), inner if on_cpu() else solver._renewed(seen, inner)),
            solver._block,
        )
        point = solver.report(seen, inner).replace(_units=units)
        if scale is not None:
            step = None if point.step is None else point.step * scale**2
            point = point.replace(x=point.x * scale, step=step)
        point = model.sharpened(point)
        still = state.still if units is None else jnp.all(point.x == start.x) & (steps > 0)
        if (marks := state.marks) is not None:
            older = jnp.where(round_.fresh, 0, marks[1])
            marks = select(power_of_two, (older, point.x), marks)
            point = point.replace(_earlier=marks[0])
        state = _State(inner, units, used, still, _findings(point), marks)
        return state, stacked(point), steps[None]

    def review(
        self, model: Model, state: _State, round_: Round, seen: Certificate, finished: Array
    ) -> _State:
        return state._replace(inner=self.solver._observe(state.inner, row(seen, 0)))


def _findings(point: Point) -> Findings:
    return Findings(point.info, step_size=point._step_size)


class Relay(InBlocks, Handover):
    """Blocks of one solver's steps, and after `limit` steps at one strength the solver `second`.

    Shapes cannot tell whether the columns are so unlike or so collinear that the first would crawl.
    """

    second: Any = None
    limit: int = static(default=0)

    @property
    def patience(self) -> int:
        return self.limit  # it hands over, and does not stall

    def gives_up(self, steps: Array, stalls: Array) -> Array:
        return steps >= self.limit

    def successor(self, model: Model, strengths: int) -> Schedule:
        return schedule_of(Choice(self.second), model, strengths)


def schedule_of(choice: Choice, model: Model, strengths: int) -> Schedule:
    """The schedule for a path of so many strengths. By default it is blocks of steps."""
    solver = choice.solver
    if choice.schedule is not None:
        return choice.schedule.of(solver, model)
    if choice.successor is not None:
        return Relay.of(solver, model).replace(second=choice.successor, limit=choice.limit)
    return solver._schedule(model, strengths) or InBlocks.of(solver, model)
