"""The one loop. It serves every solver, and a single solve is a path of one strength."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from . import _progress
from ._certificate import Certificate, certify, reference_gradient
from ._control import while_loop
from ._linalg import epsilon
from ._model import Model, Point
from ._pytree import Node, select, static
from ._solution import History, Status
from .solvers._base import Solver, Turn

_RELAXATION_TOL, _RELAXATION_STEPS = 1e-4, 2000


class Options(Node):
    """How to solve. `history` is the length of the record to keep, or 0."""

    solver: Solver
    tol: Any
    max_steps: Any
    history: int = static()
    progress: bool = static()
    lean: bool = static(default=False)  # whether to leave out what is rarely needed
    coarse: bool = static(default=False)  # whether `tol` leaves a few digits to trade for speed
    relaxation: Solver | None = None  # solves the convex relaxation, for a start


class Outcome(NamedTuple):
    """The figures of each strength."""

    objective: Array
    gap: Array
    error: Array
    status: Array
    steps: Array
    history: History | None
    info: Any


class _Watch(NamedTuple):
    """The record of the strength in hand."""

    steps: Array
    turns: Array
    idle: Array  # turns in a row with no progress
    best: Array
    objective: Array


class _Carry(NamedTuple):
    position: Array
    watch: _Watch
    state: Any
    start: Point
    points: Point
    outcome: Outcome


def run(
    model: Model, options: Options, strengths: Array, rows: Array, start: Point, valid: Array
) -> tuple[Point, Outcome]:
    """Solve at each strength in turn, from the last one's solution, and store it at its row.

    Each turn the solver advances on a window of strengths, and all are certified at once. The
    window then slides past those that have ended.
    """
    solver, tol, total = options.solver, options.tol, len(strengths)
    starts = None
    if options.relaxation is not None:
        # A stationary point at one strength, such as 0, is apt to be one at the next too.
        convex = options.replace(
            solver=options.relaxation.prepare(model.relaxed()), relaxation=None
        )
        convex = convex.replace(history=0, progress=False, max_steps=_RELAXATION_STEPS)
        convex = convex.replace(tol=jnp.maximum(tol, _RELAXATION_TOL))
        starts = run(model.relaxed(), convex, strengths, jnp.arange(total), start, valid)[0]
    width = 1 if options.history else min(solver._window(model), total)
    reference, dtype = reference_gradient(model, start.x), start.x.dtype
    offsets = jnp.arange(width, dtype=jnp.int32)
    zero, inf = jnp.int32(0), jnp.full((), jnp.inf, dtype)
    unwatched = _Watch(zero, zero, zero, inf, inf)

    def take_turn(carry: _Carry) -> _Carry:
        watch, places = carry.watch, carry.position + offsets
        window, inside = strengths[jnp.minimum(places, total - 1)], places < total
        before = jnp.where(offsets == 0, watch.steps, 0)
        budgets = jnp.where(inside, options.max_steps - before, 0)
        if options.history:
            budgets = jnp.minimum(budgets, jnp.minimum(watch.turns, 1))
        own = carry.start if starts is None else jax.tree.map(lambda a: a[carry.position], starts)
        turn = Turn(own, watch.turns == 0, budgets, tol, inside[0])
        state, points, taken = solver._advance(model, window, carry.state, turn)
        steps = (before + taken).astype(jnp.int32)

        exhausted = steps[0] >= options.max_steps
        patience = solver.patience * (solver.block if options.history else 1)
        last = exhausted | (watch.idle >= jnp.maximum(patience, watch.turns // 4))
        seen = jax.vmap(
            lambda t, p, thorough: certify(model.scaled(t), p, reference, tol, thorough)
        )(window, points, None if options.lean else (last | bool(options.history)) & (offsets == 0))
        status = jnp.where(exhausted, Status.MAX_STEPS.value, Status.STALLED.value)
        status = jnp.where(seen.error <= tol, Status.CONVERGED.value, status)
        broken = ~jnp.isfinite(seen.objective) | jnp.isnan(seen.error)
        status = jnp.where(broken, Status.INVALID.value, status).astype(jnp.int32)
        ended = (status == Status.CONVERGED.value) | ((offsets == 0) & (last | broken))
        finished = jnp.min(jnp.where(ended & inside, width, offsets))

        info = points.info
        points = Point(
            points.x,
            points.duals or _stack(carry.start.duals, width),
            (None if model.smooth else _slopes(model, points)),
        )
        destination = jnp.where(inside, rows[jnp.minimum(places, total - 1)], total)
        latest = Outcome(seen.objective, seen.gap, seen.error, status, steps, None, info)
        stored, outcome = jax.tree.map(
            lambda all_, new: new if total == 1 else all_.at[destination].set(new, mode="drop"),
            (carry.points, carry.outcome._replace(history=None)),
            (points, latest),
        )
        outcome = outcome._replace(
            history=carry.outcome.history
            and jax.tree.map(
                lambda all_, new: all_.at[destination, steps].set(new, mode="drop"),
                carry.outcome.history,
                History(seen.objective, seen.gap, seen.error),
            )
        )
        current = jnp.minimum(finished, width - 1)
        if options.progress:
            _progress.update(carry.position + finished, total, steps[current], seen.error[current])
        resumed = unwatched._replace(steps=jnp.where(finished < width, steps[current], 0))
        return _Carry(
            carry.position + finished,
            select(finished == 0, _watch(model, watch, seen, steps[0]), resumed),
            solver._observe(model, window, state, seen, finished),
            select(broken[current], carry.start, jax.tree.map(lambda a: a[current], points)),
            stored,
            outcome,
        )

    state = solver._first_state(model.scaled(strengths[0]), start)
    nan = jnp.full(total, jnp.nan, dtype)
    record = jnp.full((total, options.history), jnp.nan, dtype)
    first = _Carry(
        jnp.where(valid, 0, total).astype(jnp.int32),
        unwatched,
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
            jax.tree.map(lambda a: jnp.zeros(total, a.dtype), solver._blank_info(model, state)),
        ),
    )
    # This ends: every turn takes a step, lowers the error, or counts towards a stall.
    final = while_loop(
        lambda carry: (carry.position < total) & ~jnp.asarray(solver._gives_up(carry.state)),
        take_turn,
        first,
    )
    status = jnp.where(final.position < total, Status.STALLED.value, final.outcome.status)
    return final.points, final.outcome._replace(status=status)


def minimise(model: Model, solver: Solver, start: Point, tol: Any, max_steps: Any) -> Point:
    """A solve within a solver's step. The outer loop judges the result."""
    options = Options(solver.prepare(model), tol, jnp.int32(max_steps), 0, False)
    one, row = jnp.ones(1, start.x.dtype), jnp.zeros(1, jnp.int32)
    points, _ = run(model, options, one, row, start, jnp.asarray(True))
    return jax.tree.map(lambda a: a[0], points)


def _stack(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), tree)


def _slopes(model: Model, points: Point) -> Array:
    if points.slope is not None:
        return points.slope
    return jax.vmap(lambda x: model.loss._gradient(model.loss.X(x)))(points.x)


def _watch(model: Model, watch: _Watch, seen: Certificate, steps: Array) -> _Watch:
    """Note a turn that did not end its strength."""
    objective, progress = seen.objective[0], seen.progress[0]
    size = jnp.abs(objective)
    rounding = 16 * epsilon(objective) * jnp.sqrt(size * jnp.maximum(size, model.size))
    improved = progress < 0.99 * watch.best
    moved = improved | (jnp.abs(objective - watch.objective) > rounding)
    idle = jnp.where(moved & ((steps > watch.steps) | (watch.turns == 0)), 0, watch.idle + 1)
    return _Watch(
        steps, watch.turns + 1, idle, jnp.where(improved, progress, watch.best), objective
    )
