"""How a data set becomes a task. Each function takes the data set's name and the data folder."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks import datasets
from benchmarks.judges import dual_norm
from benchmarks.objectives import POWERS, slope_weights
from benchmarks.task import Task

PATH_LENGTH = 100


def path(
    name: str,
    folder: Path | None,
    *,
    logistic: bool = False,
    group_size: int = 1,
    intercept: bool = False,
    dtype: str = "float64",
    outputs: int = 1,
) -> Task:
    """A geometric path from λmax down to a hundredth of it, on standardised data."""
    X, y, source = datasets.load(name, folder)
    if outputs > 1 and logistic:
        X, y = X[:2000], (y[:2000, None] == np.arange(outputs)).astype(float)
    elif outputs > 1 and y.ndim == 1:  # The most variable columns, from the next 3000.
        order = np.argsort(-X.var(axis=0))
        X, y = X[:, order[outputs : outputs + 3000]], X[:, order[:outputs]]
    elif logistic:
        y = np.where(y > (0 if y.min() == -1 else np.median(y)), 1.0, -1.0)
    X = X[:, : X.shape[1] // group_size * group_size]
    # With an intercept the means stay in, or there would be nothing for it to do.
    X = _standardise(X, centre=not intercept)
    y = y if logistic else _standardise(y, centre=not intercept)
    # Round first, so that the judge sees the very problem that the contenders see.
    X, y = np.asfortranarray(X.astype(dtype), float), y.astype(dtype).astype(float)
    residual = y - intercept * y.mean(axis=0)
    if logistic:
        residual = residual / 2 if outputs == 1 else y - 1 / outputs
    lams = _lambda_max(X, residual, group_size) * np.geomspace(1, 1e-2, PATH_LENGTH)
    lams = lams.astype(dtype).astype(float)
    return Task("regression", X, y, lams, logistic, group_size, intercept, dtype, source)


def many_classes(name: str, folder: Path | None, *, classes: int) -> Task:
    """An ℓ1 multinomial path. The classes differ in 40 factors, of which a column mixes a few."""
    (n, p), rng = map(int, name.split("x")), np.random.default_rng(0)
    y = np.eye(classes)[rng.integers(0, classes, n)]
    factors = y @ rng.normal(0, 0.7, (classes, 40)) + rng.standard_normal((n, 40))
    loadings = rng.standard_normal((40, p)) * (rng.random((40, p)) < 0.15)
    X = _standardise(factors @ loadings + 1.5 * datasets.correlated_columns(rng, (n, p)))
    lams = np.abs(X.T @ (y - 1 / classes)).max() / n * np.geomspace(1, 1e-2, PATH_LENGTH)
    return Task("regression", X, y, lams, logistic=True, source="generated", entrywise=True)


def sparse_path(name: str, folder: Path | None, *, logistic: bool = False) -> Task:
    if name in datasets.SHAPES:
        X, y, source = datasets.load(name, folder)
    else:
        (X, y), source = datasets.documents(*map(int, name.split("x"))), "generated"
    X, y = datasets.scale_columns(sparse.csc_matrix(X)), y if logistic else _standardise(y)
    lams = _lambda_max(X, y / 2 if logistic else y) * np.geomspace(1, 1e-2, PATH_LENGTH)
    return Task("regression", X, y, lams, logistic, source=source)


def small_fit(name: str, folder: Path | None) -> Task:
    X, y, source = datasets.load(name, folder)
    lams = np.array([_lambda_max(X, y - y.mean()) / 10])
    return Task("regression", np.asfortranarray(X), y, lams, intercept=True, source=source)


def large_sparse_fit(name: str, folder: Path | None) -> Task:
    n, p = map(int, name.split("x"))
    X, y = datasets.sparse_design(n, p, nonzeros=10 * p)
    lams = np.array([_lambda_max(X, y - y.mean()) / 10])
    return Task("regression", X, y, lams, intercept=True, source="generated")


def coding(name: str, folder: Path | None, *, batch: int = 2000) -> Task:
    """½‖r‖² + 0.1‖w‖₁ for each of `batch` images, on a dictionary of 256 others."""
    images, _, source = datasets.load(name, folder)
    images = images - images.mean(axis=1, keepdims=True)
    images /= np.linalg.norm(images, axis=1, keepdims=True)
    atoms, targets = images[:256].T, images[256 : 256 + batch]
    return Task("coding", atoms, targets, np.array([0.1 / len(atoms)]), source=source)


def gradient(name: str, folder: Path | None) -> Task:
    X, y, source = datasets.load(name, folder)
    X, y = _standardise(X), _standardise(y)
    return Task("gradient", X, y, np.array([_lambda_max(X[::2], y[::2]) / 10]), source=source)


def denoising(name: str, folder: Path | None) -> Task:
    from skimage import data

    image = getattr(data, name)() / 255
    noisy = image + 0.1 * np.random.default_rng(0).standard_normal(image.shape)
    return Task("denoising", None, noisy, np.array([0.1]), source="scikit-image")


def completion(name: str, folder: Path | None) -> Task:
    mask, ratings, source = datasets.load(name, folder)
    y = np.where(mask, ratings - ratings[mask].mean(), 0.0)
    return Task("completion", mask, y, np.array([np.linalg.norm(y, 2) / 10]), source=source)


def quantile(name: str, folder: Path | None) -> Task:
    """The logarithm of the last column from the others, all raw."""
    X, _, source = datasets.load(name, folder)
    y = np.log(np.abs(X[:, -1]))
    return Task("quantile", X[:, :-1], y, np.array([1e-3]), intercept=True, source=source)


def trend(name: str, folder: Path | None, *, order: int, lam: float) -> Task:
    _, y, source = datasets.load(name, folder)
    return Task("trend", None, _standardise(y), np.array([lam]), group_size=order, source=source)


def chain(name: str, folder: Path | None) -> Task:
    """Total variation on a noisy signal that jumps every hundred points."""
    rng, n = np.random.default_rng(0), int(name)
    y = rng.standard_normal(n // 100).repeat(100) + rng.standard_normal(n)
    return Task("trend", None, y, np.array([2.0]), source="generated")


def model(name: str, folder: Path | None, *, kind: str, share: float, columns: Any = None) -> Task:
    """One of `objectives`, at a `share` of the Lasso's λmax."""
    X, y, source = datasets.load(name, folder)
    X, y = np.asfortranarray(_standardise(X[:, :columns])), _standardise(y)
    lam = share * _lambda_max(X, y)
    if kind == "cox":  # The target sets the hazard, and a third of the times are censored.
        rng = np.random.default_rng(0)
        y = np.c_[rng.exponential(np.exp(-y)), rng.random(len(y)) > 1 / 3]
    return Task(kind, X, y, np.array([lam]), source=source)


