"""Choosing a strength by its held-out loss."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from etajax._api.critical import critical_strength
from etajax._api.failures import cause, checked
from etajax._api.folds import rare_class, read_folds
from etajax._api.path import geometric_grid, read_grid, read_lanes, solve_path
from etajax._api.programs import compiled, on_host
from etajax._api.request import Request, read_request
from etajax._api.scores import HostScore, read_score, scored
from etajax._api.selection import (
    CrossValidation,
    named_choices,
    passed_over,
    summarise,
    warn_of_an_end,
)
from etajax._core.arrays import column, divide
from etajax._core.chunks import lanes_within_budget
from etajax._core.control import scan
from etajax._core.pytree import row, zeros_like_result
from etajax._engine.protocol import Solver
from etajax._engine.solution import Solution, Status
from etajax._model.problem import Problem, check_problem
from etajax.losses._base import LinearLoss

# The folds are one batch, given room for this many copies of their results.
_COPIES = 8


def cross_validate(
    problem: Problem,
    lams: Any = None,
    *,
    folds: Any = 5,
    stratify: bool = False,
    seed: int = 0,
    solver: Solver | None = None,
    num: int = 100,
    ratio: Any = 1e-2,
    lanes: int | None = None,
    tol: Any = None,
    max_steps: Any = None,
    score: Any = None,
    compute_dtype: Any = None,
) -> CrossValidation:
    """Measure the held-out loss along a path, choose a strength, and refit on all the data.

    A fold is a set of row weights, so all folds share X and one compiled program. Its weights are
    scaled to the total of the whole data, so that strengths and losses keep their meaning with
    either reduction. A strength at which some solve missed its tolerance by far is chosen only if
    that is so of them all.

    Args:
        problem: A loss of a prediction, a penalty, and optionally a constraint.
        lams: The strengths. By default, those that `path` takes on all the data.
        folds: A number of random folds; a fold label per row, or an array of one per entry of y;
            (train, test) pairs of row indices; or a scikit-learn splitter.
        stratify: Whether random folds should each get their share of every value of y.
        seed: Fixes the random folds.
        score: What to choose by, in place of the loss: "auc", "accuracy", "concordance", or a JAX
            function to minimise. That takes the linear predictions, the targets and the weights,
            all shaped as y. The weights are 0 but for the held-out rows.

    The other arguments are those of `path`.

    Raises:
        ValueError: If the problem or a fold is invalid. Under `jit`, the chosen strengths and
            solutions are NaN instead.
    """
    check_tunable(problem, "cross_validate")
    problem, request, _ = read_request(
        problem, solver, None, tol, max_steps, compute_dtype=compute_dtype
    )
    folds, score = read_folds(folds, problem.loss, stratify, seed), read_score(score, problem.loss)
    result = validated(problem, request, (lams, num, ratio), folds, score, lanes)
    if not isinstance(result.status, jax.core.Tracer):
        warn_of_an_end(result)
    return named_choices(result, problem)


def check_tunable(problem: Problem, caller: str) -> None:
    """Raise unless the problem has rows to hold out and a strength to choose."""
    check_problem(problem)
    if not isinstance(problem.loss, LinearLoss):
        raise TypeError(
            f"`{caller}` holds out rows, so `problem` needs a loss of a prediction, such as "
            f"Squared, not {type(problem.loss).__name__}."
        )
    if problem.penalty is None:
        raise ValueError(f"`{caller}` needs a problem with a `penalty`.")


def validated(
    problem: Problem, request: Request, grid: Any, folds: Any, score: Any, lanes: Any = None
) -> CrossValidation:
    """`cross_validate`, once its arguments are read. `score` may also be a `HostScore`."""
    lams, num, ratio = read_grid(*grid)
    by_host, lanes = isinstance(score, HostScore), read_lanes(lanes, num)
    result, worst, fits = _cross_validate(
        problem,
        request,
        lams,
        ratio,
        *folds,
        None if by_host else score,
        num=num,
        lanes=lanes,
        keep=by_host,
    )
    if isinstance(result.status, jax.core.Tracer):
        return result
    _raise_for_folds(*lax.stop_gradient((result, problem, request, folds[0], folds[1])))
    if by_host:
        losses = score.losses(*jax.device_get(fits)).astype(result.losses.dtype)
        result = jax.jit(summarise)(result.path, losses, result.status, worst, request.options.tol)
    unscored = np.isnan(lax.stop_gradient(result.losses)).all(1)
    if unscored.any() and score is not None:
        raise ValueError(
            f"Fold {unscored.argmax()} has no score: it is NaN, as when the held-out rows have one "
            f"class only, or no event.{rare_class(problem.loss)}"
        )
    checked(worst, problem, request, passed_over(lax.stop_gradient(result)))
    return result


@compiled
def _cross_validate(
    problem: Problem,
    request: Request,
    lams: Array | None,
    ratio: Any,
    train: Array,
    test: Array,
    score: Any,
    *,
    num: int,
    lanes: int,
    keep: bool,
) -> tuple[CrossValidation, Solution, Any]:
    """The result; the path with the worst status and error of any fold; and, to `keep`, each's."""
    options = request.options
    if lams is None:
        lams = geometric_grid(critical_strength(problem, request), ratio, num)

    def visit(counts: tuple[Array, Array]) -> tuple[Solution, tuple[Any, ...]]:
        training = problem.replace(loss=on_rows(problem.loss, counts[0]))
        fits = solve_path(training, request, lams, ratio, total=num, lanes=lanes)
        if score is None:
            losses = _held_out(problem.loss, fits, *counts)
        else:
            judge = functools.partial(scored, score, problem.loss, counts[1])
            losses = jax.vmap(judge)(fits.x, fits.intercept)
        usable = on_rows(problem.loss, counts[1]).weights.sum() > 0
        status = jnp.where(usable, fits.status, Status.INVALID.value)
        return fits, (
            jnp.where(usable, losses, jnp.nan),
            status,
            fits.error,
            (fits.x, fits.intercept) if keep else None,
        )

    # All the data goes last, as one more fold: so the solver compiles once.
    everything, loss = jnp.ones_like(train[:1]), problem.loss
    folds = jnp.concatenate([train, everything]), jnp.concatenate([test, everything])
    entries = _COPIES * num * (loss._variable().size + loss.y.size)
    if lanes_within_budget(entries, loss.y) > len(train):
        paths, (losses, status, error, kept) = jax.vmap(visit)(folds)
        last = row(paths, len(train))
    else:
        blank = zeros_like_result(visit := jax.jit(visit), row(folds, 0))[0]
        last, (losses, status, error, kept) = scan(lambda _, counts: visit(counts), blank, folds)
    # The statuses rise with the gravity of the failure.
    worst = last.replace(status=status.max(0), error=error.max(0))
    return summarise(last, losses[:-1], status[:-1], worst, options.tol), worst, kept


