"""A blurred image, and the objective of its restoration in NumPy."""

import numpy as np
import scipy.ndimage
import scipy.sparse

TAPS = np.arange(-3, 4)
KERNEL = np.outer(np.exp(-(TAPS**2) / 2), np.exp(-(TAPS**2) / 2 / 1.8**2))
KERNEL /= KERNEL.sum()


def blurred(n):
    i, j = np.mgrid[:n, :n] * 48 / n
    image = 0.8 * (i // 6 % 2) * (np.hypot(i - 24, j - 24) < 20)
    noise = 0.01 * np.random.default_rng(10).normal(size=(n, n))
    return (scipy.ndimage.convolve(image, KERNEL, mode="wrap") + noise).astype("f4").astype(float)


def differences(n):
    """Forward differences down and across, with none beyond the edge."""
    step = scipy.sparse.diags_array([-np.r_[np.ones(n - 1), 0], np.ones(n - 1)], offsets=[0, 1])
    eye = scipy.sparse.eye_array(n)
    return scipy.sparse.vstack([scipy.sparse.kron(step, eye), scipy.sparse.kron(eye, step)]).tocsr()


def deblurred(y, lam, isotropic, delta=np.inf, box=(-np.inf, np.inf)):
    """The objective as a function of x, and its value after many steps of Condat's method."""
    n, D = len(y), differences(len(y))
    spectrum = np.fft.rfft2(np.roll(np.pad(KERNEL, (0, n - 7)), (-3, -3), (0, 1)))

    def blur(x):
        return np.fft.irfft2(spectrum * np.fft.rfft2(x))

    def lengths(u):
        return np.hypot(*u) if isotropic else np.abs(u)

    def objective(x):
        r = blur(x) - y
        slope = np.clip(r, -delta, delta)
        return np.sum(slope * (r - slope / 2)) + lam * lengths((D @ x.ravel()).reshape(2, -1)).sum()

    x, u, sigma = y, np.zeros((2, n * n)), 20 * lam
    for _ in range(6000):
        force = blur(np.clip(blur(x) - y, -delta, delta)) + (D.T @ u.ravel()).reshape(n, n)
        old, x = x, np.clip(x - force / (0.6 + 8 * sigma), *box)
        u = u + sigma * (D @ (2 * x - old).ravel()).reshape(2, -1)
        u /= np.maximum(lengths(u) / lam, 1)
    return objective, objective(x)