def model_path(name: str, folder: Path | None, *, kind: str, ratio: float) -> Task:
    """The same, from its own λmax down to `ratio` times it."""
    task = model(name, folder, kind=kind, share=1.0)
    X, y, top = task.X, task.y, task.lam
    if kind == "cox":
        order = np.argsort(-y[:, 0])
        means = np.cumsum(X[order], axis=0) / np.arange(1, len(y) + 1)[:, None]
        top = np.abs(y[order, 1] @ (X[order] - means)).max() / len(y)
    elif kind == "slope":
        sums = np.cumsum(np.sort(np.abs(y @ X))[::-1]) / len(y)
        top = np.max(sums / np.cumsum(slope_weights(X.shape[1])))
    return replace(task, lams=top * np.geomspace(1, ratio, PATH_LENGTH))


def claims(name: str, folder: Path | None, *, kind: str) -> Task:
    """The cost of a claim for "gamma", or of a year insured, on raw columns, down to λmax/1000."""
    X, (counts, cost, exposure), source = datasets.policies(name, folder)
    weights = counts if kind == "gamma" else exposure
    X, y, weights = X[weights > 0], cost[weights > 0] / weights[weights > 0], weights[weights > 0]
    mean = np.average(y, weights=weights)
    top = np.abs((weights * (y - mean)) @ X).max() / weights.sum() * mean ** (1 - POWERS[kind])
    lams = top * np.geomspace(1, 1e-3, PATH_LENGTH)
    return Task(kind, X, np.c_[y, weights], lams, intercept=True, source=source)


def programs(name: str, folder: Path | None, *, batch: int = 1000) -> Task:
    """Feasible, strictly convex quadratic programs."""
    (p, m), rng = map(int, name.split("x")), np.random.default_rng(0)
    root, G = rng.standard_normal((batch, p, p)), rng.standard_normal((batch, m, p))
    Q = root @ root.swapaxes(1, 2) / p + 0.1 * np.eye(p)
    y = np.hstack([rng.standard_normal((batch, p)), p**0.5 * rng.uniform(0.1, 1, (batch, m))])
    X, y = (a.astype(np.float32).astype(float) for a in (np.hstack([Q, G]), y))
    return Task("quadratic", X, y, np.ones(1), dtype="float32", source="generated")


def _standardise(values: np.ndarray, centre: bool = True) -> np.ndarray:
    deviation = values.std(axis=0)
    return (values - centre * values.mean(axis=0)) / np.where(deviation > 0, deviation, 1)


def _lambda_max(X: np.ndarray, residual: np.ndarray, group_size: int = 1) -> float:
    size = group_size * residual[0].size
    return float(dual_norm((X.T @ residual).ravel(), size)) / len(residual)
