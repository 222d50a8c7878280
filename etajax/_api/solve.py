"""`solve`, and the part of it that `path` shares."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._api.dispatch import Attempt, program
from etajax._api.failures import checked
from etajax._api.request import Request, read_request
from etajax._core.chunks import chunked_vmap, lanes_within_budget
from etajax._core.platforms import by_platform, on_cpu, on_one_cpu
from etajax._core.pytree import cast
from etajax._engine.derivative import Routes, differentiable, refusing
from etajax._engine.loop import run
from etajax._engine.options import Options, Outcome
from etajax._engine.protocol import Solver
from etajax._engine.rounds import schedule_of
from etajax._engine.settling import can_settle
from etajax._engine.solution import Solution, Status
from etajax._engine.start import is_valid
from etajax._model.normal_form import Model, Point
from etajax._model.problem import Problem
from etajax.losses._base import LinearLoss
from etajax.solvers._choice import face_finder


def solve(
    problem: Problem,
    solver: Solver | None = None,
    *,
    start: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Minimise a problem. Works under `jit` and `vmap`, and is differentiable in every array.

    Args:
        problem: What to minimise.
        solver: One of `etajax.solvers`. By default, the best one for the problem's terms.
        start: A point, or an earlier `Solution`.
        tol: The `error` to reach: by default 1e-8 in float64, and 1e-4 in float32.
        max_steps: The most steps to take. The default depends on the solver.
        history: Whether to certify and record every step, which is slower.
        progress: Whether to show a progress bar.

    Raises:
        ValueError: If the problem is invalid. Under `jit` or `vmap`, the status says so instead.

    >>> import etajax as ex
    >>> loss = ex.losses.Squared(None, [3.0, -1.0, 0.5], reduction="sum")
    >>> ex.solve(ex.Problem(loss, ex.penalties.L1(0.75))).x.round(6).tolist()
    [2.25, -0.25, 0.0]
    """
    problem, request, fill = read_request(problem, solver, start, tol, max_steps, history, progress)
    solution = checked(_solve(problem, request), problem, request)
    return named(solution.replace(x=fill(solution.x)), problem)


@program
def _solve(problem: Problem, request: Request) -> Attempt:
    model, options, start = request.lower(problem)
    valid = is_valid(request.faults(problem, model))
    results = solve_points(model, options, start, valid, jnp.ones(1, start.x.dtype))
    solution = jax.tree.map(lambda a: a[0], as_solution(model, *results))
    return Attempt(solution, solution.status, options.trimmed)


def solve_points(
    model: Model, options: Options, start: Point, valid: Array, strengths: Array, lanes: int = 1
) -> tuple[Point, Outcome]:
    """Solve at every strength, from the largest down, in `lanes` pieces that run side by side."""

    def forward(model: Model, strengths: Array, rest: Any, **changes: Any) -> tuple[Point, Outcome]:
        options, start, valid = rest
        options = cast(options.replace(**changes), start.x.dtype)
        return by_platform(
            functools.partial(_forward, lanes=lanes), model, options, strengths, start, valid
        )

    if options.solver._hides_kinks() or (model.loss is not None and model.loss._hides_kinks()):
        model, strengths = refusing((model, strengths))
    schedule = schedule_of(options.solver)
    refined = functools.partial(forward, refine=not options.history)
    routes = Routes(forward, refined, None, can_settle(model) and not schedule._is_exact(model))
    if not schedule._finds_face and (solver := face_finder(model)) is not None:
        quiet: dict[str, Any] = {
            "history": 0,
            "progress": False,
            "nan_free": False,
            "max_steps": solver.max_steps,
        }
        routes = Routes(
            forward, forward, functools.partial(forward, solver=solver, refine=True, **quiet)
        )
    return differentiable(routes, model, strengths, lax.stop_gradient((options, start, valid)))


