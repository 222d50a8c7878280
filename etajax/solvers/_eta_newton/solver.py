"""The default solver: Newton's method on the η system, on working sets."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import epsilon
from etajax._core.chunks import chunked_vmap
from etajax._core.control import when
from etajax._core.platforms import on_cpu, on_one_cpu
from etajax._core.pytree import each_row, internal, stacked
from etajax._engine.protocol import Solver, needs
from etajax._engine.schedule import Schedule, widest_window
from etajax._model.normal_form import Model, Point
from etajax.operators._rounded import Rounded
from etajax.solvers._eta_newton.at_once import AllAtOnce
from etajax.solvers._eta_newton.condensed import condensed
from etajax.solvers._eta_newton.coordinates import CoordinateDescent
from etajax.solvers._eta_newton.damped_newton import DampedNewton
from etajax.solvers._eta_newton.dual import leaves_none_free
from etajax.solvers._eta_newton.pivoting import Pivoting
from etajax.solvers._eta_newton.small_lasso import solve_small
from etajax.solvers._eta_newton.square_root import solve_roots, squared
from etajax.solvers._eta_newton.subproblem import Linearisation, Method, Request, Secant, Subproblem
from etajax.solvers._eta_newton.windows import Windows
from etajax.solvers._eta_newton.working_sets import (
    NARROW,
    Stage,
    cascade,
    is_narrow,
    keeps_gram,
    pivots,
    polyhedral,
    scores,
    shares_matrix,
    steers_in_float32,
)

# The strengths in a window. Where every feature fits the working set, none is solved in vain.
# Several outputs already make a product with X efficient, and so have a narrower one.
_WINDOW, _WIDE_WINDOW, _LEAST_WINDOW = 13, 25, 3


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
    2. Take the support and the best of the rest, in the smallest static capacity that has room.
    3. Solve on those, by the proximal Newton method (Lee, Sun and Saunders, 2014).

    `Solution.steps` counts the Newton steps of the last part. On an accelerator, all strengths
    advance at once, by `EtaInteriorPoint`'s steps on working sets.
    """

    _gram: Any = internal()

    _patience, _lanes, _ends_on_face = 4, 1, True
    _factorises = True

    def lacks(self, model: Model) -> str | None:
        return needs(
            (
                model.linear and (model.smooth or model.fit._root_of_squares) and model.convex,
                "a smooth convex loss of a prediction, or SquareRoot",
            ),
            (
                model.shrinks and not model.pieces,
                "terms among L1, Ridge, ElasticNet, one GroupL2 of disjoint groups and NonNegative",
            ),
        )

    def _suits(self, model: Model) -> bool:
        # Near a perfect fit, the Lassos of a square root are so weak that only pivoting ends them.
        if model.smooth or len(model.fit.y) > len(model.origin):
            return model.smooth or model.gatherable
        return pivots(model) and model.shrinkage.ridge is None and cascade(model, 1)[-1].dense

    def _sequential(self, model: Model) -> bool:
        return not model.smooth

    def _has_feasible_duals(self, model: Model) -> bool:
        return leaves_none_free(model)

    def prepare(self, model: Model) -> Self:
        if cascade(model, 1)[-1].holds_all(model, dense=True) and keeps_gram(model):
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
        work = _Work(model, self._gram, x, request, state.secant, None)
        if _shares_products(model, len(request.strengths)):
            points, steps, secant = _solve_narrow(work)
        else:
            points, steps, secant = _solve(work)
        slope = None if model.smooth else points.slope[-1]
        return _State(points.x[-1], state.request._replace(slope=slope), secant, points, steps)

    def report(self, model: Model, state: _State) -> Point:
        return Point(state.x, slope=state.request.slope)

    def _schedule(self, model: Model, strengths: int) -> Schedule:
        whole = cascade(model, strengths)[-1].holds_all(model, dense=True)
        outputs = model.origin.size // len(model.origin)
        width = _WIDE_WINDOW if whole else max(_WINDOW // outputs, _LEAST_WINDOW)
        width = min(width, widest_window(model), strengths)
        # On an accelerator too, a batch of narrow designs pivots on the Gram matrix that it shares.
        if on_cpu() or (strengths == 1 and len(model.origin) <= NARROW and is_narrow(model)):
            return Windows(self.prepare(model), width)
        return AllAtOnce.of(self, model, strengths, width)

    def _condensed(self, model: Model) -> Model:
        return condensed(model)

    def _largest_support(self, model: Model) -> int:
        return cascade(model, 2)[-1].rows


class _Work(NamedTuple):
    model: Model
    gram: Any
    x: Array
    request: Request
    secant: Secant | None
    start: Linearisation | None  # if all stages share it


def _shares_products(model: Model, width: int) -> bool:
    """Whether the lanes of a batch share their products with X, and only pivot one by one."""
    return width == 1 and is_narrow(model) and on_one_cpu()


def _nothing(model: Model, width: int) -> tuple[Point, Array]:
    """Zeros in the shape of a step's points and steps."""
    prediction = None if _shares_products(model, width) else jnp.zeros_like(model.fit.y)
    slope = None if model.smooth else jnp.zeros_like(model.fit.y)
    return stacked(
        (Point(jnp.zeros_like(model.origin), (), slope, prediction), jnp.int32(0)), width
    )


def _solve_narrow(work: _Work) -> tuple[Point, Array, Any]:
    """By a scalar loop; and by pivoting, in the lanes of a batch that this leaves unsolved."""
    model, gram, x, request = work[:4]
    if gram is None:
        gram = model.take(None).gram(model.fit.weights)
    start = Linearisation.at(model, x, maybe_zero=True)
    w, steps, solved = solve_small(Subproblem(model, Pivoting(0), gram, start), request)

    def pivot(_: Any) -> tuple[Array, Array]:
        rest = request._replace(budgets=request.budgets - steps, live=request.live & ~solved)
        points, more, _ = chunked_vmap(_solve)(
            _Work(model, gram, w, rest, None, Linearisation.at(model, w))
        )
        return points.x[0], steps + more[0]

    w, steps = when(request.live & ~solved, pivot, (w, steps))
    return Point(w[None]), steps[None], work.secant


def _solve(work: _Work) -> tuple[Point, Array, Any]:
    """On the smallest stage that has room for the support."""
    stages = cascade(work.model, len(work.request.strengths))
    support = (work.x != 0).reshape(len(work.x), -1).any(1)
    level = sum(stage.crowded(support).astype(jnp.int32) for stage in stages[:-1])
    level = jnp.minimum(level + work.request.stalls, len(stages) - 1)
    if len(stages) == 1 and work.start is None:
        return _solve_on(stages[0], work)
    result = *_nothing(work.model, len(work.request.strengths)), work.secant
    for i, stage in enumerate(stages):
        here = work.request.live & (level == i)
        result = when(here, lambda _, stage=stage: _solve_on(stage, work), result)
    return result


def _solve_on(stage: Stage, work: _Work) -> tuple[Point, Array, Secant | None]:
    """Solve at every strength of the window, on this stage's working set."""
    model, gram, x, request, secant, start = work
    model = model if model.smooth else squared(model)
    if stage.holds_all(model):
        small, index, w = model.take(None) if stage.dense else model, None, x
    else:
        # Pivoting on a Gram matrix hardly touches the columns.
        copy = gram is None or not pivots(model)
        small, index = stage.select(model, _priorities(model, x, request.scores), copy)
        w, secant = x[index], secant and secant._replace(velocity=secant.velocity[index])
        if gram is not None:
            gram = gram[index][:, index]
        elif stage.dense and keeps_gram(small):
            gram = small.gram(small.fit.weights)
    method: Method = DampedNewton(stage.dense and x.ndim == 1)
    if stage.dense and pivots(model):
        method = Pivoting(stage.terms(model))
    elif stage.listed and polyhedral(model):
        method = CoordinateDescent()
    elif (
        stage.dense and index is not None and gram is None and steers_in_float32(model, stage.rows)
    ):
        sizes = jnp.sqrt(small.diagonal.reshape(len(w), -1).max(1))
        method = DampedNewton(x.ndim == 1, Rounded.of(small.columns, sizes))
    if stage.dense and shares_matrix(model, stage.rows):
        method = method._replace(shares_matrix=True)  # type: ignore[attr-defined]
    subproblem = Subproblem(small, method, gram, start or Linearisation.at(small, w))
    if work.model.smooth:
        (xs, steps, secant), slopes = subproblem.solve(request, secant), None
    else:
        xs, steps, slopes = solve_roots(subproblem, request)
    predictions = None if start else each_row(small.fit.X, xs)
    if index is not None:

        def spread(w: Array) -> Array:
            return jnp.zeros_like(x).at[index].set(w, unique_indices=True, mode="promise_in_bounds")

        xs, secant = (
            each_row(spread, xs),
            secant and secant._replace(velocity=spread(secant.velocity)),
        )
    return Point(xs, (), slopes, predictions), steps, secant


def _priorities(model: Model, x: Array, scores: Array) -> Array:
    """The intercept first; then the support, by its share of the fit; then the rest, by `scores`.

    A start may have more entries than a working set holds. The weakest then give way.
    """
    shares = (model.diagonal * x * x).reshape(len(x), -1).sum(1) / model.size
    held = 1e20 * jnp.clip(jnp.nan_to_num(shares), 1e-9, 1e9).astype(scores.dtype)
    priorities = jnp.where((x != 0).reshape(len(x), -1).any(1), jnp.maximum(held, scores), scores)
    return jnp.where(jnp.arange(len(x)) < model.layout.shape[0], priorities, jnp.inf)
