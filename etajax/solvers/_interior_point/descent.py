"""The way down the central path: when a step is kept, and when the next one is the last."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, inner
from etajax._core.pytree import select
from etajax._model.certificate import movable_height
from etajax._model.normal_form import Model
from etajax.solvers._interior_point.endings import keeps_sides, sharpened, verdict
from etajax.solvers._interior_point.form import Part, Scales
from etajax.solvers._interior_point.iterate import Iterate
from etajax.solvers._interior_point.newton import (
    Setup,
    Step,
    newton_step,
    shortfall,
)

# Each round takes Σ s·a this far below the tolerance, or below the last round. The steps there are
# few, and they tell the face.
_DEPTH = 1e-2
_SHALLOWEST = 1e-8  # a doubt that is left above this depth leaves the face unknown
_SHORT_STEP, _MAX_SHORT_STEPS = 1e-3, 5  # so many steps this short in a row mean that it is stuck
_GROWING = 1.5  # times a step
_TIGHT = 1.5e-6  # a looser tolerance has no use for the digits that the solve on the face gains
_NEAR = 1e-3  # the share of x by which the solve on the face may move it

#: What the next step does. `ON_FACE` solves with each η at 0 or infinity.
CENTRAL, ON_FACE, ENDED = range(3)


class Goal(NamedTuple):
    """Where a descent ends."""

    tol: Array
    depth: Array  # the Σ s·a to reach, relative to the objective
    regularisation: Any = 1.0  # multiplies the floors of η

    @classmethod
    def of(cls, tol: Array, rounds: Any = 1) -> "Goal":
        """That of the last of so many rounds."""
        depth = tol * _DEPTH ** jnp.asarray(rounds, tol.dtype)
        return cls(tol, jnp.maximum(depth, epsilon(tol) ** 1.5), jnp.ones_like(tol))


class Descent(NamedTuple):
    """The state of the method."""

    at: Iterate
    gap: Array  # its Σ s·a
    x: Array  # the best so far. Near the end, the duals may go on though x has no digits to gain
    height: Array  # of the objective there
    goal: Goal
    phase: Array
    verdict: Array  # `INFEASIBLE` or `UNBOUNDED` once that is proved, and else 0
    short: Array  # steps in a row
    steps: Array

    @classmethod
    def begin(cls, model: Model, scales: Scales, at: Iterate, goal: Goal) -> "Descent":
        """The state at an iterate."""
        zero, height = jnp.int32(0), height_of(model, at.x, scales)
        return cls(at, at.complementarity(), at.x, height, goal, zero + CENTRAL, zero, zero, zero)

    @property
    def going(self) -> Array:
        """Whether another step would do anything."""
        return (self.phase != ENDED) & (self.verdict == 0) & (self.short < _MAX_SHORT_STEPS)

    @property
    def sure(self) -> Array:
        """Whether the side of every kink is known."""
        return self.at.decided | (self.gap <= _SHALLOWEST * self.height)


def descend(model: Model, parts: list[Part], setup: Setup, s: Descent) -> Descent:
    """Take one step."""
    # float32 has no room for the η of a face.
    if s.x.dtype != "float64" or setup.plan.fixed:
        step = newton_step(model, parts, setup, s.at, s.gap, s.goal.regularisation)
        return _after_central(model, parts, setup, s, step, step.new.x, ENDED)[0]
    last = s.phase == ON_FACE
    at = select(last, sharpened(parts, s.at), s.at)
    step = newton_step(model, parts, setup, at, at.complementarity(), s.goal.regularisation)
    x = jnp.where(last, at.x + step.direction.x, step.new.x)
    then = jnp.where(s.goal.tol > _TIGHT, ENDED, ON_FACE)
    central, moved = _after_central(model, parts, setup, s, step, x, then)
    better = (moved < _NEAR) & keeps_sides(at, step.direction)
    better &= model.objective(x) <= model.objective(s.x) + s.goal.depth * s.height
    ended = s._replace(x=jnp.where(better, x, s.x), phase=s.phase + 1, steps=s.steps + 1)
    return select(last, ended, central)


def _after_central(
    model: Model, parts: list[Part], setup: Setup, s: Descent, step: Step, x: Array, then: Any
) -> tuple[Descent, Array]:
    """The state after a step along the central path to x, and that step's relative length."""
    (tol, depth, _), scales, fixed = s.goal, setup.scales, setup.plan.fixed
    # A descent of fixed steps starts near its end, where the height is about the same.
    gap, height = step.new.complementarity(), s.height if fixed else height_of(model, x, scales)
    finite = jnp.isfinite(gap + height) & s.going
    # Well past the tolerance, rounding errors may raise the gap or the objective. That is the end.
    past = s.gap < jnp.minimum(tol, epsilon(x) ** 0.5) * s.height / 10
    past &= (s.gap > 0) & (s.steps > 0)
    higher = past & (height - s.height > tol * height / 4)
    undone = past & (gap > 2 * s.gap) | higher & (s.at.decided | (s.gap <= tol**1.5 * s.height))

    arrived = (gap <= depth * height) & (shortfall(parts, step.new.duals()) <= tol * height / 4)
    clear = fixed or step.new.decided | (gap <= tol**1.5 * height) | (depth > tol)
    arrived = arrived & clear | undone
    moved, proved = divide(scales.growth(step.direction.x), scales.growth(step.new.x)), s.verdict
    if not fixed:
        # With no pairs there is no μ, and the steps themselves must die out.
        arrived &= (gap > 0) | (moved**2 <= jnp.maximum(depth, epsilon(x)))
        proved = verdict(model, parts, s.at, step.direction, scales)

    idle = step.length < _SHORT_STEP
    if model.constrained and not fixed:
        # Duals that keep growing are on their way to a proof that no x is feasible.
        idle &= ~(jnp.max(step.new.a, initial=0) > _GROWING * jnp.max(s.at.a, initial=0))
    short = jnp.where(finite, jnp.where(idle, s.short + 1, 0), _MAX_SHORT_STEPS)
    at, gap = select(finite & ~undone, (step.new, gap), (s.at, s.gap))
    x, height = select(finite & ~undone & ~higher, (step.new.x, height), (s.x, s.height))
    phase = jnp.where(arrived, then, s.phase).astype(s.phase.dtype)
    return Descent(at, gap, x, height, s.goal, phase, proved, short, s.steps + 1), moved


def height_of(model: Model, x: Array, scales: Scales) -> Array:
    """About what the certificate measures a gap against."""
    if model.linear:
        loss, cap = model.fit._height(z := model.fit.X(x)), movable_height(model, z)
        loss = loss if cap is None else jnp.minimum(loss, cap)
    else:
        gradient = model.gradient(x)
        loss = jnp.abs(inner(gradient, x)) + jnp.abs(inner(gradient - model.gradient(0 * x), x)) / 2
    return jnp.nan_to_num(loss) + model.penalty(x) + epsilon(x) * scales.energy
