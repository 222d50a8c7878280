"""Paths and batches of sparse regressions."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import LogisticRegression, lasso_path

import etajax as ex
from benchmarks import judges
from benchmarks.device import data
from benchmarks.device.fista import fista
from benchmarks.device.workload import TOL, Shapes, Workload, rounded, settings, suboptimality
from benchmarks.problems import PATH_LENGTH
from benchmarks.task import Task


@dataclass
class LassoPath(Workload):
    """An answer holds coefficients for each of `tasks`."""

    title = "Lasso path, {n:,} × {p:,}"
    logistic: ClassVar[bool] = False
    group_size: ClassVar[int] = 1
    needs_a_second = True

    @cached_property
    def task(self) -> Task:
        return data.path(self.n, self.p, self.logistic, self.group_size)

    def tasks(self) -> Iterator[Task]:
        yield self.task

    def shapes(self) -> Shapes:
        return (self.n, self.p), (self.n,), (PATH_LENGTH,)

    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.task.X, self.task.y, self.task.lams

    def problem(self, X: Any, y: Any, lam: Any = 1.0, weights: Any = None) -> ex.Problem:
        loss = (ex.losses.Logistic if self.logistic else ex.losses.Squared)(X, y, weights=weights)
        if self.group_size > 1:
            return ex.Problem(loss, ex.penalties.GroupL2(lam, self.group_size))
        return ex.Problem(loss, ex.penalties.L1(lam))

    def etajax(self, tol: Any, *arrays: Any) -> tuple[Any, Any]:
        X, y, lams = arrays
        fits = ex.path(self.problem(X, y), lams, **settings(tol))
        return fits.x[None], fits.converged

    def error(self, answer: Any, second: Callable[[], Any]) -> float:
        return suboptimality(self.tasks(), answer, second)

    def fista(self) -> Callable[..., tuple[Any, Any]] | None:
        return lambda tol, X, y, lams: self.fista_paths(tol, X, y, lams, jnp.ones_like(y)[None])

    def fista_paths(self, tol: Any, X: Any, y: Any, lams: Any, weights: Any) -> tuple[Any, Any]:
        """For each row of `weights`, all strengths at once."""
        one = partial(fista, X, y, tol=tol, logistic=self.logistic, group_size=self.group_size)
        return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(weights, lams)

    def scikit_learn(self) -> Iterator[tuple[float, float, float]]:
        for task in self.tasks():
            X, share = np.asfortranarray(task.X, np.float32), 1 / (self.lanes * len(task.lams))
            for y in np.atleast_2d(task.y):
                fit = self.warm_started(X, y.astype(np.float32))
                for lam in task.lams:
                    start = time.perf_counter()
                    x, seconds = fit(float(lam)), time.perf_counter() - start
                    one = replace(task, kind="regression", y=y, lams=lam[None])
                    yield share, seconds, judges.bounds(one, x.astype(float)).gap

    def warm_started(self, X: np.ndarray, y: np.ndarray) -> Callable[[float], np.ndarray]:
        """scikit-learn's fit at a strength, from its last one."""
        x = np.zeros(self.p, X.dtype)
        # Its tolerance is relative to twice the objective at zero.
        options = {"tol": TOL / 2, "max_iter": 10**5, "precompute": False, "copy_X": False}

        def fit(lam: float) -> np.ndarray:
            x[:] = lasso_path(X, y, alphas=[lam], coef_init=x, check_input=False, **options)[1].T
            return x

        return fit


class LogisticPath(LassoPath):
    title, logistic = "Logistic path, {n:,} × {p:,}", True

    def warm_started(self, X: np.ndarray, y: np.ndarray) -> Callable[[float], np.ndarray]:
        options = {"solver": "saga", "tol": TOL / 30, "max_iter": 10**4, "random_state": 0}
        model = LogisticRegression(l1_ratio=1, fit_intercept=False, warm_start=True, **options)
        X = np.ascontiguousarray(X)
        warnings.filterwarnings(
            "ignore", "'C' was deprecated"
        )  # the one name that all versions take
        return lambda lam: model.set_params(C=1 / (lam * self.n)).fit(X, y).coef_[0]


class GroupPath(LassoPath):
    title, group_size = "Group Lasso path, {n:,} × {p:,}", 5


