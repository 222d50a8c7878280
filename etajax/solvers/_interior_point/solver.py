"""The primal-dual η method, as a solver."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import materialise
from etajax._core.operator import Identity
from etajax._core.pytree import internal, select, zeros_like_result
from etajax._core.term import Can
from etajax._engine.protocol import Solver, needs
from etajax._engine.rounds import Round, Schedule
from etajax._model.certificate import Certificate
from etajax._model.normal_form import Model, Point
from etajax.solvers._interior_point.descent import MAX_ROUND, Goal, descend, height_of, shown
from etajax.solvers._interior_point.form import Scales, Summand, has_kinks, parts_of
from etajax.solvers._interior_point.newton import (
    Iterate,
    Setup,
    centred,
    pairs,
    terms_at,
)
from etajax.solvers._interior_point.systems import Plan, gram, plan, written_out

# It is the default while a step takes at most this many flops; and for an image, whose first-order
# steps cost next to nothing, up to this many pixels.
_MAX_FLOPS, _MAX_PIXELS = 2e10, 256
_CPU_LANES = 16  # share the cost of launching each kernel, and still fit the cache
_FIRMER = 0.1  # times the floors of η, after a round that has failed
MAX_SETBACKS = 3  # rounds in a row that fail to halve the error
_WARM = 0.1  # a start with a larger error is no better than none
_LEAST_WARMTH = 1e-3  # a warm start keeps at least this share of a cold one's μ


class _State(NamedTuple):
    at: Iterate
    rounds: Array  # at this strength
    stuck: Array  # whether the last one ended before its steps had run out
    setbacks: Array
    shown: Point
    best: Point
    error: Array  # of the best point


class EtaInteriorPoint(Solver, Schedule):
    """The η-trick with a dual variable, which makes it an interior-point method.

    For a term max(l·r, h·r) of r = Kx − b, which covers |r|, the quantile and hinge losses and,
    with an infinite slope, an inequality:

        r = s⁺ − s⁻,    l < u < h,    η = s⁺/(h − u) + s⁻/(u − l),    (∇²f + Kᵀ η⁻¹ K) Δx = …

    Groups, balls and ℓ∞ add a rank-one term to η. It takes some 10 to 30 steps, whatever the size,
    sparsity or units of the problem. Each solves a p × p, an n × n or a banded system, whichever is
    the cheapest, or else runs CG. It ends with exact zeros and exactly flat pieces, and detects a
    problem that is infeasible or unbounded.
    """

    _setup: Any = internal()

    max_steps = 200
    _block = 1
    _patience = 3
    _finds_face = True

    def lacks(self, model: Model) -> str | None:
        convex = model.loss is None or model.loss.convex
        return needs(
            (
                convex and (model.smooth or has_kinks(model)),
                "a convex loss that is smooth or piecewise linear",
            ),
            (
                all(t.supports(Can.BARRIER) for t in model.terms),
                "terms that are polyhedral, Euclidean norms or ridges",
            ),
        )

    def _suits(self, model: Model) -> bool:
        pointwise = model.linear and isinstance(model.fit.X, Identity)
        # One prox solves the first. A user's loss may be undefined where this method starts.
        simple = (pointwise and model.smooth) or not (model.linear or model.quadratic)
        if simple and model.loss is not None and not model.pieces:
            return False
        plan = _plan(model)
        if pointwise and plan.kind == "dense" and model.origin.size > _MAX_PIXELS:
            return (
                not (model.graph is not None and model.smooth and model.unweighted)
                and plan.flops <= _MAX_FLOPS
            )
        return plan.flops <= _MAX_FLOPS or (
            plan.kind != "dense" and plan.flops <= 1e4 * model.origin.size
        )

    def prepare(self, model: Model) -> Self:
        plan, terms, x = _plan(model), _terms(model), model.origin
        columns, fixed = written_out(plan, terms, x), None
        if plan.kind == "dense" and model.constant_hessian:
            first = terms[0]
            fixed = materialise(first.matvec, x) if columns[0] is None else gram(first, columns[0])
        return self.replace(_setup=Setup(Scales.of(model), columns, fixed))

    def _prepared(self, model: Model) -> Self:
        return self.prepare(model)

    def _lanes(self, strengths: int) -> int:
        return strengths  # a warm start saves few steps

    def _cached_lanes(self, model: Model, strengths: int) -> int | None:
        return _CPU_LANES if strengths == 1 else 1

    def _entries(self, model: Model, strengths: int) -> float:
        return 4 * super()._entries(model, strengths) + 3 * _plan(model).entries

    def _first_state(self, model: Model, start: Point) -> _State:
        zero, inf = jnp.int32(0), jnp.full((), jnp.inf, start.x.dtype)
        at = zeros_like_result(self._start, model, start.x, inf)
        return _State(at, zero, zero > 0, zero, shown(model, start), shown(model, start), inf)

    def _start(self, model: Model, x: Array, error: Array, strained: Any = True) -> Iterate:
        """The first iterate, whose μ is the smaller the better x is."""
        warm = error < _WARM
        cold = jnp.where(strained, self._setup.scales.strain, 1)
        warmth = jnp.where(warm, jnp.maximum(error, _LEAST_WARMTH), cold)
        return _warm(model, self._setup.scales, jnp.where(warm, x, model.origin), warmth)

    def _advance(
        self, model: Model, strengths: Array, state: _State, round_: Round
    ) -> tuple[_State, Point, Array]:
        plan, model = _plan(model), model.scaled(strengths[0])
        start = shown(model, round_.start)
        # A start that overflows the loss, as a projection can, is not shown.
        overflows = ~jnp.isfinite(model.value(start.x)) & (not round_.refine)
        blank = self._first_state(model, start)._replace(rounds=overflows.astype(jnp.int32))
        state = select(round_.fresh, blank, state._replace(rounds=state.rounds + 1))
        # The first round only shows the start, which may be good enough. A derivative needs more.
        first = 0 if round_.refine else 1
        # The μ that allows for the walls' strain can carry x to where the loss has no curvature.
        astray = state.stuck & ~(state.error < _WARM) & (self._setup.scales.strain > 1)
        begins = (state.rounds == first) | (state.rounds == first + 1) & astray
        at = self._start(model, start.x, state.error, state.rounds == first)
        at = select(begins, at, state.at)
        # With no steps, the best point so far is shown.
        working = round_.live & ~round_.last & (state.rounds >= first)
        working &= state.setbacks < MAX_SETBACKS
        goal = Goal.of(round_.tol, round_.refine, state.rounds + 1 - first)
        budget = jnp.where(working, round_.budgets[0], 0)
        # If a round has failed, the floors of η may have been too high for some rows to settle.
        setup = self._setup._replace(
            softness=jnp.where(state.rounds > first, _FIRMER, jnp.ones_like(round_.tol))
        )
        at, point, ended, steps = descend(model, plan, setup, at, goal, budget)
        point, sided, untold = point.replace(_sided=None, _untold=None), point._sided, point._untold
        point = select(steps > 0, point, state.best)
        state = state._replace(at=at, shown=point, stuck=steps < MAX_ROUND)
        if sided is not None:
            sided = select(steps > 0, sided, (point.duals, point.slope))
            point = point.replace(_sided=sided, _untold=untold | (steps == 0))
        point = point.replace(x=jnp.where(ended > 0, jnp.nan, point.x), _verdict=ended)
        return state, jax.tree.map(lambda a: a[None], point), steps[None]

    def _review(
        self, model: Model, strengths: Array, state: _State, seen: Certificate, finished: Array
    ) -> _State:
        error = seen.error[0]
        better = error < state.error
        return state._replace(
            best=select(better, state.shown, state.best),
            error=jnp.where(better, error, state.error),
            setbacks=jnp.where(error < state.error / 2, 0, state.setbacks + 1),
        )


def solved_in_haste(
    model: Model, x: Array, error: Array, goal: Goal, budget: Array
) -> tuple[Array, Point, Array]:
    """One round from a point of this `error`, in steps that hold no loop of unknown length.

    Returns the last iterate, the point on its face, and the steps.
    """
    solver, plan = EtaInteriorPoint().prepare(model), _plan(model)
    plan, scales = plan._replace(hasty=True, recentrings=0), solver._setup.scales
    at = _warm(
        model, scales, x, jnp.minimum(2 * error, 1) * height_of(model, x, scales) / scales.energy
    )
    at, point, _, steps = descend(model, plan, solver._setup, at, goal, budget)
    return at.x, point, steps


def _warm(model: Model, scales: Scales, x: Array, warmth: Array) -> Iterate:
    """The iterate at x whose Σ s·a is this share of a cold start's."""
    count = pairs(centred(model, x, scales.energy, scales.rows))
    sizes = [jnp.sqrt(jnp.minimum(warmth, 1)) * size for size in scales.rows]
    return centred(model, x, warmth * scales.energy / count, sizes)


def _terms(model: Model) -> list[Summand]:
    """The terms of Newton's matrix at some point, for their structure."""
    x, one = model.origin, jnp.ones((), model.origin.dtype)
    ones = [jnp.ones_like(part.operator(x)) for part in parts_of(model)]
    return terms_at(model, centred(model, x, one, ones), ones)[1]


def _plan(model: Model) -> Plan:
    plans = []
    denoising = model.linear and model.fit._quadratic and model.unweighted
    jax.eval_shape(
        lambda: plans.append(plan(_terms(model), model.origin, denoising, model.constant_hessian))
    )
    return plans[0]
