"""The default solver: Newton's method on the η system, on working sets."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import epsilon
from etajax._core.capacities import level_for, on_rung
from etajax._core.platforms import on_cpu
from etajax._core.pytree import each_row, internal, stacked
from etajax._engine.protocol import Solver, needs
from etajax._engine.schedule import Schedule, vectors, widest_window
from etajax._model.normal_form import Model, Point
from etajax.operators._rounded import Rounded
from etajax.solvers._eta_newton.at_once import AllAtOnce
from etajax.solvers._eta_newton.by_output import ByOutput
from etajax.solvers._eta_newton.condensed import condensed
from etajax.solvers._eta_newton.coordinates import CoordinateDescent
from etajax.solvers._eta_newton.damped_newton import DampedNewton
from etajax.solvers._eta_newton.dual import leaves_none_free
from etajax.solvers._eta_newton.factored import factored, has_factor
from etajax.solvers._eta_newton.pivoting import Pivoting
from etajax.solvers._eta_newton.small_lasso import SmallLasso
from etajax.solvers._eta_newton.square_root import solve_roots, squared
from etajax.solvers._eta_newton.structure import (
    NARROW,
    is_small_lasso,
    keeps_gram,
    outputs,
    pivots,
    polyhedral,
    shares_matrix,
    steers_in_float32,
)
from etajax.solvers._eta_newton.subproblem import Linearisation, Method, Request, Secant, Subproblem
from etajax.solvers._eta_newton.windows import Windows
from etajax.solvers._eta_newton.working_sets import Stage, is_narrow, scores, stages

# The strengths in a window. Where every feature fits the working set, none is solved in vain.
# Several outputs already make a product with X efficient, and so have a narrower one.
_WINDOW, _WIDE_WINDOW, _LEAST_WINDOW = 13, 25, 3
_FEW_OUTPUTS = 8  # beyond, steps that serve all outputs by one matrix product are the quicker
_FREE_ENTRIES = 2**22  # that any window may hold


class _State(NamedTuple):
    x: Array
    request: Request  # of the next step
    secant: Secant | None
    points: Point  # that the last step has found, one for each strength
    steps: Array  # Newton's, that it took for each


class EtaNewton(Solver):
    """Newton's method on the η system, for a smooth loss with ℓ1, ridge and group penalties.

    With ‖x_g‖ = min ½‖x_g‖²/η_g + ½η_g, Newton's matrix on the support is

        XᵀDX + (λ/η_g)(I − θ u_g u_gᵀ),        η_g = ‖x_g‖,   u_g = x_g/η_g,

    where D is the loss's curvature. θ = 0 is `IRLS`, which always descends, and θ = 1 is Newton.
    Groups damp θ. For ℓ1 alone, θ = 1 leaves XᵀDX, whose factors follow the support as it changes.

    A `step` is that of a working-set method, as in Massias, Gramfort and Salmon (2018):

    1. Rank the features by their distance from their threshold.
    2. Take the support and the best of the rest, in the smallest static capacity that holds them.
    3. Solve on those, by the proximal Newton method (Lee, Sun and Saunders, 2014).

    `Solution.steps` counts the Newton steps of the last part. On an accelerator, all strengths
    advance at once, by `EtaInteriorPoint`'s steps on working sets.
    """

    _gram: Any = internal()

    _patience, _lanes, _ends_on_face = 4, 1, True
    _factorises = True

    def lacks(self, model: Model) -> str | None:
        fit = model.linear and (model.smooth or model.fit._root_of_squares)
        return needs(
            (
                model.convex and (fit or has_factor(model.loss)),
                "a smooth convex loss of a prediction, SquareRoot, or Quadratic of an array",
            ),
            (
                model.shrinks and not model.pieces,
                "terms among L1, Ridge, ElasticNet, one GroupL2 of disjoint groups and NonNegative",
            ),
        )

    def _suits(self, model: Model) -> bool:
        if not model.linear:
            return not model.bare
        # Near a perfect fit, the Lassos of a square root are so weak that only pivoting ends them.
        if model.smooth or len(model.fit.y) > len(model.origin):
            return model.smooth or model.gatherable
        return pivots(model) and model.shrinkage.ridge is None and stages(model, 1)[-1].dense

    def _sequential(self, model: Model) -> bool:
        return not model.smooth

    def _has_feasible_duals(self, model: Model) -> bool:
        return leaves_none_free(model)

    def prepare(self, model: Model) -> Self:
        if stages(model, 1)[-1].holds_all(model, dense=True) and keeps_gram(model):
            return self.replace(_gram=model.take(None).gram(model.fit.weights))
        return self

    def init(self, model: Model, start: Point) -> _State:
        x, one, zero = start.x, jnp.ones(1, start.x.dtype), jnp.int32(0)
        budgets, tol = jnp.full(1, self.max_steps, jnp.int32), epsilon(x) * one[0]
        request = Request(one, budgets, tol, jnp.asarray(True), zero, None)
        if not model.smooth:
            request = request._replace(slope=model.start_at(x, slope=start.slope).slope)
        return _State(x, request, None, *_nothing(model, 1))

    def step(self, model: Model, state: _State) -> _State:
        x, request = state.x, state.request
        if request.scores is None:
            request = request._replace(
                scores=scores(model, -model.subgradient(Point(x, slope=request.slope)))
            )
        points, steps, secant = _solve(model, self._gram, state._replace(request=request))
        slope = None if model.smooth else points.slope[-1]
        return _State(points.x[-1], state.request._replace(slope=slope), secant, points, steps)

    def report(self, model: Model, state: _State) -> Point:
        return Point(state.x, slope=state.request.slope)

    def _schedule(self, model: Model, strengths: int) -> Schedule:
        whole = stages(model, strengths)[-1].holds_all(model, dense=True)
        width = _WIDE_WINDOW if whole else max(_WINDOW // outputs(model), _LEAST_WINDOW)
        # A window spares passes over X, which is no gain if its vectors outweigh X.
        entries = max(model.fit.X._stored or model.fit.y.size * len(model.origin), _FREE_ENTRIES)
        width = min(width, max(entries // vectors(model), _LEAST_WINDOW))
        width = min(width, widest_window(model), strengths)
        # On an accelerator too, a batch of narrow designs pivots on the Gram matrix that it shares.
        if on_cpu() or (strengths == 1 and len(model.origin) <= NARROW and is_narrow(model)):
            return Windows(self.prepare(model), width)
        return AllAtOnce.of(self, model, strengths, width)

    def _descended(self, model: Model, start: Point, tol: Array) -> Array:
        """x after one round, for a caller that needs no certificate."""
        if not on_cpu() and isinstance(schedule := self._schedule(model, 1), AllAtOnce):
            return schedule.one_round(model, start, tol)
        state = self.init(model, start)
        return self.step(model, state._replace(request=state.request._replace(tol=tol))).x

    def _condensed(self, model: Model, strengths: int) -> Model:
        return condensed(model) if strengths > 1 else model

    def _restated(self, model: Model) -> Model:
        return model if model.linear else factored(model)

    def _largest_support(self, model: Model) -> int | None:
        return stages(model, 2)[-1].rows if model.linear else None


def _nothing(model: Model, width: int) -> tuple[Point, Array]:
    """Zeros in the shape of a step's points and steps."""
    prediction = jnp.zeros_like(model.fit.y)
    point = Point(
        jnp.zeros_like(model.origin), (), None if model.smooth else prediction, prediction
    )
    return stacked((point, jnp.int32(0)), width)


