"""Sparse and structured principal components."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from etajax import constraints, losses, penalties, solvers
from etajax._api.failures import checked
from etajax._api.path import path
from etajax._api.programs import compiled
from etajax._api.request import Request, read_request
from etajax._api.solve import solve, solve_request
from etajax._core.arrays import divide, epsilon
from etajax._core.control import fori_loop
from etajax._core.input import as_array, as_count
from etajax._core.pytree import select, zeros_like_result
from etajax._core.term import all_finite
from etajax._engine.solution import Solution
from etajax._linalg.spectral import svd
from etajax._model.problem import Problem
from etajax.losses._loss import Loss
from etajax.models._sketch import check_rank, read_factors

_ROUNDINGS = 1e4  # of ‖X‖², below which an objective is no measure for a step
_VARIMAX_STEPS = 30
_REPLACED = 3  # components, one at a time


def sparse_pca(
    X: Any,
    rank: int,
    penalty: Any,
    *,
    start: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    history: bool = False,
) -> Solution:
    """Minimise ½‖X − UVᵀ‖² + Σ penalty(V[:, k]), with each column of U in the unit ball.

    With `L1(alpha)` this is scikit-learn's `SparsePCA`, and with overlapping groups the structured
    form of Jenatton, Obozinski and Bach (2010). The result is a stationary point. It works under
    `jit` and `vmap`.

    Args:
        X: A sample in each row. It is not centred here.
        rank: The number of components, which are the columns of V.
        penalty: Any penalty of a vector with an entry for each column of X.
        start: A pair (U, V), or an earlier `Solution`. By default the result is the best of five
            solves: from the principal components, from their varimax rotation, and with each of the
            three weakest components started afresh.
        tol, max_steps, history: As for `solve`. `error` is the relative length of a step.

    Returns:
        A `Solution` whose x is (U, V).

    >>> import etajax as ex
    >>> U, V = ex.models.sparse_pca([[3.0, 0.1], [4.0, 0.0]], 1, ex.penalties.L1(0.5)).x
    >>> abs(V).round(4).tolist()
    [[4.5], [0.0]]
    """
    X, rank = as_array(X, "X"), as_count(rank, "rank")
    check_rank(rank, X.shape, "X")
    if not isinstance(penalty, penalties.Penalty):
        raise TypeError(f"`penalty` must come from `etajax.penalties`, not be {penalty!r}.")
    terms = (None, _OnColumns(1.0, penalty)), (constraints.L2Ball(1.0, axis=0), None)
    problem, options = Problem(_Misfit(X), *terms), {"tol": tol, "max_steps": max_steps}
    if start is not None:
        start = read_factors(start, X, rank)
        return solve(problem, _Alternation(), start=start, history=history, **options)
    like = tuple(np.zeros((n, rank), X.dtype) for n in X.shape)
    problem, request, _ = read_request(problem, _Alternation(), like, history=history, **options)
    return checked(_search(problem, request), problem, request)


@compiled
def _search(problem: Problem, request: Request) -> Solution:
    """The best of a few solves, of which the later ones replace a weak component of the best."""
    assert request.start is not None
    rank, warm = request.start.x[0].shape[1], request.start
    firsts = _first_factors(problem.loss.X, rank)

    def from_start(x: Any) -> Solution:
        return solve_request(problem, request.replace(start=warm.replace(x=x)))

    def attempt(i: Array, best: Solution) -> Solution:
        kept = jnp.argsort(jnp.argsort(jnp.sum(best.x[1] ** 2, 0))).astype(i.dtype) != i - 2
        start = jax.tree.map(lambda a: jnp.where(kept[None], a, 0), best.x)
        fit = from_start(select(i == 0, firsts[0], select(i == 1, firsts[1], start)))
        better = fit.objective < (1 - epsilon(fit.objective) ** 0.75) * best.objective
        return select((i == 0) | better, fit, best)

    return fori_loop(2 + min(rank, _REPLACED), attempt, zeros_like_result(from_start, firsts[0]))


def _first_factors(X: Array, rank: int) -> list[tuple[Array, Array]]:
    """The principal components; and the same, turned by Kaiser's (1958) varimax."""
    left, values, right = (a[..., :rank] for a in svd(lax.stop_gradient(X)))
    loadings = right * divide(values, values[0])[None]

    def turn(step: int, rotation: Array) -> Array:
        squares = (turned := loadings @ rotation) ** 2
        a, _, b = svd(loadings.T @ (turned * (squares - squares.mean(0, keepdims=True))))
        return a @ b.T

    identity = jnp.eye(rank, dtype=X.dtype)
    rotations = identity, fori_loop(_VARIMAX_STEPS, turn, identity)
    return [(left @ R, right * values[None] @ R) for R in rotations]


