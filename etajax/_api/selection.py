"""From held-out losses to a strength."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from etajax._api.request import DEFAULT_TOL
from etajax._api.solve import named
from etajax._core.arrays import divide, sqrt
from etajax._core.pytree import Node
from etajax._engine.solution import Solution, Status
from etajax._model.problem import Problem


class CrossValidation(Node):
    """The result of `cross_validate` or `leave_one_out`. A pytree.

    Attributes:
        lams: The strengths.
        losses: The held-out loss, with a row per fold and a column per strength. With a named
            `score`, one minus that score.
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
        trusted: After `leave_one_out`, whether every row's loss is known at each strength.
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
    trusted: Array | None = None

    def __repr__(self) -> str:
        concrete = isinstance(self.losses, jax.Array | np.ndarray)
        if not concrete or isinstance(self.losses, jax.core.Tracer) or self.losses.ndim != 2:
            return super().__repr__()
        folds, total = self.losses.shape
        failures = np.count_nonzero(self.status) + np.count_nonzero(self.path.status)
        failed = f", {failures} solves failed" if failures else ""
        if self.trusted is not None and (doubtful := np.count_nonzero(~np.asarray(self.trusted))):
            failed += f", {doubtful} not trusted"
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


def near_miss(tol: Any, dtype: Any) -> Any:
    """The error of a solve with half the digits asked for, which still tells its held-out loss."""
    return ((DEFAULT_TOL[dtype.name] if tol is None else tol) + float(np.finfo(dtype).eps)) ** 0.5


def summarise(
    fits: Solution,
    losses: Array,
    status: Array,
    worst: Solution,
    tol: Any,
    shares: Array | None = None,
    trusted: Array | None = None,
) -> CrossValidation:
    """Choose among the `fits`. The folds count by their `shares`, or else equally."""
    shares = jnp.full(len(losses), 1 / len(losses), losses.dtype) if shares is None else shares
    lams, mean = jnp.asarray(fits.lams), jnp.sum(shares[:, None] * losses, 0)
    overlap, spread = jnp.sum(shares**2), jnp.sum(shares[:, None] * (losses - mean[None]) ** 2, 0)
    standard_error = sqrt(spread * divide(overlap, 1 - overlap, jnp.nan))
    mean = mean if trusted is None else jnp.where(trusted, mean, jnp.inf)
    converged = worst.status == Status.CONVERGED.value
    valid = (
        (worst.status < Status.INVALID.value)
        & ~jnp.isnan(mean)
        & (True if trusted is None else trusted)
    )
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
        trusted,
    )


def passed_over(result: CrossValidation) -> str:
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


def warn_of_an_end(result: CrossValidation, ratio: str = "`ratio`", lams: str = "`lams`") -> None:
    """Warn if the best strength is the first or the last. The arguments name the grid's."""
    grid, best, x = jax.device_get(
        lax.stop_gradient((result.lams, result.lam_best, result.solution.x))
    )
    if grid.min() == grid.max():
        return
    if best == grid.min() and best > 0:
        advice = f"the smallest, so a smaller one may be better. Lower {ratio}, or extend {lams}."
    elif best == grid.max() and x.any():
        advice = f"the largest. Unless all that is penalised is 0 there, extend {lams} upwards."
    elif best == grid.max():
        advice = "the largest, at which x is 0: no feature has helped on the held-out rows."
    else:
        return
    warnings.warn(
        f"The best strength, {best:.4g}, is at an end of the grid: {advice}", stacklevel=3
    )


def named_choices(result: CrossValidation, problem: Problem) -> CrossValidation:
    """The result, with the names of the problem's columns on its solutions."""
    for solution in (result.solution, result.solution_1se, result.path):
        named(solution, problem)
    return result
