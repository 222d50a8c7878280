"""Regularisation paths."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from etajax._api.critical import critical_of
from etajax._api.failures import checked
from etajax._api.request import Request, read_request
from etajax._api.solve import as_solution, named
from etajax._api.solves import Solves, solving
from etajax._core.input import as_array, as_count, as_scalar
from etajax._engine.protocol import Solver
from etajax._engine.solution import Solution
from etajax._engine.start import is_valid
from etajax._model.problem import Problem


def path(
    problem: Problem,
    lams: Any = None,
    solver: Solver | None = None,
    *,
    num: int = 100,
    ratio: Any = 1e-2,
    lanes: int | None = None,
    start: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    history: bool = False,
    progress: bool = False,
    certify: bool | None = None,
    compute_dtype: Any = None,
) -> Solution:
    """Solve with the penalty's `lam` multiplied by each t in `lams`, in the order given.

    Args:
        problem: What to minimise. With the penalty's default strength of 1, t is the strength.
        lams: The values of t. By default, `num` of them fall geometrically from `lambda_max` to
            `ratio` times it.
        lanes: The path is cut into this many contiguous pieces, which run under `vmap`, each
            warm-started along its length. The default is 1 on a CPU. On an accelerator it is
            whatever suits the solver, and `EtaNewton` batches the strengths within a piece.

    The other arguments are those of `solve`, and apply to each strength.

    >>> import etajax as ex
    >>> loss = ex.losses.Squared(None, [3.0, -1.0], reduction="sum")
    >>> ex.path(ex.Problem(loss, ex.penalties.L1()), [2.0, 0.5]).x.round(6).tolist()
    [[1.0, 0.0], [2.5, -0.5]]
    """
    problem, request, fill = read_request(
        problem, solver, start, tol, max_steps, history, progress, certify, compute_dtype
    )
    if problem.penalty is None:
        raise ValueError("A path needs a problem with a `penalty`.")
    lams, total, ratio = read_grid(lams, num, ratio)
    lanes = read_lanes(lanes, total)
    fits = checked(
        solve_path(problem, request, lams, ratio, total=total, lanes=lanes), problem, request
    )
    return named(fits.replace(x=fill(fits.x)), problem)


def read_grid(lams: Any, num: Any, ratio: Any) -> tuple[Array | None, int, Any]:
    """The strengths if they are given, their number, and the ratio of the default grid."""
    if lams is not None:
        lams = as_array(lams, "lams")
        if lams.ndim != 1 or not lams.size:
            raise ValueError(f"`lams` must be a non-empty vector, but has shape {lams.shape}.")
    ratio = as_scalar(ratio, "ratio")
    if isinstance(ratio, float) and not 0 < ratio <= 1:
        raise ValueError(f"`ratio` must lie in (0, 1], not {ratio}.")
    return lams, as_count(num, "num") if lams is None else len(lams), ratio


def read_lanes(lanes: Any, total: int) -> int:
    """The number of pieces of a path of `total` strengths; 0 leaves it to the platform."""
    return 0 if lanes is None else min(as_count(lanes, "lanes"), total)


def geometric_grid(top: Array, ratio: Any, total: int) -> Array:
    """`total` strengths, from `top` down to `ratio` times it."""
    return top * jnp.asarray(ratio, top.dtype) ** jnp.linspace(0, 1, total, dtype=top.dtype)


@solving
def solve_path(
    solves: Solves,
    problem: Problem,
    request: Request,
    lams: Array | None,
    ratio: Any,
    *,
    total: int,
    lanes: int,
) -> Solution:
    """`path`, once its arguments are read."""
    model, options, start = request.lower(problem)
    valid, dtype = is_valid(request.faults(problem, model)), start.x.dtype
    if lams is None:
        lams = geometric_grid(critical_of(solves, model, valid), ratio, total)
    lams = lams.astype(dtype)
    results = solves(model, options, start, valid, lams, lanes)
    return as_solution(model, *results).replace(lams=lams)
