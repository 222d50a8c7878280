"""The one loop. It serves every solver, and a single solve is a path of one strength."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import epsilon, norm
from etajax._core.chunks import chunked_vmap, lanes_within_budget
from etajax._core.control import when, while_loop
from etajax._core.platforms import on_cpu
from etajax._core.pytree import select
from etajax._engine import progress
from etajax._engine.options import Options, Outcome
from etajax._engine.protocol import Solver
from etajax._engine.rounds import Round, Schedule
from etajax._engine.solution import History, Status
from etajax._engine.steps import wants_a_dual
from etajax._model.certificate import Certificate, certify
from etajax._model.gap import Effort
from etajax._model.normal_form import Model, Point
from etajax._model.stationarity import Reference

# A convex relaxation is only a start, so a rough one does.
_RELAXATION_TOL, _RELAXATION_STEPS = 1e-4, 2000
# For a derivative, a solve goes on to this error, or until a round moves the point by eps to this
# power; but for no more than this many times the steps that `tol` took, and a few blocks extra.
_REFINED_ERROR, _RESTING_POWER, _REFINING_FACTOR, _REFINING_BLOCKS = 3e-13, 0.8, 8, 3
_DUE_BITS = 4  # a repair is due at the rounds whose number has at most so many significant bits


class _Watch(NamedTuple):
    """The record of the strength in hand."""

    steps: Array
    rounds: Array
    idle: Array  # rounds in a row with no progress
    best: Array
    objective: Array
    passed: Array  # the steps after which `tol` was first met, or -1

    @classmethod
    def blank(cls, dtype: Any) -> "_Watch":
        zero, inf = jnp.int32(0), jnp.full((), jnp.inf, dtype)
        return cls(zero, zero, zero, inf, inf, zero - 1)


class _Carry(NamedTuple):
    position: Array
    watch: _Watch
    state: Any
    start: Point
    points: Point
    outcome: Outcome


class _Loop(NamedTuple):
    """What stays the same from round to round."""

    model: Model
    options: Options
    schedule: Schedule
    strengths: Array
    rows: Array  # where each strength's result is stored
    starts: Point | None  # one for each strength, in place of the last solution
    reference: Reference

    @property
    def width(self) -> int:
        """That of the window."""
        return 1 if self.options.history else min(self.schedule._window(self.model), len(self.rows))

    def follow(self, first: _Carry) -> _Carry:
        """Run rounds until the last strength has ended, or the schedule gives up."""

        def unfinished(carry: _Carry) -> Array:
            gives_up = jnp.asarray(self.schedule._gives_up(carry.state))
            return (carry.position < len(self.rows)) & ~gives_up

        # This ends: every round takes a step, lowers the error, or counts towards a stall.
        return while_loop(unfinished, self.run_round, first)._replace(state=None)

    def resume(self, carry: _Carry) -> _Carry:
        """`follow`, from where another schedule has given up."""
        here = self.model.scaled(self.strengths[carry.position])
        watch = _Watch.blank(carry.start.x.dtype)
        watch = watch._replace(steps=carry.watch.steps, passed=carry.watch.passed)
        state = self.schedule._first_state(here, carry.start)
        return self.follow(carry._replace(state=state, watch=watch))

    def run_round(self, carry: _Carry) -> _Carry:
        """Advance on a window of strengths, certify them all, and slide past those that ended."""
        model, options, width, watch = self.model, self.options, self.width, carry.watch
        total, offsets = len(self.strengths), jnp.arange(width, dtype=jnp.int32)
        places = jnp.minimum(carry.position + offsets, total - 1)
        window, inside = self.strengths[places], carry.position + offsets < total
        before = jnp.where(offsets == 0, watch.steps, 0)
        budgets = jnp.where(inside, options.max_steps - before, 0)
        if options.history:
            budgets = jnp.minimum(budgets, jnp.minimum(watch.rounds, 1))
        start = carry.start if self.starts is None else _row(self.starts, carry.position)
        solver = self.schedule._stepper() or options.solver
        patience = solver._patience * (solver._block if options.history else 1)
        stalled, fresh = watch.idle >= jnp.maximum(patience, watch.rounds // 2), watch.rounds == 0
        wishes = options.refine, options.exact
        round_ = Round(start, fresh, budgets, options.aim, inside[0], stalled, *wishes)
        state, points, taken = self.schedule._advance(model, window, carry.state, round_)
        steps = (before + taken).astype(jnp.int32)

        seen, status, ended = self.judge(window, start, points, steps[0], watch, stalled)
        finished = jnp.min(jnp.where(ended & inside, width, offsets))
        current = jnp.minimum(finished, width - 1)
        if options.progress:
            progress.update(carry.position + finished, total, steps[current], seen.error[current])

        kept = None if carry.outcome.subgradient is None else seen.correlation
        untold = jnp.zeros(width, bool) if points._untold is None else points._untold
        latest = Outcome(
            seen.objective, seen.gap, seen.error, status, steps, None, points.info, untold, kept
        )
        if points._sided is not None:
            points = points.replace(duals=points._sided[0], slope=points._sided[1])
        duals = points.duals or _stack(carry.start.duals, width)
        points = Point(points.x, duals, None if model.smooth else _slopes(model, points))
        stored = _store(carry, jnp.where(inside, self.rows[places], total), points, latest)
        converged = status[0] == Status.CONVERGED.value
        if options.refine:
            stored = select(converged | (watch.passed < 0), stored, (carry.points, carry.outcome))
        steps_so_far = jnp.where(finished < width, steps[current], 0)
        resumed = _Watch.blank(start.x.dtype)._replace(steps=steps_so_far)
        return _Carry(
            carry.position + finished,
            select(finished == 0, _watch(model, watch, seen, steps[0], converged), resumed),
            self.schedule._review(model, window, state, seen, finished),
            select(status[current] >= Status.INVALID.value, carry.start, _row(points, current)),
            *stored,
        )

    def judge(
        self,
        window: Array,
        start: Point,
        points: Point,
        steps: Array,
        watch: _Watch,
        stalled: Array,
    ) -> tuple[Certificate, Array, Array]:
        """Each strength's certificate, its status should it end here, and whether it does.

        Only the first strength of the window, which has taken `steps`, can end unconverged.
        """
        options, solver, first = self.options, self.options.solver, jnp.arange(self.width) == 0
        exhausted = steps >= options.max_steps
        last = exhausted | stalled

        def certified(t: Array, point: Point, effort: Effort | None) -> Certificate:
            return certify(self.model.scaled(t), point, self.reference, options.tol, effort)

        whole, due = (last | bool(options.history)) & first, _is_due(watch.rounds)
        effort = (
            None if options.trimmed else Effort(jnp.full(self.width, due), whole, stalled & first)
        )
        seen = jax.vmap(certified)(window, points, effort)
        status = jnp.where(exhausted, Status.MAX_STEPS.value, Status.STALLED.value)
        status = jnp.where(seen.error <= options.tol, Status.CONVERGED.value, status)
        broken = ~jnp.isfinite(seen.objective) | jnp.isnan(seen.error)
        status = jnp.where(broken, Status.INVALID.value, status).astype(jnp.int32)
        if points._verdict is not None:
            broken |= points._verdict > 0
            status = jnp.where(points._verdict > 0, points._verdict, status)
        done = (status == Status.CONVERGED.value) & (seen.error <= options.aim)
        if points._untold is not None:
            done &= ~points._untold
        may_be_exact = options.refine or (on_cpu() and not options.trimmed)
        if self.schedule._pivots and may_be_exact:
            overlooks = jax.vmap(lambda t, *at: self.schedule._overlooks(self.model.scaled(t), *at))
            done = when(options.exact, lambda done: done & ~overlooks(window, points.x, seen), done)
        if options.refine and not self.schedule._finds_face:
            done &= (seen.error <= _REFINED_ERROR) | (_rests(start, points) & (steps > watch.steps))
            limit = _REFINING_FACTOR * (watch.passed + _REFINING_BLOCKS * solver._block)
            done |= (watch.passed >= 0) & (steps >= limit)
        return seen, status, done | (first & (last | broken))


def run(
    model: Model, options: Options, strengths: Array, rows: Array, start: Point, valid: Array
) -> tuple[Point, Outcome]:
    """Solve at each strength in turn, from the last one's solution, and store it at its row."""
    schedule, total, dtype = options.schedule, len(strengths), start.x.dtype
    starts = _relaxed_starts(model, options, strengths, start, valid)
    reference = Reference.of(model, start.x)

    loop = _Loop(model, options, schedule, strengths, rows, starts, reference)
    state = schedule._first_state(model.scaled(strengths[0]), start)
    nan = jnp.full(total, jnp.nan, dtype)
    record = jnp.full((total, options.history), jnp.nan, dtype)
    first = _Carry(
        jnp.where(valid, 0, total).astype(jnp.int32),
        _Watch.blank(dtype),
        state,
        start,
        jax.tree.map(lambda a: jnp.full((total, *a.shape), jnp.nan, dtype), start),
        Outcome(
            nan,
            nan,
            nan,
            jnp.full(total, Status.INVALID.value, jnp.int32),
            jnp.zeros(total, jnp.int32),
            History(record, record, record) if options.history else None,
            jax.tree.map(lambda a: jnp.zeros(total, a.dtype), schedule._blank_info(model, state)),
            jnp.zeros(total, bool),
            _stack(jnp.zeros_like(start.x), total) if wants_a_dual(model, start) else None,
        ),
    )
    final = loop.follow(first)
    if (successor := schedule._successor()) is not None:
        lanes = lanes_within_budget(successor._entries(model, total), start.x)

        def resume(carry: _Carry) -> _Carry:
            rest = loop._replace(schedule=successor._prepared(model))
            return chunked_vmap(_Loop.resume, lanes)(rest, carry)

        final = when(final.position < total, resume, final)
    status = jnp.where(final.position < total, Status.STALLED.value, final.outcome.status)
    outcome = final.outcome._replace(status=status)
    if options.nan_free:
        ends = History(outcome.objective, outcome.gap, outcome.error)
        held = jax.tree.map(
            lambda a, b: jnp.where(jnp.isnan(a), b[:, None], a), outcome.history, ends
        )
        outcome = outcome._replace(history=held)
    return final.points, outcome


