"""`solve`, and the part of it that `path` shares."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from etajax._api.dispatch import Attempt, on_host, program
from etajax._core.control import chunked_vmap
from etajax._core.input import as_count, as_scalar
from etajax._core.pytree import Node, cast
from etajax._core.term import Fault
from etajax._engine.derivative import differentiable, refusing
from etajax._engine.loop import Options, Outcome, run
from etajax._engine.progress import require_tqdm
from etajax._engine.protocol import Solver
from etajax._engine.rounds import schedule_of
from etajax._engine.solution import ConvergenceWarning, Solution, Status
from etajax._engine.start import WarmStart, first_point, is_valid, problem_faults, read_start
from etajax._model.normal_form import Model, Point
from etajax._model.problem import Problem, check_problem
from etajax.solvers._choice import choose

DEFAULT_TOL = {"float32": 1e-4, "float64": 1e-8}


class Request(Node):
    """The arguments that `solve` and `path` share, read but with their defaults still open."""

    start: WarmStart | None
    options: Options

    @classmethod
    def read(
        cls,
        problem: Problem,
        solver: Any,
        start: Any,
        tol: Any,
        max_steps: Any,
        history: bool,
        progress: bool,
    ) -> "Request":
        """Check the arguments' types."""
        check_problem(problem)
        if not isinstance(solver, Solver | None):
            hint = f" Did you mean `{solver.__name__}()`?" if isinstance(solver, type) else ""
            raise TypeError(f"`solver` must come from `etajax.solvers`, but is {solver!r}.{hint}")
        start = read_start(problem, start)
        if max_steps is not None and (history or not isinstance(max_steps, jax.Array)):
            max_steps = min(as_count(max_steps, "max_steps", least=0), 2**31 - 1)
        if progress:
            require_tqdm()
        tol = None if tol is None else as_scalar(tol, "tol")
        length = 0 if not history else -1 if max_steps is None else max_steps + 1
        return cls(start, Options(solver, tol, max_steps, length, bool(progress)))  # type: ignore[arg-type]

    def lower(self, problem: Problem) -> tuple[Model, Options, Point]:
        """The normal form, the options with their defaults, and the first point."""
        model = Model.of(problem, self.start and self.start.x)
        options, dtype = self.options, model.origin.dtype
        solver = choose(model, options.solver)
        trimmed = (
            schedule_of(solver)._trimmed(model)
            if options.trimmed and not options.progress
            else None
        )
        options = options.replace(
            solver=trimmed or solver,
            trimmed=trimmed is not None,
            tol=jnp.asarray(DEFAULT_TOL[dtype.name] if options.tol is None else options.tol, dtype),
            max_steps=jnp.int32(
                solver.max_steps if options.max_steps is None else options.max_steps
            ),
            history=solver.max_steps + 1 if options.history < 0 else options.history,
        )
        if self.start is None and solver._relaxes and not model.convex and model.relaxed().convex:
            options = options.replace(relaxation=choose(model.relaxed(), None))
        return model, options, first_point(model, self.start)

    def faults(self, problem: Problem, model: Model) -> list[Fault]:
        """Every check on values."""
        faults = problem_faults(problem, model, self.start)
        if self.options.tol is not None:
            faults.append((~jnp.asarray(self.options.tol >= 0), "`tol` is negative or NaN."))
        return faults + (self.options.solver._faults() if self.options.solver else [])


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
    request = Request.read(problem, solver, start, tol, max_steps, history, progress)
    return checked(_solve(problem, request), problem, request)


@program
def _solve(problem: Problem, request: Request) -> Attempt:
    with jax.default_matmul_precision("highest"):
        model, options, start = request.lower(problem)
        valid = is_valid(request.faults(problem, model))
        results = solve_points(model, options, start, valid, jnp.ones(1, start.x.dtype))
        return Attempt(jax.tree.map(lambda a: a[0], as_solution(model, *results)), options.trimmed)


