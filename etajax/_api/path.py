"""Regularisation paths."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from etajax._api.dispatch import Attempt, program
from etajax._api.failures import cause, checked
from etajax._api.request import Request, read_request
from etajax._api.solve import as_solution, solve_points
from etajax._core.arrays import column, epsilon
from etajax._core.input import as_array, as_count, as_scalar
from etajax._core.term import Can
from etajax._engine.loop import Options
from etajax._engine.protocol import Solver
from etajax._engine.solution import Solution
from etajax._engine.start import is_valid
from etajax._model.normal_form import Model
from etajax._model.problem import Problem
from etajax._prox.shrinkage import Shrinkage
from etajax.solvers._choice import choose

# An accelerator is idle unless it has many strengths to work on at once.
_ACCELERATOR_LANES = 16


def default_lanes(backend: str, total: int) -> int:
    """How many pieces of a path of `total` strengths run side by side."""
    return 1 if backend == "cpu" else min(_ACCELERATOR_LANES, total)


def path(
    problem: Problem,
    lams: Any = None,
    solver: Solver | None = None,
    *,
    num: int = 100,
    ratio: Any = 1e-2,
    lanes: int | None = None,
    start: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Solve loss + t · penalty for each t in `lams`, and return them in the order given.

    Args:
        problem: What to minimise. With the penalty's default strength of 1, t is the strength.
        lams: The values of t. By default, `num` of them fall geometrically from `lambda_max` to
            `ratio` times it.
        lanes: The path is cut into this many contiguous pieces, which run under `vmap`, each
            warm-started along its length. The default is 1 on CPU and 16 on an accelerator.

    The other arguments are those of `solve`, and apply to each strength.

    >>> import etajax as ex
    >>> loss = ex.losses.Squared(None, [3.0, -1.0], reduction="sum")
    >>> ex.path(ex.Problem(loss, ex.penalties.L1()), [2.0, 0.5]).x.round(6).tolist()
    [[1.0, 0.0], [2.5, -0.5]]
    """
    problem, request, fill = read_request(problem, solver, start, tol, max_steps, history, progress)
    if problem.penalty is None:
        raise ValueError("A path needs a problem with a `penalty`.")
    lams, total, ratio = read_grid(lams, num, ratio)
    lanes = read_lanes(lanes, total)
    fits = checked(solve_path(problem, request, lams, ratio, total, lanes), problem, request)
    return fits.replace(x=fill(fits.x))


def read_grid(lams: Any, num: Any, ratio: Any) -> tuple[Array | None, int, Any]:
    """The strengths if they are given, their number, and the ratio of the default grid."""
    if lams is not None:
        lams = as_array(lams, "lams")
        if lams.ndim != 1 or not lams.size:
            raise ValueError(f"`lams` must be a non-empty vector, but has shape {lams.shape}.")
    ratio = as_scalar(ratio, "ratio")
    if isinstance(ratio, float) and not 0 < ratio <= 1:
        raise ValueError(f"`ratio` must lie in (0, 1], not {ratio}.")
    return lams, as_count(num, "num") if lams is None else len(lams), ratio


def read_lanes(lanes: Any, total: int) -> int:
    """The number of pieces of a path of `total` strengths."""
    lanes = default_lanes(jax.default_backend(), total) if lanes is None else lanes
    return min(as_count(lanes, "lanes"), total)


def geometric_grid(top: Array, ratio: Any, total: int) -> Array:
    """`total` strengths, from `top` down to `ratio` times it."""
    return top * jnp.asarray(ratio, top.dtype) ** jnp.linspace(0, 1, total, dtype=top.dtype)


@functools.partial(program, static_argnums=(4, 5))
def solve_path(
    problem: Problem, request: Request, lams: Array | None, ratio: Any, total: int, lanes: int
) -> Attempt:
    """`path`, once its arguments are read."""
    with jax.default_matmul_precision("highest"):
        model, options, start = request.lower(problem)
        valid, dtype = is_valid(request.faults(problem, model)), start.x.dtype
        if lams is None:
            lams = geometric_grid(_critical_strength(model, valid), ratio, total)
        lams = lams.astype(dtype)
        results = solve_points(model, options, start, valid, lams, lanes)
        return Attempt(as_solution(model, *results).replace(lams=lams), options.trimmed)


def lambda_max(problem: Problem, *, start: Any = None) -> Array:
    """The least t at which loss + t · penalty has all its penalised coefficients at zero.

    It takes account of weights, the intercept and the constraint. `start` gives the shape of x for
    `losses.Smooth`. An invalid problem raises, or gives NaN under `jit`.
    """
    problem, request, _ = read_request(problem, start=start)
    value = critical_strength(problem, request)
    if not isinstance(value, jax.core.Tracer) and jnp.isnan(value):
        raise ValueError(cause(problem, request, None))
    return value


@jax.jit
def critical_strength(problem: Problem, request: Request) -> Array:
    """`lambda_max`, once its arguments are read."""
    with jax.default_matmul_precision("highest"):
        model = Model.of(problem, request.start and request.start.x)
        return _critical_strength(model, is_valid(request.faults(problem, model)))


def _critical_strength(model: Model, valid: Array) -> Array:
    """The dual norm of the gradient, at the best point with no penalised coefficient."""
    model = model.replace(term=model.term._relaxed())
    term, x = model.term, model.origin
    if model.pieces or model.loss is None or model.bare or not term.supports(Can.CRITICAL):
        raise ValueError(
            "No closed form gives the strength at which this penalty sets x to zero, so it has no "
            "`lambda_max`. Pass `lams` to `path`."
        )
    intercept = model.layout.height is not None
    null, point = term._null(x), model.start_at(x)
    known = model.smooth and not (intercept and model.fit._best_constant() is None)
    if null is None and not known:
        rows = column(jnp.arange(len(x)) < model.layout.shape[0], x.ndim)
        null = Shrinkage(blocked=rows)
    if null is not None:
        rest = model.replace(term=null)
        solver = choose(rest, None)
        # The gap of a smooth loss is quadratic in the error of its gradient.
        tol = jnp.asarray(epsilon(x) ** (1.5 if model.smooth else 0.6), x.dtype)
        options = Options(solver, tol, jnp.int32(solver.max_steps), 0, False)
        points, _ = solve_points(rest, options, point, valid, jnp.ones(1, x.dtype))
        point = jax.tree.map(lambda a: a[0], points)
    gradient = model.gradient(point.x) if model.smooth else model.fit.X.adjoint(point.slope)
    return jnp.where(valid, term._critical(point.x, -gradient), jnp.nan)