def _relaxed_starts(
    model: Model, options: Options, strengths: Array, start: Point, valid: Array
) -> Point | None:
    """The convex path. A stationary point at one strength, such as 0, is apt to stay one."""
    if options.relaxation is None:
        return None
    convex = options.replace(
        solver=options.relaxation,
        refine=False,
        nan_free=False,
        relaxation=None,
        tol=jnp.maximum(options.tol, _RELAXATION_TOL),
        max_steps=_RELAXATION_STEPS,
        history=0,
        progress=False,
    ).prepared(model.relaxed(), len(strengths))
    return run(model.relaxed(), convex, strengths, jnp.arange(len(strengths)), start, valid)[0]


def _store(carry: _Carry, rows: Array, points: Point, latest: Outcome) -> tuple[Point, Outcome]:
    """Write a window's results at `rows`. Rows out of range are dropped."""
    history, single = carry.outcome.history, len(carry.outcome.status) == 1
    if carry.outcome.info is None:
        latest = latest._replace(info=None)  # a successor may have more to tell
    points, outcome = jax.tree.map(
        lambda all_, new: new if single else all_.at[rows].set(new, mode="drop"),
        (carry.points, carry.outcome._replace(history=None)),
        (points, latest),
    )
    if history is not None:
        history = jax.tree.map(
            lambda all_, new: all_.at[rows, latest.steps].set(new, mode="drop"),
            history,
            History(latest.objective, latest.gap, latest.error),
        )
    return points, outcome._replace(history=history)


