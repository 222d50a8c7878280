"""`solve`, and the part of it that `path` shares."""

from typing import Any

import jax.numpy as jnp

from etajax._api.cone_programs import solve_as_program
from etajax._api.failures import checked
from etajax._api.request import Request, default_for, read_request
from etajax._api.solves import Solves, solving
from etajax._core.pairs import complex_dtype
from etajax._core.pytree import each_row, row
from etajax._engine.options import Outcome
from etajax._engine.protocol import Solver
from etajax._engine.solution import Solution, Status
from etajax._engine.start import is_valid
from etajax._model.normal_form import Model, Point
from etajax._model.problem import Problem
from etajax.losses._base import LinearLoss


def solve(
    problem: Problem,
    solver: Solver | None = None,
    *,
    start: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    history: bool = False,
    progress: bool = False,
    certify: bool | None = None,
    compute_dtype: Any = None,
    smoothing: Any = None,
) -> Solution:
    """Minimise a problem. Works under `jit` and `vmap`, and is differentiable in every array.

    Args:
        problem: What to minimise.
        solver: One of `etajax.solvers`. By default, the best one for the problem's terms.
        start: A point, or an earlier `Solution`.
        tol: The `error` to reach. By default it is 1e-8 for float64 data. For float32 data it is
            1e-6, or 1e-4 if the solve computes in float32.
        max_steps: The most steps to take. The default depends on the solver.
        history: Whether to certify and record every step, which takes several times as long.
        progress: Whether to show a progress bar.
        certify: True insists on a tight gap at any cost, and False never improves the solver's dual
            point. By default that may cost about what the steps have. With no tight gap, `error`
            is the largest of the relative residuals of the optimality conditions.
        compute_dtype: "float64" or "float32", whatever JAX's setting; results have the data's
            dtype. By default, tables and programs are solved in float64. Images, operators and
            functions of your own keep the data's dtype.
        smoothing: For a program. x is still the exact solution, but its derivative is that of the
            central point at which each slack times its multiplier is this number.

    Raises:
        ValueError: If the problem is invalid. Under `jit` or `vmap`, the status says so instead.

    >>> import etajax as ex
    >>> loss = ex.losses.Squared(None, [3.0, -1.0, 0.5], reduction="sum")
    >>> ex.solve(ex.Problem(loss, ex.penalties.L1(0.75))).x.round(6).tolist()
    [2.25, -0.25, 0.0]
    """
    problem, request, fill = read_request(
        problem, solver, start, tol, max_steps, history, progress, certify, compute_dtype, smoothing
    )
    solution = checked(solve_request(problem, request), problem, request)
    return named(solution.replace(x=fill(solution.x)), problem)


def default_solver(problem: Problem, *, start: Any = None) -> Solver:
    """The solver that `solve` starts with. `start` gives the shape of x for `losses.Smooth`.

    >>> import etajax as ex
    >>> ex.default_solver(ex.Problem(ex.losses.Squared([[1.0]], [3.0]), ex.penalties.L1()))
    EtaNewton()
    """
    problem, request, _ = read_request(problem, start=start)
    return default_for(problem, request.start and request.start.x)


@solving
def solve_request(solves: Solves, problem: Problem, request: Request) -> Solution:
    """`solve`, once its arguments are read."""
    if request.conic:
        return solve_as_program(solves, problem, request)
    model, options, start = request.lower(problem)
    valid = is_valid(request.faults(problem, model))
    results = solves(model, options, start, valid, jnp.ones(1, start.x.dtype))
    return row(as_solution(model, *results), 0)


def named(solution: Solution, problem: Problem) -> Solution:
    """A new solution, with the names of the problem's columns, if they have any."""
    if isinstance(problem.loss, LinearLoss) and problem.loss._names is not None:
        solution._set(_names=problem.loss._names)
    return solution


def as_solution(model: Model, points: Point, outcome: Outcome) -> Solution:
    """Put the results of `Solves` in the user's terms."""
    layout = model.layout
    if layout.height is not None:
        intercept = each_row(layout.intercept, points.x)
    else:
        matrix = model.linear and len(model.fit.X.out_shape) == 1
        columns = layout.shape[len(model.fit.X.in_shape) :] if matrix else ()
        dtype = complex_dtype(points.x.dtype) if layout.complex_leaves else points.x.dtype
        intercept = jnp.zeros((len(points.x), *columns), dtype)
    return Solution(
        each_row(layout.unpack, points.x),
        intercept,
        outcome.objective,
        outcome.gap,
        outcome.error,
        outcome.status == Status.CONVERGED.value,
        outcome.status,
        outcome.steps,
        outcome.history,
        info=outcome.findings.info,
    ).replace(_duals=(points.duals, points.slope))
