"""Choosing a strength without folds."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._api.critical import critical_of
from etajax._api.cross_validation import check_tunable, on_rows
from etajax._api.failures import checked
from etajax._api.folds import rare_class
from etajax._api.path import geometric_grid, read_grid, solve_path
from etajax._api.programs import compiled
from etajax._api.request import Request, read_request
from etajax._api.selection import CrossValidation, named_choices, summarise, warn_of_an_end
from etajax._api.solve import as_solution
from etajax._api.solves import Solves, solving
from etajax._core.arrays import column, divide, epsilon
from etajax._core.control import scan, when
from etajax._engine.protocol import Solver
from etajax._engine.solution import Solution, Status
from etajax._engine.start import is_valid
from etajax._model.leverage import NEAR_ONE, left_out
from etajax._model.normal_form import Model
from etajax._model.problem import Problem
from etajax.losses._base import LinearLoss

_MAX_REFITS = 10  # paths. More doubtful rows than that are left out in as many folds


class _Estimates(NamedTuple):
    """The path on all the data. The other fields have a row for each row of the data."""

    fits: Solution
    shares: Array  # of the weight
    losses: Array
    doubtful: Array  # whether the loss is unknown
    status: Array
    error: Array


def leave_one_out(
    problem: Problem,
    lams: Any = None,
    *,
    solver: Solver | None = None,
    num: int = 100,
    ratio: Any = 1e-2,
    tol: Any = None,
    max_steps: Any = None,
    compute_dtype: Any = None,
) -> CrossValidation:
    """`cross_validate` with a fold for each row, approximated from one path.

    Each refit is replaced by a Newton step on the active set (Rahnama Rad and Maleki, 2020). That
    is exact for a ridge, and for a Lasso whose signs do not change. Rows whose leverage nears 1
    are refitted, unless they cannot affect the choice. The result's `mean` is
    differentiable in every array, and is inf at the strengths that are not `trusted`.

    Args:
        problem: A smooth loss over rows, with `L1`, `Ridge`, `ElasticNet`, disjoint groups or a sum
            of them, and optionally `NonNegative`.
        lams: The strengths. By default, those of `path`, whose other arguments it takes too.

    Raises:
        ValueError: If the problem is invalid, or no strength is trusted. Under `jit`, the chosen
            strengths and solutions are NaN instead.

    >>> import etajax as ex
    >>> loss = ex.losses.Squared([[1.0], [1.0], [1.0]], [1.0, 2.0, 6.0])
    >>> ex.leave_one_out(ex.Problem(loss, ex.penalties.Ridge()), [1.0]).losses.round(3).tolist()
    [[0.5], [0.031], [13.781]]
    """
    check_tunable(problem, "leave_one_out")
    problem, request, _ = read_request(
        problem, solver, None, tol, max_steps, compute_dtype=compute_dtype
    )
    lams, num, ratio = read_grid(lams, num, ratio)
    estimates, result, wanted = _leave_one_out(problem, request, lams, ratio, num=num)
    # An eager call compiles the refits only if it needs them.
    wanted = wanted if isinstance(wanted, jax.core.Tracer) else bool(jax.block_until_ready(wanted))
    result = when(wanted, lambda _: _with_refits(problem, request, estimates), result)
    if not isinstance(result.status, jax.core.Tracer):
        checked(result.path.replace(status=result.status.max(0)), problem, request)
        if not jax.device_get(result.trusted).any():
            raise ValueError(
                "No strength can be chosen: some row has a leverage near 1, and the problem is "
                f"invalid without it.{rare_class(problem.loss)}"
            )
        warn_of_an_end(result)
    return named_choices(result, problem)


@solving
def _leave_one_out(
    solves: Solves, problem: Problem, request: Request, lams: Array | None, ratio: Any, *, num: int
) -> tuple[_Estimates, CrossValidation, Array]:
    """The Newton steps; the choice by those alone; and whether refits are called for."""
    model, options, start = request.lower(problem)
    _check_terms(model, problem)
    valid, loss = is_valid(request.faults(problem, model)), model.fit
    if lams is None:
        lams = geometric_grid(critical_of(solves, model, valid), ratio, num)
    lams = lams.astype(start.x.dtype)
    points, outcome = solves(model, options, start, valid, lams, 0)
    weights = loss.weights.reshape(len(loss.y), -1).mean(1)
    # For a ridge the step is exact, and only rounding limits the leverage.
    exact = loss._quadratic and model.term._differentiable
    limit = 1 - epsilon(lams) ** 0.5 if exact else NEAR_ONE

    @jax.checkpoint
    def at(t: Array, x: Array, z: Array) -> tuple[Array, Array]:
        move, leverage = left_out(model.scaled(t), x, z)
        known = lax.stop_gradient(leverage) < limit
        return _by_row(loss, z + jnp.where(column(known, z.ndim), move, 0)), ~known

    each = lams, points.x, jax.vmap(loss.X)(points.x)
    losses, doubtful = (a.T for a in scan(lambda _, one: (None, at(*one)), None, each)[1])
    fits = as_solution(model, points, outcome).replace(lams=lams)
    status, error = (jnp.broadcast_to(a[None], losses.shape) for a in (fits.status, fits.error))
    estimates = _Estimates(fits, weights / weights.sum(), losses, doubtful, status, error)
    result = _summarised(estimates, request, ~doubtful.any(0))
    return estimates, result, valid & ~_is_settled(result)


@compiled
def _with_refits(problem: Problem, request: Request, estimates: _Estimates) -> CrossValidation:
    """The choice, once the doubtful rows have been left out in earnest."""
    rows, lams = estimates.doubtful.any(1), jnp.asarray(estimates.fits.lams)
    folds = jnp.where(rows, jnp.cumsum(rows, dtype=jnp.int32) % _MAX_REFITS, -1)

    def refit(held: Array, old: _Estimates) -> _Estimates:
        training = problem.replace(loss=on_rows(problem.loss, ~held))
        fits = solve_path(training, request, lams, 1.0, total=len(lams), lanes=0)
        solved = fits.status < Status.INVALID.value
        x, intercept = (jnp.where(column(solved, a.ndim), a, 0) for a in (fits.x, fits.intercept))
        losses = jax.vmap(lambda *fit: _by_row(*problem.loss._predict(*fit)))(x, intercept)
        here = held[:, None] & old.doubtful & solved[None]
        return old._replace(
            losses=jnp.where(here, losses.T, old.losses),
            doubtful=old.doubtful & ~here,
            status=jnp.maximum(old.status, jnp.where(here, fits.status[None], 0)),
            error=jnp.maximum(old.error, jnp.where(here, fits.error[None], 0)),
        )

    def visit(old: _Estimates, k: Array) -> tuple[_Estimates, None]:
        return when(jnp.any(folds == k), functools.partial(refit, folds == k), old), None

    estimates = scan(visit, estimates, jnp.arange(_MAX_REFITS, dtype=jnp.int32))[0]
    trusted = ~estimates.doubtful.any(0)
    settled = _is_settled(_summarised(estimates, request, trusted))
    return _summarised(estimates, request, trusted & settled)


def _by_row(loss: LinearLoss, z: Array) -> Array:
    """The loss of each row, were all rows like it."""
    totals, weights = (a.reshape(len(z), -1) for a in (loss._weigh(loss._value(z)), loss.weights))
    return divide(totals.sum(1), weights.mean(1)) * weights.mean(1).sum()


def _is_settled(result: CrossValidation) -> Array:
    """Whether the loss has risen by a standard error from its least, wherever trust ends."""
    order, best = jnp.argsort(result.lams), jnp.argmin(result.mean)
    unknown = ~jnp.asarray(result.trusted)[order]
    edges = ~unknown & (jnp.pad(unknown[1:], (0, 1)) | jnp.pad(unknown[:-1], (1, 0)))
    risen = result.mean[order] > result.mean[best] + result.standard_error[best]
    return ~unknown.all() & jnp.all(risen | ~edges)


def _summarised(estimates: _Estimates, request: Request, trusted: Array) -> CrossValidation:
    fits, shares, losses, _, status, error = estimates
    worst = fits.replace(status=status.max(0), error=error.max(0))
    losses = jnp.where(trusted[None], losses, jnp.nan)
    return summarise(fits, losses, status, worst, request.options.tol, shares, trusted)


def _check_terms(model: Model, problem: Problem) -> None:
    loss = problem.loss
    fine = model.linear and model.smooth and loss._sum_over_rows and not loss._complex
    if not (fine and len(loss.X.in_shape) == len(loss.X.out_shape) == 1):
        raise TypeError(
            "`leave_one_out` needs a real, smooth loss that is a sum over the rows of a matrix X, "
            f"which this {type(loss).__name__} is not. Use `cross_validate`."
        )
    if model.pieces or not model.shrinks:
        raise TypeError(
            "`leave_one_out` needs terms among L1, Ridge, ElasticNet, one GroupL2 of disjoint "
            "groups and NonNegative. Use `cross_validate`."
        )