def _solve(model: Model, gram: Any, state: _State) -> tuple[Point, Array, Secant | None]:
    """On the smallest stage that is large enough for the support, and a larger after a stall."""
    request, width = state.request, len(state.request.strengths)
    if len(ladder := stages(model, width)) == 1:
        return _solve_on(ladder[0], model, gram, state)
    support = (state.x != 0).reshape(len(state.x), -1).any(1)
    level = level_for(support.sum(), [stage.largest_support for stage in ladder[:-1]])
    level = jnp.where(request.live, jnp.minimum(level + request.stalls, len(ladder) - 1), -1)
    blank = *_nothing(model, width), state.secant
    return on_rung(level, ladder, lambda stage, _: _solve_on(stage, model, gram, state), blank)


def _solve_on(
    stage: Stage, model: Model, gram: Any, state: _State
) -> tuple[Point, Array, Secant | None]:
    """Solve at every strength of the window, on this stage's working set."""
    (x, request, secant), smooth = state[:3], model.smooth
    model = model if smooth else squared(model)
    # Pivoting on a Gram matrix hardly touches the columns.
    copy = stage.dense and (gram is None or not pivots(model))
    if stage.holds_all(model):
        small, index, w = model.take(None) if copy else model, None, x
    else:
        small, index = stage.select(model, _priorities(model, x, request.scores), copy)
        w, secant = x[index], secant and secant._replace(velocity=secant.velocity[index])
        if gram is not None:
            gram = gram[index][:, index]
        elif stage.dense and keeps_gram(small):
            gram = small.gram(small.fit.weights)

    alone = smooth and is_small_lasso(model, len(request.strengths))
    method = _method(stage, model, small, gram)
    if alone and isinstance(method, Pivoting):
        method = SmallLasso(method)
    subproblem = Subproblem(small, method, gram, Linearisation.at(small, w, maybe_zero=alone))
    if smooth:
        (ws, steps, secant), slopes = subproblem.solve(request, secant), None
    else:
        ws, steps, slopes = solve_roots(subproblem, request)

    def spread(w: Array) -> Array:
        if index is None:
            return w
        return jnp.zeros_like(x).at[index].set(w, unique_indices=True, mode="promise_in_bounds")

    points = Point(each_row(spread, ws), (), slopes, each_row(small.fit.X, ws))
    return points, steps, secant and secant._replace(velocity=spread(secant.velocity))


