"""Peers for sparse coding, gradients in λ, denoising and completion."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.contenders.base import Contender, Run, decades, start_jax
from benchmarks.task import Task

# Only the tolerance or the time limit stops a peer.
MANY = 10_000_000


def spams(task: Task) -> Run:
    import spams

    atoms, targets = np.asfortranarray(task.X), np.asfortranarray(task.y.T)
    return lambda tol: spams.lasso(targets, D=atoms, lambda1=task.lam * len(atoms), mode=2).T


def sparse_encode(task: Task) -> Run:
    """It takes no tolerance; of its two Lasso methods, LARS is the one that is exact."""
    from sklearn.decomposition import sparse_encode

    alpha = task.lam * len(task.X)
    return lambda tol: sparse_encode(task.y, task.X.T, algorithm="lasso_lars", alpha=alpha)


def _fista(X: Any, y: Any, lam: Any, step: float, tol: Any) -> Any:
    """jaxopt's accelerated proximal gradient, with the step 1/L in place of its line search."""
    import jax.numpy as jnp
    from jaxopt import ProximalGradient, linear_solve, prox

    def loss(w: Any, X: Any, y: Any) -> Any:
        return ((X @ w - y) ** 2).sum() / 2

    # At its default tolerance, the linear solve behind the derivative stops far from the answer.
    adjoint = partial(linear_solve.solve_normal_cg, tol=1e-14, maxiter=1000)
    solver = ProximalGradient(
        loss, prox.prox_lasso, stepsize=step, maxiter=MANY, tol=tol, implicit_diff_solve=adjoint
    )
    return solver.run(jnp.zeros(X.shape[1]), lam * len(X), X, y).params


def jaxopt_batch(task: Task) -> Run:
    jax = start_jax(task)
    import jaxopt  # noqa: F401  The import is no part of the first call.

    step = float(np.linalg.norm(task.X, 2) ** -2)
    data = jax.block_until_ready(jax.device_put((task.X, task.y)))

    @jax.jit
    def encode(X: Any, targets: Any, tol: Any) -> Any:
        return jax.vmap(lambda y: _fista(X, y, task.lam, step, tol))(targets)

    return lambda tol: encode(*data, tol).block_until_ready()


def jaxopt_gradient(task: Task) -> Run:
    jax = start_jax(task)
    import jaxopt  # noqa: F401  The import is no part of the first call.

    step = float(np.linalg.norm(task.X[::2], 2) ** -2)
    split = (task.X[::2], task.y[::2], task.X[1::2], task.y[1::2])
    data = jax.block_until_ready(jax.device_put(split))

    def error(lam: Any, tol: float, X: Any, y: Any, X_val: Any, y_val: Any) -> Any:
        return ((X_val @ _fista(X, y, lam, step, tol) - y_val) ** 2).mean()

    # jaxopt's derivative rule closes over the tolerance, which therefore cannot be traced.
    gradient = jax.jit(jax.grad(error), static_argnums=1)
    return lambda tol: gradient(task.lam, tol, *data).block_until_ready()


def chambolle(task: Task) -> Run:
    from skimage.restoration import denoise_tv_chambolle

    return lambda tol: denoise_tv_chambolle(task.y, weight=task.lam, eps=tol, max_num_iter=MANY)


def soft_impute(task: Task) -> Run:
    """Mazumder, Hastie and Tibshirani (2010): fill in, shrink the singular values, repeat."""

    def run(tol: float) -> np.ndarray:
        x = np.zeros_like(task.y)
        for _ in range(MANY):
            left, values, right = np.linalg.svd(np.where(task.X, task.y, x), full_matrices=False)
            previous, x = x, (left * np.maximum(values - task.lam, 0)) @ right
            if np.linalg.norm(x - previous) <= tol * np.linalg.norm(x):
                break
        return x

    return run


CONTENDERS = [
    Contender("SPAMS", "spams-bin", "SPAMS", spams),
    Contender("sparse_encode", "scikit-learn", "sparse_encode", sparse_encode),
    Contender("jaxopt vmap", "jaxopt", "jaxopt", jaxopt_batch, decades(-1, -8), compiles=True),
    Contender("jaxopt grad", "jaxopt", "jaxopt", jaxopt_gradient, decades(-2, -8), compiles=True),
    Contender("scikit-image", "scikit-image", "scikit-image", chambolle, decades(-4, -10)),
    Contender("soft-impute", "numpy", "soft-impute", soft_impute, decades(-2, -9)),
]
