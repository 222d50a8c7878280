"""Polish: from any solver's point to its active set.

A point that is near-optimal need not show that set, so a derivative asks for a tighter tolerance.

- A solver that `_ends_on_face` then shows the set, or hands it over.
- Where the set alone decides the solution, such a solver is asked to help.
- A large splitting method needs no set: its step is differentiated, by `piggyback`.
- Any other is still far off along a weak direction, and may be on the wrong side of a kink. So
  Newton's method on the face checks the set and corrects it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, norm
from etajax._core.control import varying, while_loop
from etajax._core.pytree import each_row, select
from etajax._core.term import Can
from etajax._engine.active_set import ActiveSet, Iteration
from etajax._engine.condition import Condition
from etajax._engine.options import Choice, Options, Outcome
from etajax._engine.solution import Status
from etajax._engine.steps import Steps
from etajax._engine.system import in_chunks, solve_system
from etajax._model.dual import dual_point, rounding_error
from etajax._model.normal_form import Model, Point

_AIM = 1e-12  # a feature that is left out at this error is within about as much of its kink
# Entries on the wrong side of a kink err in both directions, which averages out over many. So the
# aim of `piggyback` is `tol` times x's entries over this, which kept images within about 2 %.
_AVERAGING = 2**15
_MAX_FACES = 10
_ROUNDINGS = 4  # by which a point may miss the optimality condition


class Task(NamedTuple):
    """All that a solve takes beside the model and the strengths."""

    options: Options
    start: Point
    valid: Array


def polish(
    solve: Callable[[Task], tuple[Point, Outcome]], model: Model, strengths: Array, task: Task
) -> tuple[Point, Outcome, ActiveSet]:
    """`solve(task)`, and the active set at each strength."""
    tol, solver, helper = task.options.tol, task.options.choice.solver, task.options.choice.helper
    if helper is not None:
        points, outcome = solve(task)
        options = Options(Choice(helper), tol, jnp.int32(helper.max_steps))
        _, found, active = polish(solve, model, strengths, Task(options, task.start, task.valid))
        # That point is the more accurate, and whatever the user computes from x depends on it.
        better = _converged(found) & _converged(outcome)
        theirs = active.point, found.objective, found.gap, found.error
        own = points, outcome.objective, outcome.gap, outcome.error
        points, objective, gap, error = each_row(select, better, theirs, own)
        outcome = outcome._replace(objective=objective, gap=gap, error=error)
        return points, outcome, active.replace(sure=active.sure & _converged(found))

    tight = jnp.minimum(tol / 2, max(_AIM, 16 * epsilon(task.start.x)))
    if (stationary := task.options.choice.stationary) is not None:
        aim = tight if stationary._factorises else tol * min(0.5, task.start.x.size / _AVERAGING)
        points, outcome = solve(task._replace(options=task.options.replace(aim=aim)))
        iteration = Iteration(stationary, outcome.findings.step_size, jnp.fmax(aim, outcome.error))
        return points, outcome, ActiveSet(points, None, None, None, iteration=iteration)

    points, outcome = solve(task._replace(options=task.options.replace(aim=tight)))
    sides, sure = outcome.findings.sides, outcome.findings.sure
    converged = _converged(outcome)
    active = ActiveSet(points, sides, jnp.zeros_like(sure), sure | ~converged)
    if not solver._ends_on_face and _has_known_faces(model):

        def check(t: Array, x: Array, wanted: Array) -> tuple[Array, Array, Array]:
            return in_chunks(_on_true_face, model.scaled(t), x, wanted, size=x.size)

        x, on_face, sure = each_row(check, strengths, points.x, converged)
        active = active.replace(point=points.replace(x=x), on_face=on_face, sure=active.sure & sure)
    return points, outcome, active


def _converged(outcome: Outcome) -> Array:
    return outcome.status == Status.CONVERGED.value


def _has_known_faces(model: Model) -> bool:
    """Whether all kinks are those of one convex term, whose faces are known."""
    term = model.term
    known = term.supports(Can.PROX) and (term.supports(Can.RESIDUAL) or term.supports(Can.LOCAL))
    alone = model.loss is not None and model.smooth and not model.pieces
    return alone and known and term.convex and not term._differentiable


class _Trial(NamedTuple):
    x: Array  # the minimiser on the last face
    ahead: Array  # a point on the next
    optimal: Array
    plausible: Array  # whether the worst of rounding errors could make x optimal
    faces: Array


def _on_true_face(model: Model, x: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """The solution near x, or else x; whether it is the first; and whether its face is sure."""

    def unfinished(last: _Trial) -> Array:
        return wanted & ~last.optimal & (last.faces < _MAX_FACES) & jnp.isfinite(last.ahead).all()

    first = _Trial(x, x, jnp.asarray(False), jnp.asarray(False), jnp.int32(0))
    last = while_loop(unfinished, lambda last: _try(model, last.ahead, last.faces), first)
    # On a first face of many solutions, rounding errors alone may leave the system without one.
    return jnp.where(last.plausible, last.x, x), last.plausible, last.plausible | (last.faces <= 1)


def _try(model: Model, x: Array, faces: Array) -> _Trial:
    """Minimise on the face of x, and see where a long prox step leads from there."""
    active, eps = ActiveSet(Point(x), on_face=faces > 0), epsilon(x)
    steps = Steps.of(model, active)
    at = Condition(model, active, steps)
    x = x if steps.anchors[0] is None else steps.anchors[0][0]
    gradient, hessian = jax.linearize(model.gradient, varying(x))
    unit, term = at.unit.reshape(x.shape), model.term
    # A step as long as x keeps every digit of the gradient.
    length = jnp.clip(divide(norm(x / unit), norm(gradient * unit), 1.0), 1, eps**-0.5)
    if term.supports(Can.RESIDUAL):
        residual = term.residual(x, gradient)
    else:
        step = length * unit**2
        residual = (x - term._local(x, -gradient).prox(x - step * gradient, step)) / step
    move = solve_system(model, active, steps, at.J(-(unit * residual).ravel()))
    move = unit * at.J(move).reshape(x.shape)
    z = model.fit.X(x) if model.linear else None
    dual = dual_point(model, Point(x), z, gradient)
    # Evaluated afresh, the gradient would show the rounding of x.
    x, gradient = x + move, gradient + hessian(varying(move))
    step = length / term._level(unit**-2)
    ahead = term.prox(x - step * gradient, term._shared(step))

    def within(roundings: int, refined: bool) -> Array:
        noise = eps * (jnp.abs(x) + step * jnp.abs(gradient))
        noise += step * rounding_error(model, x, z, dual._replace(refined=refined))
        return jnp.max(jnp.abs(ahead - x) / step**0.5) <= roundings * jnp.max(noise / step**0.5)

    return _Trial(x, ahead, within(1, True), within(_ROUNDINGS, False), faces + 1)