def solve_points(
    model: Model, options: Options, start: Point, valid: Array, strengths: Array, lanes: int = 1
) -> tuple[Point, Outcome]:
    """Solve at every strength, from the largest down, in `lanes` pieces that run side by side."""

    def forward(model: Model, strengths: Array, rest: Any) -> tuple[Point, Outcome]:
        options, start, valid = rest
        with jax.default_matmul_precision("highest"):
            if options.loose and len(strengths) > 1:
                model = schedule_of(options.solver)._for_path(model)
            solver = cast(options.solver, start.x.dtype).prepare(model)
            solve = functools.partial(_in_lanes, lanes=lanes)
            chunk = schedule_of(solver)._chunk(model, len(strengths))
            if chunk and not options.progress:
                solve = chunked_vmap(solve, chunk)
            return solve(model, options.replace(solver=solver), strengths, start, valid)

    if options.solver._hides_kinks():
        model, strengths = refusing((model, strengths))
    return differentiable(forward, model, strengths, lax.stop_gradient((options, start, valid)))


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


def _in_lanes(
    model: Model, options: Options, strengths: Array, start: Point, valid: Array, lanes: int
) -> tuple[Point, Outcome]:
    total = len(strengths)
    good = jnp.isfinite(strengths) & (strengths >= 0)
    if total == 1:
        return run(model, options, strengths, jnp.zeros(1, jnp.int32), start, valid & good[0])
    # A bad strength repeats the largest good one, and its result is stored nowhere.
    strengths = jnp.where(good, strengths, jnp.max(jnp.where(good, strengths, 0)))
    order = jnp.argsort(-strengths).astype(jnp.int32)
    rows = jnp.where(good[order], order, total)
    if lanes == 1:
        return run(model, options, strengths[order], rows, start, valid)
    length = -(-total // lanes)
    lanes = -(-total // length)
    places = order[jnp.minimum(jnp.arange(lanes * length), total - 1)]
    ordered = strengths[places]
    if len(ordered) == total:
        # Sorting loses the strengths' sharding, and an elementwise sum with them passes it on.
        ordered += 0 * strengths
    slots = jnp.where(good[places].reshape(lanes, length), jnp.arange(length), length)

    def lane(strengths: Array, slots: Array) -> tuple[Point, Outcome]:
        return run(
            model, options, strengths, slots, start, valid & ((length > 1) | (slots[0] == 0))
        )

    results = jax.vmap(lane)(ordered.reshape(lanes, length), slots.astype(jnp.int32))
    rank = jnp.argsort(order)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[rank], results)


def checked(solution: Solution, problem: Problem, request: Request) -> Solution:
    """Raise or warn about a concrete result that failed. A traced one has only its status."""
    if isinstance(solution.status, jax.core.Tracer):
        return solution
    status = on_host(solution.status)
    if not status.any():
        return solution
    solution_, problem, request = lax.stop_gradient((solution, problem, request))
    if (status == Status.INVALID).any():
        raise ValueError(cause(problem, request, solution_.lams))
    error = on_host(solution_.error)
    tol = DEFAULT_TOL[error.dtype.name] if request.options.tol is None else request.options.tol
    if (status == Status.MAX_STEPS).any():
        reason = "ran out of steps; raise `max_steps` or `tol`"
    else:
        reason = "stalled on rounding errors; raise `tol`"
    if error.dtype == np.float32:
        how = "pass float64 data"
        if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
            how = 'call jax.config.update("jax_enable_x64", True) before building the problem'
        reason += f". This ran in float32; for float64, {how}"
    where = f" at {np.count_nonzero(status)} of {status.size} strengths" if status.ndim else ""
    warnings.warn(
        f"Not converged{where}: the error is {error.max():.2e} and the tolerance "
        f"{float(tol):.2e}. The solver {reason}.",
        ConvergenceWarning,
        stacklevel=3,
    )
    return solution


def cause(problem: Problem, request: Request, lams: Array | None) -> str:
    faults = request.faults(problem, Model.of(problem, request.start and request.start.x))
    if lams is not None:
        bad = ~jnp.all(jnp.isfinite(lams) & (lams >= 0))
        faults.append(
            (
                bad,
                "`lams` holds a negative number, NaN or inf. If it was left to its "
                "default, `lambda_max` is infinite: pass `lams`.",
            )
        )
    return next(
        (message for bad, message in faults if bad),
        "The objective or its gradient became NaN or inf: the data overflows, the loss is "
        "undefined at `start`, or the solver diverged.",
    )
