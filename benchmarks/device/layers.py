"""Gradients through batches of solves."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize, nnls

import etajax as ex
from benchmarks import judges, objectives, problems, references
from benchmarks.device.data import targets
from benchmarks.device.workload import Shapes, Workload, rounded, settings
from benchmarks.task import Task


class Programs(Workload):
    """An answer holds the solutions, and the gradients in c of the sums of their entries."""

    title = "Gradients of {lanes:,} QPs, {p} unknowns and {n} inequalities"

    @cached_property
    def task(self) -> Task:
        return problems.programs(f"{self.p}x{self.n}", None, batch=self.lanes)

    def shapes(self) -> Shapes:
        each = (self.p, self.p), (self.p,), (self.n, self.p), (self.n,)
        return tuple((self.lanes, *shape) for shape in each)

    def arrays(self) -> tuple[np.ndarray, ...]:
        return objectives.programs(self.task)

    def etajax(self, tol: Any, *arrays: Any) -> tuple[Any, Any]:
        def total(Q: Any, c: Any, G: Any, h: Any) -> Any:
            problem = ex.Problem(ex.losses.Quadratic(Q, c), None, ex.constraints.Inequality(G, h))
            solution = ex.solve(problem, **settings(tol))
            return solution.x.sum(), solution

        slopes, solutions = jax.vmap(jax.grad(total, 1, has_aux=True))(*arrays)
        return jnp.stack([solutions.x, slopes]), solutions.converged

    def error(self, answer: Any, second: Callable[[], Any]) -> float:
        best = np.stack([_on_the_active_set(*a) for a in zip(*self.arrays(), strict=True)], 1)
        return judges.errors(self.task, answer, best)[judges.NEAR_OPTIMAL]


def _on_the_active_set(Q: np.ndarray, c: np.ndarray, G: np.ndarray, h: np.ndarray) -> np.ndarray:
    """From the KKT system. Lawson and Hanson's (1974) least-distance program finds its rows."""
    rows = np.linalg.solve(np.linalg.cholesky(Q), G.T)
    slack = h + G @ np.linalg.solve(Q, c)
    active = nnls(-np.vstack([rows, slack]), np.eye(len(c) + 1)[-1])[0] > 0
    system = np.block([[Q, G[active].T], [G[active], np.zeros((active.sum(),) * 2)]])
    sides = np.r_[-c, h[active]], np.r_[-np.ones_like(c), 0 * h[active]]
    return np.linalg.solve(system, np.transpose(sides)).T[:, : len(c)]


class ConePrograms(Workload):
    """Each lane maximises mean·w − ‖root·w‖ on the simplex. Its answer is as that of `Programs`."""

    title = "Gradients of {lanes:,} robust portfolios of {p} assets"
    threshold = 1e-2

    def shapes(self) -> Shapes:
        return (self.lanes, self.p), (self.lanes, self.n, self.p)

    def arrays(self) -> tuple[np.ndarray, ...]:
        rng = np.random.default_rng(0)
        return tuple(rounded(rng.standard_normal(shape) / 10) for shape in self.shapes())

    def etajax(self, tol: Any, *arrays: Any) -> tuple[Any, Any]:
        def concentration(mean: Any, root: Any) -> Any:
            # The last unknown bounds the risk.
            risk = jnp.eye(self.p + 1, dtype=mean.dtype)[-1]
            limits = ex.constraints.SecondOrderCone(jnp.pad(root, ((0, 0), (0, 1))), 0, risk, 0)
            limits &= (
                ex.constraints.Affine(1 - risk[None], risk[-1:]) & ex.constraints.NonNegative()
            )
            problem = ex.Problem(
                ex.losses.Quadratic(None, risk - jnp.pad(mean, (0, 1))), None, limits
            )
            solution = ex.solve(problem)  # in float64, as by default: cones need its digits
            return jnp.sum(solution.x[:-1] ** 2) / 2, solution

        slopes, solutions = jax.vmap(jax.grad(concentration, has_aux=True))(*arrays)
        return jnp.stack([solutions.x[:, :-1], slopes]), solutions.converged

    def error(self, answer: Any, second: Callable[[], Any]) -> float:
        """The worst error of the weights, or the median one of the gradients."""
        best = np.stack([_portfolio(*a) for a in zip(*self.arrays(), strict=True)], 1)
        errors = np.linalg.norm(answer - best, axis=2) / np.linalg.norm(best, axis=2)
        return float(max(errors[0].max(), np.median(errors[1])))


def _portfolio(mean: np.ndarray, root: np.ndarray) -> np.ndarray:
    """By SLSQP, and then from the KKT system of the assets that are held."""
    covariance, p = root.T @ root, len(mean)

    def cost(w: np.ndarray) -> tuple[float, np.ndarray]:
        risk = np.linalg.norm(root @ w)
        return risk - mean @ w, covariance @ w / risk - mean

    budget = {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like}
    first, bounds = np.full(p, 1 / p), [(0, 1)] * p
    w = minimize(cost, first, jac=True, bounds=bounds, constraints=budget, tol=1e-14).x
    held, risk, pull, slopes = w > 1e-9, np.linalg.norm(root @ w), covariance @ w, np.zeros(p)
    hessian = (covariance / risk - np.outer(pull, pull) / risk**3)[np.ix_(held, held)]
    ones = np.ones((1, held.sum()))
    slopes[held] = np.linalg.solve(np.block([[hessian, ones.T], [ones, 0]]), np.r_[w[held], 0])[:-1]
    return np.stack([w, slopes])


class LassoSlopes(Workload):
    """Each lane fits the even rows, and answers with the slope in λ of its error on the others."""

    title = "Gradients of {lanes:,} Lassos on one X, {n:,} × {p:,}"
    threshold = 1e-2  # relative, as for the gradients of programs

    def shapes(self) -> Shapes:
        return (2 * self.n, self.p), (self.lanes, 2 * self.n), (self.lanes,)

    def arrays(self) -> tuple[np.ndarray, ...]:
        # Well above the best strength, where the slope is 0 and has no relative error.
        X, Y = targets(2 * self.n, self.p, self.lanes)
        return X, Y, rounded(np.abs(Y[:, ::2] @ X[::2]).max(1) / self.n / 3)

    def etajax(self, tol: Any, *arrays: Any) -> tuple[Any, Any]:
        X, Y, lams = arrays

        def held_out(lam: Any, y: Any) -> Any:
            problem = ex.Problem(ex.losses.Squared(X[::2], y[::2]), ex.penalties.L1(lam))
            solution = ex.solve(problem, **settings(tol))
            return jnp.mean((X[1::2] @ solution.x - y[1::2]) ** 2), solution.converged

        return jax.vmap(jax.grad(held_out, has_aux=True))(lams, Y)

    def error(self, answer: Any, second: Callable[[], Any]) -> float:
        X, Y, lams = self.arrays()
        errors = []
        for y, lam, slope in zip(Y, lams, answer, strict=True):
            task = Task("gradient", X, y, lam[None])
            exact = references.compute(task, self.threshold, tuple).value
            errors.append(judges.errors(task, slope, exact)[judges.GRADIENT])
        return float(np.max(errors))
