"""Eager calls compile only what most problems need, and the rest once a problem does need it."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from etajax._api.programs import compiled, quick_compile
from etajax._core.control import as_varying_as, varying
from etajax._core.pytree import Node, static
from etajax._engine.solution import Status
from etajax.losses._base import LinearLoss

_QUICK_ENTRIES = 2**20  # of data; beyond, the slower compiler's kernels are a quarter faster
_LOOSE_TOL = 1e-8  # leaves float64 the digits that a Gram matrix loses


class Attempt(Node):
    """A result, the status of its solves, and whether its program had parts left out."""

    result: Any
    status: Array
    trimmed: bool = static()


def program(fun: Callable[..., Attempt]) -> Callable[..., Any]:
    """Compile `fun(problem, request, ...)`. Under a transformation it is always whole."""
    outgrown: set[Any] = set()
    traced = compiled(fun)

    @functools.cache
    def quick(wide: bool) -> Callable[..., Attempt]:
        return compiled(fun, compiler_options=quick_compile(wide))

    @functools.wraps(fun)
    def call(problem: Any, request: Any, *rest: Any, **static: Any) -> Any:
        options = request.options
        if not _is_eager():
            # A traced call has no second attempt, so it must know that its tolerance is loose.
            tol = options.tol
            loose = tol is None or (isinstance(tol, float) and tol >= _LOOSE_TOL)
            request = request.replace(options=options.replace(loose=loose))
            result = traced(*varying((problem, request)), *rest, **static).result
            return as_varying_as(result, (problem, request, rest))
        if not (outgrown and _kind(problem) in outgrown):
            small = sum(getattr(a, "size", 1) for a in jax.tree.leaves(problem)) <= _QUICK_ENTRIES
            wide = isinstance(problem.loss, LinearLoss) and problem.loss.y.dtype == "float64"
            jitted = quick(wide) if small else traced
            trimmed = request.replace(options=options.replace(trimmed=True, loose=True))
            attempt = jitted(problem, trimmed, *rest, **static)
            status = on_host(attempt.status)
            if not (attempt.trimmed and status.any() and (status < Status.INVALID).all()):
                return attempt.result
            outgrown.add(_kind(problem))
        return traced(problem, request, *rest, **static).result

    return call


def _kind(problem: Any) -> Any:
    leaves, tree = jax.tree.flatten(problem)
    return tree, tuple(map(np.shape, leaves))


def _is_eager() -> bool:
    # The arguments cannot tell: inside `jit`, all of them may be constants.
    return get_opaque_trace_state() == _outermost_state()


@functools.cache
def _outermost_state() -> Any:
    """The trace state outside all transformations, which is that of a new thread."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(get_opaque_trace_state).result()


def on_host(array: Array) -> np.ndarray:
    """The values of an array or, across several processes, of the part that this one holds."""
    return np.asarray(array if array.is_fully_addressable else array.addressable_data(0))