def named(solution: Solution, problem: Problem) -> Solution:
    """A new solution, with the names of the problem's columns, if they have any."""
    if isinstance(problem.loss, LinearLoss) and problem.loss._names is not None:
        solution._set(_names=problem.loss._names)
    return solution


def as_solution(model: Model, points: Point, outcome: Outcome) -> Solution:
    """Put the results of `solve_points` in the user's terms."""
    layout = model.layout
    if layout.height is not None:
        intercept = jax.vmap(layout.intercept)(points.x)
    else:
        matrix = model.linear and len(model.fit.X.out_shape) == 1
        columns = model.fit.y.shape[1:] if matrix else ()
        intercept = jnp.zeros((len(points.x), *columns), points.x.dtype)
    return Solution(
        jax.vmap(layout.unpack)(points.x),
        intercept,
        outcome.objective,
        outcome.gap,
        outcome.error,
        outcome.status == Status.CONVERGED.value,
        outcome.status,
        outcome.steps,
        outcome.history,
        info=outcome.info,
    ).replace(_duals=lax.stop_gradient((points.duals, points.slope)))


def _forward(model: Model, options: Options, *rest: Any, lanes: int) -> tuple[Point, Outcome]:
    if schedule_of(options.solver)._pivots:
        # On a CPU that is all it needs to know, so a derivative reuses the trace of a plain solve.
        refine = options.refine and not on_cpu()
        options = options.replace(exact=jnp.asarray(options.refine), refine=refine)
    with jax.default_matmul_precision("highest"):
        return _traced_once(on_cpu(), lanes, model, options, *rest)


@jax.jit(static_argnums=(0, 1))
def _traced_once(
    cpu: bool,
    lanes: int,
    model: Model,
    options: Options,
    strengths: Array,
    start: Point,
    valid: Array,
) -> tuple[Point, Outcome]:
    if options.loose and len(strengths) > 1:
        model = schedule_of(options.solver)._for_path(model)
    lanes = lanes or (1 if cpu else schedule_of(options.solver)._lanes(len(strengths)))
    length = -(-len(strengths) // lanes)
    options = options.prepared(model, length)
    chunk = lanes_within_budget(options.schedule._entries(model, length), start.x)
    if lanes == 1 and on_one_cpu():
        chunk = min(chunk, options.schedule._cached_lanes(model, length) or chunk)
    solve = run if options.progress else chunked_vmap(run, chunk)
    return _in_lanes(solve, model, options, strengths, start, valid, lanes)


def _in_lanes(
    solve: Any,
    model: Model,
    options: Options,
    strengths: Array,
    start: Point,
    valid: Array,
    lanes: int,
) -> tuple[Point, Outcome]:
    total = len(strengths)
    good = jnp.isfinite(strengths) & (strengths >= 0)
    if total == 1:
        return solve(model, options, strengths, jnp.zeros(1, jnp.int32), start, valid & good[0])
    # A bad strength repeats the largest good one, and its result is stored nowhere.
    strengths = jnp.where(good, strengths, jnp.max(jnp.where(good, strengths, 0)))
    order = jnp.argsort(-strengths).astype(jnp.int32)
    rows = jnp.where(good[order], order, total)
    if lanes == 1:
        return solve(model, options, strengths[order], rows, start, valid)
    length = -(-total // lanes)
    lanes = -(-total // length)
    places = order[jnp.minimum(jnp.arange(lanes * length), total - 1)]
    ordered = strengths[places]
    if len(ordered) == total:
        # Sorting loses the strengths' sharding, and an elementwise sum with them passes it on.
        ordered += 0 * strengths
    slots = jnp.where(good[places].reshape(lanes, length), jnp.arange(length), length)

    def lane(strengths: Array, slots: Array) -> tuple[Point, Outcome]:
        return solve(
            model, options, strengths, slots, start, valid & ((length > 1) | (slots[0] == 0))
        )

    results = jax.vmap(lane)(ordered.reshape(lanes, length), slots.astype(jnp.int32))
    rank = jnp.argsort(order)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[rank], results)