class _Misfit(Loss):
    X: Array

    convex = False

    def value(self, x: tuple[Array, Array]) -> Array:
        return jnp.sum((x[0] @ x[1].T - self.X) ** 2) / 2

    def _faults(self) -> list[Any]:
        return [all_finite(self.X, "`X`")]


class _OnColumns(penalties.Penalty):
    """λ times a penalty of each column. Its prox takes a step for each, or one for all."""

    lam: Any
    penalty: Any

    @property
    def convex(self) -> bool:
        return self.penalty.convex

    def value(self, x: Array) -> Array:
        return self.lam * jax.vmap(self.penalty.value, 1)(x).sum()

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        def of_column(v: Array, step: Array) -> Array:
            try:
                return self.penalty.prox(v, step)
            except (TypeError, AttributeError):  # it has no closed form
                nearest = Problem(losses.Squared(None, v, reduction="sum"), self.penalty)
                return path(nearest, step[None], tol=epsilon(v) ** 0.75).x[0]

        steps = jnp.broadcast_to(self.lam * jnp.asarray(step, x.dtype), x.shape[1:])
        return jax.vmap(of_column, (1, 0), 1)(x, steps)

    def _lifted(self, like: Any) -> "_OnColumns":
        return self.replace(penalty=self.penalty._lifted(like.update(shape=like.shape[:1])))

    def faults(self) -> list[Any]:
        return self.penalty._faults()


class _State(NamedTuple):
    x: tuple[Array, Array]
    previous: tuple[Array, Array]
    age: Array  # steps since the momentum was dropped
    error: Array


class _Alternation(solvers.Solver):
    """A proximal gradient step in V and then in U, each with momentum (Xu and Yin, 2013)."""

    max_steps = 20_000

    def init(self, model: Any, start: solvers.Point) -> _State:
        x, zero = model.to_user(start.x), jnp.zeros((), start.x.dtype)
        return _State(x, x, zero, zero + 1)

    def step(self, model: Any, state: _State) -> _State:
        X, (term,) = model.loss.X, [t for t in model.term.terms if isinstance(t, _OnColumns)]
        momentum = state.age / (state.age + 3)
        U0, V0 = (a + momentum * (a - b) for a, b in zip(state.x, state.previous, strict=True))
        gram, pull = U0.T @ U0, X.T @ U0
        in_V = _curvatures(gram)
        V = term.prox(V0 - divide(V0 @ gram - pull, in_V), divide(1, in_V[0]))
        in_U = _curvatures(V.T @ V)
        U = constraints.L2Ball(1.0, axis=0).project(U0 - divide(U0 @ (V.T @ V) - X @ V, in_U))
        moves = [
            (c * (a - b), a - b, a - old)
            for c, a, b, old in zip((in_U, in_V), (U, V), (U0, V0), state.x, strict=True)
        ]
        length = jnp.sqrt(sum(jnp.sum(force * move) for force, move, _ in moves))
        uphill = sum(jnp.sum(force * travel) for force, _, travel in moves) < 0
        # A component that is 0 may point anywhere, and has most to gain from what is fitted worst.
        misfits = jnp.sum(X * X, 0) + jnp.sum(V * (V @ gram - 2 * pull), 1)
        idle = ~V.any(0)
        worst = lax.top_k(misfits.astype(jnp.float32), len(idle))[1][
            jnp.cumsum(idle, dtype=jnp.int32) - 1
        ]
        rest = X[:, worst] - U @ V[worst].T
        U = jnp.where(idle[None], divide(rest, jnp.linalg.norm(rest, axis=0, keepdims=True), U), U)
        previous = jnp.where(idle[None], U, state.x[0]), state.x[1]
        newly = jnp.any(idle & state.x[1].any(0))
        size = jnp.abs(misfits.sum()) + 2 * term.value(V) + _ROUNDINGS * epsilon(X) * jnp.sum(X * X)
        error = jnp.where(newly, 1, divide(length, jnp.sqrt(size)))
        return _State((U, V), previous, jnp.where(uphill, 0, state.age + 1), error)

    def report(self, model: Any, state: _State) -> solvers.Point:
        return solvers.Point(model.from_user(state.x), residual=state.error)


def _curvatures(gram: Array) -> Array:
    """The diagonal of a matrix above `gram`, by Gershgorin's theorem on its correlations."""
    lengths = jnp.sqrt(jnp.diag(gram))[None]
    return lengths * divide(jnp.abs(gram), lengths.T).sum(0, keepdims=True)
