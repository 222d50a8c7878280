"""Data sets: read from a folder of `.npz` files, or replaced by generated ones of like shape."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal, sparse
from sklearn.datasets import load_diabetes, load_digits

STAND_IN = "stand-in"
SHAPES = {
    "leukemia": (72, 7129),
    "riboflavin": (71, 4088),
    "singh": (102, 12600),
    "colon": (62, 2000),
    "usps": (9298, 256),
    "spam": (4601, 57),
    "basehock": (1993, 4862),
    "bardet": (120, 100),
    "splice": (400, 28),
    "saheart": (462, 9),
    "jester5k": (5000, 100),
    "yeast_multitask": (542, 106),
    "hc1": (23553, 1),
}
BINARY = {"leukemia", "singh", "colon", "spam", "basehock", "splice", "saheart"}


class Data(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    source: str


def load(name: str, folder: Path | None) -> Data:
    """The named data set. For ratings, `X` is the mask of observed entries of `y`."""
    if "-" in name:  # A corner of one, such as "singh-64x6829".
        name, shape = name.split("-")
        (X, y, source), (n, p) = load(name, folder), map(int, shape.split("x"))
        return Data(X[-n:, :p] if X.size else X, y[-n:], source)
    if name == "diabetes":
        return Data(*load_diabetes(return_X_y=True), "scikit-learn")
    if name not in SHAPES:  # The name is a shape, such as "500x5000".
        n, p = map(int, name.split("x"))
        return Data(*autoregressive(n, p, 50), "generated")
    if folder is None or not (folder / f"{name}.npz").exists():
        X, y = _stand_in(name)
        return Data(X, np.where(y > np.median(y), 1.0, -1.0) if name in BINARY else y, STAND_IN)
    with np.load(folder / f"{name}.npz") as file:
        if "X" in file:
            return Data(file["X"].astype(float), file["y"].astype(float), "real")
        if "row" not in file:
            return Data(np.zeros(0), file["y"].astype(float), "real")
        mask, ratings = np.zeros(file["shape"], bool), np.zeros(file["shape"])
        mask[file["row"], file["col"]] = True
        ratings[file["row"], file["col"]] = file["y"]
        return Data(mask, ratings, "real")


def policies(name: str, folder: Path | None) -> tuple[np.ndarray, np.ndarray, str]:
    """Features of insurance policies; and rows of their claims, costs and exposures."""
    if folder is not None and (folder / f"{name}.npz").exists():
        with np.load(folder / f"{name}.npz") as file:
            outcomes = np.array([file[key] for key in ("y", "cost", "exposure")], float)
            return file["X"].astype(float), outcomes, "real"
    (X, risk), rng = autoregressive(62474, 16, 8), np.random.default_rng(0)
    exposure = rng.uniform(0.1, 2, len(X))
    counts = rng.poisson(exposure * np.exp(risk / risk.std() - 5))
    return X, np.array([counts, 2e4 * rng.gamma(counts) * np.exp(X[:, 0] / 3), exposure]), STAND_IN


def correlated_columns(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Gaussian columns of variance 1, with correlation 0.6^|i − j|."""
    innovations, rho = rng.standard_normal(shape), 0.6
    innovations[:, 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1.0], [1.0, -rho], innovations, axis=1)


def autoregressive(n: int, p: int, support: int) -> tuple[np.ndarray, np.ndarray]:
    """Such columns, and a sparse linear target."""
    rng = np.random.default_rng(0)
    X = correlated_columns(rng, (n, p))
    return X, sparse_target(rng, X, support)


def sparse_design(n: int, p: int, nonzeros: int) -> tuple[sparse.csc_matrix, np.ndarray]:
    """Scattered entries, and ten half-full columns that would ruin a padded format."""
    rng, heavy = np.random.default_rng(0), 10
    scattered = nonzeros - heavy * (n // 2)
    rows = [rng.integers(n, size=scattered)]
    rows += [rng.choice(n, n // 2, replace=False) for _ in range(heavy)]
    columns = [rng.integers(p, size=scattered), rng.choice(p, heavy, replace=False).repeat(n // 2)]
    entries = rng.uniform(0.5, 1.5, nonzeros)
    X = sparse.csc_matrix((entries, (np.concatenate(rows), np.concatenate(columns))), shape=(n, p))
    X = scale_columns(X)
    return X, sparse_target(rng, X, 200) + 1.0


def documents(n: int, p: int) -> tuple[sparse.csc_matrix, np.ndarray]:
    """Counts of 60 words a row, which follow Zipf's law. Words that never occur are left out."""
    rng, chances = np.random.default_rng(0), 1 / (np.arange(p) + 10.0)
    places = np.arange(n).repeat(60), rng.choice(p, 60 * n, p=chances / chances.sum())
    X = sparse.csc_matrix((np.ones(60 * n), places), shape=(n, p))
    X = X[:, np.diff(X.indptr) > 0]
    return X, sparse_target(rng, X[:, :2000], 200)


def scale_columns(X: sparse.csc_matrix) -> sparse.csc_matrix:
    """Columns of unit variance. Centring them would fill the matrix."""
    variance = np.ravel(X.power(2).mean(axis=0)) - np.ravel(X.mean(axis=0)) ** 2
    scaled = sparse.csc_matrix(X @ sparse.diags(1 / np.sqrt(np.where(variance > 0, variance, 1))))
    scaled.sort_indices()
    return scaled


def sparse_target(rng: np.random.Generator, X: np.ndarray, support: int) -> np.ndarray:
    """A sparse linear signal whose norm is three times that of the noise."""
    n, p = X.shape
    w = np.zeros(p)
    w[rng.choice(p, support, replace=False)] = rng.standard_normal(support)
    clean, noise = X @ w, rng.standard_normal(n)
    return clean + noise * np.linalg.norm(clean) / (3 * np.linalg.norm(noise))


def _stand_in(name: str) -> tuple[np.ndarray, np.ndarray]:
    rng, (n, p) = np.random.default_rng(0), SHAPES[name]
    if name == "usps":  # scikit-learn's digits, enlarged to 16 × 16 and redrawn with noise.
        digits = load_digits()
        images = ndimage.zoom(digits.images, (1, 2, 2), order=1).reshape(-1, p)
        rows = np.arange(n) % len(images)
        return images[rows] + rng.standard_normal((n, p)), digits.target[rows].astype(float)
    if name == "hc1":
        return np.zeros(0), rng.standard_normal(n // 100 + 1).repeat(100)[:n] + rng.normal(size=n)
    if name == "basehock":
        X = rng.poisson(0.014, (n, p)).astype(float)
        return X, sparse_target(rng, X, 200)
    if name == "jester5k":
        ratings = rng.standard_normal((n, 10)) @ rng.standard_normal((10, p))
        return rng.random((n, p)) < 0.73, ratings + 3 * rng.standard_normal((n, p))
    return autoregressive(n, p, min(20, p // 2))
