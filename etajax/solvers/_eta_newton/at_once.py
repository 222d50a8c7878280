"""`EtaNewton`'s schedule for accelerators: every strength at once, in a few large steps.

A round screens each strength by first-order steps, which solve a well-conditioned problem outright.
Each strength that is left takes its best features as a working set, and the primal-dual η method
solves them all side by side. Its step count depends on neither the support nor the conditioning.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import column, epsilon
from etajax._core.capacities import MAX_COLUMNS
from etajax._core.chunks import chunked_vmap, lanes_within_budget
from etajax._core.control import fori_loop, while_loop
from etajax._core.pytree import select, stacked, static
from etajax._core.term import Can
from etajax._engine.schedule import Handover, Round, Schedule, widest_window
from etajax._model.certificate import Certificate
from etajax._model.normal_form import Model, Point
from etajax.solvers._eta_newton.dual import refined_slope
from etajax.solvers._eta_newton.screening import BLOCK, Screened, screened
from etajax.solvers._eta_newton.windows import Windows
from etajax.solvers._eta_newton.working_sets import Stage, scores
from etajax.solvers._interior_point.descent import Goal
from etajax.solvers._interior_point.solver import solved_without_waits

# The fewest and the most blocks of screening; and its steps for each that one of Newton's costs.
_MIN_BLOCKS, _MAX_BLOCKS, _SCREENING_PER_COST = 8, 48, 200
# The working sets. The usual one holds the largest support of a Lasso, and no fewer rows
# than an accelerator takes in the time of a kernel's launch. The largest is for what that misses.
_SMALLEST, _LEAST_USUAL, _HEADROOM, _LARGER = 64, 384, 1.4, 2.5
# From a point with a larger error, a first pass stops at this one, and its dual picks the set anew.
_ROUGH = 2e-2
_MAX_SYSTEM = 4096  # rows of Newton's matrix
# A batch of Newton's matrices takes about so many products, beside which its launches do not count.
_BATCH_WORK, _LEAST_BATCH = 4e9, 4
_MAX_PASSES = 4  # then the support has outgrown the working set
_MAX_STALLS = 3  # each of which has tried a larger working set
_REFINING_STEPS = 40  # at most; the successor has a slower way to do the rest


class _Lanes(NamedTuple):
    """The state of each strength of the window."""

    x: Array
    slope: Array
    steps: Array
    done: Array


class _Pass(NamedTuple):
    """The result of solving one strength on one working set."""

    near: Array  # the iterate, whose small entries still tell how near they are to the support
    x: Array
    slope: Array
    correlation: Array
    error: Array  # roughly; or 0 once no feature is missing
    objective: Array
    steps: Array
    passes: Array


class AllAtOnce(Handover):
    """What it cannot finish, such as a support too large for it, goes to the CPU's schedule."""

    narrower: int = static(default=1)  # the width of that one's window

    must_halve = True

    @classmethod
    def of(cls, solver: Any, model: Model, strengths: int, narrower: int) -> Self:
        """With as many strengths as memory allows."""
        windows = -(-strengths // widest_window(model))
        return cls(solver, -(-strengths // windows), narrower)

    def successor(self, model: Model, strengths: int) -> Schedule:
        return Windows(self.solver.prepare(model), self.narrower)

    def gives_up(self, steps: Array, stalls: Array) -> Array:
        return stalls >= _MAX_STALLS

    def first(self, model: Model, start: Point) -> _Lanes:
        slope = model.fit._gradient(model.fit.X(start.x))
        return stacked(_Lanes(start.x, slope, jnp.int32(0), jnp.asarray(False)), self.width)

    def advance(self, model: Model, old: _Lanes, round_: Round) -> tuple[_Lanes, Point, Array]:
        strengths, tol, first = round_.strengths, round_.tol, jnp.arange(self.width) == 0
        # The loop knows the earlier steps of the first strength only.
        known = jnp.where(first, old.steps, 0)
        budgets = round_.budgets - old.steps + known
        live = round_.live & ~old.done & (budgets > 0)
        sizes = _capacities(model)
        fresh, large = (old.steps == 0) & (round_.stalls == 0), _holds_large_supports(model)
        blocks = jnp.where(live, jnp.where(fresh | (not large), _screening_blocks(model), 1), 0)
        X = model.fit.X._rough()

        def screen(t: Array, x: Array, blocks: Array) -> Screened:
            return screened(model.scaled(t), X, x, tol, blocks)

        x, _, slope, seen = jax.vmap(screen)(strengths, old.x, blocks)
        moved = jax.vmap(jnp.any)(x != old.x)
        new = _Lanes(x, slope, old.steps + moved.astype(jnp.int32), old.done)

        # Where only a repair of the dual is wanting, the loop's certificate has the first try.
        wanted = live & ((seen.progress > tol) | ~fresh)
        crowded = jnp.any(wanted & jax.vmap(_crowds)(x))
        wanted &= large | ~crowded
        level = crowded.astype(jnp.int32) + round_.stalls
        goal, tasks = Goal.of(tol), (strengths, seen, budgets - 1)
        for i, size in enumerate(sizes):
            here = wanted & (jnp.minimum(level, len(sizes) - 1) == i)
            new = _in_batches(size, model, goal, tasks, here, new)
        new = jax.vmap(select)(live, new, old)
        points = Point(new.x, slope=new.slope)
        return new, points, new.steps - known

    def one_round(self, model: Model, start: Point, tol: Array) -> Array:
        """The x after a round at the model's own strength, for a caller that judges it."""
        yes, zero, budget = jnp.asarray(True), jnp.int32(0), jnp.int32([self.solver.max_steps])
        round_ = Round(
            jnp.ones(1, tol.dtype), budget, start, start, tol, tol, zero, zero, ~yes, yes
        )
        return self.advance(model, self.first(model, start), round_)[1].x[0]

    def review(
        self, model: Model, state: _Lanes, round_: Round, seen: Certificate, finished: Array
    ) -> _Lanes:
        # The strengths that slide into the window start from its last one.
        places = jnp.arange(self.width, dtype=jnp.int32) + finished
        kept, places = places < self.width, jnp.minimum(places, self.width - 1)
        x, slope, steps, _ = jax.tree.map(lambda a: a[places], state)
        done = kept & (seen.error[places] <= round_.tol)
        return _Lanes(x, slope, jnp.where(kept, steps, 0), done)


def _crowds(x: Array) -> Array:
    """Whether the support is too large for the smallest working set."""
    return (x != 0).reshape(len(x), -1).any(1).sum() > int(_SMALLEST / _HEADROOM)


def _holds_large_supports(model: Model) -> bool:
    """Whether some working set holds more than a small support."""
    return any(size > _SMALLEST or size == len(model.origin) for size in _capacities(model))


def _screening_blocks(model: Model) -> int:
    """About as many as take the time of a solve on a working set."""
    if not _holds_large_supports(model):
        return _MAX_BLOCKS
    size = _capacities(model)[:2][-1]
    gradients = _system(model, size) * size / (2 * model.origin.size)
    return min(_MIN_BLOCKS + round(_SCREENING_PER_COST * gradients / BLOCK), _MAX_BLOCKS)


def _capacities(model: Model) -> list[int]:
    """The sizes of the working sets. Without a ridge or groups, a support has at most n rows."""
    n, p, term = len(model.fit.y), len(model.origin), model.shrinkage
    if not model.gatherable:
        return []
    group = 1 if term.groups is None else p / len(term.groups.strength)
    usual = max(max(_HEADROOM, group) * min(n, p / 2), _LEAST_USUAL * group**0.5)
    sizes = {min(int(size), p) for size in (_SMALLEST, usual, _LARGER * usual)}
    sizes = sizes if term.supports(Can.CRITICAL) or term.positive is not None else {p}
    fits = (k for k in sizes if k * n <= MAX_COLUMNS and _system(model, k) <= _MAX_SYSTEM)
    return sorted(k for k in fits if k >= min(_SMALLEST, p))


def _system(model: Model, size: int) -> int:
    """The rows of Newton's matrix on a working set."""
    return min(size, len(model.fit.y)) * (model.origin.size // len(model.origin))


def _in_batches(
    size: int, model: Model, goal: Goal, tasks: Any, wanted: Array, lanes: _Lanes
) -> _Lanes:
    """`_on_working_sets` for the strengths that are `wanted`, which are mostly few."""
    rows, width = _system(model, size), len(wanted)
    entries = 4 * size * len(model.fit.y) + 4 * rows**2
    solve = functools.partial(_on_working_sets, size)
    solve = chunked_vmap(solve, lanes_within_budget(entries, lanes.x))
    batch = min(max(round(_BATCH_WORK / (size * rows**2)), _LEAST_BATCH), width)
    order = jnp.nonzero(wanted, size=width + batch, fill_value=width)[0]

    def step(k: Array, lanes: _Lanes) -> _Lanes:
        index = lax.dynamic_slice_in_dim(order, k * batch, batch)
        taken = jax.tree.map(lambda a: a.at[index].get(mode="clip"), (*tasks, lanes))
        t, seen, budgets, lane = taken
        budgets = jnp.where(index < width, budgets, 0)
        solved = jax.vmap(solve, (None, None, 0, 0, 0, 0))(model, goal, t, seen, budgets, lane)
        return jax.tree.map(lambda a, b: a.at[index].set(b, mode="drop"), lanes, solved)

    return fori_loop(-(-wanted.sum() // batch), step, lanes)


def _on_working_sets(
    size: int,
    model: Model,
    goal: Goal,
    t: Array,
    seen: Certificate,
    budget: Array,
    lane: _Lanes,
) -> _Lanes:
    """The solution on the best features, if it improves on the screened point."""
    model, whole, tol = model.scaled(t), size == len(lane.x), goal.tol
    always = model.shrinkage._free(lane.x, jnp.zeros_like(lane.x)).reshape(len(lane.x), -1).any(1)

    def descend(last: _Pass) -> _Pass:
        rough = (last.error > _ROUGH) & (last.passes == 0) & (not whole)
        if whole:
            small, index = model.take(None), jnp.arange(size)
        else:
            # How far a prox step would carry each row from zero, or how far short it would fall.
            ranking = scores(model, model.diagonal * last.near + last.correlation)
            small, index = Stage(size, True).select(
                model, jnp.where(always, jnp.inf, ranking), True
            )
        near_goal = goal._replace(depth=jnp.where(rough, _ROUGH, goal.depth))
        near, point, steps = solved_without_waits(
            small, last.near[index], last.error, near_goal, budget - last.steps
        )
        near, x = (jnp.zeros_like(lane.x).at[index].set(a) for a in (near, point.x))
        correlation, error = -model.fit.X.adjoint(point.slope), 0 * tol
        if not whole:
            # A start that is too warm for the features that join it leads to short steps.
            left_out = column(~always.at[index].set(True), x.ndim)
            error = 1 - 1 / model.shrinkage.dual_norm(jnp.where(left_out, correlation, 0))
            error = jnp.where(rough, jnp.fmax(error, _ROUGH), jnp.where(error > tol, error, 0))
        objective, steps = small.objective(point.x), last.steps + steps
        return _Pass(near, x, point.slope, correlation, error, objective, steps, last.passes + 1)

    def unfinished(last: _Pass) -> Array:
        return (last.error > 0) & (last.passes < _MAX_PASSES) & (last.steps < budget)

    error = jnp.fmax(seen.progress, tol + epsilon(tol))
    zero = jnp.int32(0)
    first = _Pass(lane.x, lane.x, lane.slope, seen.correlation, error, seen.objective, zero, zero)
    last = while_loop(unfinished, descend, first)
    better = last.objective <= seen.objective + tol * jnp.abs(seen.objective) / 4
    at = last.x, model.fit.X(last.x), last.slope, last.correlation
    found = last.x, refined_slope(model, *at, 2 * tol, _REFINING_STEPS)
    x, slope = select(better, found, (lane.x, lane.slope))
    return _Lanes(x, slope, lane.steps + last.steps, lane.done)
