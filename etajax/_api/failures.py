"""Errors and warnings for a concrete result. A traced one has only its status."""

import contextvars
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from etajax._api.programs import on_host
from etajax._api.request import Request
from etajax._api.solves import Solves, solving
from etajax._core.pytree import cast
from etajax._core.term import Fault
from etajax._engine.solution import ConvergenceWarning, Solution, Status
from etajax._model.normal_form import Model
from etajax._model.problem import Problem
from etajax._model.recession import has_no_minimiser
from etajax.losses._base import LinearLoss
from etajax.penalties._groups import GroupL2
from etajax.solvers._conic.solver import ConicInteriorPoint

#: What to warn with. The estimators use a subclass.
warning_class = contextvars.ContextVar("warning_class", default=ConvergenceWarning)

_RUN_OFF = 0.4  # a power of the largest float, beyond which a square is about to overflow
_HOPELESS = {
    Status.INFEASIBLE: "The problem is infeasible: no x meets all the constraints.",
    Status.UNBOUNDED: "The problem is unbounded: its objective falls for ever in some direction.",
}


def checked(solution: Solution, problem: Problem, request: Request, remark: str = "") -> Solution:
    """Raise or warn if the solve failed. `remark` ends the warning."""
    if isinstance(solution.status, jax.core.Tracer):
        return solution
    status = on_host(solution.status)
    if status.any():
        fixed, problem, request = lax.stop_gradient((solution, problem, request))
        if (status == Status.INVALID).any():
            raise ValueError(cause(problem, request, fixed.lams))
        for ending, message in _HOPELESS.items():
            if (status == ending).any():
                raise ValueError(message)
        warnings.warn(
            _shortfall(fixed, problem, request) + remark, warning_class.get(), stacklevel=3
        )
    if _may_separate(problem, solution) and _separates(
        *lax.stop_gradient((problem, request, solution))
    ):
        warnings.warn(
            "This problem has no minimiser: the unpenalised features separate the data, so the "
            "loss falls for ever as their coefficients grow, and `tol` alone has set their size. "
            "Add a penalty, such as a small Ridge.",
            warning_class.get(),
            stacklevel=3,
        )
    return solution


def _faults_of(problem: Problem, request: Request, lams: Any, model: Model | None) -> list[Fault]:
    """Every check on the values of a call."""
    faults = request.faults(problem, model)
    if lams is not None:
        message = (
            "`lams` holds a negative number, NaN or inf. If it was left to its default, "
            "`lambda_max` is infinite: pass `lams`."
        )
        faults.append((~jnp.all(jnp.isfinite(lams) & (lams >= 0)), message))
    return faults


def cause(problem: Problem, request: Request, lams: Array | None) -> str:
    """Why a solve was invalid."""
    model = Model.of(problem, request.start and request.start.x)
    faults = _faults_of(problem, request, lams, None) + _faults_of(problem, request, lams, model)
    return next(
        (message for bad, message in faults if bad),
        "The objective or its gradient became NaN or inf, though no fault was found in the input. "
        "The data may overflow, the loss may be undefined at `start`, or the solver may have "
        "diverged.",
    )


def _shortfall(solution: Solution, problem: Problem, request: Request) -> str:
    status, error = on_host(solution.status), on_host(solution.error)
    tol, bits = _tolerance(problem, request)
    numbers = map(on_host, jax.tree.leaves((solution.x, solution.objective)))
    size = max(np.abs(a).max(initial=0, where=np.isfinite(a)) for a in numbers)
    if (status == Status.MAX_STEPS).any():
        reason = "ran out of steps; raise `max_steps` or `tol`"
    else:
        reason = "made no progress in the last half of its steps"
        reason += "; raise `tol`" if error.max() <= np.finfo(error.dtype).eps ** 0.25 else ""
    if problem.loss is not None and (known := problem.loss._diagnosis(solution.x)):
        reason = known
    elif size > np.finfo(error.dtype).max ** _RUN_OFF:
        reason = f"ended where x or the objective has the size {size:.0e}: there may be no minimum"
    elif bits == 32:
        reason += '. This ran in float32, which `compute_dtype="float64"` changes'
    where = f" at {np.count_nonzero(status)} of {status.size} strengths" if status.ndim else ""
    return (
        f"Not converged{where}: the error is {error.max():.2e} and the tolerance "
        f"{float(tol):.2e}. The solver {reason}."
    )


@solving
def _tolerance(_: Solves, problem: Problem, request: Request) -> tuple[Array, Array]:
    """That of a call, and the bits of the floats that it computes in."""
    conic = ConicInteriorPoint()
    tol = (request.completed(problem, conic) if request.conic else request.lower(problem)[1]).tol
    return tol, jnp.int32(jnp.finfo(tol.dtype).bits)


def _may_separate(problem: Problem, solution: Solution) -> bool:
    """Whether to compile the test: the loss can fall for ever, and a strength or weight is 0."""
    if not (isinstance(problem.loss, LinearLoss) and problem.loss._has_asymptote):
        return False
    if isinstance(problem.penalty, GroupL2) and problem.penalty.groups.index is not None:
        return True  # some features may be in no group
    numbers = jax.tree.leaves((problem.penalty, solution.lams))
    numbers = [lax.stop_gradient(a) if isinstance(a, jax.core.Tracer) else a for a in numbers]
    values = (on_host(a) if isinstance(a, jax.Array) else np.asarray(a) for a in numbers)
    return problem.penalty is None or any(a.dtype.kind == "f" and not a.all() for a in values)


@solving
def _separates(_: Solves, problem: Problem, request: Request, solution: Solution) -> Array:
    model = request.model(problem)
    solution = cast(solution, model.origin.dtype)
    x, intercept = solution.x, solution.intercept
    if solution.lams is not None:
        least = jnp.argmin(solution.lams)
        model, x, intercept = model.scaled(solution.lams[least]), x[least], intercept[least]
    return has_no_minimiser(model, model.layout.pack(x, intercept))
