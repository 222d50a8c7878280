"""Problems on images: their tasks and objectives. In an inverse problem, `X` is the instrument."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.task import Task

ATOMS, BATCH = 256, 512


def _picture(name: str, side: int) -> np.ndarray:
    from skimage import data, transform, util

    image = util.img_as_float(getattr(data, name)())
    return transform.resize(image, (side, side), anti_aliasing=True)


def _task(kind: str, X: np.ndarray | None, y: np.ndarray, lam: float, source: str) -> Task:
    rounded = Task(kind, X, y, np.array([lam]), dtype="float32", source=source).cast()
    X, y = (a if a is None else a.astype(np.result_type(a, float)) for a in (rounded.X, rounded.y))
    return Task(kind, X, y, rounded.lams.astype(float), dtype="float32", source=source)


def blurred(name: str, folder: Path | None, *, side: int = 256) -> Task:
    """A Gaussian blur of two pixels that wraps around, and 1 % of noise."""
    bell = np.exp(-(np.arange(-6, 7) ** 2) / 8)
    kernel = np.outer(bell, bell) / bell.sum() ** 2
    y = ndimage.convolve(_picture(name, side), kernel, mode="wrap")
    y += 0.01 * np.random.default_rng(0).standard_normal(y.shape)
    return _task("deblurring", kernel, y, 1e-3, "scikit-image")


def scanned(name: str, folder: Path | None, *, side: int = 192) -> Task:
    """Four coils and a quarter of the lines, the central ones among them. The others hold 0."""
    rng, (i, j) = np.random.default_rng(0), np.mgrid[:side, :side] / side
    places = (0, 0.5), (1, 0.5), (0.5, 0), (0.5, 1)
    maps = np.exp([-((i - a) ** 2 + (j - b) ** 2) / 0.4 + 2j * (a * i + b * j) for a, b in places])
    maps /= np.linalg.norm(maps, axis=0)
    lines = np.abs(np.fft.fftfreq(side)) < 0.04
    lines[rng.choice(np.flatnonzero(~lines), side // 4 - lines.sum(), replace=False)] = True
    y = np.fft.fft2(maps * _picture(name, side) * np.exp(1j * i), norm="ortho")
    y += 0.01 * rng.standard_normal((*y.shape, 2)) @ [1, 1j]
    return _task("mri", maps, lines[:, None] * y, 3e-3, "scikit-image")


def corrupted(name: str, folder: Path | None) -> Task:
    """A matrix of rank 5, with outliers in a twentieth of its entries."""
    (m, n), rng = map(int, name.split("x")), np.random.default_rng(0)
    y = rng.standard_normal((m, 5)) @ rng.standard_normal((5, n))
    y += (rng.random((m, n)) < 0.05) * rng.uniform(-10, 10, (m, n))
    return _task("robust_pca", None, y, m**0.5, "generated")


def filmed(name: str, folder: Path | None) -> Task:
    """A column for each of 100 frames, in which a square crosses a scene as the light changes."""
    frames = _picture(name, 64) * (1 + 0.1 * np.sin(np.arange(100) / 7))[:, None, None]
    for t, frame in enumerate(frames):
        frame[20:32, t // 2 : t // 2 + 12] = 1
    frames += 0.01 * np.random.default_rng(0).standard_normal(frames.shape)
    return _task("robust_pca", None, frames.reshape(100, -1).T, 64.0, "scikit-image")


def patches(name: str, folder: Path | None) -> Task:
    """60,000 patches of 8 × 8 to learn from and 2000 to judge by, centred and of length 1."""
    from skimage import data
    from sklearn.feature_extraction.image import extract_patches_2d

    Y = extract_patches_2d(getattr(data, name)() / 255, (8, 8), max_patches=62_000, random_state=0)
    Y = (Y - Y.mean((1, 2), keepdims=True)).reshape(len(Y), -1)
    Y /= np.linalg.norm(Y, axis=1, keepdims=True).clip(1e-9)
    return Task("dictionary", Y[:60_000], Y[60_000:], np.array([0.15]), source="scikit-image")


def sampled_lines(task: Task) -> np.ndarray:
    return (task.y != 0).any((0, 2))[:, None]


def _differences(x: np.ndarray) -> np.ndarray:
    return np.stack([np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])])


def deblurring(task: Task, x: np.ndarray) -> float:
    residual = ndimage.convolve(x, task.X, mode="wrap") - task.y
    return (residual**2).sum() / 2 + task.lam * np.hypot(*_differences(x)).sum()


def mri(task: Task, x: np.ndarray) -> float:
    """With anisotropic total variation, as sigpy has it."""
    residual = sampled_lines(task) * np.fft.fft2(task.X * x, norm="ortho") - task.y
    return (np.abs(residual) ** 2).sum() / 2 + task.lam * np.abs(_differences(x)).sum()


def robust_pca(task: Task, x: np.ndarray) -> float:
    return np.abs(x - task.y).sum() + task.lam * np.linalg.norm(x, "nuc")


def dictionary(task: Task, x: np.ndarray) -> float:
    import spams

    x = x / np.linalg.norm(x, axis=1, keepdims=True).clip(1)
    signals, atoms = np.asfortranarray(task.y.T), np.asfortranarray(x.T)
    codes = spams.lasso(signals, D=atoms, lambda1=task.lam).toarray()
    return (((signals - atoms @ codes) ** 2).sum() / 2 + task.lam * np.abs(codes).sum()) / len(
        task.y
    )


OBJECTIVES = {f.__name__: f for f in (deblurring, mri, robust_pca, dictionary)}
