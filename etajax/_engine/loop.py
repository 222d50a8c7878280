"""Iterate: the one loop. It serves every solver, and a single solve is a path of one strength."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.chunks import chunked_vmap, lanes_within_budget
from etajax._core.control import when, while_loop
from etajax._core.pytree import each_row, row, select, stacked
from etajax._engine import history, progress
from etajax._engine.blocks import schedule_of
from etajax._engine.options import Choice, Options, Outcome
from etajax._engine.protocol import Solver
from etajax._engine.record import Record
from etajax._engine.schedule import Findings, Handover, Round, Schedule
from etajax._engine.solution import History, Status
from etajax._model.certificate import Certificate, certify
from etajax._model.dual import has_gap
from etajax._model.normal_form import Model, Point
from etajax._model.plan import Occasion, Plan
from etajax._model.relaxation import relaxed
from etajax._model.stationarity import Reference

# A convex relaxation is only a start, so a rough one does.
_RELAXATION_TOL, _RELAXATION_STEPS = 1e-4, 2000


class _Carry(NamedTuple):
    position: Array  # of the first strength that has not ended
    record: Record
    state: Any  # the schedule's
    start: Point
    results: tuple[Point, Outcome]
    history: History | None


class _Step(NamedTuple):
    """A round, and what has come of it."""

    round_: Round
    rows: Array  # where the result of each of its strengths belongs
    state: Any
    points: Point
    before: Array  # the steps that each had taken
    steps: Array  # and has now


class _Test(NamedTuple):
    seen: Certificate
    status: Array  # of each strength, should it end here
    finished: Array  # how many do end
    current: Any  # the place of the first that does not, or else of the last


class _Loop(NamedTuple):
    """What stays the same from round to round."""

    model: Model
    options: Options
    schedule: Schedule
    strengths: Array
    rows: Array  # where each strength's result is stored
    starts: Point | None  # one for each strength, in place of the last solution
    plan: Plan
    reference: Reference | None

    @property
    def offsets(self) -> Array:
        """The places in a window."""
        return jnp.arange(self.schedule.width, dtype=jnp.int32)

    def follow(self, carry: _Carry) -> _Carry:
        """Run rounds until the last strength has ended, or the schedule gives up."""

        def unfinished(carry: _Carry) -> Array:
            # XLA takes a test of one number for that of a counter, and copies the body to count.
            going = (carry.position < len(self.rows)) & (carry.record.rounds >= 0)
            if isinstance(self.schedule, Handover):
                going &= ~self.schedule.gives_up(carry.record.steps, carry.record.stalls)
            return going

        def body(carry: _Carry) -> _Carry:
            step = self.step(carry)
            test = self.test(carry, step)
            return self.store(carry, step, test)

        # This ends: every round takes a step, lowers the error, or counts towards a stall.
        return while_loop(unfinished, body, carry)._replace(state=None)

    def resume(self, carry: _Carry) -> _Carry:
        """`follow`, from where another schedule has given up."""
        here = self.model.scaled(row(self.strengths, carry.position))
        record = Record.blank(carry.start.x.dtype)._replace(steps=carry.record.steps)
        record = record._replace(passed_at=jnp.minimum(carry.record.passed_at, 0))
        state = self.schedule.first(here, carry.start)
        return self.follow(carry._replace(state=state, record=record))

    def step(self, carry: _Carry) -> _Step:
        """Advance on the window of strengths that begins at the carry's position."""
        record, total, strengths, rows = carry.record, len(self.rows), self.strengths, self.rows
        places = carry.position + self.offsets
        if total > 1:
            strengths = strengths.at[places].get(mode="clip")
            rows = rows.at[places].get(mode="fill", fill_value=total)
        before = jnp.where(self.offsets == 0, record.steps, 0)
        round_ = Round(
            strengths,
            budgets=jnp.where(places < total, self.options.max_steps - before, 0),
            start=carry.start if self.starts is None else row(self.starts, carry.position),
            best=row(carry.results[0], 0 if total == 1 else jnp.minimum(rows[0], total - 1)),
            tol=self.options.tol if self.options.aim is None else self.options.aim,
            error=record.progress,
            number=record.rounds,
            stalls=record.stalls,
            last=record.has_stalled(self.schedule.patience),
            live=carry.position < total,
        )
        state, points, taken = self.schedule.advance(self.model, carry.state, round_)
        return _Step(round_, rows, state, points, before, before + taken.astype(jnp.int32))

    def certify(self, t: Array, point: Point, occasion: Occasion) -> Certificate:
        """The certificate of a point at the strength t."""
        tol = self.options.tol
        return certify(self.model.scaled(t), point, self.reference, tol, self.plan, occasion)

    def test(self, carry: _Carry, step: _Step) -> _Test:
        """Certify the window. Only its first strength can end unconverged."""
        record, round_, width = carry.record, step.round_, self.schedule.width
        first, exhausted = self.offsets == 0, step.steps[0] >= self.options.max_steps
        last = first & (exhausted | round_.last)
        occasion = Occasion(
            step.steps,
            due=stacked(record.repair_is_due, width),
            final=last,
            stalled=first & round_.last,
            waited=last | (2 * record.waited >= jnp.maximum(record.rounds, 1)),
        )
        seen = each_row(self.certify, round_.strengths, step.points, occasion)
        status = self.status(record, step, seen, exhausted, last)

        passed = (status == Status.CONVERGED.value) | first & record.passed
        ended = passed & (self.has_met_aim(step, seen) | first & record.overdue)
        ended |= last | first & (status >= Status.INVALID.value)
        ended &= carry.position + self.offsets < len(self.rows)
        finished = jnp.where(ended, width, self.offsets).min()
        return _Test(seen, status, finished, 0 if width == 1 else jnp.minimum(finished, width - 1))

    def has_met_aim(self, step: _Step, seen: Certificate) -> Any:
        """Whether a point that has met `tol` is also good enough for a derivative, if one asks."""
        if (aim := self.options.aim) is None:
            return True
        sure = self.schedule.findings(self.model, step.state).sure
        return (aim == self.options.tol) | (seen.progress <= aim if sure is None else sure)

    def status(
        self, record: Record, step: _Step, seen: Certificate, exhausted: Array, last: Array
    ) -> Array:
        """That of each strength, should it end here."""
        status = jnp.where(exhausted, Status.MAX_STEPS.value, Status.STALLED.value)
        status = jnp.where(seen.error <= self.options.tol, Status.CONVERGED.value, status)
        broken = ~jnp.isfinite(seen.objective) | jnp.isnan(seen.error)
        starts_anywhere = self.model.linear and self.model.fit._has_domain
        if starts_anywhere or self.model.interior is not None:
            # A splitting method meets the loss's domain only in the limit, as it does a constraint.
            outside = broken & (~last | jnp.isfinite(record.merit))
            outside &= (starts_anywhere | ~step.round_.fresh) & jnp.isfinite(step.points.x).all()
            status = jnp.where(outside & ~last, Status.STALLED.value, status)
            broken &= ~outside
        status = jnp.where(broken, Status.INVALID.value, status).astype(jnp.int32)
        if self.model.linear and self.model.fit._approximate:
            ray = each_row(self.model.fit._is_ray, step.points.x, seen.objective)
            status = jnp.where(ray, Status.UNBOUNDED.value, status)
        verdict = step.points._verdict
        return status if verdict is None else jnp.where(verdict > 0, verdict, status)

    def store(self, carry: _Carry, step: _Step, test: _Test) -> _Carry:
        """Write the window's results, and slide past the strengths that have ended."""
        (seen, status, finished, current), total, width = test, len(self.rows), self.schedule.width
        points = _completed(self.model, step.points, carry.start)
        worse = self.is_worse(carry, step, test)
        results = self.written(carry, step, test, points, worse)
        shown = self.shown(carry, step, test)
        state = self.schedule.review(self.model, step.state, step.round_, seen, finished)
        first = row((seen, step.steps), 0)
        record = carry.record.after(self.model, self.schedule, self.options.tol, *first)
        if worse is not None:
            merit = jnp.where(step.steps[0] > 0, seen.merit[0], jnp.inf)
            record = record._replace(merit=jnp.where(worse, record.merit, merit))
        start, steps, status = row((points, step.steps, status), current)
        if total > 1:
            start = select(status >= Status.INVALID.value, carry.start, start)
            following = Record.blank(start.x.dtype)
            following = following._replace(steps=jnp.where(finished < width, steps, 0))
            record = select(finished == 0, record, following)
        return _Carry(carry.position + finished, record, state, start, results, shown)

    def is_worse(self, carry: _Carry, step: _Step, test: _Test) -> Array | None:
        """Whether an unconverged point is worse than the stored one; None if none can be."""
        if not (self.schedule.wanders and has_gap(self.model)):
            return None
        worse = ~(test.seen.merit[0] <= carry.record.merit) & (
            test.status[0] > Status.CONVERGED.value
        )
        if not self.model.pieces:  # then both are feasible
            stored = carry.results[1].objective.at[step.rows[0]].get(mode="clip")
            worse &= ~(test.seen.objective[0] <= stored)
        return worse & jnp.isfinite(carry.record.merit) & (test.status[0] < Status.INVALID.value)

    def written(self, carry: _Carry, step: _Step, test: _Test, points: Point, worse: Any) -> Any:
        """The results, with the window's at their rows. Rows out of range are dropped."""
        seen, status, total = test.seen, test.status, len(self.rows)
        findings = stacked(_findings(self.model, self.schedule, step.state), self.schedule.width)
        outcome = Outcome(*seen[:3], status, step.steps, findings, seen.correlation)
        latest = points, _shaped_as(outcome, carry.results[1])
        if worse is not None:
            point, stored = jax.tree.map(lambda a: a.at[step.rows].get(mode="clip"), carry.results)
            latest = select(
                worse, (point, stored._replace(status=status, steps=step.steps)), latest
            )
        # Steps past the tolerance may go astray, and must not undo a result that has met it.
        astray = carry.record.passed & (status[0] != Status.CONVERGED.value)
        if total == 1:
            return select(astray, carry.results, latest)
        rows = jnp.where(astray, total, step.rows)
        return jax.tree.map(lambda a, b: a.at[rows].set(b, mode="drop"), carry.results, latest)

    def shown(self, carry: _Carry, step: _Step, test: _Test) -> History | None:
        """Move the progress bar, and return the history with this round, if either is wanted."""
        if not self.options.progress and carry.history is None:
            return None
        if self.options.progress:
            ended = jnp.sum((self.offsets < test.finished) & (step.rows < len(self.rows)))
            steps, error = row((step.steps, test.seen.error), test.current)
            progress.update(ended, self.options.progress, steps, error)
        if carry.history is None:
            return None
        after = jnp.where(self.offsets <= test.current, step.steps, -1)
        replay = self.replay(carry.state, step)
        bounded = step.points.lower is not None
        return history.extended(carry.history, replay, step.rows, step.before, after, bounded)

    def replay(self, state: Any, step: _Step) -> history.Replay:
        """A function that takes the round again, and cuts its i-th strength short."""

        def cut_short(i: Array, steps: Array) -> Certificate:
            round_, offsets = step.round_, self.offsets
            budgets = jnp.where(offsets < i, round_.budgets, jnp.where(offsets == i, steps, 0))
            points = self.schedule.advance(self.model, state, round_._replace(budgets=budgets))[1]
            occasion = Occasion(step.before[i] + steps, final=True)
            return self.certify(round_.strengths[i], row(points, i), occasion)

        return cut_short


