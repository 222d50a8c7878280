"""The default solver: Newton's method on the η system, on working sets."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._certificate import Certificate
from .._linalg import divide
from .._model import Model, Point
from .._pytree import when
from .._shrinkage import Shrinkage
from ._base import Solver, Turn, needs
from ._damped_newton import DampedNewton
from ._pivoting import Pivoting
from ._subproblem import Trail, gram_matrix, solve_window

# A working set is used while the support fills no more than this share of it.
_FILL = 0.75
_SMALLEST = 48
# The largest matrix to factorise, and the most entries in a working set's dense columns.
_MAX_FACTOR = 2048
_MAX_COLUMNS = 2**25


class _State(NamedTuple):
    scores: Array  # how near each row of x is to leaving zero
    trail: Trail
    effort: Array  # turns at this strength that did not lower the objective
    objective: Array


class EtaNewton(Solver):
    """Newton's method on the η system, for a smooth loss with ℓ1, ridge and group penalties.

    With ‖x_g‖ = min ½‖x_g‖²/η_g + ½η_g, Newton's matrix on the support is

        XᵀDX + (λ/η_g)(I − θ u_g u_gᵀ),        η_g = ‖x_g‖,   u_g = x_g/η_g,

    where D is the loss's curvature. θ = 0 is `IRLS`, which always descends, and θ = 1 is Newton.
    Groups damp θ. For ℓ1 alone, θ = 1 leaves XᵀDX, whose inverse is updated as the support changes.

    Each turn solves on a working set: the support, and the features closest to joining it, in the
    smallest of a few static capacities that has room. One product with X then certifies several
    strengths of a path at once. A support that outgrows every capacity is solved matrix-free.
    """

    _gram: Any = None

    block = 1
    patience = 4

    def lacks(self, model: Model) -> str | None:
        return needs(
            (
                model.linear and model.smooth and model.convex,
                "a smooth convex loss of a prediction",
            ),
            (
                isinstance(model.term, Shrinkage) and not model.pieces,
                "terms among L1, Ridge, ElasticNet, one GroupL2 of disjoint groups and NonNegative",
            ),
        )

    def prepare(self, model: Model) -> Self:
        if _capacities(model)[-1:] == [len(model.origin)] and _keeps_gram(model):
            return self.replace(_gram=gram_matrix(_whole(model), model.loss.weights))
        return self

    def _window(self, model: Model) -> int:
        # Where every feature fits, no strength is solved in vain, and wide products are cheaper.
        return 25 if _capacities(model) == [len(model.origin)] else 8

    def _first_state(self, model: Model, start: Point) -> _State:
        x = start.x
        scores = _scores(model, -model.gradient(x))
        return _State(scores, Trail.empty(x), jnp.int32(0), jnp.full((), jnp.inf, x.dtype))

    def _blank_info(self, model: Model, state: _State) -> None:
        return None

    def _advance(
        self, model: Model, strengths: Array, state: _State, turn: Turn
    ) -> tuple[_State, Point, Array]:
        x, width = turn.start.x, len(strengths)
        held = (x != 0).reshape(len(x), -1).any(1)
        held = held.at[-1].set(True) if model.loss.intercept else held
        # A turn without progress asks for more accuracy, and for the next capacity.
        turn = turn._replace(tol=turn.tol * 0.1 ** state.effort.astype(x.dtype))

        def on_working_set(capacity: int | None, _: Any) -> tuple[Point, Array, Trail]:
            if capacity is None or capacity == len(x):
                whole = model if capacity is None else _whole(model)
                gram = None if capacity is None else self._gram
                method = _method(whole, capacity)
                xs, steps, trail = solve_window(
                    whole, method, gram, strengths, x, state.trail, turn
                )
                return Point(xs, prediction=jax.vmap(whole.loss.X)(xs)), steps, trail
            index = lax.top_k(jnp.where(held, jnp.inf, state.scores), capacity)[1]
            small, gram = model.take(index), None
            if self._gram is not None:
                gram = self._gram[index][:, index]
            elif _keeps_gram(small):
                gram = gram_matrix(small, small.loss.weights)
            trail = state.trail._replace(velocity=state.trail.velocity[index])
            method = _method(small, capacity)
            ws, steps, trail = solve_window(small, method, gram, strengths, x[index], trail, turn)
            xs = jnp.zeros((width, *x.shape), x.dtype).at[:, index].set(ws, unique_indices=True)
            trail = trail._replace(velocity=jnp.zeros_like(x).at[index].set(trail.velocity))
            return Point(xs, prediction=jax.vmap(small.loss.X)(ws)), steps, trail

        stages: list[int | None] = [*_capacities(model)]
        if stages[-1:] != [len(x)]:
            stages.append(None)
        crowded = sum(held.sum() > _FILL * c for c in stages[:-1] if c is not None)
        level = jnp.minimum(crowded + state.effort, len(stages) - 1)
        if len(stages) == 1:
            result = on_working_set(stages[0], None)
        else:
            zeros = [jnp.zeros((width, *a.shape), x.dtype) for a in (x, model.loss.y)]
            result = Point(zeros[0], prediction=zeros[1]), jnp.zeros(width, jnp.int32), state.trail
            for i, capacity in enumerate(stages):
                wanted = (level == i) & (turn.budgets[0] > 0)
                result = when(wanted, functools.partial(on_working_set, capacity), result)
            idle = turn.budgets[0] <= 0
            result = when(idle, lambda r: (_resting(model, x, width), *r[1:]), result)
        points, steps, trail = result
        return state._replace(trail=trail), points, steps

    def _observe(
        self, model: Model, strengths: Array, state: _State, seen: Certificate, finished: Array
    ) -> _State:
        width = len(strengths)
        current = jnp.minimum(finished, width - 1)
        scores = _scores(model.scaled(strengths[current]), seen.correlation[current])
        if width > 1:
            # Look ahead: the correlations drift steadily along the path.
            ahead = 2 * seen.correlation[-1] - seen.correlation[(width - 1) // 2]
            t = 2 * strengths[-1] - strengths[(width - 1) // 2]
            later = _scores(model.scaled(jnp.maximum(t, 0)), ahead)
            scores = jnp.where(finished > 0, jnp.maximum(scores, later), scores)
        objective = seen.objective[current]
        stuck = ~(objective < state.objective * (1 - 1e-6 * jnp.sign(objective)))
        effort = jnp.where(finished > 0, 0, state.effort + stuck)
        trail = state.trail._replace(stride=jnp.where(finished == width, state.trail.stride, 0))
        return _State(scores, trail, effort, jnp.where(finished == width, jnp.inf, objective))


def _resting(model: Model, x: Array, width: int) -> Point:
    point = Point(x, prediction=model.loss.X(x))
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (width, *a.shape)), point)


def _scores(model: Model, correlation: Array) -> Array:
    """The signed distance of each row's correlation from its threshold, in float32.

    Ranking is many times faster in float32, and needs no more.
    """
    term, rows = model.term, len(correlation)
    excess = jnp.abs(correlation)
    if term.positive is not None:
        excess = jnp.where(term.positive, correlation, excess)
    excess = excess if term.l1 is None else excess - term.l1
    lengths = jnp.sqrt(term.level(jnp.broadcast_to(model.diagonal, excess.shape)))
    if term.groups is not None:
        by_group = term.groups.norms(jnp.maximum(excess, 0)) - term.groups.strength
        by_group = term.groups.spread(by_group, excess.ndim)
        excess = by_group if term.l1 is None else jnp.where(excess > 0, by_group, excess + by_group)
    scores = divide(excess, lengths, -jnp.inf)
    scores = scores if term.blocked is None else jnp.where(term.blocked, -jnp.inf, scores)
    scores = scores / jnp.sqrt(jnp.where(model.size > 0, model.size, 1))
    return scores.reshape(rows, -1).max(1).astype(jnp.float32)


def _pivots(model: Model) -> bool:
    term = model.term
    polyhedral = term.l1 is not None or term.positive is not None
    return polyhedral and term.groups is None and model.origin.ndim == 1


def _method(model: Model, capacity: int | None) -> Any:
    if capacity is not None and _pivots(model):
        return Pivoting()
    return DampedNewton(factorise=capacity is not None and model.origin.ndim == 1)


def _keeps_gram(model: Model) -> bool:
    """Whether the Hessian is one constant matrix, and the cheaper way to multiply by it."""
    loss, rows = model.loss, len(model.origin)
    shared = loss.quadratic and loss.weights.size == len(loss.y)
    return shared and (_pivots(model) or rows <= 2 * len(loss.y))


def _whole(model: Model) -> Model:
    return model.take(None)


def _capacities(model: Model) -> list[int]:
    """The sizes of the dense working sets. They depend on shapes alone."""
    if not model.gatherable:
        return []
    n, p, term = len(model.loss.y), len(model.origin), model.term
    if _pivots(model):
        # An ℓ1 solution needs no more features than there are rows.
        largest = min((n if term.ridge is None else 4 * n) / _FILL + 24, _MAX_FACTOR)
    else:
        size = 1 if term.groups is None else p / len(term.groups.strength)
        largest = max(size, 4) * n / _FILL if n <= _MAX_FACTOR else _MAX_FACTOR
    largest = max(min(largest, _MAX_COLUMNS / n), _SMALLEST)
    sizes = [p if p <= 1.25 * largest else 8 * int(largest // 8)]
    sparse = term.l1 is not None or term.groups is not None or term.positive is not None
    if not sparse:
        return sizes if sizes == [p] else []
    while sizes[0] >= 4 * _SMALLEST and len(sizes) < 3:
        sizes.insert(0, 8 * (sizes[0] // 32))
    return sizes
