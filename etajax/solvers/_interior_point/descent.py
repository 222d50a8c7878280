"""One round of the primal-dual η method: down the central path, and then onto the face."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, inner
from etajax._core.control import while_loop
from etajax._core.pytree import select
from etajax._model.normal_form import Model, Point
from etajax.solvers._interior_point.endings import (
    keeps_sides,
    on_face,
    sharpened,
    sided,
    verdict,
    within_balls,
)
from etajax.solvers._interior_point.form import Scales
from etajax.solvers._interior_point.newton import (
    Iterate,
    Setup,
    complementarity,
    newton_step,
    shortfall,
)
from etajax.solvers._interior_point.systems import Plan

# Each round takes Σ s·a this far below the tolerance, or below the last round. The steps there are
# few, and they tell the face.
_DEPTH = 1e-2
# A pair still in doubt at this depth lies on its kink, to within rounding in float32.
_DEEPEST = {"float32": 5e-15, "float64": 1e-18}
_SHALLOWEST = 1e-9  # a doubt that is left above this depth leaves the face unknown
_SHORT_STEP, _MAX_SHORT_STEPS = 1e-3, 5  # so many steps this short in a row mean that it is stuck
_TIGHT = 1e-7  # a looser tolerance has no use for the digits that the solve on the face gains
_NEAR = 1e-3  # the share of x by which the solve on the face may move it
MAX_ROUND = 40  # steps between two certificates, whatever μ does


class Goal(NamedTuple):
    """Where a round ends."""

    tol: Array
    depth: Array  # the Σ s·a to reach, relative to the objective
    face: bool  # whether to go on until the face is clear, as a derivative needs

    @classmethod
    def of(cls, tol: Array, face: bool, rounds: Any = 1) -> "Goal":
        """That of the last of so many rounds."""
        depth = tol * _DEPTH ** jnp.asarray(rounds, tol.dtype)
        return cls(tol, jnp.maximum(depth, epsilon(tol) ** 1.5), face)


class _Descent(NamedTuple):
    at: Iterate
    height: Array
    deep: Array
    solved: Array  # whether the solve on the face has been made
    x: Array  # its result, or else that of `at`
    verdict: Array
    short: Array  # steps in a row
    steps: Array


def descend(
    model: Model, plan: Plan, setup: Setup, at: Iterate, goal: Goal, budget: Array
) -> tuple[Iterate, Point, Array, Array]:
    """Step to the goal. Returns the iterate, the point on its face, a verdict and the steps."""
    scales, eps, (tol, depth, _) = setup.scales, epsilon(at.x), goal
    # A last step, with η at 0 or infinity, solves on the face. float32 has no room for such an η.
    polishes = at.x.dtype == "float64" and not plan.hasty

    def unfinished(s: _Descent) -> Array:
        going = (s.verdict == 0) & (s.short < _MAX_SHORT_STEPS) & ~s.solved
        return going & (s.steps < jnp.minimum(budget, MAX_ROUND))

    def step(s: _Descent) -> _Descent:
        base = select(s.deep, sharpened(model, s.at), s.at) if polishes else s.at
        new, direction, length, before = newton_step(model, plan, setup, base)
        x = jnp.where(s.deep, base.x + direction.x, new.x)
        # A hasty round starts near its end, where the height is about the same.
        gap, height = complementarity(new), s.height if plan.hasty else height_of(model, x, scales)
        sound = jnp.isfinite(gap + height)
        # Well past the tolerance, a step that rounding has spoilt ends the round.
        past = (before < tol * s.height / 10) & (before > 0) & (s.steps > 0)
        spoilt, rough = past & (gap > 2 * before), past & (height - s.height > tol * height / 4)
        short = jnp.where(sound, jnp.where(length < _SHORT_STEP, s.short + 1, 0), _MAX_SHORT_STEPS)
        deep = (gap <= depth * height) & (shortfall(model, new) <= tol * height / 4)
        if goal.face:
            deep &= new.decided | (gap <= _DEEPEST[x.dtype.name] * height) | (depth > tol)
        else:  # for a face, the duals go on, though x has no more digits to gain
            spoilt |= rough
        deep, ended = deep | spoilt, s.verdict
        if not plan.hasty:
            # With no pairs there is no μ, and the steps themselves must die out.
            moved = divide(scales.growth(direction.x), scales.growth(new.x))
            deep &= (gap > 0) | (moved**2 <= jnp.maximum(depth, eps))
            ended = verdict(model, s.at, direction, scales)
        at = select(sound & ~spoilt, new, s.at)
        best, kept = select(sound & ~spoilt & ~rough, (new.x, height), (s.x, s.height))
        taken = _Descent(
            at,
            kept,
            deep,
            deep & ((tol > _TIGHT) | (not polishes)),
            best,
            ended,
            short,
            s.steps + 1,
        )
        if not polishes:
            return taken
        better = (moved < _NEAR) & keeps_sides(base, direction)
        better &= model.objective(x) <= model.objective(s.x) + depth * s.height
        last = s._replace(solved=s.deep, x=jnp.where(better, x, s.x), steps=s.steps + 1)
        return select(s.deep, last, taken)

    zero, no = jnp.int32(0), jnp.asarray(False)
    first = _Descent(at, height_of(model, at.x, scales), no, no, at.x, zero, zero, zero)
    last = while_loop(unfinished, step, first)
    point = on_face(model, last.at._replace(x=last.x), scales, tol * last.height / 4)
    point = shown(model, point.replace(duals=within_balls(model, point.duals, tol / 4)))
    if goal.face:
        told = last.at.decided | (complementarity(last.at) <= _SHALLOWEST * last.height)
        point = point.replace(_sided=sided(model, last.at, point), _untold=~told)
    return last.at, point, last.verdict, last.steps


def shown(model: Model, point: Point) -> Point:
    """The point with the fields that all of this solver's have."""
    slope = point.slope
    if model.linear and slope is None:
        slope = model.fit._gradient(model.fit.X(point.x))
    return Point(point.x, point.duals, slope)


def height_of(model: Model, x: Array, scales: Scales) -> Array:
    """About what the certificate measures a gap against."""
    if model.linear:
        z = model.fit.X(x)
        loss = model.fit._height(z)
    else:
        gradient = model.gradient(x)
        loss = jnp.abs(inner(gradient, x)) + jnp.abs(inner(gradient - model.gradient(0 * x), x)) / 2
    return jnp.nan_to_num(loss) + model.penalty(x) + epsilon(x) * scales.energy
