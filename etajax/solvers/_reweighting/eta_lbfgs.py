"""L-BFGS on the square root of η."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, finite, inner
from etajax._core.control import when
from etajax._core.input import as_count
from etajax._core.pytree import static
from etajax._core.root import Root
from etajax._engine.protocol import Solver, needs
from etajax._model.normal_form import Model, Point
from etajax._prox.shrinkage import Shrinkage
from etajax.solvers._reweighting.ridge_system import Weighing, ridge_step
from etajax.solvers._smooth.lbfgs import LBFGS, State
from etajax.solvers._smooth.line_search import Sample, rounding

# u = 0 is a saddle point, so each coefficient starts as if it had this share of its likely size.
_LIFT = 1e-2


class _Fit(NamedTuple):
    """The ridge regression at some η."""

    x: Array
    eta: Array
    correlation: Array  # minus the gradient of the loss


class _State(NamedTuple):
    search: State
    x: Array  # with exact zeros


class EtaLBFGS(Solver):
    """Minimise over η alone, for least squares with ℓ1 or group penalties, and a ridge.

    With λ‖x_g‖ = min ½‖x_g‖²/η_g + ½λ²η_g and u = λ√η, which needs no constraint,

        F(u) = min over x of  loss(x) + ½ Σ ‖x_g‖²/η_g + ½‖u‖²,        ∂F/∂u_g = u_g(1 − ‖c_g‖²/λ²),

    where c is minus the gradient of the loss at that x. F is smooth, costs one linear solve, and
    has no local minimum but the global one (Poon and Peyré, 2021). The reported point has
    exact zeros.

    Args:
        memory: The number of pairs that L-BFGS keeps.
    """

    memory: int = static(default=10)

    _block = 5
    _patience = 20

    def __post_init__(self) -> None:
        self._set(memory=as_count(self.memory, "memory"))

    def lacks(self, model: Model) -> str | None:
        simple = model.shrinks and not model.pieces and not model.constrained
        return needs(
            (model.linear and model.fit._quadratic, "the Squared loss"),
            (
                simple and (model.shrinkage.l1 is None or model.shrinkage.groups is None),
                "no terms but Ridge with either L1 or one GroupL2 of disjoint groups",
            ),
        )

    def _suits(self, model: Model) -> bool:
        return False

    def init(self, model: Model, start: Point) -> _State:
        x, term = start.x, model.shrinkage
        likely = jnp.sqrt(divide(2 * model.size, model.diagonal)) * jnp.ones_like(x)
        sizes = jnp.sqrt(_total(term, x**2 + (_LIFT * likely) ** 2))
        fit = _Fit(x, jnp.zeros_like(x), jnp.zeros_like(x))
        u, one = jnp.sqrt(_strengths(term, x) * sizes), jnp.ones((), x.dtype)
        return _State(LBFGS(self.memory)._begin(Sample(u, one, u, fit), one), x)

    def step(self, model: Model, state: _State) -> _State:
        # F is unknown at first. After a failed search, a second solve sharpens a rough value of it.
        at = when(state.search.empty, lambda at: _evaluate(model, at.extra, at.x), state.search.at)
        evaluate = functools.partial(_evaluate, model, at.extra)
        search = state.search._replace(at=at)
        search = LBFGS(self.memory)._descend(evaluate, search, rounding(model, at.value))
        x, _, correlation = search.at.extra
        step = divide(1, model.shrinkage._level(model.diagonal * jnp.ones_like(x)), 1.0)
        return _State(
            search, jnp.where(model.shrinkage.prox(x + step * correlation, step) == 0, 0, x)
        )


def _strengths(term: Shrinkage, x: Array) -> Array:
    """λ, for each group or else for each entry."""
    return term.threshold(x) if term.groups is None else term.groups.strength


def _total(term: Shrinkage, a: Array) -> Array:
    return a if term.groups is None else term.groups.sum(a)


def _evaluate(model: Model, near: _Fit, u: Array) -> Sample:
    """F and its gradient. The linear solve corrects the fit `near`."""
    term, loss = model.shrinkage, model.fit
    strengths, ridge = _strengths(term, near.x), 0.0 if term.ridge is None else term.ridge
    eta = divide(u, strengths, jnp.inf) ** 2
    eta = eta if term.groups is None else term.groups.spread(eta, near.x.ndim)
    eta = jnp.broadcast_to(1 / (1 / eta + ridge), near.x.shape)
    eta = eta if term.blocked is None else jnp.where(term.blocked, 0, eta)
    root = Root.of(eta)

    # x = ηc must shrink with η, or the correction would cancel all its digits.
    x = jnp.where(eta < near.eta, near.x * divide(eta, near.eta), near.x)
    slope, diagonal, times = loss._reweighted(loss.X(x), 0.0)
    parts = [Weighing(loss.X, times, diagonal)]
    move = finite(ridge_step(model, x, root, loss.X.adjoint(slope), parts, "auto")[0])
    # In float32 an ill-conditioned solve can overshoot, and repeated corrections would diverge.
    dz, q = loss.X(move), root.solve(move)
    gain, bend = -inner(slope, dz) - inner(root.solve(x), q), inner(dz, times(dz)) + inner(q, q)
    x += jnp.clip(divide(gain, bend), -1, 1) * move

    value, gradient = model.value_and_gradient(x)
    value += (inner(root.solve(x), root.solve(x)) + inner(u, u)) / 2
    pull = gradient + ridge * x
    pull = pull if term.blocked is None else jnp.where(term.blocked, 0, pull)
    slopes = u * (1 - divide(_total(term, pull**2), strengths**2))
    return Sample(u, value, slopes, _Fit(x, eta, -gradient))
