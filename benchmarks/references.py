"""What answers are compared with, and the NumPy duality gap that vouches for it."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from sklearn.linear_model import lars_path

from benchmarks import judges
from benchmarks.objectives import OBJECTIVES, values
from benchmarks.task import Task

# A reference may use up this share of the error that a test allows.
SLACK = 0.01
MAX_DENOISING_STEPS = 10_000


class Reference(NamedTuple):
    value: np.ndarray
    gap: float


def compute(task: Task, threshold: float, answers: Callable[[], Iterable[np.ndarray]]) -> Reference:
    """The reference for `task`. `answers` lazily yields the peers' most accurate answers."""
    if task.kind == "gradient":
        return _held_out_gradient(task)
    if task.kind == "denoising":
        return _denoising_bound(task, SLACK * threshold)
    if task.kind in OBJECTIVES:
        best = min(answers(), key=lambda x: np.sum(values(task, x)), default=None)
        if best is None:
            raise SystemExit("No peer gave a reference answer in time. Raise --limit.")
        return Reference(best, 0.0)
    # Weak duality makes the bound valid whoever proposed the point, so no peer is trusted.
    primal, dual, gap = np.inf, 0.0, np.inf
    for x in answers():
        found = judges.bounds(task, x)
        primal, dual = np.fmin(primal, found.primal), np.fmax(dual, found.dual)
        gap = judges.Bounds(primal, dual, found.scale).gap
        if gap <= SLACK * threshold:
            break
    return Reference(np.asarray(dual), gap)


def _held_out_gradient(task: Task) -> Reference:
    """On its support the Lasso is linear in λ: dw/dλ = −n (XᵀX)⁻¹ sign(w)."""
    train = judges.training_task(task)
    w = lars_path(train.X, train.y, alpha_min=task.lam, method="lasso", return_path=False)[2]
    support = np.abs(w) > 1e-12  # LARS leaves rounding error where it drops a feature.
    active, X, y = train.X[:, support], task.X[1::2], task.y[1::2]
    slope = -len(active) * np.linalg.solve(active.T @ active, np.sign(w[support]))
    gradient = 2 * np.mean((X @ w - y) * (X[:, support] @ slope))
    return Reference(np.asarray(gradient), judges.bounds(train, w).gap)


def _denoising_bound(task: Task, tol: float) -> Reference:
    """Accelerated Chambolle-Pock. Any field with ‖p_ij‖ ≤ λ gives ½‖y‖² − ½‖y + div p‖²."""
    y = task.y
    x, extrapolated, field = y.copy(), y.copy(), np.zeros((2, *y.shape))
    tau, sigma = 1.0, 1 / 8  # τσ‖∇‖² ≤ 1
    for step in range(MAX_DENOISING_STEPS):
        field[0, :-1] += sigma * np.diff(extrapolated, axis=0)
        field[1, :, :-1] += sigma * np.diff(extrapolated, axis=1)
        field /= np.maximum(1, np.sqrt(field[0] ** 2 + field[1] ** 2) / task.lam)
        target = y + field[0] + field[1]
        target[1:] -= field[0, :-1]
        target[:, 1:] -= field[1, :, :-1]
        move, theta = tau / (1 + tau) * (target - x), 1 / np.sqrt(1 + tau)
        x += move
        extrapolated, tau, sigma = x + theta * move, tau * theta, sigma / theta
        if step % 50 == 0:
            dual = (y**2 - target**2).sum() / 2
            gap = judges.denoising_objective(task, x) / dual - 1
            if 0 <= gap <= tol:
                break
    return Reference(np.asarray(dual), float(gap))
