"""The primal-dual η method, as a solver."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import epsilon, materialise
from etajax._core.control import while_loop
from etajax._core.operator import Identity
from etajax._core.pytree import internal
from etajax._core.term import Can
from etajax._core.tracing import recent
from etajax._engine.protocol import Solver, needs
from etajax._engine.schedule import Schedule
from etajax._linalg.normal import Plan, Summand, gram, plan, written_out
from etajax._model.normal_form import Model, Point
from etajax.solvers._interior_point.descent import Descent, Goal, descend, height_of
from etajax.solvers._interior_point.endings import on_face, within_balls
from etajax.solvers._interior_point.form import (
    Part,
    Scales,
    has_kinks,
    parts_of,
    smooth_part,
)
from etajax.solvers._interior_point.iterate import Iterate
from etajax.solvers._interior_point.rounds import MAX_ROUND, WARM, Descents
from etajax.solvers._interior_point.system import Setup, centred, weights

# It is the default while a step takes at most this many flops; and for an image, whose first-order
# steps cost next to nothing, up to this many pixels.
_MAX_FLOPS, _MAX_PIXELS = 2e10, 256
_LEAST_MU = 1e-3  # a warm start keeps at least this share of a cold one's μ


class EtaInteriorPoint(Solver):
    """The η-trick with a dual variable, which makes it an interior-point method.

    For a term max(l·r, h·r) of r = Kx − b, which covers |r|, the quantile and hinge losses and,
    with an infinite slope, an inequality:

        r = s⁺ − s⁻,    l < u < h,    η = s⁺/(h − u) + s⁻/(u − l),    (∇²f + Kᵀ η⁻¹ K) Δx = …

    Groups, balls and ℓ∞ add a rank-one term to η. A `step` is Mehrotra's (1992) predictor and
    corrector, with Gondzio's (1996) further correctors. It takes some 10 to 30, whatever the size,
    sparsity or units of the problem. Each solves a p × p, an n × n or a banded system, whichever is
    the cheapest, or else runs CG. It ends with exact zeros and exactly flat pieces, and detects a
    problem that is infeasible or unbounded.
    """

    _setup: Any = internal()

    max_steps = 200
    _block, _patience, _ends_on_face = 1, 3, True
    _factorises = True
    _lanes = 2**31  # a warm start saves few steps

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
        plan, parts, x = _plan(model), parts_of(model), model.origin
        terms = _terms(model, parts)
        columns, hessian = written_out(plan, terms, x), None
        if plan.kind == "dense" and model.constant_hessian:
            first = terms[0]
            hessian = (
                materialise(first.matvec, x) if columns[0] is None else gram(first, columns[0])
            )
        return self.replace(_setup=Setup(plan, Scales.of(model, parts), columns, hessian))

    def init(self, model: Model, start: Point) -> Descent:
        """A point of the central path: near `start`, if its `residual` says that it is good."""
        solver, x = self if self._setup else self.prepare(model), start.x
        error = jnp.full((), jnp.inf, x.dtype) if start.residual is None else start.residual
        goal = Goal.of(jnp.asarray(epsilon(x) ** 0.6, x.dtype))
        return Descent.begin(model, solver._setup.scales, solver._begin(model, x, error), goal)

    def step(self, model: Model, state: Descent) -> Descent:
        return descend(model, parts_of(model), self._setup or self.prepare(model)._setup, state)

    def report(self, model: Model, state: Descent) -> Point:
        """The point on the face that the iterates tend to."""
        scales, slack = (self._setup or self.prepare(model)._setup).scales, state.goal.tol / 4
        at = state.at.replace(x=state.x)
        point = on_face(model, parts_of(model), at, scales, slack * state.height)
        return point.replace(duals=within_balls(model, point.duals, slack))

    def _schedule(self, model: Model, strengths: int) -> Schedule:
        return Descents(self.prepare(model))

    def _begin(self, model: Model, x: Array, error: Array, cold: Any = None) -> Iterate:
        """The first iterate, whose μ is the smaller the better x is. `cold` is that of a bad x."""
        warm, scales = error < WARM, self._setup.scales
        cold = scales.stiffness if cold is None else cold
        share = jnp.where(warm, jnp.maximum(error, _LEAST_MU), cold)
        return _centred(model, scales, jnp.where(warm, x, model.centre), share)


def solved_without_waits(
    model: Model, x: Array, error: Array, goal: Goal, budget: Array
) -> tuple[Array, Point, Array]:
    """One descent from a point of this `error`, in steps that hold no loop of unknown length.

    Returns the last iterate, the point on its face, and the steps.
    """
    setup = EtaInteriorPoint().prepare(model)._setup
    setup = setup._replace(plan=setup.plan.replace(fixed=True, correctors=0))
    solver, scales = EtaInteriorPoint().replace(_setup=setup), setup.scales
    share = jnp.minimum(2 * error, 1) * height_of(model, x, scales) / scales.energy
    end = while_loop(
        lambda s: s.going & (s.steps < jnp.minimum(budget, MAX_ROUND)),
        lambda s: solver.step(model, s),
        Descent.begin(model, scales, _centred(model, scales, x, share), goal),
    )
    point = solver.report(model, end)
    if point.slope is None:
        point = point.replace(slope=model.fit._gradient(model.fit.X(point.x)))
    return end.at.x, point, end.steps


def _centred(model: Model, scales: Scales, x: Array, share: Array) -> Iterate:
    """The iterate at x whose Σ s·a is this share of a cold start's."""
    spread = jnp.sqrt(jnp.maximum(jnp.minimum(share, 1), share / scales.stiffness))
    parts, sizes = parts_of(model), [spread * size for size in scales.rows]
    count = sum((part.barrier.pairs(part.image(x)) for part in parts), jnp.zeros_like(share))
    return Iterate.of(x, centred(parts, x, share * scales.energy / jnp.maximum(count, 1), sizes))


def _terms(model: Model, parts: list[Part]) -> list[Summand]:
    """The terms of Newton's matrix at some point, for their structure."""
    x, one = model.origin, jnp.ones((), model.origin.dtype)
    ones = [jnp.ones_like(part.operator(x)) for part in parts]
    return smooth_part(model, x)[1] + weights(parts, centred(parts, x, one, ones), ones)


def _plan(model: Model) -> Plan:
    return jax.eval_shape(_planned, model)


@recent
def _planned(model: Model) -> Plan:
    denoising = model.linear and model.fit._quadratic and model.unweighted
    return plan(_terms(model, parts_of(model)), model.origin, denoising, model.constant_hessian)
