"""The arguments that `solve`, `path` and `cross_validate` share."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from etajax._core.closures import holds_users_code
from etajax._core.input import as_count, as_scalar, check_choice, working_dtype
from etajax._core.platforms import platform
from etajax._core.pytree import Node, cast, static
from etajax._core.term import Fault, positive
from etajax._engine.options import Options
from etajax._engine.progress import require_tqdm
from etajax._engine.protocol import Solver
from etajax._engine.start import Call, WarmStart, first_point, problem_faults
from etajax._model.normal_form import Model, Point
from etajax._model.problem import Problem, variable_like
from etajax.losses._base import LinearLoss
from etajax.operators._base import Dense
from etajax.operators._functions import PerTask
from etajax.operators._sparse import Sparse
from etajax.solvers._choice import choose, default
from etajax.solvers._conic.scope import goes_as_program
from etajax.solvers._conic.solver import ConicInteriorPoint

DEFAULT_TOL = {"float32": 1e-4, "float64": 1e-8}
_ROUNDED_TOL = 1e-6  # for a solve in float64 whose results are float32
_LOOSE_TOL = 1e-8  # leaves float64 the digits that a Gram matrix loses


class Request(Node):
    """Those arguments, read but with their defaults still open."""

    start: WarmStart | None
    solver: Solver | None
    options: Options  # but for their `choice`
    compute_dtype: str | None = static(default=None)
    smoothing: Any = None
    conic: bool = static(default=False)  # whether the problem goes to `ConicInteriorPoint`

    def data_dtype(self, problem: Problem) -> Any:
        """The real dtype of the data, and so of the results."""
        like = variable_like(problem, self.start and self.start.x)
        return working_dtype(jax.tree.leaves(like)[0].dtype)

    def settled(self, problem: Problem) -> "Request":
        """The request, with `conic` and the default of `compute_dtype`.

        That is float64 for a table, whose columns may have any sizes, and for a solver that
        factorises. Images and operators keep the data's dtype, and so does a user's function.
        """
        conic = goes_as_program(problem, self.solver, smooths=self.smoothing is not None)
        dtype = self.data_dtype(problem).name
        if self.smoothing is not None and not conic:
            raise TypeError("`smoothing` is for a program that `ConicInteriorPoint` solves.")
        if self.compute_dtype is not None:
            dtype = self.compute_dtype
        elif dtype == "float32" and not holds_users_code((problem, self.solver)):
            start = self.start and self.start.x
            if (
                conic
                or _fits_a_table(problem)
                or (self.solver or default_for(problem, start))._factorises
            ):
                dtype = "float64"
        return self.replace(conic=conic, compute_dtype=dtype)

    def dtype(self) -> Any:
        """The dtype to compute in. A TPU has no float64."""
        return np.dtype("float32" if platform() == "tpu" else self.compute_dtype)

    def model(self, problem: Problem) -> Model:
        """The normal form, in that dtype."""
        return Model.of(problem._in(self.dtype()), cast(self.start and self.start.x, self.dtype()))

    def completed(self, problem: Problem, solver: Solver, least_tol: float = 0.0) -> Options:
        """The options, with that solver's defaults."""
        options, dtype = self.options, self.dtype()
        tol = DEFAULT_TOL[dtype.name]
        if dtype == "float64" and self.data_dtype(problem) == "float32":
            # A first-order solver that is asked for by name may take very long for two more digits.
            quick = self.solver is None or solver._factorises
            tol = _ROUNDED_TOL if quick else DEFAULT_TOL["float32"]
        max_steps = solver.max_steps if options.max_steps is None else options.max_steps
        return options.replace(
            tol=jnp.asarray(max(tol, least_tol) if options.tol is None else options.tol, dtype),
            max_steps=jnp.int32(max_steps),
            history=solver.max_steps + 1 if options.history < 0 else options.history,
        )

    def lower(self, problem: Problem) -> tuple[Model, Options, Point]:
        """The normal form, the options with their defaults, and the first point."""
        model = self.model(problem)
        choice = choose(model, self.solver, cold=self.start is None)
        least_tol = max(model.precision, choice.solver._reachable_tol(model))
        options = self.completed(problem, choice.solver, least_tol).replace(choice=choice)
        start = first_point(model, self.start)
        return (model if self.start is None else model.inside(start.x)), options, start

    def faults(self, problem: Problem, model: Model | None) -> list[Fault]:
        """Every check on values. Those that need the model are left out without it."""
        faults = problem_faults(problem, model, self.start)
        if self.options.tol is not None:
            faults.append((~jnp.asarray(self.options.tol >= 0), "`tol` is negative or NaN."))
        if self.smoothing is not None:
            faults.append(positive(self.smoothing, "smoothing"))
        return faults + (self.solver._faults() if self.solver else [])


def default_for(problem: Problem, start: Any) -> Solver:
    """The default solver, found with no computation. `start` gives the shape of x."""
    if goes_as_program(problem, None):
        return ConicInteriorPoint()
    found: list[Solver] = []
    jax.eval_shape(lambda *args: found.append(default(Model.of(*args)).solver), problem, start)
    return found[0]


def _fits_a_table(problem: Problem) -> bool:
    loss = problem.loss
    return isinstance(loss, LinearLoss) and isinstance(loss.X, Dense | Sparse | PerTask)


def read_request(
    problem: Problem,
    solver: Any = None,
    start: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    history: bool = False,
    progress: bool = False,
    certify: bool | None = None,
    compute_dtype: Any = None,
    smoothing: Any = None,
) -> tuple[Problem, Request, Callable[[Any], Any]]:
    """Check the arguments' types. Also returns the problem and the `fill` of `Call`."""
    if not isinstance(solver, Solver | None):
        hint = f" Did you mean `{solver.__name__}()`?" if isinstance(solver, type) else ""
        raise TypeError(f"`solver` must come from `etajax.solvers`, but is {solver!r}.{hint}")
    check_choice(certify, "certify", (None, True, False))
    compute_dtype = _read_dtype(compute_dtype)
    call = Call.read(problem, solver, start, compute_dtype)
    if max_steps is not None and (history or not isinstance(max_steps, jax.Array)):
        max_steps = min(as_count(max_steps, "max_steps", least=0), 2**31 - 1)
    if progress:
        require_tqdm()
    tol = None if tol is None else as_scalar(tol, "tol")
    length = 0 if not history else -1 if max_steps is None else max_steps + 1
    nan_free = bool(history and jax.debug_nans.value)
    loose = tol is None or (isinstance(tol, float) and tol >= _LOOSE_TOL)
    options = Options(None, tol, max_steps, length, int(bool(progress)), loose, nan_free)
    options = options.replace(certify=None if certify is None else bool(certify))
    smoothing = None if smoothing is None else as_scalar(smoothing, "smoothing")
    request = Request(call.start, call.solver, options, compute_dtype, smoothing)
    return call.problem, request, call.fill


def _read_dtype(value: Any) -> str | None:
    with contextlib.suppress(TypeError):
        if value is None or np.dtype(value).name in DEFAULT_TOL:
            return None if value is None else np.dtype(value).name
    raise ValueError(f"`compute_dtype` must be None, 'float32' or 'float64', not {value!r}.")