class Bootstraps(LassoPath):
    title = "{lanes:,} bootstraps of a Lasso path, {n:,} × {p:,}"

    @cached_property
    def counts(self) -> np.ndarray:
        """How often each lane holds each row."""
        return np.random.default_rng(1).multinomial(self.n, [1 / self.n] * self.n, self.lanes)

    def tasks(self) -> Iterator[Task]:
        for counts in self.counts:
            rows = np.arange(self.n).repeat(counts)
            yield replace(self.task, X=self.task.X[rows], y=self.task.y[rows])

    def shapes(self) -> Shapes:
        return *super().shapes(), (self.lanes, self.n)

    def arrays(self) -> tuple[np.ndarray, ...]:
        return *super().arrays(), self.counts

    def etajax(self, tol: Any, *arrays: Any) -> tuple[Any, Any]:
        X, y, lams, counts = arrays
        fits = jax.vmap(lambda w: ex.path(self.problem(X, y, weights=w), lams, **settings(tol)))(
            counts
        )
        return fits.x, fits.converged

    def fista(self) -> Callable[..., tuple[Any, Any]] | None:
        return self.fista_paths


class Folds(Bootstraps):
    """The last lane holds all rows. An answer is its path, and the others' held-out losses."""

    title = "Five folds of a Lasso path, {n:,} × {p:,}"

    @cached_property
    def counts(self) -> np.ndarray:
        return 1 * (np.arange(self.n) % (self.lanes - 1) != np.arange(self.lanes)[:, None])

    def etajax(self, tol: Any, *arrays: Any) -> tuple[Any, Any]:
        (X, y, lams, _), labels = arrays, self.counts[:-1].argmin(0)
        result = ex.cross_validate(self.problem(X, y), lams, folds=labels, **settings(tol))
        return (result.path.x, result.losses), result.converged

    def fista(self) -> Callable[..., tuple[Any, Any]] | None:
        def folds(tol: Any, X: Any, y: Any, lams: Any, counts: Any) -> tuple[Any, Any]:
            x, converged = self.fista_paths(tol, X, y, lams, counts)
            return (x[-1], _held_out(X, y, counts[:-1], x[:-1])), converged

        return folds

    @cached_property
    def losses(self) -> np.ndarray:
        """From scikit-learn's paths in float64."""
        options = {"alphas": self.task.lams, "tol": 1e-7, "max_iter": 10**5}
        x = np.array([lasso_path(task.X, task.y, **options)[1].T for task in self.tasks()])
        return _held_out(self.task.X, self.task.y, self.counts[:-1], x[:-1])

    def error(self, answer: Any, second: Callable[[], Any]) -> float:
        # A prediction is as accurate as the root of the gap, and so is its loss on other rows.
        at_zero = np.mean(self.task.y**2) / 2
        held_out = np.max(((answer[1] - self.losses) / at_zero) ** 2)
        return float(np.max([held_out, suboptimality([self.task], answer[:1], second)]))


def _held_out(X: Any, y: Any, counts: Any, x: Any) -> Any:
    out = (1 - counts)[:, None]
    return (out * (x @ X.T - y) ** 2).sum(2) / out.sum(2) / 2


class Lassos(LassoPath):
    title = "{lanes:,} Lassos on one X, {n:,} × {p:,}"

    @cached_property
    def task(self) -> Task:
        X, Y = data.targets(self.n, self.p, self.lanes)
        lam = np.median(np.abs(Y @ X).max(1)) / self.n / 10
        return Task("coding", X, Y, rounded([lam]), dtype="float32")

    def shapes(self) -> Shapes:
        return (self.n, self.p), (self.lanes, self.n), (1,)

    def etajax(self, tol: Any, *arrays: Any) -> tuple[Any, Any]:
        X, Y, (lam,) = arrays
        fits = jax.vmap(lambda y: ex.solve(self.problem(X, y, lam), **settings(tol)))(Y)
        return fits.x[None], fits.converged

    def fista(self) -> Callable[..., tuple[Any, Any]] | None:
        def batch(tol: Any, X: Any, Y: Any, lams: Any) -> tuple[Any, Any]:
            ones = jnp.ones_like(Y[0])
            x, converged = jax.vmap(lambda y: fista(X, y, ones, lams[0], tol, False, 1))(Y)
            return x[None], converged

        return batch
