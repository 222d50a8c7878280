"""The arguments that `solve`, `path` and `cross_validate` share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from etajax._core.input import as_count, as_scalar
from etajax._core.pytree import Node
from etajax._core.term import Fault
from etajax._engine.options import Options
from etajax._engine.progress import require_tqdm
from etajax._engine.protocol import Solver
from etajax._engine.rounds import schedule_of
from etajax._engine.start import Call, WarmStart, first_point, problem_faults
from etajax._model.normal_form import Model, Point
from etajax._model.problem import Problem
from etajax.solvers._choice import choose

DEFAULT_TOL = {"float32": 1e-4, "float64": 1e-8}


class Request(Node):
    """Those arguments, read but with their defaults still open."""

    start: WarmStart | None
    options: Options

    def lower(self, problem: Problem) -> tuple[Model, Options, Point]:
        """The normal form, the options with their defaults, and the first point."""
        model = Model.of(problem, self.start and self.start.x)
        options, dtype = self.options, model.origin.dtype
        solver = choose(model, options.solver)
        may_trim = options.trimmed and not options.progress
        trimmed = schedule_of(solver)._trimmed(model) if may_trim else None
        options = options.replace(
            solver=trimmed or solver,
            trimmed=trimmed is not None,
            tol=jnp.asarray(DEFAULT_TOL[dtype.name] if options.tol is None else options.tol, dtype),
            max_steps=jnp.int32(
                solver.max_steps if options.max_steps is None else options.max_steps
            ),
            history=solver.max_steps + 1 if options.history < 0 else options.history,
        )
        if self.start is None and solver._relaxes and not model.convex and model.relaxed().convex:
            options = options.replace(relaxation=choose(model.relaxed(), None))
        return model, options, first_point(model, self.start)

    def faults(self, problem: Problem, model: Model) -> list[Fault]:
        """Every check on values."""
        faults = problem_faults(problem, model, self.start)
        if self.options.tol is not None:
            faults.append((~jnp.asarray(self.options.tol >= 0), "`tol` is negative or NaN."))
        return faults + (self.options.solver._faults() if self.options.solver else [])


def read_request(
    problem: Problem,
    solver: Any = None,
    start: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    history: bool = False,
    progress: bool = False,
) -> tuple[Problem, Request, Callable[[Any], Any]]:
    """Check the arguments' types. Also returns the problem and the `fill` of `Call`."""
    if not isinstance(solver, Solver | None):
        hint = f" Did you mean `{solver.__name__}()`?" if isinstance(solver, type) else ""
        raise TypeError(f"`solver` must come from `etajax.solvers`, but is {solver!r}.{hint}")
    call = Call.read(problem, solver, start)
    if max_steps is not None and (history or not isinstance(max_steps, jax.Array)):
        max_steps = min(as_count(max_steps, "max_steps", least=0), 2**31 - 1)
    if progress:
        require_tqdm()
    tol = None if tol is None else as_scalar(tol, "tol")
    length = 0 if not history else -1 if max_steps is None else max_steps + 1
    nan_free = bool(history and jax.debug_nans.value)
    options = Options(call.solver, tol, max_steps, length, bool(progress), nan_free=nan_free)
    return call.problem, Request(call.start, options), call.fill
