"""Accuracy, judged in float64 NumPy from the returned coefficients alone."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import entr, expit

from benchmarks.task import Task

CERTIFIED = "certified"
NEAR_OPTIMAL = "near-optimal"
GRADIENT = "gradient"


class Bounds(NamedTuple):
    """For each problem: dual ≤ optimum ≤ primal, and the objective at zero."""

    primal: np.ndarray
    dual: np.ndarray
    scale: np.ndarray

    @property
    def gap(self) -> float:
        return float(np.max((self.primal - self.dual) / self.scale))


def errors(task: Task, x: np.ndarray, reference: np.ndarray | None) -> dict[str, float]:
    """The worst error under each test that applies.

    `reference` is the true gradient for a gradient task. Otherwise it is a lower bound on each
    optimum, so that the near-optimal test can only err on the strict side.
    """
    if not np.isfinite(x).all():
        return dict.fromkeys((CERTIFIED, NEAR_OPTIMAL, GRADIENT), np.inf)
    if task.kind == "gradient":
        if x.ndim:  # The solve whose time the gradient's is compared with.
            return {GRADIENT: bounds(training_task(task), x).gap}
        return {GRADIENT: float(abs(x / reference - 1))}
    if task.kind == "denoising":
        return {NEAR_OPTIMAL: float(denoising_objective(task, x) / reference - 1)}
    found = bounds(task, x)
    if reference is None:
        return {CERTIFIED: found.gap}
    return {CERTIFIED: found.gap, NEAR_OPTIMAL: found._replace(dual=reference).gap}


def bounds(task: Task, x: np.ndarray) -> Bounds:
    """The objective at `x`, and the dual objective at its residual, rescaled to be feasible."""
    if task.kind == "completion":
        return _completion_bounds(task, x)
    lams = task.lams if x.ndim == 2 else np.array([task.lam])
    W, y, n = np.atleast_2d(x), task.y, task.X.shape[0]
    predictions = (task.X @ W.T).T
    residual = y * expit(-y * predictions) if task.logistic else y - predictions
    if task.intercept:  # Squared loss only: centring gives everyone the best intercept.
        y, residual = y - y.mean(), residual - residual.mean(axis=1, keepdims=True)
    correlation = dual_norm((task.X.T @ residual.T).T, task.group_size) / n
    theta = residual * (lams / np.maximum(lams, correlation))[:, None]
    penalty = lams * _group_norms(W, task.group_size).sum(axis=1)
    if task.logistic:
        loss = np.logaddexp(0, -y * predictions).mean(axis=1)
        dual = (entr(y * theta) + entr(1 - y * theta)).mean(axis=1)
        return Bounds(loss + penalty, dual, np.log(2))
    dual = (theta * (y - theta / 2)).mean(axis=1)
    return Bounds((residual**2).mean(axis=1) / 2 + penalty, dual, (y**2).mean(axis=-1) / 2)


def dual_norm(correlation: np.ndarray, group_size: int) -> np.ndarray:
    return _group_norms(correlation, group_size).max(axis=-1)


def training_task(task: Task) -> Task:
    """The Lasso inside a gradient task."""
    return replace(task, kind="regression", X=task.X[::2], y=task.y[::2])


def denoising_objective(task: Task, x: np.ndarray) -> float:
    down, across = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
    return ((x - task.y) ** 2).sum() / 2 + task.lam * np.sqrt(down**2 + across**2).sum()


def _group_norms(W: np.ndarray, size: int) -> np.ndarray:
    return np.abs(W) if size == 1 else np.linalg.norm(W.reshape(*W.shape[:-1], -1, size), axis=-1)


def _completion_bounds(task: Task, x: np.ndarray) -> Bounds:
    residual = task.X * (task.y - x)
    theta = residual * task.lam / max(task.lam, np.linalg.norm(residual, 2))
    primal = (residual**2).sum() / 2 + task.lam * np.linalg.norm(x, "nuc")
    return Bounds(primal, (theta * (task.y - theta / 2)).sum(), (task.y**2).sum() / 2)
