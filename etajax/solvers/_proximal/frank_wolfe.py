"""The conditional gradient method."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, inner
from etajax._core.control import at_most, when, while_loop
from etajax._core.input import check_choice
from etajax._core.platforms import on_cpu
from etajax._core.pytree import static
from etajax._core.term import Can
from etajax._engine.protocol import Stepped, needs
from etajax._model.certificate import Certificate
from etajax._model.normal_form import Model, Point
from etajax.solvers._proximal.curvature import Evaluation

_SECANT_STEPS = 8  # of false position, which can creep; then bisection takes over
_TRIALS = 3  # on an accelerator, whose host does not wait for a fixed number


class _State(NamedTuple):
    at: Evaluation
    steps: Array
    lower: Array
    reach: Array  # after a search that found no lower point, how far the next may look


class FrankWolfe(Stepped):
    """s = argmin ⟨∇f(x), s⟩ + g(s),     x′ = x + γ(s − x).

    g is a bounded constraint, with or without a penalty; only the loss is linearised. For a convex
    problem each linearisation bounds the optimum from below, and `gap` uses the best bound so far.

    Args:
        rule: "line_search", or "open_loop" for γ = 2/(k + 2).
        variant: "vanilla"; or, on the simplex and the ℓ1 ball, "away" or "pairwise", which take
            weight off the worst vertex and converge linearly (Lacoste-Julien and Jaggi, 2015). By
            default, "pairwise" where it can.
        step_size: A fixed γ, in place of the rule.
    """

    rule: str = static(default="line_search")
    variant: str | None = static(default=None)
    step_size: Any = None

    max_steps = 100_000

    def __post_init__(self) -> None:
        check_choice(self.rule, "rule", ("line_search", "open_loop"))
        check_choice(self.variant, "variant", (None, "vanilla", "away", "pairwise"))

    def _searches(self) -> bool:
        return self.rule == "line_search" and self.step_size is None

    def lacks(self, model: Model) -> str | None:
        plain = self.variant in (None, "vanilla")
        return needs(
            (model.loss is not None and model.smooth, "a smooth loss"),
            (model.term.supports(Can.LMO) and not model.pieces, "a bounded constraint or a ridge"),
            (
                plain or model.term.supports(Can.AWAY),
                "a Simplex or an L1Ball alone, for this variant",
            ),
            (plain or self._searches(), "a line search, for this variant"),
        )

    def _suits(self, model: Model) -> bool:
        return False

    def _rescales(self) -> bool:
        return False  # the method is the same in any units

    def init(self, model: Model, start: Point) -> _State:
        lower = jnp.full((), -jnp.inf, start.x.dtype)
        return _State(Evaluation.at(model, start.x), jnp.zeros_like(lower), lower, -lower)

    def step(self, model: Model, state: _State) -> _State:
        at, term, reach = state.at, model.term, state.reach
        x, gradient = at.x, at.gradient(model)
        # Probed from far outside, a bound never passes for a free entry.
        far = jnp.full_like(x, jnp.inf)
        free = term._free(far, far) & term._free(-far, -far)
        vertex = jnp.where(free, x, term.lmo(gradient))
        if term.supports(Can.DUAL_NORM) and model.constrained:
            # Along an open side of a box, a proximal gradient step stands in for the vertex.
            t = 1 / model.curvature(x, gradient)
            vertex = jnp.where(jnp.isfinite(vertex), vertex, term.prox(x - t * gradient, t))
        direction, longest = vertex - x, jnp.ones((), x.dtype)
        if self.variant != "vanilla" and self._searches() and term.supports(Can.AWAY):
            worst, share = term._away(x, gradient)
            worst = jnp.where(free, x, worst)
            if self.variant == "away":
                away = (inner(gradient, x - worst) < inner(gradient, direction)) & (share < 1)
                direction = jnp.where(away, x - worst, direction)
                longest = jnp.where(away, divide(share, 1 - share), 1)
            else:
                direction, longest = vertex - worst, share
        if self._searches():
            # By convexity the penalty lies below its chord.
            chord = term._penalty(vertex) - term._penalty(x)
            gamma, high = _line_search(model, at, direction, jnp.minimum(longest, reach), chord)
            reach = jnp.where((gamma == 0) & (high > epsilon(x) ** 2), high, jnp.inf)
        else:
            gamma = (
                2 / (state.steps + 2) if self.step_size is None else jnp.minimum(self.step_size, 1)
            )
        new = x + gamma * direction
        at = Evaluation.at(model, jnp.where(jnp.abs(new) <= 4 * epsilon(x) * jnp.abs(x), 0, new))
        if not term._hard:
            at = _free_step(model, at, free)
        return _State(at, state.steps + 1, state.lower, reach)

    def report(self, model: Model, state: _State) -> Point:
        return Point(state.at.x, lower=state.lower)

    def _observe(self, state: _State, seen: Certificate) -> _State:
        # From the certificate rather than from the oracle, which may be approximate.
        return state._replace(lower=jnp.fmax(state.lower, seen.objective - seen.gap))


def _free_step(model: Model, at: Evaluation, free: Array) -> Evaluation:
    """A gradient step on the intercept and other unconstrained entries, which have no vertex."""

    def descend(at: Evaluation) -> Evaluation:
        gradient = jnp.where(free, at.gradient(model), 0)
        direction = -gradient / model.curvature(at.x, at.gradient(model))
        gamma, _ = _line_search(model, at, direction, jnp.full((), 10, at.x.dtype), 0.0)
        return Evaluation.at(model, at.x + gamma * direction)

    return when(free.any(), descend, at) if on_cpu() else descend(at)


def _line_search(
    model: Model, at: Evaluation, direction: Array, longest: Array, chord: Any
) -> tuple[Array, Array]:
    """A bracket about a root of the derivative in [0, longest], by false position.

    Its lower end is the step, which is exact for a quadratic.
    """
    image = model.fit.X(direction) if model.linear else direction

    def probe(gamma: Array) -> tuple[Array, Array]:
        new = Evaluation.at(model, at.x + gamma * direction, at.image + gamma * image)
        return new.value - at.value + gamma * chord, inner(new.slope, image) + chord

    first, rounding = inner(at.slope, image) + chord, 16 * epsilon(image) * jnp.abs(at.value)

    def refine(carry: Any) -> Any:
        low, low_slope, high, high_slope, _, steps = carry
        gamma = low + (high - low) * jnp.where(
            high_slope > 0, divide(low_slope, low_slope - high_slope), 1
        )
        gamma = jnp.where(
            jnp.isfinite(high_slope) & (steps < _SECANT_STEPS), gamma, (low + high) / 2
        )
        change, slope = probe(gamma)
        lower = change <= rounding
        # An accelerator's last trial need only be lower than the start.
        last = (steps == _TRIALS - 1) & (change < 0) & (low == 0) & (not on_cpu())
        done = last | lower & (
            (jnp.abs(slope) <= -1e-2 * first) | ((gamma == longest) & (slope <= 0))
        )
        inside = done | (lower & (slope < 0))
        # A loss that is not convex can be higher at a point where it is falling.
        high_slope = jnp.where(inside, high_slope, jnp.where(slope > 0, slope, jnp.inf))
        low, low_slope = jnp.where(inside, gamma, low), jnp.where(inside, slope, low_slope)
        return low, low_slope, jnp.where(inside, high, gamma), high_slope, done, steps + 1

    start = (0 * longest, first, longest, probe(longest)[1], ~(first < 0), jnp.int32(0))
    search = while_loop if on_cpu() else functools.partial(at_most, _TRIALS)
    low, _, high, *_ = search(lambda c: ~c[4] & (c[5] < 6 * _SECANT_STEPS), refine, start)
    return low, high
