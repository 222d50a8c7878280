"""The schedule of a solver that is no more than a state and a step."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import epsilon, norm
from etajax._core.control import when, while_loop
from etajax._core.platforms import on_cpu
from etajax._core.pytree import row, select, stacked, zeros_like_result
from etajax._engine.protocol import Solver
from etajax._engine.schedule import Findings, Round, Schedule
from etajax._model.certificate import Certificate
from etajax._model.normal_form import Model, Point
from etajax._model.repair import goes_by_residuals
from etajax._model.units import column_units, differ, may_rescale, measured_units, solver_units

# In search of the active set, a solver goes on to this error, or until a block moves the point by
# eps to this power; but for no more than this many times the blocks that `tol` took, and a few.
_LEAST_ERROR, _RESTING_POWER, _EXTRA_FACTOR, _EXTRA_BLOCKS = 3e-13, 0.8, 8, 3


class _State(NamedTuple):
    inner: Any  # the solver's
    blocks: Array  # at this strength
    passed: Array  # those after which `tol` was first met, or -1
    units: Any  # of a user's loss at a recent point
    used: Any  # the units that the solver works in
    still: Array  # whether the last block left x where it was
    info: Any
    marks: Any  # x after the last two numbers of blocks that were powers of 2, if a test needs them


class InBlocks(Schedule):
    """A block of steps a round.

    A solver that `_rescales` sees the model in units that suit its columns. Those of a user's loss
    change with x, so they are measured again from time to time, and a large change restarts it.
    """

    units: Any = None

    wanders = True

    @classmethod
    def of(cls, solver: Solver, model: Model, identify: Any) -> Self:
        """Prepare the solver."""
        units = None
        if solver._rescales() and may_rescale(model):
            units = solver_units(model, column_units(model) if model.linear else None)
        return cls(solver.prepare(model.rescaled(units)), identify, units=units)

    def first(self, model: Model, start: Point) -> _State:
        def begin(model: Model, start: Point) -> tuple[Any, Any]:
            inner = self.solver.init(model, start)
            return inner, self.solver.report(model, inner).info

        inner, info = zeros_like_result(begin, model.rescaled(self.units), start)
        units = None if model.linear or model.loss is None else jnp.ones_like(start.x)
        used = None if units is None else self.units
        marks = (start.x, start.x) if goes_by_residuals(model) else None
        still = jnp.asarray(False)
        return _State(inner, jnp.int32(0), jnp.int32(-1), units, used, still, info, marks)

    def findings(self, model: Model, state: _State) -> Findings:
        return Findings(state.info)

    def advance(self, model: Model, state: _State, round_: Round) -> tuple[_State, Point, Array]:
        solver, model, start = self.solver, model.scaled(round_.strengths[0]), round_.start
        blocks, restart = jnp.where(round_.fresh, 0, state.blocks + 1), round_.fresh
        units, used = state.units, state.used
        if units is not None:
            due = round_.live & (state.still | (blocks & (blocks - 1) == 0))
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
        passed = jnp.where(round_.fresh, -1, state.passed)
        if (marks := state.marks) is not None:
            older = jnp.where(round_.fresh, 0, marks[1])
            marks = select(blocks & (blocks - 1) == 0, (older, point.x), marks)
            point = point.replace(_earlier=marks[0])
        state = _State(inner, blocks, passed, units, used, still, point.info, marks)
        return state, stacked(point), steps[None]

    def identified(self, model: Model, state: _State, round_: Round, at: Point, seen: Any) -> Any:
        start, at = round_.start, row(at, 0)
        pairs = zip((start.x, *start.duals), (at.x, *at.duals), strict=False)
        rests = [norm(b - a) <= epsilon(a) ** _RESTING_POWER * norm(a) for a, b in pairs]
        spent = state.blocks >= _EXTRA_FACTOR * (state.passed + _EXTRA_BLOCKS)
        settled = (seen.error <= _LEAST_ERROR) | (jnp.array(rests).all() & ~round_.fresh)
        return settled | (spent & (state.passed >= 0))

    def review(
        self, model: Model, state: _State, round_: Round, seen: Certificate, finished: Array
    ) -> _State:
        passes = (state.passed < 0) & (seen.error[0] <= round_.tol)
        return state._replace(
            inner=self.solver._observe(state.inner, row(seen, 0)),
            passed=jnp.where(passes, state.blocks, state.passed),
        )


def schedule_of(solver: Solver, model: Model, strengths: int, identify: Any) -> Schedule:
    """The solver's own schedule for a path of so many strengths, or else blocks of its steps."""
    return solver._schedule(model, strengths, identify) or InBlocks.of(solver, model, identify)
