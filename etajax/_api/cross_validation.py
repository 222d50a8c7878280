"""Choosing a strength by its held-out loss."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from etajax._api.critical import critical_strength
from etajax._api.failures import cause, checked, faults_of, refuse
from etajax._api.folds import read_folds
from etajax._api.path import geometric_grid, read_grid, read_lanes, solve_path
from etajax._api.programs import compiled
from etajax._api.request import DEFAULT_TOL, Request, read_request
from etajax._api.solve import named
from etajax._core.arrays import column, divide
from etajax._core.chunks import lanes_within_budget
from etajax._core.control import scan
from etajax._core.pytree import Node, row, zeros_like_result
from etajax._core.term import Fault
from etajax._engine.protocol import Solver
from etajax._engine.solution import Solution, Status
from etajax._model.problem import Problem, check_problem
from etajax.losses._base import LinearLoss

# The folds are one batch, given room for this many copies of their results.
_COPIES = 8
_CHECKED_FOLDS = 20  # before the solves; a fault in a later one shows after them


class CrossValidation(Node):
    """The result of `cross_validate`. A pytree.

    Attributes:
        lams: The strengths.
        losses: The held-out loss, with a row per fold and a column per strength.
        mean: Its mean over the folds.
        standard_error: That of the mean; NaN if there is only one split.
        lam_best: The strength with the least mean.
        lam_1se: The largest strength whose mean is within one standard error of the least.
        solution: The solution on all the data at `lam_best`. Its `status` and `error` are the
            worst among the folds and the refit at that strength.
        solution_1se: Likewise at `lam_1se`.
        path: The solutions on all the data at every strength.
        status: The `Status` of each solve behind `losses`.
        converged: Whether every solve converged, those of `path` included.
    """

    lams: Array
    losses: Array
    mean: Array
    standard_error: Array
    lam_best: Array
    lam_1se: Array
    solution: Solution
    solution_1se: Solution
    path: Solution
    status: Array
    converged: Array

    def __repr__(self) -> str:
        concrete = isinstance(self.losses, jax.Array | np.ndarray)
        if not concrete or isinstance(self.losses, jax.core.Tracer) or self.losses.ndim != 2:
            return super().__repr__()
        folds, total = self.losses.shape
        failures = np.count_nonzero(self.status) + np.count_nonzero(self.path.status)
        failed = f", {failures} solves failed" if failures else ""
        lines = [f"CrossValidation: {folds} folds, {total} strengths{failed}"]
        lams, mean, error = map(np.asarray, (self.lams, self.mean, self.standard_error))
        for name, fit in (("lam_best", self.solution), ("lam_1se", self.solution_1se)):
            lam = float(getattr(self, name))
            i = np.argmax(lams == lam)
            lines.append(
                f"  {name:<9} {lam:.4g}: held-out loss {mean[i]:.4g} ± {error[i]:.2g}, "
                f"{np.count_nonzero(fit.x)} non-zero"
            )
        return "\n".join(lines)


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

    The other arguments are those of `path`.

    Raises:
        ValueError: If the problem or a fold is invalid. Under `jit`, the chosen strengths and
            solutions are NaN instead.
    """
    check_problem(problem)
    if not isinstance(problem.loss, LinearLoss):
        raise TypeError(
            "`cross_validate` holds out rows, so `problem` needs a loss of a prediction, such as "
            f"Squared, not {type(problem.loss).__name__}."
        )
    if problem.penalty is None:
        raise ValueError("`cross_validate` needs a problem with a `penalty`.")
    problem, request, _ = read_request(problem, solver, None, tol, max_steps)
    lams, num, ratio = read_grid(lams, num, ratio)
    lanes = read_lanes(lanes, num)
    train, test = read_folds(folds, problem.loss, stratify, seed)
    result, worst = _cross_validate(
        problem, request, lams, ratio, train, test, num=num, lanes=lanes
    )
    if not isinstance(result.status, jax.core.Tracer):
        _raise_for_folds(*lax.stop_gradient((result, problem, request, train, test)))
        checked(worst, problem, request, _passed_over(lax.stop_gradient(result)))
    for solution in (result.solution, result.solution_1se, result.path):
        named(solution, problem)
    return result


