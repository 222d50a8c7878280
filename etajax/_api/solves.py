"""A call that solves, as one primitive, with a derivative that does not solve again.

Under a derivative the call runs twice. The first run finds each solution and its active set, and
records them. The second reads them back, and it alone is differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from etajax._api.programs import compiled
from etajax._api.request import Request
from etajax._core.primitive import as_primitive
from etajax._core.pytree import flatten
from etajax._engine.derivative import differentiable, refusing
from etajax._engine.lanes import iterate
from etajax._engine.options import Options, Outcome
from etajax._engine.polish import Task, polish
from etajax._model.normal_form import Model, Point
from etajax._model.problem import Problem
from etajax.solvers._choice import helper_of, stand_in


class Solves:
    """Runs the solves of one call. It adds them to a `record`, or reads them from one."""

    def __init__(self, record: list[Any] | None = None, reads: bool = False) -> None:
        self.record, self.reads = record, reads

    def __call__(
        self,
        model: Model,
        options: Options,
        start: Point,
        valid: Array,
        strengths: Array,
        lanes: int = 1,
    ) -> tuple[Point, Outcome]:
        """Solve at every strength, from the largest down, in `lanes` pieces side by side."""
        task = Task(options, start, valid, helper=helper_of(model, options.solver))
        solve = functools.partial(iterate, model, strengths, lanes=lanes, stand_in=stand_in)
        if self.record is None:
            return solve(task)
        if not self.reads:
            self.record.append(polish(solve, model, strengths, task))
            return self.record[-1][:2]
        if options.solver._hides_kinks() or (model.loss is not None and model.loss._hides_kinks()):
            model, strengths = refusing((model, strengths))
        points, outcome, active = self.record.pop(0)
        active = active.replace(largest=options.solver._largest_support(model))
        return differentiable(model, strengths, points, outcome, active)


def solving(fun: Callable[..., Any], check: Any = None) -> Callable[..., Any]:
    """Compile `fun(solves, problem, request, *args, **static)`, and give it its `Solves`."""

    def call(problem: Problem, request: Request, *args: Any, **static: Any) -> Any:
        return _run(functools.partial(fun, **static), False, (problem, request, *args))[0]

    return compiled(functools.wraps(fun)(call), check)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _run(fun: Callable[..., Any], records: bool, args: Any) -> tuple[Any, Any]:
    """The results, and the record of the solves if that is asked for."""

    def run(*args: Any) -> tuple[Any, Any]:
        solves = Solves([] if records else None)
        return fun(solves, *args), solves.record

    return as_primitive(run, *args)


@functools.partial(_run.defjvp, symbolic_zeros=True)
def _run_jvp(fun: Callable[..., Any], records: bool, primals: Any, tangents: Any) -> Any:
    # Calling the decorated function makes this rule differentiable in turn.
    results, record = _run(fun, True, *primals)
    leaves, tree = flatten(primals[0])
    dots = tree.flatten_up_to(tangents[0])
    moving = [
        i
        for i, dot in enumerate(dots)
        if type(dot) is not SymbolicZero and jnp.issubdtype(dot.dtype, jnp.inexact)
    ]

    def replay(record: list[Any], *args: Any) -> Any:
        return fun(Solves(list(record), reads=True), *args)

    def moved(*values: Array) -> Any:
        args = tree.unflatten(
            (dict(enumerate(leaves)) | dict(zip(moving, values, strict=True))).values()
        )
        return as_primitive(replay, lax.stop_gradient(record), *args)

    changes = jax.jvp(moved, [leaves[i] for i in moving], [dots[i] for i in moving])[1]
    kept = record if records else None
    zeros = jax.tree.map(lambda a: zero_from_primal(a, symbolic_zeros=True), kept)
    return (results, kept), (changes, zeros)
