"""Eager calls compile only what most problems need, and the rest once a problem does need it."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from etajax._api.programs import compiled
from etajax._core.control import as_varying_as, varying
from etajax._core.pytree import Node, static
from etajax._engine.solution import Solution, Status

_LOOSE_TOL = 1e-8  # leaves float64 the digits that a Gram matrix loses


class Attempt(Node):
    """A solution, and whether it came from a program with parts left out."""

    solution: Solution
    trimmed: bool = static()


def program(fun: Callable[..., Attempt]) -> Callable[..., Solution]:
    """Compile `fun(problem, request, ...)`. Under a transformation it is always whole."""
    jitted = compiled(fun)
    outgrown: set[Any] = set()

    @functools.wraps(fun)
    def call(problem: Any, request: Any, *rest: Any, **static: Any) -> Solution:
        eager, options = _is_eager(), request.options
        if eager and not (outgrown and _kind(problem) in outgrown):
            trimmed = request.replace(options=options.replace(trimmed=True, loose=True))
            attempt = jitted(problem, trimmed, *rest, **static)
            status = on_host(attempt.solution.status)
            if not (attempt.trimmed and status.any() and (status < Status.INVALID).all()):
                return attempt.solution
            outgrown.add(_kind(problem))
        if not eager:
            # A traced call has no second attempt, so it must know that its tolerance is loose.
            loose = options.tol is None or (
                isinstance(options.tol, float) and options.tol >= _LOOSE_TOL
            )
            request = request.replace(options=options.replace(loose=loose))
        solution = jitted(*varying((problem, request)), *rest, **static).solution
        return as_varying_as(solution, (problem, request, rest))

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
