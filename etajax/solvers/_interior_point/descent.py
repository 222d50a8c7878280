"""Following the central path: take a step, check the status, and polish once at the end."""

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
from etajax.solvers._interior_point.mehrotra import Step, mehrotra_step
from etajax.solvers._interior_point.system import Setup, nonlinear_gap

# Each round takes the complementarity this far below the tolerance, or below the last round. The
# steps there are few, and they tell the active set.
_DEPTH = 1e-2
_DEGENERATE = 1e-10  # a pair that is still in doubt at this complementarity lies on its kink
_SHORT_STEP, _MAX_SHORT_STEPS = 1e-3, 5  # so many steps this short in a row mean that it is stuck
_GROWING = 1.5  # times a step, for multipliers that are on their way to a proof of infeasibility
_TIGHT = 1.5e-6  # a looser tolerance has no use for the digits that polishing gains
_NEAR = 1e-3  # the share of x by which polishing may move it

#: The status of a descent is one of these, or else `Status.INFEASIBLE` or `Status.UNBOUNDED`.
RUNNING, POLISHING, ENDED = range(3)


class Goal(NamedTuple):
    """Where a descent ends."""

    tol: Array
    depth: Array  # the complementarity to reach, relative to the objective
    regularisation: Any = 1.0  # multiplies the floors of η

    @classmethod
    def of(cls, tol: Array, rounds: Any = 1) -> "Goal":
        """That of the last of so many rounds."""
        depth = tol * _DEPTH ** jnp.asarray(rounds, tol.dtype)
        return cls(tol, jnp.maximum(depth, epsilon(tol) ** 1.5), jnp.ones_like(tol))


class Descent(NamedTuple):
    """The state of the method."""

    at: Iterate
    gap: Array  # its complementarity, Σ s·a
    x: Array  # its x, polished at the end
    height: Array  # of the objective there
    goal: Goal
    status: Array
    short: Array  # steps in a row
    steps: Array

    @classmethod
    def begin(cls, model: Model, scales: Scales, at: Iterate, goal: Goal) -> "Descent":
        """The state at an iterate."""
        zero, height = jnp.int32(0), height_of(model, at.x, scales)
        return cls(at, at.complementarity(), at.x, height, goal, zero + RUNNING, zero, zero)

    @property
    def going(self) -> Array:
        """Whether another step would do anything."""
        return self.status < ENDED

    @property
    def verdict(self) -> Array:
        """`INFEASIBLE` or `UNBOUNDED` once that is proved, and else 0."""
        return jnp.where(self.status > ENDED, self.status, 0)

    @property
    def sure(self) -> Array:
        """Whether the side of every kink is known."""
        return self.at.decided | (self.gap <= _DEGENERATE * self.height)


def descend(model: Model, parts: list[Part], setup: Setup, s: Descent) -> Descent:
    """Take one step.

    Polishing is a full Newton step with each η at 0 or infinity. It shares the code of the other
    steps, which would take as long again to compile if it came after the loop.
    """
    polishing = not setup.plan.fixed and s.status == POLISHING
    at = s.at if setup.plan.fixed else select(polishing, sharpened(parts, s.at), s.at)
    step = mehrotra_step(model, parts, setup, at, s.goal.regularisation)
    advanced = _advanced(model, parts, setup, s, step)
    if setup.plan.fixed:
        return advanced
    x = at.x + step.direction.x
    better = (_relative_length(setup.scales, step) < _NEAR) & keeps_sides(at, step.direction)
    better &= model.objective(x) <= model.objective(s.x) + s.goal.depth * s.height
    polished = s._replace(x=jnp.where(better, x, s.x), status=s.status + 1, steps=s.steps + 1)
    return select(polishing, polished, advanced)


def _advanced(model: Model, parts: list[Part], setup: Setup, s: Descent, step: Step) -> Descent:
    """The state after a step along the central path, with its status."""
    at, fixed = step.new, setup.plan.fixed
    # A descent of fixed steps starts near its end, where the height is about the same.
    height = s.height if fixed else height_of(model, at.x, setup.scales)
    short = step.length < _SHORT_STEP
    if model.constrained and not fixed:
        short &= ~(jnp.max(at.a, initial=0) > _GROWING * jnp.max(s.at.a, initial=0))
    new = s._replace(at=at, gap=at.complementarity(), x=at.x, height=height)
    new = new._replace(short=jnp.where(short, s.short + 1, 0))

    failed, at_its_limit = ~jnp.isfinite(new.gap + height), _rounding_has_won(s, new)
    solved = at_its_limit | _has_arrived(parts, setup, new, step)
    proof = 0 if fixed else verdict(model, parts, s.at, step.direction, setup.scales)
    stuck, polishes = failed | (new.short >= _MAX_SHORT_STEPS), not fixed and s.goal.tol <= _TIGHT
    status = jnp.select(
        [~s.going, proof > 0, stuck, solved & polishes, solved],
        [s.status, proof, ENDED, POLISHING, ENDED],
        RUNNING,
    )
    kept = select(failed | at_its_limit | ~s.going, s, new)
    return kept._replace(status=status.astype(jnp.int32), steps=s.steps + 1)


def _has_arrived(parts: list[Part], setup: Setup, s: Descent, step: Step) -> Array:
    """Whether the complementarity has reached its goal, and the active set is clear."""
    tol, depth, _ = s.goal
    arrived = s.gap <= depth * s.height
    arrived &= nonlinear_gap(parts, s.at.duals()) <= tol * s.height / 4
    if setup.plan.fixed:
        return arrived
    # A pair that is in doubt gets a few more steps.
    arrived &= (
        s.at.decided | (s.gap <= jnp.minimum(tol**1.5, _DEGENERATE) * s.height) | (depth > tol)
    )
    # With no pairs there is no μ, and the steps themselves must die out.
    settled = _relative_length(setup.scales, step) ** 2 <= jnp.maximum(depth, epsilon(tol))
    return arrived & ((s.gap > 0) | settled)


def _rounding_has_won(old: Descent, new: Descent) -> Array:
    """Whether a step from well past the tolerance has raised the gap or the objective."""
    tol = old.goal.tol
    past = (old.gap > 0) & (old.gap < jnp.minimum(tol, epsilon(tol) ** 0.5) * old.height / 10)
    rose = (new.gap > 2 * old.gap) | (new.height - old.height > tol * new.height / 4)
    return past & rose & (old.steps > 0)


def _relative_length(scales: Scales, step: Step) -> Array:
    return divide(scales.growth(step.direction.x), scales.growth(step.new.x))


def height_of(model: Model, x: Array, scales: Scales) -> Array:
    """About what the certificate measures a gap against."""
    if model.linear:
        loss, cap = model.fit._magnitude(z := model.fit.X(x)), movable_height(model, z)
        loss = loss if cap is None else jnp.minimum(loss, cap)
    else:
        gradient = model.gradient(x)
        loss = jnp.abs(inner(gradient, x)) + jnp.abs(inner(gradient - model.gradient(0 * x), x)) / 2
    return jnp.nan_to_num(loss) + model.penalty(x) + epsilon(x) * scales.energy
