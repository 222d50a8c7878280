"""Accuracy, judged in float64 NumPy from the returned coefficients alone."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import entr, expit, log_softmax, softmax

from benchmarks.objectives import OBJECTIVES, excess
from benchmarks.task import Task

CERTIFIED = "certified"
NEAR_OPTIMAL = "near-optimal"
GRADIENT = "gradient"
_INTERCEPT_STEPS = 30  # of Newton's method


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
    if task.kind in OBJECTIVES and reference is not None:
        return {NEAR_OPTIMAL: excess(task, x, reference)}
    found = bounds(task, x)
    if reference is None:
        return {CERTIFIED: found.gap}
    return {CERTIFIED: found.gap, NEAR_OPTIMAL: found._replace(dual=reference).gap}


def bounds(task: Task, x: np.ndarray) -> Bounds:
    """The objective at `x`, and the dual objective at its residual, rescaled to be feasible.

    Everyone gets the intercept that is best for their coefficients.
    """
    if task.kind == "completion":
        return _completion_bounds(task, x)
    if task.kind == "trend":  # of the first order
        pull = np.diff(
            np.clip(np.cumsum(task.y - x)[:-1], -task.lam, task.lam), prepend=0, append=0
        )
        return Bounds(OBJECTIVES["trend"](task, x), pull @ (task.y - pull / 2), task.y @ task.y / 2)
    (n, p), several = task.X.shape, task.kind == "regression" and task.y.ndim == 2
    y = task.y[None] if several else np.atleast_2d(task.y)[..., None]
    W = x.reshape(-1, p, y.shape[-1])
    lams = task.lams if len(W) > 1 else np.array([task.lam])
    z = (task.X @ W.transpose(1, 0, 2).reshape(p, -1)).reshape(n, len(W), -1).transpose(1, 0, 2)
    if task.logistic and task.intercept:
        for _ in range(_INTERCEPT_STEPS):
            miss = expit(-y * z)
            step = (y * miss).sum(1, keepdims=True) / (miss * (1 - miss)).sum(1, keepdims=True)
            z = z + np.clip(step, -1, 1)
    elif task.intercept:
        y, z = y - y.mean(1, keepdims=True), z - z.mean(1, keepdims=True)
    residual = y - z
    if task.logistic:
        residual = y - softmax(z, -1) if several else y * expit(-y * z)
    correlations = (task.X.T @ residual.transpose(1, 0, 2).reshape(n, -1)).reshape(p, len(W), -1)
    size = 1 if task.entrywise else task.group_size * y.shape[-1]
    worst = dual_norm(correlations.transpose(1, 0, 2).reshape(len(W), -1), size) / n
    theta = residual * (lams / np.maximum(lams, worst))[:, None, None]
    if not task.logistic:
        loss, dual, zero = residual**2 / 2, theta * (y - theta / 2), (y**2).sum((1, 2)) / (2 * n)
    elif several:
        loss, dual, zero = -y * log_softmax(z, -1), entr(y - theta), np.log(y.shape[-1])
    else:
        loss, dual, zero = np.logaddexp(0, -y * z), entr(y * theta) + entr(1 - y * theta), np.log(2)
    penalty = lams * _group_norms(W.reshape(len(W), -1), size).sum(axis=1)
    return Bounds(loss.sum((1, 2)) / n + penalty, dual.sum((1, 2)) / n, zero)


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
