"""A call that solves, as one primitive, with a derivative that does not solve again.

Under a derivative the call runs twice. The first run finds each solution and its active set, and
records them. The second reads them back, and it alone is differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from etajax._api.precision import as_words, from_words, rounded_to_float32
from etajax._api.programs import compiled
from etajax._api.request import Request
from etajax._core.primitive import as_primitive
from etajax._core.pytree import cast, flatten
from etajax._engine.derivative import differentiable, refusing
from etajax._engine.lanes import iterate
from etajax._engine.options import Options, Outcome
from etajax._engine.polish import Task, polish
from etajax._model.normal_form import Model, Point
from etajax._model.problem import Problem


class Solves:
    """Runs the solves of one call. It adds them to a `record`, or reads them from one."""

    def __init__(self, dtype: Any, record: list[Any] | None = None, reads: bool = False) -> None:
        self.dtype = dtype  # of the results that the user gets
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
        task, solver = Task(options, start, valid), options.choice.solver
        solve = functools.partial(iterate, model, strengths, lanes=lanes)

        def find(for_a_derivative: bool) -> tuple[Point, Outcome, Any]:
            return (
                polish(solve, model, strengths, task) if for_a_derivative else (*solve(task), None)
            )

        points, outcome, active = self.found(find, start.x.dtype)
        if self.reads:
            if solver._hides_kinks() or (model.loss is not None and model.loss._hides_kinks()):
                model, strengths = refusing((model, strengths))
            active = active.replace(largest=solver._largest_support(model))
            points, outcome = differentiable(model, strengths, points, outcome, active)
        if self.dtype.itemsize < start.x.dtype.itemsize:
            points, outcome = rounded_to_float32(model, strengths, points, outcome)
        return points, outcome

    def found(self, find: Callable[[bool], Any], dtype: Any) -> Any:
        """`find(whether a derivative asks)`, whose floats have that dtype; or else its record."""
        if self.record is None:
            return find(False)
        if self.reads:
            return from_words(self.record.pop(0), dtype)
        self.record.append(as_words(found := find(True)))
        return found


def solving(fun: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `fun(solves, problem, request, *args, **static)`, and give it its `Solves`."""

    def call(problem: Problem, request: Request, *args: Any, **static: Any) -> Any:
        request, dtype = request.settled(problem), request.data_dtype(problem)

        def run(record: list[Any] | None, reads: bool, *args: Any) -> tuple[Any, Any]:
            results = fun(Solves(dtype, record, reads), *args, **static)
            return cast(results, dtype), record

        x64 = request.compute_dtype == "float64"
        return _called(run, x64, False, (problem, request, *args))[0]

    return compiled(functools.wraps(fun)(call))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _called(run: Callable[..., Any], x64: bool, records: bool, args: Any) -> tuple[Any, Any]:
    """The results, and the record of the solves if that is asked for."""
    return as_primitive(lambda *args: run([] if records else None, False, *args), *args, x64=x64)


@functools.partial(_called.defjvp, symbolic_zeros=True)
def _called_jvp(run: Any, x64: bool, records: bool, primals: Any, tangents: Any) -> Any:
    # Calling the decorated function makes this rule differentiable in turn.
    results, record = _called(run, x64, True, *primals)
    leaves, tree = flatten(primals[0])
    dots = tree.flatten_up_to(tangents[0])
    moving = [
        i
        for i, dot in enumerate(dots)
        if type(dot) is not SymbolicZero and jnp.issubdtype(dot.dtype, jnp.inexact)
    ]

    def replay(record: list[Any], *args: Any) -> Any:
        return run(list(record), True, *args)[0]

    def moved(*values: Array) -> Any:
        new = dict(enumerate(leaves)) | dict(zip(moving, values, strict=True))
        return as_primitive(replay, record, *tree.unflatten(new.values()), x64=x64)

    changes = jax.jvp(moved, [leaves[i] for i in moving], [dots[i] for i in moving])[1]
    kept = record if records else None
    zeros = jax.tree.map(lambda a: zero_from_primal(a, symbolic_zeros=True), kept)
    return (results, kept), (changes, zeros)