def run(
    model: Model,
    options: Options,
    schedule: Schedule,
    strengths: Array,
    rows: Array,
    start: Point,
    valid: Array,
) -> tuple[Point, Outcome]:
    """Solve at each strength in turn, from the last one's solution, and store it at its row."""
    total, dtype = len(strengths), start.x.dtype
    starts = _relaxed_starts(model, options, strengths, start, valid)
    reference = None if model.linear and has_gap(model) else Reference.of(model, start.x)
    plan = Plan.of(model, options.certify, options.choice.solver._has_feasible_duals(model))
    loop = _Loop(model, options, schedule, strengths, rows, starts, plan, reference)
    state = schedule.first(model.scaled(strengths[0]), start)
    first = _Carry(
        jnp.where(valid, 0, total).astype(jnp.int32),
        Record.blank(dtype),
        state,
        start,
        stacked(_invalid(model, start, _findings(model, schedule, state)), total),
        history.blank(total, options.history, dtype),
    )
    final = loop.follow(first)
    if isinstance(schedule, Handover):

        def resume(carry: _Carry) -> _Carry:
            successor = schedule.successor(model, total)
            lanes = lanes_within_budget(successor.footprint(model, total).entries, start.x)
            return chunked_vmap(_Loop.resume, lanes)(loop._replace(schedule=successor), carry)

        final = when(final.position < total, resume, final)
    points, outcome = final.results
    record = final.history and history.closed(final.history, outcome, options.nan_free)
    return points, outcome._replace(history=record)


