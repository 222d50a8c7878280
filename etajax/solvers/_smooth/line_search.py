"""Smooth objectives, and the line search that their solvers share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import epsilon, inner, norm
from etajax._core.control import at_most, while_loop
from etajax._core.platforms import on_cpu
from etajax._core.pytree import select
from etajax._core.term import Fault
from etajax._engine.protocol import Solver, needs
from etajax._model.normal_form import Model, Point

_DECREASE = 1e-4  # Wolfe's c₁
_MAX_TRIALS = 60  # bisections that exhaust float64's digits
_BRACKET_MARGIN = 1e-3  # the share of the bracket that a trial keeps from either end


class Sample(NamedTuple):
    """A function at x."""

    x: Array
    value: Array
    gradient: Array
    extra: Any = None  # whatever else the evaluation found

    @classmethod
    def of(cls, model: Model, x: Array) -> "Sample":
        """The objective of a model whose terms are all ridges."""
        value, gradient = model.value_and_gradient(x)
        penalty, pull = jax.value_and_grad(model.penalty)(x)
        return cls(x, value + penalty, gradient + pull)


class SmoothSolver(Solver):
    """The base of the solvers that need a gradient of the whole objective."""

    _relaxes = True

    def lacks(self, model: Model) -> str | None:
        return needs(
            (model.loss is not None and model.smooth, "a smooth loss"),
            (
                all(t._differentiable for t in model.terms),
                "no constraint, and no penalty but Ridge",
            ),
        )

    def report(self, model: Model, state: Any) -> Point:
        x = state.at.x
        return Point(x, tuple(jax.grad(p.term._penalty)(p.operator(x)) for p in model.pieces))

    def _suits(self, model: Model) -> bool:
        return False

    def _rescales(self) -> bool:
        return True


def rounding(model: Model, value: Array) -> Array:
    """How far two objectives near `value` may differ through rounding alone."""
    return 64 * epsilon(value) * (jnp.abs(value) + model.size)


class _End(NamedTuple):
    """φ and φ′ at t, for φ(t) = f(x + t·direction)."""

    t: Array
    value: Array
    slope: Array


class Search(NamedTuple):
    """A line search, ended or under way."""

    low: _End  # decreases enough, and still slopes down
    high: _End  # lies beyond a minimum
    t: Array  # the next trial
    best: tuple[Sample, Array]
    done: Array
    trials: Array

    @classmethod
    def none(cls, at: Sample) -> "Search | None":
        """What a solver keeps between steps while no search is under way. A CPU keeps nothing."""
        zero = jnp.zeros_like(at.value)
        end = _End(zero, zero, zero)
        return None if on_cpu() else cls(end, end, zero, (at, zero), zero == 0, jnp.int32(0))


def line_search(
    evaluate: Callable[[Array], Sample],
    start: Sample,
    direction: Array,
    first: Any,
    slope_tol: Any,
    noise: Array,
    paused: Search | None = None,
    trials: int = 1,
) -> Search:
    """Seek a point along `direction` that meets the strong Wolfe conditions, and its step t.

        φ(t) ≤ φ(0) + c₁·t·φ′(0),        |φ′(t)| ≤ slope_tol·|φ′(0)|

    Near a solution the values differ by less than their `noise`, while slopes are still accurate.
    The first condition is then replaced by φ′(t) ≤ (2c₁ − 1)φ′(0), which is the same on a parabola
    (Hager and Zhang, 2005). Failing all that, the result is the best trial, or `start` with t = 0.

    An accelerator takes just so many `trials`, for which the host does not wait. If the search is
    not `done` by then, the solver stays where it is, and its next step passes it back as `paused`.
    """
    zero = jnp.zeros_like(start.value)
    origin = _End(zero, start.value, inner(start.gradient, direction))

    def trial(search: Search) -> Search:
        sample = evaluate(start.x + search.t * direction)
        new = _End(search.t, sample.value, inner(sample.gradient, direction))
        rise = new.value - origin.value
        decreases = jnp.where(
            jnp.abs(rise) > noise,
            rise <= _DECREASE * new.t * origin.slope,
            new.slope <= (2 * _DECREASE - 1) * origin.slope,
        )
        # On an unbounded objective x must stop short of where its norm overflows.
        decreases &= jnp.isfinite(new.value + new.slope + inner(sample.x, sample.x))
        flat = decreases & (jnp.abs(new.slope) <= -slope_tol * origin.slope)
        better = flat | (decreases & (new.value <= search.best[0].value + noise))
        low, high = select(decreases & (new.slope < 0), (new, search.high), (search.low, new))

        width = high.t - low.t
        # Interpolation can creep up on one end for ever, so bisection steps in when it is slow.
        quick = width <= (search.high.t - search.low.t) / 2
        quick |= decreases & (jnp.abs(new.slope) <= -search.low.slope / 2)
        share = jnp.where(quick, _interpolate(low, high, noise), 0.5)
        t = jnp.where(jnp.isinf(width), _extrapolate(search.low, new), low.t + share * width)
        resolved = width * norm(direction) <= epsilon(t) * norm(sample.x)
        best = select(better, (sample, new.t), search.best)
        done = flat | resolved | (search.trials + 1 >= _MAX_TRIALS)
        return Search(low, high, t, best, done, search.trials + 1)

    descends = (origin.slope < 0) & jnp.isfinite(origin.slope)
    unbounded = origin._replace(t=zero + jnp.inf)
    search = Search(origin, unbounded, zero + first, (start, zero), ~descends, jnp.int32(0))
    if paused is None:
        return while_loop(lambda s: ~s.done, trial, search)
    return at_most(trials, lambda s: ~s.done, trial, select(paused.done, search, paused))


def once_done(search: Search, new: Any, old: Any) -> Any:
    """A solver's `new` state if the search has ended, and else its `old` one."""
    if old.search is None:
        return new
    return select(search.done, new._replace(search=search), old._replace(search=search))


def _extrapolate(old: _End, new: _End) -> Array:
    """Where the slope would reach 0, within reason."""
    root = new.t + (new.t - old.t) * new.slope / (old.slope - new.slope)
    return jnp.clip(jnp.where(new.slope > old.slope, root, jnp.inf), 1.1 * new.t, 10 * new.t)


def _interpolate(low: _End, high: _End, noise: Array) -> Array:
    """The share of the bracket at which the cubic through both ends is least."""
    rise = high.value - low.value
    bulge = low.slope + high.slope - 3 * rise / (high.t - low.t)
    # Where the values say nothing, this choice reduces the cubic to the secant of the slopes.
    bulge = jnp.where(jnp.abs(rise) > 100 * noise, bulge, -(low.slope + high.slope) / 2)
    root = jnp.sqrt(bulge**2 - low.slope * high.slope)
    share = 1 - (high.slope + root - bulge) / (high.slope - low.slope + 2 * root)
    return jnp.where(
        jnp.isfinite(share), jnp.clip(share, _BRACKET_MARGIN, 1 - _BRACKET_MARGIN), 0.1
    )


def slope_faults(slope_tol: Any) -> list[Fault]:
    """The check on a line search's tolerance."""
    return [(~jnp.logical_and(slope_tol >= 0, slope_tol < 1), "`slope_tol` must lie in [0, 1).")]