def _held_out(loss: LinearLoss, fits: Solution, train: Array, test: Array) -> Array:
    """The loss of each fit on the rows `test`.

    With risk sets, it is what those rows add to the training rows (Verweij and van Houwelingen,
    1993).
    """

    def on(counts: Array) -> Array:
        return jax.vmap(on_rows(loss, counts).value)(fits.x, fits.intercept)

    if not loss._has_risk_sets:
        return on(test)
    own = 1 if loss.weights is None else loss.weights
    train, test = train.astype(loss._dtype), test.astype(loss._dtype)
    both, trained = jax.vmap(on)(jnp.stack([train + test, train]))
    return both + (both - trained) * divide(jnp.sum(own * train), jnp.sum(own * test))


def on_rows(loss: LinearLoss, counts: Array) -> LinearLoss:
    """The loss with each row counted so many times, and its total weight unchanged."""
    own = jnp.ones(len(loss.y), loss._dtype) if loss.weights is None else loss.weights
    rank = max(own.ndim, counts.ndim)
    own, counts = (a if a.ndim == rank else column(a, rank) for a in (own, counts))
    weights = own * counts.astype(own.dtype)
    return loss.replace(weights=weights * divide(own.mean(), weights.mean()))


def _raise_for_folds(
    result: CrossValidation, problem: Problem, request: Request, train: Array, test: Array
) -> None:
    """Name the first invalid fold, unless the fault lies with the whole problem."""
    invalid = (on_host(result.status) == Status.INVALID).any(1)
    if not invalid.any() or (on_host(result.path.status) == Status.INVALID).any():
        return
    k = int(invalid.argmax())
    training, held_out = (on_rows(problem.loss, counts[k]) for counts in (train, test))
    for loss, use in ((training, "train on"), (held_out, "hold out")):
        if not loss.weights.any():
            raise ValueError(f"Fold {k} of `folds` has no row of positive weight to {use}.")
    reason = cause(problem.replace(loss=training), request, result.lams)
    raise ValueError(_invalid_fold(k, reason, rare_class(problem.loss)))


def _invalid_fold(k: int, reason: str, advice: str) -> str:
    return f"The training rows of fold {k} of `folds` make an invalid problem. {reason}{advice}"
