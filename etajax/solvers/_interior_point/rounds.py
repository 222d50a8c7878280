"""`EtaInteriorPoint`'s schedule: a round is a whole descent, and each goes deeper than the last."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.chunks import CPU_LANES
from etajax._core.control import while_loop
from etajax._core.pytree import select, stacked, zeros_like_result
from etajax._engine.schedule import Findings, Footprint, Round, Schedule, vectors
from etajax._model.normal_form import Model, Point
from etajax.solvers._interior_point.descent import Descent, Goal
from etajax.solvers._interior_point.endings import sides_of
from etajax.solvers._interior_point.form import parts_of
from etajax.solvers._interior_point.iterate import Iterate

MAX_ROUND = 40  # steps between two certificates, whatever μ does
WARM = 0.1  # a start with a larger error is no better than none
_FAR = 1e6  # times the first μ
_FIRMER = 0.1  # times the floors of η, which may have kept rows from settling in an earlier round


class _State(NamedTuple):
    at: Iterate
    rounds: Array  # at this strength
    stuck: Array  # whether the last one ended before its steps had run out
    sure: Array  # of its sides


class Descents(Schedule):
    """The first round only shows the start, which may be good enough."""

    wanders = must_halve = True

    def footprint(self, model: Model, strengths: int) -> Footprint:
        entries = 4 * vectors(model) + 3 * self.solver._setup.plan.entries
        return Footprint(entries, CPU_LANES if strengths == 1 else 1)

    def first(self, model: Model, start: Point) -> _State:
        zero, no, inf = jnp.int32(0), jnp.asarray(False), jnp.full((), jnp.inf, start.x.dtype)
        at = zeros_like_result(self.solver.init, model, start.replace(residual=inf)).at
        return _State(at, zero, no, no)

    def findings(self, model: Model, state: _State) -> Findings:
        return Findings(None, sides_of(model, parts_of(model), state.at), state.sure)

    def advance(self, model: Model, state: _State, round_: Round) -> tuple[_State, Point, Array]:
        solver, model, start = self.solver, model.scaled(round_.strengths[0]), round_.start
        # A start that overflows the loss, as a projection can, is not shown.
        overflows = ~jnp.isfinite(model.value(start.x))
        rounds = jnp.where(round_.fresh, overflows.astype(jnp.int32), state.rounds + 1)
        at = _starting_point(solver, model, state, rounds, start.x, round_.error)
        goal = Goal.of(round_.tol, rounds)
        goal = goal._replace(regularisation=jnp.where(rounds > 1, _FIRMER, goal.regularisation))
        working = round_.live & ~round_.last & (rounds > 0)
        budget = jnp.where(working, jnp.minimum(round_.budgets[0], MAX_ROUND), 0)
        end = while_loop(
            lambda s: s.going & (s.steps < budget),
            lambda s: solver.step(model, s),
            Descent.begin(model, solver._setup.scales, at, goal),
        )
        # With no steps, the best point so far is shown.
        best = _shown(model, select(round_.fresh, start, round_.best))
        point = select(end.steps > 0, _shown(model, solver.report(model, end)), best)
        sure = jnp.where(end.steps > 0, end.sure, state.sure & (rounds > 1))
        state = _State(end.at, rounds, end.steps < MAX_ROUND, sure)
        point = point.replace(x=jnp.where(end.verdict > 0, jnp.nan, point.x), _verdict=end.verdict)
        return state, stacked(point), end.steps[None]


def _starting_point(
    solver: Any, model: Model, state: _State, rounds: Array, x: Array, error: Array
) -> Iterate:
    """A new one for the first descent, and for the second if that led nowhere. Else the last."""
    first, stiffness = rounds == 1, solver._setup.scales.stiffness
    # The first μ allows for large multipliers. That can carry x to where a loss has no curvature,
    # so a fit restarts with a smaller one. For a program it can still be too small.
    second_mu = _FAR * stiffness if model.quadratic else 1
    another_mu_helps = model.quadratic | state.stuck & (stiffness > 1)
    restarts = (rounds == 2) & ~(error < WARM) & another_mu_helps
    new = solver._begin(model, x, error, jnp.where(first, stiffness, second_mu))
    return select(first | restarts, new, state.at)


def _shown(model: Model, point: Point) -> Point:
    """The point with the fields that all of this solver's have."""
    slope = point.slope
    if model.linear and slope is None:
        slope = model.fit._gradient(model.fit.X(point.x))
    return Point(point.x, point.duals, slope)