def _check(
    problem: Problem, request: Request, lams: Any, _: Any, train: Any, *__: Any, **___: Any
) -> None:
    """Raise what NumPy can see to be wrong with the problem, or with the rows of a fold."""
    refuse(faults_of, problem, request, lams)

    def of_folds(loss: LinearLoss, train: Array) -> list[Fault]:
        each = (_on_rows(loss, row(train, k)) for k in range(min(len(train), _CHECKED_FOLDS)))
        return [
            (bad & fold.weights.any(), _invalid_fold(k, reason))
            for k, fold in enumerate(each)
            for bad, reason in fold._faults()
        ]

    refuse(of_folds, problem.loss, train)


@functools.partial(compiled, check=_check)
def _cross_validate(
    problem: Problem,
    request: Request,
    lams: Array | None,
    ratio: Any,
    train: Array,
    test: Array,
    *,
    num: int,
    lanes: int,
) -> tuple[CrossValidation, Solution]:
    """The result, and the path with the worst status and error that any fold had."""
    options = request.options
    if lams is None:
        lams = geometric_grid(critical_strength(problem, request), ratio, num)

    def visit(counts: tuple[Array, Array]) -> tuple[Solution, tuple[Array, ...]]:
        training = problem.replace(loss=_on_rows(problem.loss, counts[0]))
        fits = solve_path(training, request, lams, ratio, total=num, lanes=lanes)
        losses = _held_out(problem.loss, fits, *counts)
        usable = _on_rows(problem.loss, counts[1]).weights.sum() > 0
        status = jnp.where(usable, fits.status, Status.INVALID.value)
        return fits, (jnp.where(usable, losses, jnp.nan), status, fits.error)

    # All the data goes last, as one more fold: so the solver compiles once.
    everything, loss = jnp.ones_like(train[:1]), problem.loss
    folds = jnp.concatenate([train, everything]), jnp.concatenate([test, everything])
    copied = sum(a.size for a in jax.tree.leaves(loss.X)) if loss.standardize else 0
    entries = _COPIES * (num * (loss._variable().size + loss.y.size) + copied)
    if lanes_within_budget(entries, loss.y) > len(train):
        paths, (losses, status, error) = jax.vmap(visit)(folds)
        last = row(paths, len(train))
    else:
        blank = zeros_like_result(visit := jax.jit(visit), row(folds, 0))[0]
        last, (losses, status, error) = scan(lambda _, counts: visit(counts), blank, folds)
    # The statuses rise with the gravity of the failure.
    worst = last.replace(status=status.max(0), error=error.max(0))
    return _summarise(last, losses[:-1], status[:-1], worst, options.tol), worst


def _held_out(loss: LinearLoss, fits: Solution, train: Array, test: Array) -> Array:
    """The loss of each fit on the rows `test`.

    With risk sets, it is what those rows add to the training rows (Verweij and van Houwelingen,
    1993).
    """

    def on(counts: Array) -> Array:
        return jax.vmap(_on_rows(loss, counts).value)(fits.x, fits.intercept)

    if not loss._has_risk_sets:
        return on(test)
    own = 1 if loss.weights is None else loss.weights
    train, test = train.astype(loss._dtype), test.astype(loss._dtype)
    both, trained = jax.vmap(on)(jnp.stack([train + test, train]))
    return both + (both - trained) * divide(jnp.sum(own * train), jnp.sum(own * test))


def near_miss(tol: Any, dtype: Any) -> Any:
    """The error of a solve with half the digits asked for, which still tells its held-out loss."""
    return ((DEFAULT_TOL[dtype.name] if tol is None else tol) + float(np.finfo(dtype).eps)) ** 0.5


