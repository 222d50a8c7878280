"""Eager calls compile only what most problems need, and the rest once a problem does need it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from ._pytree import Node, static
from ._solution import Solution, Status


class Attempt(Node):
    """A solution, and whether it came from a program with parts left out."""

    solution: Solution
    lean: bool = static()


def program(fun: Callable[..., Attempt], static_argnums: Any = ()) -> Callable[..., Solution]:
    """Compile `fun(problem, request, ...)`. Under a transformation it is always whole."""
    compiled = jax.jit(fun, static_argnums=static_argnums)
    outgrown: set[Any] = set()

    @functools.wraps(fun)
    def call(problem: Any, request: Any, *rest: Any) -> Solution:
        if _is_eager() and not (outgrown and _kind(problem) in outgrown):
            lean = request.replace(options=request.options.replace(lean=True))
            attempt = compiled(problem, lean, *rest)
            status = on_host(attempt.solution.status)
            if not (attempt.lean and status.any() and (status != Status.INVALID).all()):
                return attempt.solution
            outgrown.add(_kind(problem))
        return compiled(problem, request, *rest).solution

    return call


def _kind(problem: Any) -> Any:
    leaves, tree = jax.tree.flatten(problem)
    return tree, tuple(map(np.shape, leaves))


def _is_eager() -> bool:
    with jax.ensure_compile_time_eval():
        outermost = get_opaque_trace_state()
    return get_opaque_trace_state() == outermost


def on_host(array: Array) -> np.ndarray:
    """The values of an array or, across several processes, of the part that this one holds."""
    return np.asarray(array if array.is_fully_addressable else array.addressable_data(0))
