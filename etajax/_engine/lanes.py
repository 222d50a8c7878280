"""The loop, on strengths in any order: sorted, and cut into lanes."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.chunks import chunked_vmap, lanes_within_budget
from etajax._core.platforms import on_cpu, on_one_cpu
from etajax._core.pytree import cast
from etajax._core.tracing import recent
from etajax._engine import progress
from etajax._engine.blocks import schedule_of
from etajax._engine.loop import run
from etajax._engine.options import Outcome
from etajax._engine.polish import Task
from etajax._engine.schedule import Findings
from etajax._model.normal_form import Model, Point


def iterate(model: Model, strengths: Array, task: Task, lanes: int) -> tuple[Point, Outcome]:
    """Solve at every strength, in so many `lanes`. With 0, the platform decides."""
    # The aim is always an array, so that a plain solve and a differentiated one share their trace.
    options, choice = task.options, task.options.choice
    options = options.replace(aim=options.tol if options.aim is None else options.aim)
    if choice.stand_in is not None:
        options = options.replace(choice=choice.stand_in.replace(relaxation=choice.relaxation))
    task = task._replace(options=cast(options, task.start.x.dtype))
    points, outcome = _iterate(model, strengths, task, lanes=lanes)
    if choice.stand_in is not None:  # results have one shape on all platforms
        outcome = outcome._replace(findings=Findings(sure=outcome.findings.sure))
    return points, outcome


@recent
def _iterate(model: Model, strengths: Array, task: Task, *, lanes: int) -> tuple[Point, Outcome]:
    (options, start, valid), total, solver = task, len(strengths), task.options.choice.solver
    model = solver._restated(model)
    if options.loose:
        model = solver._condensed(model, total)
    lanes = lanes or (1 if on_cpu() else min(solver._lanes, total))
    length = -(-total // lanes)
    schedule = schedule_of(options.choice, model, length)
    entries, cached = schedule.footprint(model, length)
    chunk = lanes_within_budget(entries, start.x)
    if lanes == 1 and on_one_cpu():
        chunk = min(chunk, cached or chunk)
    # The rule that runs a batch in chunks takes no callback.
    loop = run if options.progress else chunked_vmap(run, chunk)
    options = options.replace(progress=options.progress and total)

    def solve(strengths: Array, rows: Array, fine: Any) -> tuple[Point, Outcome]:
        return loop(model, options, schedule, strengths, rows, start, valid & fine)

    points, outcome = _in_order(solve, strengths, lanes)
    if options.progress:
        progress.close(outcome.status)
    return points, outcome


def _in_order(solve: Any, strengths: Array, lanes: int) -> tuple[Point, Outcome]:
    total = len(strengths)
    good = jnp.isfinite(strengths) & (strengths >= 0)
    if total == 1:
        return solve(strengths, jnp.zeros(1, jnp.int32), good[0])
    # A bad strength repeats the largest good one, and its result is stored nowhere.
    strengths = jnp.where(good, strengths, jnp.max(jnp.where(good, strengths, 0)))
    order = jnp.argsort(-strengths).astype(jnp.int32)
    rows = jnp.where(good[order], order, total)
    if lanes == 1:
        return solve(strengths[order], rows, True)
    length = -(-total // lanes)
    lanes = -(-total // length)
    places = order[jnp.minimum(jnp.arange(lanes * length), total - 1)]
    ordered = strengths[places]
    if len(ordered) == total:
        # Sorting loses the strengths' sharding, and an elementwise sum with them passes it on.
        ordered += 0 * strengths
    slots = jnp.where(good[places].reshape(lanes, length), jnp.arange(length), length)

    def lane(strengths: Array, slots: Array) -> tuple[Point, Outcome]:
        return solve(strengths, slots, (length > 1) | (slots[0] == 0))

    results = jax.vmap(lane)(ordered.reshape(lanes, length), slots.astype(jnp.int32))
    rank = jnp.argsort(order)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[rank], results)