def _on_rows(loss: LinearLoss, counts: Array) -> LinearLoss:
    """The loss with each row counted so many times, and its total weight unchanged."""
    own = jnp.ones(len(loss.y), loss._dtype) if loss.weights is None else loss.weights
    rank = max(own.ndim, counts.ndim)
    own, counts = (a if a.ndim == rank else column(a, rank) for a in (own, counts))
    weights = own * counts.astype(own.dtype)
    return loss.replace(weights=weights * divide(own.mean(), weights.mean()))


def _summarise(
    fits: Solution, losses: Array, status: Array, worst: Solution, tol: Any
) -> CrossValidation:
    lams, mean = jnp.asarray(fits.lams), losses.mean(0)
    standard_error = losses.std(0, ddof=1) / len(losses) ** 0.5
    converged = worst.status == Status.CONVERGED.value
    valid = (worst.status < Status.INVALID.value) & ~jnp.isnan(mean)
    near = converged | (worst.error <= jnp.asarray(near_miss(tol, mean.dtype), mean.dtype))
    eligible = valid & (near | ~near.any())
    least = jnp.min(jnp.where(eligible, mean, jnp.inf))

    def sparsest_within(margin: Any) -> tuple[Array, Array, Solution]:
        index = jnp.argmax(jnp.where(eligible & (mean <= least + margin), lams, -jnp.inf))
        # A choice made by folds that failed is not a converged answer, so it takes their error.
        lam, fit = jax.tree.map(lambda a: a[index], (lams, worst.replace(lams=None)))
        found = eligible.any()
        lam, fit = jax.tree.map(
            lambda a: jnp.where(found, a, jnp.nan) if a.dtype.kind in "fc" else a, (lam, fit)
        )
        ended = jnp.where(found, fit.status, Status.INVALID.value)
        return index, lam, fit.replace(status=ended, converged=ended == Status.CONVERGED.value)

    best, lam_best, solution = sparsest_within(0)
    _, lam_1se, solution_1se = sparsest_within(jnp.nan_to_num(standard_error[best]))
    return CrossValidation(
        lams,
        losses,
        mean,
        standard_error,
        lam_best,
        lam_1se,
        solution,
        solution_1se,
        fits,
        status,
        converged.all(),
    )


def _passed_over(result: CrossValidation) -> str:
    """A remark, if solves that failed have changed the choice."""
    lams, mean = np.asarray(result.lams), np.asarray(result.mean)
    chosen, best = (
        np.argmax(lams == float(result.lam_best)),
        np.argmin(np.nan_to_num(mean, nan=np.inf)),
    )
    if not mean[best] < mean[chosen]:
        return ""
    return (
        f" That has changed the choice: the held-out loss is least at {lams[best]:.4g} "
        f"({mean[best]:.4g}), where a solve failed, so `lam_best` is {lams[chosen]:.4g} "
        f"({mean[chosen]:.4g})."
    )


def _raise_for_folds(
    result: CrossValidation, problem: Problem, request: Request, train: Array, test: Array
) -> None:
    """Name the first invalid fold, unless the fault lies with the whole problem."""
    invalid = (np.asarray(result.status) == Status.INVALID).any(1)
    if not invalid.any() or (np.asarray(result.path.status) == Status.INVALID).any():
        return
    k = int(invalid.argmax())
    training, held_out = (_on_rows(problem.loss, counts[k]) for counts in (train, test))
    for loss, use in ((training, "train on"), (held_out, "hold out")):
        if not loss.weights.any():
            raise ValueError(f"Fold {k} of `folds` has no row of positive weight to {use}.")
    reason = cause(problem.replace(loss=training), request, result.lams)
    raise ValueError(_invalid_fold(k, reason))


def _invalid_fold(k: int, reason: str) -> str:
    return (
        f"The training rows of fold {k} of `folds` make an invalid problem. {reason} "
        "If a class is rare, try `stratify=True`."
    )
