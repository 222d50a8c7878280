"""Problems for which NumPy has no simple gap. They are judged by the best objective found."""

from dataclasses import replace

import numpy as np

from benchmarks import images
from benchmarks.task import Task

QUANTILE, GAMMA = 0.9, 3.0
POWERS = {"gamma": 2.0, "tweedie": 1.5}


def _squares(task: Task, x: np.ndarray) -> float:
    return np.mean((task.X @ x - task.y) ** 2) / 2


def quantile(task: Task, x: np.ndarray) -> float:
    """The intercept is x's last entry."""
    r = task.y - task.X @ x[:-1] - x[-1]
    return np.maximum(QUANTILE * r, (QUANTILE - 1) * r).mean() + task.lam * np.abs(x[:-1]).sum()


def trend(task: Task, x: np.ndarray) -> float:
    """`group_size` is the order of the differences."""
    return ((x - task.y) ** 2).sum() / 2 + task.lam * np.abs(np.diff(x, task.group_size)).sum()


def zero_sum(task: Task, x: np.ndarray) -> float:
    """Whatever x sums to is taken from its largest entry."""
    x = x - x.sum() * (np.arange(len(x)) == np.abs(x).argmax())
    return _squares(task, x) + task.lam * np.abs(x).sum()


def fused(task: Task, x: np.ndarray) -> float:
    return _squares(task, x) + task.lam * (np.abs(x).sum() + np.abs(np.diff(x)).sum())


def mcp(task: Task, x: np.ndarray) -> float:
    m = np.minimum(np.abs(x), GAMMA * task.lam)
    return _squares(task, x) + (task.lam * m - m**2 / (2 * GAMMA)).sum()


def square_root(task: Task, x: np.ndarray) -> float:
    return np.sqrt(2 * _squares(task, x)) + task.lam * np.abs(x).sum()


def slope_weights(p: int) -> np.ndarray:
    """The Benjamini-Hochberg sequence at a rate of 0.1."""
    from scipy.special import ndtri

    return ndtri(1 - 0.05 * np.arange(1, p + 1) / p)


def slope(task: Task, x: np.ndarray) -> float:
    return _squares(task, x) + task.lam * slope_weights(len(x)) @ np.sort(np.abs(x))[::-1]


def cox(task: Task, x: np.ndarray) -> float:
    """`y` holds times, none of them tied, and events."""
    order = np.argsort(-task.y[:, 0])
    z = (task.X @ x)[order]
    return np.mean(task.y[order, 1] * (np.logaddexp.accumulate(z) - z)) + task.lam * np.abs(x).sum()


def tweedie(task: Task, x: np.ndarray) -> float:
    """`y` holds targets and weights, and the intercept is x's last entry."""
    from sklearn.metrics import mean_tweedie_deviance

    (y, weights), mean = task.y.T, np.exp(task.X @ x[:-1] + x[-1])
    deviance = mean_tweedie_deviance(y, mean, sample_weight=weights, power=POWERS[task.kind])
    return deviance / 2 + task.lam * np.abs(x[:-1]).sum()


def programs(task: Task) -> tuple[np.ndarray, ...]:
    """Q, c, G and h of a batch of programs, which `X` and `y` hold one above the other."""
    p = task.X.shape[-1]
    return task.X[:, :p], task.y[:, :p], task.X[:, p:], task.y[:, p:]


def quadratic(task: Task, answer: np.ndarray) -> np.ndarray:
    """`answer` holds the solutions, and the gradients in c of the sums of their entries."""
    (Q, c, _, _), x = programs(task), answer[0]
    return np.einsum("bi,bij,bj->b", x, Q, x) / 2 + (c * x).sum(1)


OBJECTIVES = {
    f.__name__: f
    for f in (quantile, trend, zero_sum, fused, mcp, square_root, slope, cox, quadratic)
}
OBJECTIVES |= images.OBJECTIVES | dict.fromkeys(POWERS, tweedie)


def values(task: Task, x: np.ndarray) -> np.ndarray:
    """The objective; or, for a path, that at each strength."""
    objective = OBJECTIVES[task.kind]
    if len(task.lams) == 1:
        return np.asarray(objective(task, x))
    pairs = zip(task.lams, x, strict=True)
    return np.array([objective(replace(task, lams=lam[None]), w) for lam, w in pairs])


def excess(task: Task, x: np.ndarray, best: np.ndarray) -> float:
    """How much worse x is than the `best` answer, relative to the objective at zero."""
    objective = OBJECTIVES[task.kind]
    if task.kind in images.OBJECTIVES | POWERS:  # relative to the optimum, which is far less
        return float(np.max(values(task, x) / values(task, best)) - 1)
    if task.kind != "quadratic":
        return float(np.max((values(task, x) - values(task, best)) / values(task, 0 * x)))
    # There the objective at zero is 0. The median gradient must be right to a hundred times this.
    _, _, G, h = programs(task)
    above = np.abs(objective(task, x) / objective(task, best) - 1).max()
    outside = (np.einsum("bij,bj->bi", G, x[0]) - h).max() / np.abs(h).max()
    slopes = np.linalg.norm(x[1] - best[1], axis=1) / np.linalg.norm(best[1], axis=1).clip(1e-3)
    return max(above, outside, np.median(slopes) / 100)
