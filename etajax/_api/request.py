"""The arguments that `solve`, `path` and `cross_validate` share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from etajax._core.input import as_count, as_scalar, check_choice
from etajax._core.pytree import Node
from etajax._core.term import Fault
from etajax._engine.options import Options
from etajax._engine.progress import require_tqdm
from etajax._engine.protocol import Solver
from etajax._engine.start import Call, WarmStart, first_point, problem_faults
from etajax._model.normal_form import Model, Point
from etajax._model.problem import Problem
from etajax._model.relaxation import relaxed
from etajax.solvers._choice import choose

DEFAULT_TOL = {"float32": 1e-4, "float64": 1e-8}
_LOOSE_TOL = 1e-8  # leaves float64 the digits that a Gram matrix loses


class Request(Node):
    """Those arguments, read but with their defaults still open."""

    start: WarmStart | None
    options: Options

    def lower(self, problem: Problem) -> tuple[Model, Options, Point]:
        """The normal form, the options with their defaults, and the first point."""
        model = Model.of(problem, self.start and self.start.x)
        options, dtype = self.options, model.origin.dtype
        solver = choose(model, options.solver)
        tol = max(DEFAULT_TOL[dtype.name], model.precision, solver._reachable_tol(model))
        options = options.replace(
            solver=solver,
            tol=jnp.asarray(tol if options.tol is None else options.tol, dtype),
            max_steps=jnp.int32(
                solver.max_steps if options.max_steps is None else options.max_steps
            ),
            history=solver.max_steps + 1 if options.history < 0 else options.history,
        )
        if self.start is None and solver._relaxes and not model.convex:
            convex = relaxed(model)
            options = options.replace(relaxation=choose(convex, None) if convex.convex else None)
        start = first_point(model, self.start)
        return (model if self.start is None else model.inside(start.x)), options, start

    def faults(self, problem: Problem, model: Model | None) -> list[Fault]:
        """Every check on values. Those that need the model are left out without it."""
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
    certify: bool | None = None,
) -> tuple[Problem, Request, Callable[[Any], Any]]:
    """Check the arguments' types. Also returns the problem and the `fill` of `Call`."""
    if not isinstance(solver, Solver | None):
        hint = f" Did you mean `{solver.__name__}()`?" if isinstance(solver, type) else ""
        raise TypeError(f"`solver` must come from `etajax.solvers`, but is {solver!r}.{hint}")
    check_choice(certify, "certify", (None, True, False))
    call = Call.read(problem, solver, start)
    if max_steps is not None and (history or not isinstance(max_steps, jax.Array)):
        max_steps = min(as_count(max_steps, "max_steps", least=0), 2**31 - 1)
    if progress:
        require_tqdm()
    tol = None if tol is None else as_scalar(tol, "tol")
    length = 0 if not history else -1 if max_steps is None else max_steps + 1
    nan_free = bool(history and jax.debug_nans.value)
    loose = tol is None or (isinstance(tol, float) and tol >= _LOOSE_TOL)
    options = Options(call.solver, tol, max_steps, length, int(bool(progress)), loose, nan_free)
    options = options.replace(certify=None if certify is None else bool(certify))
    return call.problem, Request(call.start, options), call.fill