def minimise(model: Model, solver: Solver, start: Point, tol: Any, max_steps: Any) -> Point:
    """A solve within a solver's step. The outer loop judges the result."""
    options = Options(Choice(solver), jnp.asarray(tol, start.x.dtype), jnp.int32(max_steps))
    one = jnp.ones(1, start.x.dtype)
    return row(_plainly(model, options, one, start, jnp.asarray(True)), 0)


def _plainly(model: Model, options: Options, strengths: Array, start: Point, valid: Array) -> Point:
    """The points of a path whose strengths are in order."""
    model = options.choice.solver._restated(model)
    schedule = schedule_of(options.choice, model, len(strengths))
    rows = jnp.arange(len(strengths), dtype=jnp.int32)
    return run(model, options, schedule, strengths, rows, start, valid)[0]


def _relaxed_starts(
    model: Model, options: Options, strengths: Array, start: Point, valid: Array
) -> Point | None:
    """The convex path. A stationary point at one strength, such as 0, is apt to stay one."""
    if options.choice.relaxation is None:
        return None
    rough = Options(
        options.choice.relaxation, jnp.maximum(options.tol, _RELAXATION_TOL), _RELAXATION_STEPS
    )
    return _plainly(relaxed(model), rough, strengths, start, valid)


def _findings(model: Model, schedule: Schedule, state: Any) -> Findings:
    """Those to store. A solver that cannot tell has raised no doubt of its active set."""
    findings = schedule.findings(model, state)
    return findings._replace(sure=True) if findings.sure is None else findings


def _invalid(model: Model, start: Point, findings: Findings) -> tuple[Point, Outcome]:
    """The result of a strength that is never solved."""
    nan, status = jnp.full((), jnp.nan, start.x.dtype), jnp.int32(Status.INVALID.value)
    point = jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), start)
    return point, Outcome(nan, nan, nan, status, jnp.int32(0), findings, jnp.zeros_like(start.x))


def _shaped_as(outcome: Outcome, stored: Outcome) -> Outcome:
    """In the shape of the store: a successor may have more or less to tell than the first."""

    def entry(old: Any, new: Any) -> Any:
        return old if old is None or new is None else new

    return jax.tree.map(entry, stored, outcome, is_leaf=lambda a: a is None)


def _completed(model: Model, points: Point, start: Point) -> Point:
    """The points as a later start: with the duals that this model has, and nothing else."""
    slopes = None if model.smooth else points.slope
    if not model.smooth and slopes is None:
        slopes = each_row(lambda x: model.fit._gradient(model.fit.X(x)), points.x)
    return Point(points.x, points.duals or stacked(start.duals, len(points.x)), slopes)