def _method(stage: Stage, model: Model, small: Model, gram: Any) -> Method:
    """The minimiser of quadratics on a working set, whose model is `small`."""
    if not stage.dense:
        sparse = stage.listed and model.fit.X._stored is not None
        return CoordinateDescent() if sparse and polyhedral(model) else DampedNewton(False)
    if pivots(model):
        return Pivoting(stage.terms(model))
    few = model.origin.ndim == 2 and outputs(model) <= _FEW_OUTPUTS
    if few and polyhedral(model) and gram is not None:
        return ByOutput(Pivoting(stage.terms(model)))
    rounded = None
    worth_a_copy = outputs(model) > 1 or not stage.holds_all(model)
    if gram is None and worth_a_copy and steers_in_float32(model, stage.rows):
        sizes = jnp.sqrt(small.diagonal.reshape(len(small.origin), -1).max(1))
        rounded = Rounded.of(small.columns, sizes)
    shared = shares_matrix(model, stage.rows)
    return DampedNewton(model.origin.ndim == 1, rounded, shares_matrix=shared)


def _priorities(model: Model, x: Array, scores: Array) -> Array:
    """The intercept first; then the support, by its share of the fit; then the rest, by `scores`.

    A start may have more entries than a working set holds. The weakest then give way.
    """
    shares = (model.diagonal * x * x).reshape(len(x), -1).sum(1) / model.size
    held = 1e20 * jnp.clip(jnp.nan_to_num(shares), 1e-9, 1e9).astype(scores.dtype)
    priorities = jnp.where((x != 0).reshape(len(x), -1).any(1), jnp.maximum(held, scores), scores)
    return jnp.where(jnp.arange(len(x)) < model.layout.shape[0], priorities, jnp.inf)
