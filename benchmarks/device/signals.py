"""An image, a matrix and a long signal."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solveh_banded

import etajax as ex
from benchmarks import images, judges
from benchmarks.contenders.image_peers import plain_loop
from benchmarks.device.workload import Shapes, Workload, rounded, settings, suboptimality
from benchmarks.task import Task

REFERENCE_STEPS = 3000  # of the plain loop, which is at the threshold after a few hundred


class Deblurring(Workload):
    title = "Deblurring by total variation, {n} × {n}"

    @cached_property
    def task(self) -> Task:
        return images.blurred("camera", None, side=self.n)

    def shapes(self) -> Shapes:
        return (13, 13), (self.n, self.n), (1,)

    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.task.X, self.task.y, self.task.lams

    def etajax(self, tol: Any, *arrays: Any) -> tuple[Any, Any]:
        kernel, y, (lam,) = arrays
        blur = ex.operators.Convolution(kernel, y.shape, "circular")
        loss = ex.losses.Squared(blur, y, reduction="sum")
        solution = ex.solve(
            ex.Problem(loss, ex.penalties.TotalVariation(lam, True)), **settings(tol)
        )
        return solution.x, solution.converged

    @cached_property
    def best(self) -> np.ndarray:
        return np.asarray(plain_loop(self.task.cast())(1 / REFERENCE_STEPS), float)

    def prepare_judge(self) -> None:
        _ = self.best

    def error(self, answer: Any, second: Callable[[], Any]) -> float:
        return judges.errors(self.task, answer, self.best)[judges.NEAR_OPTIMAL]


class Completion(Workload):
    title, needs_a_second = "Completion, {n:,} × {p:,}", True

    @cached_property
    def task(self) -> Task:
        """A third of a noisy matrix of rank 10."""
        rng = np.random.default_rng(0)
        y = rng.standard_normal((self.n, 10)) @ rng.standard_normal((10, self.p))
        seen = rng.random(y.shape) < 1 / 3
        y = rounded(seen * (y + rng.standard_normal(y.shape)))
        return Task("completion", seen, y, rounded([np.linalg.norm(y, 2) / 10]))

    def shapes(self) -> Shapes:
        return (self.n, self.p), (self.n, self.p), (1,)

    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.task.X, self.task.y, self.task.lams

    def etajax(self, tol: Any, *arrays: Any) -> tuple[Any, Any]:
        seen, y, (lam,) = arrays
        loss = ex.losses.Squared(None, y, weights=seen, reduction="sum")
        solution = ex.solve(ex.Problem(loss, ex.penalties.Nuclear(lam)), **settings(tol))
        return solution.x[None], solution.converged

    def error(self, answer: Any, second: Callable[[], Any]) -> float:
        return suboptimality([self.task], answer, second)


class Trend(Workload):
    title = "Trend filter, {n:,} points"

    @cached_property
    def task(self) -> Task:
        """A noisy line that bends every hundred points."""
        rng, places = np.random.default_rng(0), np.arange(self.n)
        y = np.interp(places, places[::100], rng.standard_normal(len(places[::100])))
        y = rounded(y + rng.standard_normal(self.n) / 3)
        return Task("trend", None, y, np.array([50.0]), group_size=2)

    def shapes(self) -> Shapes:
        return (self.n,), (1,)

    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.task.y, self.task.lams

    def etajax(self, tol: Any, *arrays: Any) -> tuple[Any, Any]:
        y, (lam,) = arrays
        loss = ex.losses.Squared(None, y, reduction="sum")
        solution = ex.solve(
            ex.Problem(loss, ex.penalties.TotalVariation(lam, order=2)), **settings(tol)
        )
        return solution.x, solution.converged

    def error(self, answer: Any, second: Callable[[], Any]) -> float:
        best = _trend(self.task.y, self.task.lam)
        return judges.errors(self.task, answer, best)[judges.NEAR_OPTIMAL]


def _trend(y: np.ndarray, lam: float) -> np.ndarray:
    """By an interior-point method on the dual, |u| ≤ λ (Kim, Koh, Boyd and Gorinevsky, 2009)."""
    sides = np.array([[1.0], [-1.0]])
    u, multipliers = np.zeros(len(y) - 2), np.ones((2, len(y) - 2))
    for _ in range(200):
        x, slacks = y - np.diff(np.pad(u, 2), 2), lam - sides * u
        bends = np.diff(x, 2)
        if np.sum(lam * np.abs(bends) - u * bends) <= 1e-8 * (y @ y):
            return x
        mu = 0.2 * np.mean(multipliers * slacks)
        bands = np.broadcast_arrays(1.0, -4.0, 6 + (multipliers / slacks).sum(0))
        du = solveh_banded(np.array(bands), bends - (sides * mu / slacks).sum(0))
        moves = (mu + multipliers * sides * du) / slacks - multipliers
        step = 0.99 / max(0.99, np.max(sides * du / slacks), np.max(-moves / multipliers))
        u, multipliers = u + step * du, multipliers + step * moves
    raise RuntimeError("The reference trend has not converged.")
