"""The default solver: Newton's method on the η system, on working sets."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon
from etajax._core.chunks import chunked_vmap
from etajax._core.control import when
from etajax._core.platforms import on_one_cpu
from etajax._core.pytree import internal
from etajax._core.term import Can
from etajax._engine.protocol import Solver, needs
from etajax._engine.rounds import Round, Schedule, widest_window
from etajax._model.certificate import Certificate
from etajax._model.normal_form import Model, Point
from etajax.operators._base import Rounded
from etajax.operators._design import WithIntercept
from etajax.solvers._eta_newton.at_once import AllAtOnce
from etajax.solvers._eta_newton.condensed import condensed
from etajax.solvers._eta_newton.damped_newton import DampedNewton
from etajax.solvers._eta_newton.pivoting import Pivoting
from etajax.solvers._eta_newton.subproblem import Linearisation, Method, Secant, Window
from etajax.solvers._eta_newton.working_sets import NARROW, Stage, cascade, pivots, scores

_CACHED_ENTRIES = 2**18  # of an X that stays in a CPU's cache from lane to lane
_SHARING_LANES = 200  # enough for products with X to run at the speed of matrix products


class _State(NamedTuple):
    scores: Array  # how near each row of x is to leaving zero
    secant: Secant
    stalls: Array  # rounds at this strength that did not lower the objective
    objective: Array
    level: Array  # the stage that the last round asked for


class _Task(NamedTuple):
    model: Model
    gram: Any
    strengths: Array
    round_: Round
    held: Array  # the rows of x that a working set must hold
    scores: Array
    secant: Secant
    start: Linearisation | None  # if all stages share it


class EtaNewton(Solver, Schedule):
    """Newton's method on the η system, for a smooth loss with ℓ1, ridge and group penalties.

    With ‖x_g‖ = min ½‖x_g‖²/η_g + ½η_g, Newton's matrix on the support is

        XᵀDX + (λ/η_g)(I − θ u_g u_gᵀ),        η_g = ‖x_g‖,   u_g = x_g/η_g,

    where D is the loss's curvature. θ = 0 is `IRLS`, which always descends, and θ = 1 is Newton.
    Groups damp θ. For ℓ1 alone, θ = 1 leaves XᵀDX, whose factors follow the support as it changes.

    Each round solves on a working set: the support, and the features closest to joining it, in the
    smallest of a few static capacities that has room. One product with X then certifies several
    strengths of a path at once. A support that outgrows every capacity is solved matrix-free.

    On an accelerator, all strengths advance at once, by `EtaInteriorPoint`'s steps on working sets.
    """

    _gram: Any = internal()
    _stages: int | None = internal(static=True)  # how many to compile; all by default

    _block = 1
    _patience = 4
    _finds_face = _pivots = True

    def lacks(self, model: Model) -> str | None:
        return needs(
            (
                model.linear and model.smooth and model.convex,
                "a smooth convex loss of a prediction",
            ),
            (
                model.term.supports(Can.WORKING_SET) and not model.pieces,
                "terms among L1, Ridge, ElasticNet, one GroupL2 of disjoint groups and NonNegative",
            ),
        )

    def prepare(self, model: Model) -> Self:
        if cascade(model)[-1].dense and _keeps_gram(model):
            return self.replace(_gram=model.take(None).gram(model.fit.weights))
        return self

    def _prepared(self, model: Model) -> Self:
        return self.prepare(model)

    def _is_exact(self, model: Model) -> bool:
        return pivots(model)

    def _overlooks(self, model: Model, x: Array, seen: Certificate) -> Array:
        if len(cascade(model)) == 1 or not pivots(model):
            return super()._overlooks(model, x, seen)
        # On the support, the residual is rounding error alone.
        residual = model.shrinkage.residual(x, -seen.correlation)
        residual = divide(jnp.abs(residual), jnp.sqrt(model.diagonal))
        return jnp.where(x == 0, residual, 0).max() > 2 * jnp.where(x == 0, 0, residual).max()

    def _for_path(self, model: Model) -> Model:
        return condensed(model)

    def _accelerated(self, model: Model, strengths: int) -> Schedule:
        if strengths == 1 and len(model.origin) <= NARROW and _is_narrow(model):
            return self  # its few pivots are on a Gram matrix, which a whole batch can share
        # A trimmed program leaves the rare case to a second attempt.
        return AllAtOnce.of(model, strengths, None if self._stages else self)

    def _lanes(self, strengths: int) -> int:
        return 1

    def _cached_lanes(self, model: Model, strengths: int) -> int | None:
        design = model.fit.X.X if isinstance(model.fit.X, WithIntercept) else model.fit.X
        if strengths > 1 or design._matrix is None or design._matrix.size > _CACHED_ENTRIES:
            return super()._cached_lanes(model, strengths)
        return _SHARING_LANES if _is_narrow(model) else 1

    def _entries(self, model: Model, strengths: int) -> float:
        rows = max((stage.rows for stage in cascade(model) if stage.dense), default=0)
        # The lanes of a narrow design share its columns, and hold only their tableaus.
        own = 1.5 * rows**2 if _is_narrow(model) else 3 * rows * (len(model.fit.y) + rows)
        return super()._entries(model, strengths) + own

    def _trimmed(self, model: Model) -> Self:
        # The matrix-free stage takes most of the compile time, and few problems reach it.
        stages = cascade(model)
        return self.replace(_stages=max(len(stages) - (not stages[-1].dense), 1))

    def _gives_up(self, state: _State) -> Any:
        return self._stages is not None and state.level >= self._stages

    def _window(self, model: Model) -> int:
        # Where every feature fits, no strength is solved in vain, and wide products are cheaper.
        return min(25 if cascade(model)[-1].dense else 13, widest_window(model))

    def _first_state(self, model: Model, start: Point) -> _State:
        x, zero = start.x, jnp.int32(0)
        first = scores(model, -model.gradient(x))
        return _State(first, Secant.empty(x), zero, jnp.full((), jnp.inf, x.dtype), zero)

    def _advance(
        self, model: Model, strengths: Array, state: _State, round_: Round
    ) -> tuple[_State, Point, Array]:
        x, width = round_.start.x, len(strengths)
        held = (x != 0).reshape(len(x), -1).any(1)
        held = held.at[-1].set(True) if model.fit.intercept else held
        # A round without progress asks for more accuracy, and for the next stage.
        round_ = round_._replace(tol=round_.tol * 0.1 ** state.stalls.astype(x.dtype))

        stages = cascade(model)
        # Along a path, a feature missed costs more than a narrow design does whole.
        whole = width > 1 and stages[-1].dense and len(x) <= NARROW and pivots(model)
        *smaller, _ = stages = stages[-1:] if whole else stages
        level = sum(
            (stage.crowded(model, held).astype(jnp.int32) for stage in smaller), state.stalls
        )
        level = jnp.minimum(level, len(smaller)).astype(jnp.int32)
        stages, shared = stages[: self._stages], None
        solve = functools.partial(_solve_on_stage, stages)
        if width == 1 and _is_narrow(model) and on_one_cpu():
            # Lanes then share the products with X, and only their pivots run one after another.
            shared, solve = Linearisation.at(model, x), chunked_vmap(solve)
        task = _Task(model, self._gram, strengths, round_, held, state.scores, state.secant, shared)
        points, steps, secant = solve(task, level)
        return state._replace(secant=secant, level=level), points, steps

    def _review(
        self, model: Model, strengths: Array, state: _State, seen: Certificate, finished: Array
    ) -> _State:
        width = len(strengths)
        current = jnp.minimum(finished, width - 1)
        ranking = scores(model.scaled(strengths[current]), seen.correlation[current])
        if width > 1:
            # Look ahead: the correlations drift steadily along the path.
            ahead = 2 * seen.correlation[-1] - seen.correlation[(width - 1) // 2]
            t = 2 * strengths[-1] - strengths[(width - 1) // 2]
            later = scores(model.scaled(jnp.maximum(t, 0)), ahead)
            # What is violated now still goes first.
            later = jnp.where(ranking > 0, ranking + jnp.maximum(later.max(), 0), later)
            ranking = jnp.where(finished > 0, jnp.maximum(ranking, later), ranking)
        objective = seen.objective[current]
        stuck = ~(objective < state.objective - 16 * epsilon(objective) * jnp.abs(objective))
        return state._replace(
            scores=ranking,
            secant=state.secant._replace(
                stride=jnp.where(finished == width, state.secant.stride, 0)
            ),
            stalls=jnp.where(finished > 0, 0, state.stalls + stuck.astype(jnp.int32)),
            objective=jnp.where(finished > 0, jnp.inf, objective),
        )


def _solve_on_stage(stages: list[Stage], task: _Task, level: Array) -> tuple[Point, Array, Secant]:
    if len(stages) == 1:
        return _solve_on(stages[0], task)
    width, x = len(task.strengths), task.round_.start.x
    xs, predictions = (jnp.zeros((width, *a.shape), x.dtype) for a in (x, task.model.fit.y))
    points = Point(xs, prediction=None if task.start else predictions)
    result = points, jnp.zeros(width, jnp.int32), task.secant
    for i, stage in enumerate(stages):
        here = task.round_.live & (level == i)
        result = when(here, lambda _, stage=stage: _solve_on(stage, task), result)
    return result


def _solve_on(stage: Stage, task: _Task) -> tuple[Point, Array, Secant]:
    """Solve at every strength of the window, on this stage's working set."""
    model, gram, secant, x = task.model, task.gram, task.secant, task.round_.start.x
    if stage.rows == len(x):
        small, index, w = model.take(None) if stage.dense else model, None, x
    else:
        # Pivoting on a Gram matrix hardly touches the columns.
        copy = gram is None or not pivots(model)
        small, index = stage.select(model, task.held, task.scores, copy)
        w, secant = x[index], secant._replace(velocity=secant.velocity[index])
        if gram is not None:
            gram = gram[index][:, index]
        elif stage.dense and _keeps_gram(small):
            gram = small.gram(small.fit.weights)
    # Should float32 be too rough for the columns, the last stage does without.
    rounded = _rounded(small) if stage.dense and index is not None and gram is None else None
    method: Method = DampedNewton(stage.dense and x.ndim == 1, rounded)
    method = Pivoting(stage.terms(model)) if stage.dense and pivots(model) else method
    window = Window(small, method, gram, task.start or Linearisation.at(small, w))
    xs, steps, secant = window.solve(task.strengths, secant, task.round_)
    predictions = None if task.start else jax.vmap(small.fit.X)(xs)
    if index is not None:
        xs = jnp.zeros((len(xs), *x.shape), x.dtype).at[:, index].set(xs, unique_indices=True)
        secant = secant._replace(velocity=jnp.zeros_like(x).at[index].set(secant.velocity))
    return Point(xs, prediction=predictions), steps, secant


def _rounded(model: Model) -> Rounded | None:
    """A working set's columns in float32, if products with them are what takes the time."""
    x = model.origin
    if x.dtype != "float64" or pivots(model) or x.size * len(model.fit.y) < _CACHED_ENTRIES:
        return None
    return Rounded.of(model.columns, jnp.sqrt(model.diagonal.reshape(len(x), -1).max(1)))


def _is_narrow(model: Model) -> bool:
    """Whether every stage pivots on the one Gram matrix of all features."""
    whole = all(stage.dense and stage.rows == len(model.origin) for stage in cascade(model))
    return whole and pivots(model) and _keeps_gram(model)


def _keeps_gram(model: Model) -> bool:
    """Whether the Hessian is one constant matrix, and the cheaper way to multiply by it."""
    loss, rows = model.fit, len(model.origin)
    shared = loss._quadratic and loss.weights.size == len(loss.y)
    return shared and (pivots(model) or rows <= 2 * len(loss.y))
