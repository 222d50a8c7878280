"""etajax, always with its default solver and settings."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks import images, objectives
from benchmarks.contenders.base import Contender, Run, decades, start_jax
from benchmarks.contenders.image_peers import STEPS
from benchmarks.contenders.model_peers import layer
from benchmarks.task import Task


def _problem(task: Task, X: Any, y: Any, lam: Any) -> Any:
    from etajax import Problem, losses, penalties

    if task.kind == "denoising":
        loss = losses.Squared(None, y, reduction="sum")
        return Problem(loss, penalties.TotalVariation(lam, isotropic=True))
    if task.kind == "completion":
        return Problem(losses.Squared(None, y, weights=X, reduction="sum"), penalties.Nuclear(lam))
    if task.kind in images.OBJECTIVES:
        return _inverse_problem(task, X, y, lam)
    if task.kind in objectives.OBJECTIVES:
        return _model(task, X, y, lam)
    if task.kind == "regression" and y.ndim == 2:
        kind = losses.Multinomial if task.logistic else losses.Squared
        penalty = penalties.L1(lam) if task.entrywise else penalties.GroupL2(lam)
        return Problem(kind(X, y, intercept=task.intercept), penalty)
    loss = (losses.Logistic if task.logistic else losses.Squared)(X, y, intercept=task.intercept)
    grouped = task.group_size > 1
    return Problem(loss, penalties.GroupL2(lam, task.group_size) if grouped else penalties.L1(lam))


def _inverse_problem(task: Task, X: Any, y: Any, lam: Any) -> Any:
    from jax.numpy import fft

    from etajax import Problem, losses, operators, penalties

    if task.kind == "robust_pca":
        return Problem(losses.Absolute(None, y, reduction="sum"), penalties.Nuclear(lam))
    if task.kind == "deblurring":
        A = operators.Convolution(X, y.shape, "circular")
    else:
        lines = images.sampled_lines(task)
        A = operators.Linear(lambda x: lines * fft.fft2(X * x, norm="ortho"), y.shape[1:])
    penalty = penalties.TotalVariation(lam, isotropic=task.kind == "deblurring")
    return Problem(losses.Squared(A, y, reduction="sum"), penalty)


def _model(task: Task, X: Any, y: Any, lam: Any) -> Any:
    from etajax import Problem, constraints, losses, penalties

    if task.kind == "quantile":
        return Problem(
            losses.Quantile(X, y, objectives.QUANTILE, intercept=True), penalties.L1(lam)
        )
    if task.kind == "trend":
        trend = penalties.TotalVariation(lam, order=task.group_size)
        return Problem(losses.Squared(None, y, reduction="sum"), trend)
    if power := objectives.POWERS.get(task.kind):
        loss = losses.Tweedie(X, y[:, 0], power, weights=y[:, 1], intercept=True)
        return Problem(loss, penalties.L1(lam))
    if task.kind == "cox":
        return Problem(losses.Cox(X, y[:, 0], y[:, 1]), penalties.L1(lam))
    if task.kind == "square_root":
        return Problem(losses.SquareRoot(X, y), penalties.L1(lam))
    loss = losses.Squared(X, y)
    if task.kind == "zero_sum":
        return Problem(loss, penalties.L1(lam), constraints.Affine(np.ones((1, X.shape[1])), [0.0]))
    if task.kind == "fused":
        return Problem(loss, penalties.L1(lam) + penalties.TotalVariation(lam))
    if task.kind == "mcp":
        return Problem(loss, penalties.MCP(lam, objectives.GAMMA))
    return Problem(loss, penalties.SLOPE(lam, objectives.slope_weights(X.shape[1])))


def _start(task: Task) -> tuple[Any, Any, Any, Any]:
    """JAX, etajax, and the data on the device."""
    jax = start_jax(task)
    import etajax

    X = task.X
    if X is not None and not sparse.issparse(X):
        X = jax.device_put(X.astype(task.dtype) if X.dtype == bool else X)
    return jax, etajax, *jax.block_until_ready((X, jax.device_put(task.y)))


def path(task: Task) -> Run:
    jax, ex, X, y = _start(task)
    problem, lams = jax.block_until_ready((_problem(task, X, y, 1.0), jax.device_put(task.lams)))

    def run(tol: float) -> Any:
        fits = jax.block_until_ready(ex.path(problem, lams, tol=tol))
        return np.c_[fits.x, fits.intercept] if task.kind in objectives.POWERS else fits.x

    return run


def solve(task: Task) -> Run:
    """An eager solve as a user writes it, building the problem included."""
    jax, ex, X, y = _start(task)
    lam = task.lam
    if sparse.issparse(X):  # Building this problem is what puts its data on the device.
        problem = jax.block_until_ready(_problem(task, X, y, lam))
        return lambda tol: ex.solve(problem, tol=tol).x.block_until_ready()

    def run(tol: float) -> Any:
        solution = ex.solve(_problem(task, X, y, lam), tol=tol)
        x = np.asarray(solution.x)
        return np.append(x, solution.intercept) if task.kind == "quantile" else x

    return run


def folds(task: Task) -> Run:
    _, ex, X, y = _start(task)
    problem = _problem(task, X, y, 1.0)
    return lambda tol: ex.cross_validate(problem, task.lams, tol=tol).path.x.block_until_ready()


def left_out(task: Task) -> Run:
    _, ex, X, y = _start(task)
    problem = _problem(task, X, y, 1.0)
    return lambda tol: ex.leave_one_out(problem, task.lams, tol=tol).path.x.block_until_ready()


def dictionary(task: Task) -> Run:
    jax, ex, Y, _ = _start(task)
    learn = partial(ex.models.dictionary_learning, Y, images.ATOMS, task.lam, key=jax.random.key(0))
    return lambda tol: learn(tol=0.0, max_steps=round(1 / tol)).x.block_until_ready()


def programs(task: Task) -> Run:
    import etajax as ex

    def solve(Q: Any, c: Any, G: Any, h: Any, tol: float) -> Any:
        problem = ex.Problem(ex.losses.Quadratic(Q, c), None, ex.constraints.Inequality(G, h))
        return ex.solve(problem, tol=tol).x

    return layer(task, solve)


def batch(task: Task) -> Run:
    jax, ex, X, targets = _start(task)

    def encode(X: Any, y: Any, lam: Any, tol: Any) -> Any:
        return ex.solve(_problem(task, X, y, lam), tol=tol).x

    compiled = jax.jit(jax.vmap(encode, in_axes=(None, 0, None, None)))
    return lambda tol: compiled(X, targets, task.lam, tol).block_until_ready()


def _held_out(differentiate: bool) -> Callable[[Task], Run]:
    """The gradient, or the solve inside it, compiled alike so that their times compare."""

    def prepare(task: Task) -> Run:
        jax, ex, X, y = _start(task)
        data = jax.block_until_ready(((X[::2], y[::2]), (X[1::2], y[1::2])))

        def fit(lam: Any, data: Any, tol: Any) -> Any:
            return ex.solve(_problem(task, *data[0], lam), tol=tol).x

        def error(lam: Any, data: Any, tol: Any) -> Any:
            X_val, y_val = data[1]
            return ((X_val @ fit(lam, data, tol) - y_val) ** 2).mean()

        compiled = jax.jit(jax.grad(error) if differentiate else fit)
        return lambda tol: compiled(task.lam, data, tol).block_until_ready()

    return prepare


CONTENDERS = [
    Contender(name, "etajax", name, prepare, decades(-2, -12), compiles=True)
    for name, prepare in {
        "etajax path": path,
        "etajax solve": solve,
        "etajax vmap": batch,
        "etajax cross_validate": folds,
        "etajax leave_one_out": left_out,
        "etajax layer": programs,
        "etajax grad": _held_out(differentiate=True),
        "etajax forward": _held_out(differentiate=False),
    }.items()
]
CONTENDERS += [
    Contender("etajax default", "etajax", "etajax default", solve, (1e-4,), compiles=True),
    Contender("etajax dictionary", "etajax", "etajax dictionary", dictionary, STEPS, compiles=True),
]
