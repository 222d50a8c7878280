"""The interior-point method for cone programs: its loop, and what it returns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import epsilon, inner
from etajax._core.control import while_loop
from etajax._core.pytree import select
from etajax._engine import progress
from etajax._engine.options import Options
from etajax._engine.protocol import Solver
from etajax._engine.solution import Status
from etajax._model.normal_form import Model
from etajax._model.program import Program
from etajax.solvers._conic.derivative import Anchor
from etajax.solvers._conic.equilibration import Equilibration
from etajax.solvers._conic.polish import centred, least_mu, mean_complementarity, on_active_set
from etajax.solvers._conic.step import Iterate, Point, mehrotra_step
from etajax.solvers._conic.termination import error_of, proof_of

_SHORT_STEP, _MAX_SHORT_STEPS = 1e-2, 8  # so many steps this short in a row mean that it is stuck
_FIRMEST = 100
_RUNNING = -1
_GIVING_UP = Status.STALLED.value, Status.MAX_STEPS.value


class ConicInteriorPoint(Solver):
    """A primal-dual interior-point method for linear, quadratic and cone programs.

    It is the method of Goulart and Chen (2024): Ruiz's equilibration, the homogeneous embedding,
    and Mehrotra's predictor and corrector. It takes some 10 to 30 steps, each of which factorises
    P + AᵀWA: as a dense matrix or, if the zeros are known, as a banded one beside a few long rows.
    It ends on the exact active set or, with curved cones, on the central path. An infeasible or
    unbounded program ends with a ray that proves so. It has no use for a `start`.
    """

    max_steps = 200
    _factorises = True

    def lacks(self, model: Model) -> str | None:
        # `solve` gives it a program before any `Model` is made.
        return (
            "a program: `Quadratic`, or `Squared` with no intercept; no penalty; and constraints "
            "that are cones"
        )


class Found(NamedTuple):
    """The result for an equilibrated program."""

    point: Point
    inside: Point  # the last good one that rounding has left clear of the curved cones' surfaces
    active: Array
    error: Array
    status: Array
    steps: Array
    trail: Array | None  # for a history: the objective and the error after each step


class _State(NamedTuple):
    at: Iterate
    best: Found
    short: Array  # steps in a row
    phase_one: Array  # whether the objective has been dropped
    firmness: Array


def solve_program(
    program: Program, scales: Equilibration, options: Options, valid: Array
) -> tuple[Found, Anchor]:
    """Step until the error is below `options.aim`, and polish the best point."""
    tol, aim, max_steps, first = options.tol, options.aim, options.max_steps, Iterate.first(program)

    def step(state: _State) -> _State:
        (old, best, short, phase_one, firmness), steps = state, state.best.steps + 1
        P, q = jax.tree.map(lambda a: jnp.where(phase_one, 0, a), (program.P, program.q))
        at, length = mehrotra_step(posed := program.replace(P=P, q=q), scales, old, firmness)
        error = error_of(program, point := Point.of(at), scales)
        # Tapia's indicator: of a slack and its multiplier, the one that tends to 0 falls faster.
        active = program.equal | (at.s * old.z < at.z * old.s)
        improved = error < best.error
        kept = select(improved, best._replace(point=point, active=active, error=error), best)
        deep = jnp.asarray(False)
        if program.cones.curved:
            deep = mean_complementarity(program, point) < least_mu(program, point)
            kept = kept._replace(inside=select(improved & ~deep, point, kept.inside))

        # A residual that stalls near the end is put down to the regularisation. That
        # stays where it hides the rounding of narrower data.
        stalls = ~improved & (best.error < tol**0.5) & (scales.rounding <= epsilon(tol))
        firmness = jnp.where(stalls, jnp.minimum(10 * firmness, _FIRMEST), firmness)
        short = jnp.where(length > _SHORT_STEP, 0, short + 1)
        stuck = (short >= _MAX_SHORT_STEPS) | ~(length > 0) | ~jnp.isfinite(at.tau)
        stuck |= phase_one & (at.kappa < tol * at.tau)
        # Beside a P, a ray comes only as fast as the root of μ. It needs no objective.
        again = stuck & ~phase_one & (old.tau < old.kappa)
        converged, proof = kept.error <= tol, proof_of(posed, at)
        ends = (error <= aim) | deep | ~improved | stuck | (steps >= max_steps)
        status = jnp.select(
            [converged, proof > 0, stuck & ~again, steps >= max_steps],
            [jnp.where(ends, Status.CONVERGED.value, _RUNNING), proof, *_GIVING_UP],
            _RUNNING,
        )
        trail = _watched(program, options, best.trail, steps, point, error)
        best = kept._replace(status=status.astype(jnp.int32), steps=steps, trail=trail)
        at, short = select(again, (first, 0 * short), (at, short))
        return _State(at, best, short, phase_one | again, firmness)

    inf = jnp.full_like(tol, jnp.inf)
    status = jnp.where(max_steps > 0, _RUNNING, Status.MAX_STEPS.value)
    status = jnp.where(valid, status, Status.INVALID.value).astype(jnp.int32)
    trail = jnp.tile(jnp.stack([0 * tol, inf]), (options.history, 1)) if options.history else None
    nothing = Found(
        Point.of(first), Point.of(first), program.equal, inf, status, jnp.int32(0), trail
    )
    start = _State(first, nothing, jnp.int32(0), jnp.asarray(False), jnp.ones_like(tol))
    found = while_loop(lambda state: state.best.status == _RUNNING, step, start).best
    if options.progress:
        progress.close(found.status)
    return _polished(program, scales, tol, found)


def _polished(
    program: Program, scales: Equilibration, tol: Array, found: Found
) -> tuple[Found, Anchor]:
    """The result, and where to differentiate it."""
    solved = (found.status < Status.INVALID.value) & (found.steps > 0)
    if program.cones.curved:
        # Off the central path, x is only as accurate as the root of the gap.
        mu = jnp.maximum(mean_complementarity(program, found.point), least_mu(program, found.point))
        point, known = centred(program, found.inside, mu, solved, feasible=False)
        allowed = jnp.where(known, jnp.maximum(found.error, tol), 0)
    else:
        point, allowed = on_active_set(program, found.point, found.active), found.error
    error = error_of(program, point, scales)
    kept, error = select(solved & (error <= allowed), (point, error), (found.point, found.error))
    status = jnp.where(solved & (error <= tol), Status.CONVERGED.value, found.status)
    found = found._replace(point=kept, error=error, status=status)
    if program.cones.curved:
        return found, Anchor(point, known, mu=mu)
    return found, Anchor(kept, solved, active=found.active)


def central_anchor(program: Program, mu: Array, wanted: Array) -> Anchor:
    """That of a smoothed derivative."""
    point, reached = centred(program, Point.of(Iterate.first(program)), mu, wanted, feasible=True)
    return Anchor(point, reached, mu=mu)


def _watched(
    program: Program, options: Options, trail: Any, steps: Array, point: Point, error: Array
) -> Any:
    """Move the progress bar, and return the trail with this step, if either is wanted."""
    if options.progress:
        progress.update(jnp.int32(0), 1, steps, error)
    if trail is None:
        return None
    objective = inner(point.x, program.P(point.x) / 2 + program.q)
    return trail.at[steps].set(jnp.stack([objective, error]))
