"""etajax, always with its default solver and settings."""

from collections.abc import Callable
from typing import Any

from scipy import sparse

from benchmarks.contenders.base import Contender, Run, decades, start_jax
from benchmarks.task import Task


def _problem(task: Task, X: Any, y: Any, lam: Any) -> Any:
    from etajax import Problem, losses, penalties

    if task.kind == "denoising":
        loss = losses.Squared(None, y, reduction="sum")
        return Problem(loss, penalties.TotalVariation(lam, isotropic=True))
    if task.kind == "completion":
        return Problem(losses.Squared(None, y, weights=X, reduction="sum"), penalties.Nuclear(lam))
    loss = (losses.Logistic if task.logistic else losses.Squared)(X, y, intercept=task.intercept)
    grouped = task.group_size > 1
    return Problem(loss, penalties.GroupL2(lam, task.group_size) if grouped else penalties.L1(lam))


def _start(task: Task) -> tuple[Any, Any, Any, Any]:
    """JAX, etajax, and the data on the device."""
    jax = start_jax(task)
    import etajax

    X = task.X
    if X is not None and not sparse.issparse(X):
        X = jax.device_put(X.astype(task.dtype, copy=False))
    return jax, etajax, *jax.block_until_ready((X, jax.device_put(task.y)))


def path(task: Task) -> Run:
    jax, ex, X, y = _start(task)
    problem, lams = jax.block_until_ready((_problem(task, X, y, 1.0), jax.device_put(task.lams)))
    return lambda tol: ex.path(problem, lams, tol=tol).x.block_until_ready()


def solve(task: Task) -> Run:
    """An eager solve as a user writes it, building the problem included."""
    jax, ex, X, y = _start(task)
    lam = task.lam
    if sparse.issparse(X):  # Building this problem is what puts its data on the device.
        problem = jax.block_until_ready(_problem(task, X, y, lam))
        return lambda tol: ex.solve(problem, tol=tol).x.block_until_ready()
    return lambda tol: ex.solve(_problem(task, X, y, lam), tol=tol).x.block_until_ready()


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
        "etajax grad": _held_out(differentiate=True),
        "etajax forward": _held_out(differentiate=False),
    }.items()
]