def minimise(model: Model, solver: Solver, start: Point, tol: Any, max_steps: Any) -> Point:
    """A solve within a solver's step. The outer loop judges the result."""
    options = Options(
        solver, jnp.asarray(tol, start.x.dtype), jnp.int32(max_steps), 0, False
    ).prepared(model)
    one, row = jnp.ones(1, start.x.dtype), jnp.zeros(1, jnp.int32)
    points, _ = run(model, options, one, row, start, jnp.asarray(True))
    return _row(points, 0)


def _row(points: Point, index: Any) -> Point:
    return jax.tree.map(lambda a: a[index], points)


def _stack(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), tree)


def _slopes(model: Model, points: Point) -> Array:
    if points.slope is not None:
        return points.slope
    return jax.vmap(lambda x: model.fit._gradient(model.fit.X(x)))(points.x)


def _watch(
    model: Model, watch: _Watch, seen: Certificate, steps: Array, converged: Array
) -> _Watch:
    """Note a round that did not end its strength."""
    objective, progress = seen.objective[0], seen.progress[0]
    size = jnp.abs(objective)
    rounding = 16 * epsilon(objective) * jnp.sqrt(size) * jnp.sqrt(jnp.maximum(size, model.size))
    improved = progress < 0.99 * watch.best
    moved = improved | (jnp.abs(objective - watch.objective) > rounding)
    idle = jnp.where(moved & ((steps > watch.steps) | (watch.rounds == 0)), 0, watch.idle + 1)
    best = jnp.where(improved, progress, watch.best)
    passed = jnp.where(converged & (watch.passed < 0), steps, watch.passed)
    return _Watch(steps, watch.rounds + 1, idle, best, objective, passed)


def _is_due(rounds: Array) -> Array:
    """A repair that fails can cost many rounds, so a long solve tries one ever more rarely."""
    return rounds % (1 << jnp.maximum(32 - lax.clz(rounds) - _DUE_BITS, 0)) == 0


def _rests(start: Point, points: Point) -> Array:
    """Whether a round has left x and the duals all but where they were."""
    pairs = zip((start.x, *start.duals), (points.x, *points.duals), strict=False)
    still = (norm(new[0] - old) <= epsilon(old) ** _RESTING_POWER * norm(old) for old, new in pairs)
    return jnp.all(jnp.array(list(still)))
