"""Choosing a strength without folds."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._api.critical import critical_of
from etajax._api.cross_validation import check_tunable
from etajax._api.failures import check_call, checked
from etajax._api.path import geometric_grid, read_grid
from etajax._api.programs import compiled
from etajax._api.request import Request, read_request
from etajax._api.selection import CrossValidation, named_choices, summarise, warn_of_an_end
from etajax._api.solve import as_solution, solve_points
from etajax._core.arrays import divide, epsilon
from etajax._core.control import scan
from etajax._engine.protocol import Solver
from etajax._engine.start import is_valid
from etajax._model.leverage import NEAR_ONE, left_out
from etajax._model.normal_form import Model
from etajax._model.problem import Problem


def leave_one_out(
    problem: Problem,
    lams: Any = None,
    *,
    solver: Solver | None = None,
    num: int = 100,
    ratio: Any = 1e-2,
    tol: Any = None,
    max_steps: Any = None,
) -> CrossValidation:
    """`cross_validate` with a fold for each row, approximated from one path.

    Each refit is replaced by a Newton step on the active set (Rahnama Rad and Maleki, 2020). That
    is exact for a ridge, and for a Lasso whose signs do not change. The result's `mean` is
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
    problem, request, _ = read_request(problem, solver, None, tol, max_steps)
    lams, num, ratio = read_grid(lams, num, ratio)
    result = _leave_one_out(problem, request, lams, ratio, num=num)
    if not isinstance(result.status, jax.core.Tracer):
        checked(result.path, problem, request)
        if not jax.device_get(result.trusted).any():
            raise ValueError(
                "At every strength some row has a leverage near 1, so that the fit without it "
                "cannot be told from the fit with it. Try larger strengths, or `cross_validate`."
            )
        warn_of_an_end(result)
    return named_choices(result, problem)


@functools.partial(compiled, check=check_call)
def _leave_one_out(
    problem: Problem, request: Request, lams: Array | None, ratio: Any, *, num: int
) -> CrossValidation:
    model, options, start = request.lower(problem)
    _check_terms(model, problem)
    valid, loss = is_valid(request.faults(problem, model)), model.fit
    if lams is None:
        lams = geometric_grid(critical_of(model, valid), ratio, num)
    lams = lams.astype(start.x.dtype)
    points, outcome = solve_points(model, options, start, valid, lams, 0)
    weights = loss.weights.reshape(len(loss.y), -1).mean(1)
    # For a ridge the step is exact, and only rounding limits the leverage.
    exact = loss._quadratic and model.term._differentiable
    limit = 1 - epsilon(lams) ** 0.5 if exact else NEAR_ONE

    @jax.checkpoint
    def at(t: Array, x: Array, z: Array) -> tuple[Array, Array]:
        move, leverage = left_out(model.scaled(t), x, z)
        trusted = jnp.all(lax.stop_gradient(leverage) < limit)
        values = loss._weigh(loss._value(z + jnp.where(trusted, move, 0)))
        return jnp.where(trusted, values.reshape(len(weights), -1).sum(1), jnp.nan), trusted

    each = lams, points.x, jax.vmap(loss.X)(points.x)
    totals, trusted = scan(lambda _, one: (None, at(*one)), None, each)[1]
    shares = weights / weights.sum()
    losses = divide(totals.T, shares[:, None])
    fits = as_solution(model, points, outcome).replace(lams=lams)
    status = jnp.broadcast_to(fits.status[None], losses.shape)
    return summarise(fits, losses, status, fits, request.options.tol, shares, trusted)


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
