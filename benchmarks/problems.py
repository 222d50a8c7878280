"""How a data set becomes a task. Each function takes the data set's name and the data folder."""

from pathlib import Path

import numpy as np
from scipy import sparse

from benchmarks import datasets
from benchmarks.judges import dual_norm
from benchmarks.task import Task

PATH_LENGTH = 100


def path(
    name: str,
    folder: Path | None,
    *,
    logistic: bool = False,
    group_size: int = 1,
    ratio: float = 1e-2,
    intercept: bool = False,
    dtype: str = "float64",
) -> Task:
    """A geometric path from λmax down to `ratio` times it, on standardised data."""
    X, y, source = datasets.load(name, folder)
    # With an intercept the means stay in, or there would be nothing for it to do.
    X = _standardise(X, centre=not intercept)
    y = y if logistic else _standardise(y, centre=not intercept)
    # Round first, so that the judge sees the very problem that the contenders see.
    X, y = np.asfortranarray(X.astype(dtype), float), y.astype(dtype).astype(float)
    residual = y / 2 if logistic else y - intercept * y.mean()
    lams = _lambda_max(X, residual, group_size) * np.geomspace(1, ratio, PATH_LENGTH)
    lams = lams.astype(dtype).astype(float)
    return Task("regression", X, y, lams, logistic, group_size, intercept, dtype, source)


def sparse_path(name: str, folder: Path | None) -> Task:
    X, y, source = datasets.load(name, folder)
    X, y = datasets.scale_columns(sparse.csc_matrix(X)), _standardise(y)
    lams = _lambda_max(X, y) * np.geomspace(1, 1e-2, PATH_LENGTH)
    return Task("regression", X, y, lams, source=source)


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


def _standardise(values: np.ndarray, centre: bool = True) -> np.ndarray:
    deviation = values.std(axis=0)
    return (values - centre * values.mean(axis=0)) / np.where(deviation > 0, deviation, 1)


def _lambda_max(X: np.ndarray, residual: np.ndarray, group_size: int = 1) -> float:
    return float(dual_norm(X.T @ residual, group_size)) / len(residual)
