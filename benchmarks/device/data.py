"""The data of the fits. A design of 10⁹ entries is drawn on all cores, and never copied."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks import datasets, judges
from benchmarks.device.workload import rounded
from benchmarks.problems import PATH_LENGTH
from benchmarks.task import Task

SUPPORT, BLOCK = 50, 10**6  # a block's entries are drawn by one thread


def design(n: int, p: int) -> np.ndarray:
    """Correlated columns, rounded to float32."""
    X, rows = np.empty((n, p)), max(BLOCK // p, 1)

    def draw(first: int) -> None:
        block, rng = X[first : first + rows], np.random.default_rng([0, first])
        block[:] = datasets.correlated_columns(rng, block.shape).astype(np.float32)

    with ThreadPoolExecutor() as pool:
        list(pool.map(draw, range(0, n, rows)))
    return X


def path(n: int, p: int, logistic: bool, group_size: int) -> Task:
    """A geometric path from λmax down to a hundredth of it."""
    X = design(n, p)
    y = datasets.sparse_target(np.random.default_rng(1), X, SUPPORT)
    y = np.where(y > np.median(y), 1.0, -1.0) if logistic else rounded((y - y.mean()) / y.std())
    largest = judges.dual_norm((y / 2 if logistic else y) @ X, group_size) / n
    lams = rounded(largest * np.geomspace(1, 1e-2, PATH_LENGTH))
    return Task("regression", X, y, lams, logistic, group_size, dtype="float32")


def targets(n: int, p: int, lanes: int) -> tuple[np.ndarray, np.ndarray]:
    """A design, and for each lane a target that is a noisy sum of n/25 of its columns."""
    X, rng, size = design(n, p), np.random.default_rng(1), max(n // 25, 1)
    clean = [X[:, rng.choice(p, size)] @ rng.choice([-1, 1], size) for _ in range(lanes)]
    return X, rounded(np.array(clean) / size**0.5 + rng.standard_normal((lanes, n)) / 3)
