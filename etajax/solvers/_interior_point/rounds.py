"""`EtaInteriorPoint`'s schedule: a round is a whole descent, and each goes deeper than the last."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.control import while_loop
from etajax._core.pytree import select, stacked, zeros_like_result
from etajax._engine.schedule import Findings, Footprint, Round, Schedule, vectors
from etajax._model.certificate import Certificate
from etajax._model.normal_form import Model, Point
from etajax.solvers._interior_point.descent import Descent, Goal
from etajax.solvers._interior_point.endings import sides_of
from etajax.solvers._interior_point.form import parts_of
from etajax.solvers._interior_point.iterate import Iterate

MAX_ROUND = 40  # steps between two certificates, whatever μ does
MAX_SETBACKS = 3  # rounds in a row that fail to halve the error
WARM = 0.1  # a start with a larger error is no better than none
_CPU_LANES = 16  # share the cost of launching each kernel, and still fit the cache
_FAR = 1e6  # times the first μ
_FIRMER = 0.1  # times the floors of η, which may have kept rows from settling in an earlier round


class _State(NamedTuple):
    at: Iterate
    rounds: Array  # at this strength
    stuck: Array  # whether the last one ended before its steps had run out
    setbacks: Array
    shown: Point
    sure: Array  # of its sides
    best: Point
    error: Array  # the merit of the best point


class Descents(Schedule):
    """The first round only shows the start, which may be good enough unless it is to `identify`."""

    def footprint(self, model: Model, strengths: int) -> Footprint:
        entries = 4 * vectors(model) + 3 * self.solver._setup.plan.entries
        return Footprint(entries, _CPU_LANES if strengths == 1 else 1)

    def first(self, model: Model, start: Point) -> _State:
        zero, no, inf = jnp.int32(0), jnp.asarray(False), jnp.full((), jnp.inf, start.x.dtype)
        at = zeros_like_result(self.solver.init, model, start.replace(residual=inf)).at
        return _State(at, zero, no, zero, _shown(model, start), no, _shown(model, start), inf)

    def findings(self, model: Model, state: _State) -> Findings:
        return Findings(None, sides_of(model, parts_of(model), state.at), state.sure)

    def advance(self, model: Model, state: _State, round_: Round) -> tuple[_State, Point, Array]:
        solver, model, start = self.solver, model.scaled(round_.strengths[0]), round_.start
        # A start that overflows the loss, as a projection can, is not shown.
        skips = (self.identify | ~jnp.isfinite(model.value(start.x))).astype(jnp.int32)
        rounds = jnp.where(round_.fresh, skips, state.rounds + 1)
        blank = jnp.int32(0), _shown(model, start), jnp.full_like(state.error, jnp.inf)
        setbacks, best, error = select(
            round_.fresh, blank, (state.setbacks, state.best, state.error)
        )

        # A cold start that leads nowhere is tried again with another μ. The one that allows for
        # stiff walls can carry x to where a loss has no curvature; a program's can be too small.
        stiffness = solver._setup.scales.stiffness
        lost = ~(error < WARM) & (model.quadratic | state.stuck & (stiffness > 1))
        share = jnp.where(rounds == 1, stiffness, _FAR * stiffness if model.quadratic else 1)
        begun = solver._begin(model, start.x, error, share)
        goal = Goal.of(round_.tol, self.identify, rounds)
        goal = goal._replace(regularisation=jnp.where(rounds > 1, _FIRMER, goal.regularisation))
        at = select((rounds == 1) | (rounds == 2) & lost, begun, state.at)
        working = round_.live & ~round_.last & (rounds > 0) & (setbacks < MAX_SETBACKS)
        budget = jnp.where(working, jnp.minimum(round_.budgets[0], MAX_ROUND), 0)
        end = while_loop(
            lambda s: s.going & (s.steps < budget),
            lambda s: solver.step(model, s),
            Descent.begin(model, solver._setup.scales, at, goal),
        )
        # With no steps, the best point so far is shown.
        point = select(end.steps > 0, _shown(model, solver.report(model, end)), best)
        sure = jnp.where(end.steps > 0, end.sure, state.sure & (rounds > 2))
        stuck = end.steps < MAX_ROUND
        state = _State(end.at, rounds, stuck, setbacks, point, sure, best, error)
        point = point.replace(x=jnp.where(end.verdict > 0, jnp.nan, point.x), _verdict=end.verdict)
        return state, stacked(point), end.steps[None]

    def identified(self, model: Model, state: _State, round_: Round, at: Point, seen: Any) -> Any:
        return state.sure & (seen.error <= round_.tol)

    def review(
        self, model: Model, state: _State, round_: Round, seen: Certificate, finished: Array
    ) -> _State:
        error = seen.merit[0]
        best, least = select(error < state.error, (state.shown, error), (state.best, state.error))
        setbacks = jnp.where(error < state.error / 2, 0, state.setbacks + 1)
        return state._replace(best=best, error=least, setbacks=setbacks)


def _shown(model: Model, point: Point) -> Point:
    """The point with the fields that all of this solver's have."""
    slope = point.slope
    if model.linear and slope is None:
        slope = model.fit._gradient(model.fit.X(point.x))
    return Point(point.x, point.duals, slope)
