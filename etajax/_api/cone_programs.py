"""`solve` for a program, which goes to `ConicInteriorPoint` and needs no `Model`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._api.precision import rounded, rounded_down
from etajax._api.request import Request
from etajax._api.solves import Solves
from etajax._cones.linear import Linear
from etajax._core.arrays import epsilon, finite, inner
from etajax._core.chunks import CPU_LANES, chunked_vmap, lanes_within_budget
from etajax._core.platforms import on_one_cpu
from etajax._core.pytree import flatten, row, stacked
from etajax._core.tracing import recent
from etajax._engine import history
from etajax._engine.derivative import nan_where
from etajax._engine.options import Options, Outcome
from etajax._engine.schedule import Findings
from etajax._engine.solution import History, Solution, Status
from etajax._engine.start import is_valid
from etajax._model.problem import Problem
from etajax._model.program import Program, rows_of
from etajax.solvers._conic.derivative import solution_at
from etajax.solvers._conic.equilibration import Equilibration
from etajax.solvers._conic.results import gap_of, within_bounds
from etajax.solvers._conic.solver import ConicInteriorPoint, Found, central_anchor, solve_program
from etajax.solvers._conic.termination import height_of

# The steps go on to this share of `tol`, and under a derivative to this error. There are few of
# them, and they tell the active set.
_DEPTH, _AIM = 1e-2, 1e-10
# A curved cone's W has a condition of 1/μ², so the steps may end near the root of the epsilon.
_CURVED_TOL = {"float64": 1e-6, "float32": 3e-3}


def solve_as_program(solves: Solves, given: Problem, request: Request) -> Solution:
    """`solve`, once its arguments are read."""
    problem = given._in(dtype := request.dtype())
    like, solver = problem.loss._variable(), ConicInteriorPoint()
    curved = any(part.cone != Linear() for part in rows_of(problem.constraint, like.shape, dtype))
    options = request.completed(given, solver, _CURVED_TOL[dtype.name] if curved else 0)
    if request.start is not None and jnp.shape(request.start.x) != like.shape:
        raise ValueError(f"`start` has shape {jnp.shape(request.start.x)}, but x has {like.shape}.")

    def find(for_a_derivative: bool) -> Any:
        program, tol = Program.of(problem), options.tol
        aim = jnp.minimum(_DEPTH * tol, _AIM if for_a_derivative and not curved else jnp.inf)
        aim = jnp.minimum(jnp.maximum(aim, 16 * epsilon(tol)), tol)
        valid = is_valid(request.faults(given, None))
        scales, found, anchor = _solved(program, options.replace(aim=aim), valid, data=solves.dtype)
        x = within_bounds(program, scales, scales.columns * found.point.x)
        z = jnp.where(program.absent | scales.empty, 0, scales.rows * found.point.z / scales.cost)
        results = x, z, _outcome(problem, program, scales, found, x, z, options, solves.dtype)
        if not for_a_derivative:
            return results, None
        if request.smoothing is not None:
            mu, solved = request.smoothing.astype(dtype), found.status < Status.INVALID.value
            anchor = central_anchor(scales.applied(program), mu * scales.cost, solved)
        return results, (scales, anchor)

    (x, z, outcome), rest = solves.found(find, dtype)
    failed, objective = outcome.status >= Status.INVALID.value, outcome.objective
    if solves.reads:
        x, z, objective = _differentiable(problem, x, z, objective, failed, *rest)
    x, z, objective, gap, error = (
        a + jnp.where(failed, jnp.nan, jnp.zeros((), dtype))
        for a in (x, z, objective, outcome.gap, outcome.error)
    )
    converged = outcome.status == Status.CONVERGED.value
    x, intercept = x[: like.size].reshape(like.shape), jnp.zeros((), dtype)
    solution = Solution(
        x,
        intercept,
        objective,
        gap,
        error,
        converged,
        outcome.status,
        outcome.steps,
        outcome.history,
    )
    return solution.replace(_duals=((), None), _multipliers=_multipliers(problem, like, z))


@recent
def _solved(program: Program, options: Options, valid: Array, *, data: Any) -> Any:
    def solve(program: Program, options: Options, valid: Array) -> Any:
        scales = Equilibration.of(program, data)
        return scales, *solve_program(scales.applied(program), scales, options, valid)

    lanes = lanes_within_budget(4 * program.structure.entries, program.q)
    lanes = min(lanes, CPU_LANES) if on_one_cpu() else lanes
    # The rule that runs a batch in chunks takes no callback.
    return (solve if options.progress else chunked_vmap(solve, lanes))(program, options, valid)


def _value(problem: Problem, x: Array) -> Array:
    like = problem.loss._variable()
    return problem.loss.value(x[: like.size].reshape(like.shape))


def _outcome(
    problem: Problem,
    program: Program,
    scales: Equilibration,
    found: Found,
    x: Array,
    z: Array,
    options: Options,
    dtype: Any,
) -> Outcome:
    """The figures of the solution, once that is rounded to `dtype`."""
    objective, gap = _value(problem, x), gap_of(program, scales, x, z)
    if dtype.itemsize < x.dtype.itemsize:
        objective, gap = rounded_down(objective, gap, _value(problem, rounded(x)) - objective)
    status = found.status
    if options.certify:
        height = height_of(scales.applied(program), found.point.x, scales) / scales.cost
        unproved = (status == Status.CONVERGED.value) & ~(gap <= options.tol * height)
        status = jnp.where(unproved, Status.STALLED.value, status)
    outcome = Outcome(objective, gap, found.error, status, found.steps, Findings(), gap)
    if found.trail is None:
        return outcome
    objectives = found.trail[:, 0] / scales.cost + _value(problem, jnp.zeros_like(x))
    record = History(objectives, jnp.full_like(objectives, jnp.inf), found.trail[:, 1])
    closed = history.closed(stacked(record), stacked(outcome), options.nan_free)
    return outcome._replace(history=row(closed, 0))


def _differentiable(
    problem: Problem,
    x: Array,
    z: Array,
    objective: Array,
    failed: Array,
    scales: Equilibration,
    anchor: Any,
) -> tuple[Array, Array, Array]:
    """Those three, as functions of the problem."""
    # A lane that has failed gets a cotangent of 0 if it is masked, and that must meet no NaN.
    problem = _on_floats(lambda a: jnp.where(jnp.isnan(a), 0, a), problem)
    x, z, scales, anchor = _on_floats(finite, (x, z, scales, anchor))
    v = _unknown_where(~anchor.known, solution_at(scales.applied(Program.of(problem)), anchor))
    dx, dz = jnp.split(v - lax.stop_gradient(v), [len(x)])
    x, z = x + scales.columns * dx, z + scales.rows * dz / scales.cost
    return x, z, _unknown_where(failed, _optimum(problem, x, z, objective))


def _on_floats(fun: Any, tree: Any) -> Any:
    return jax.tree.map(lambda a: fun(a) if jnp.issubdtype(a.dtype, jnp.floating) else a, tree)


@jax.custom_jvp
def _unknown_where(unknown: Array, value: Array) -> Array:
    return value


@_unknown_where.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _unknown_where(*primals), nan_where(primals[0], tangents[1], tangents[1].ravel())


@jax.custom_jvp
def _optimum(problem: Problem, x: Array, z: Array, value: Array) -> Array:
    return value


@_optimum.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The envelope theorem: the move of the solution does not enter.
    def lagrangian(x: Array, z: Array, problem: Problem) -> Array:
        program = Program.of(problem)
        return _value(problem, x) + inner(z, program.A(x) - program.b)

    at = functools.partial(lagrangian, *primals[1:3])
    return _optimum(*primals), jax.jvp(at, primals[:1], tangents[:1])[1]


def _multipliers(problem: Problem, like: Any, z: Array) -> tuple[Array, ...]:
    """Each is the rate at which ⟨z, b⟩ grows with its constraint's bound."""
    if (constraint := problem.constraint) is None:
        return ()

    def work(moves: Any) -> Array:
        parts = rows_of(constraint._moved(moves, like.shape), like.shape, like.dtype)
        return inner(z, jnp.concatenate([part.b for part in parts]))

    return tuple(flatten(jax.grad(work)(constraint._no_move(like.shape, like.dtype)))[0])
