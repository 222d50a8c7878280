"""`EtaNewton` on one working set: minimise a quadratic model, check the loss, repeat."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, in_one_pass, infinite_where, inner
from etajax._core.control import scan, when, while_loop
from etajax._core.pytree import row, stacked
from etajax._model.normal_form import Model
from etajax._prox.shrinkage import Shrinkage

_MAX_MODELS = 50  # for one strength in one round
_MAX_HALVINGS = 80  # a model with hardly any curvature can overshoot by 1/eps and more
# The share of the tolerance that the optimality conditions may use up. The gap pays it twice.
_ACCURACY = 0.4
_CONTRACTION = 3  # a step that gains less than this factor has the curvature renewed


class Request(NamedTuple):
    """What one step of `EtaNewton` is to solve."""

    strengths: Array  # multiples of the penalty, in turn
    budgets: Array  # the most Newton steps for each
    tol: Array
    live: Array
    stalls: Array  # earlier steps in vain, each of which calls for a larger working set
    scores: Any  # how near each row of x is to leaving zero, if that is known
    slope: Any = None  # of a loss with a kink, at the start


class Secant(NamedTuple):
    """The last move along the path, from which the next solution is extrapolated."""

    velocity: Array  # the change in x
    stride: Array  # the change in strength that caused it; 0 if unknown
    strength: Array

    @classmethod
    def empty(cls, x: Array) -> "Secant":
        """No move yet."""
        return cls(jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.zeros((), x.dtype))


class Quadratic(NamedTuple):
    """The problem near w: ⟨gradient, v − w⟩ + ½⟨v − w, H(v − w)⟩ + term(v), with H = XᵀDX."""

    model: Model
    term: Shrinkage
    w: Array
    gradient: Array
    weights: Array  # the diagonal of D
    weigh: Any  # the product with D
    gram: Array | None  # H, if it is constant and at hand
    slack: Array  # how closely each optimality condition must hold

    @property
    def constant(self) -> bool:
        """Whether H, with any ridge, is the same for all points and strengths."""
        return _has_one_hessian(self.model)

    def hessian(self, v: Array) -> Array:
        """Hv."""
        X = self.model.fit.X
        return X.adjoint(self.weigh(X(v))) if self.gram is None else self.gram @ v

    def matrix(self) -> Array:
        """H."""
        if self.model.fit._coupled:
            return jax.vmap(self.weigh)(self.model.columns.T) @ self.model.columns
        return self.model.gram(self.weights) if self.gram is None else self.gram


class Improved(NamedTuple):
    """What `Method.improve` returns."""

    w: Array
    gradient: Array  # of the quadratic's smooth part
    memory: Any  # the method's own, such as a factorisation
    steps: Array


class Method(Protocol):
    """A minimiser of a `Quadratic`."""

    @property
    def exact(self) -> bool:
        """Whether `improve` ends at the minimiser."""

    def begin(self, q: Quadratic) -> Any:
        """The first memory."""

    def improve(self, q: Quadratic, memory: Any, stale: Array, budget: Array) -> Improved:
        """Descend, in at most `budget` steps. `stale` says that the curvature has changed."""


def violation(term: Shrinkage, residual: Array, slack: Array) -> Array:
    """The worst residual of the optimality conditions, in units of the slack."""
    squares = divide(residual, slack, infinite_where(residual != 0, slack)) ** 2
    # The gap of a group alone depends on its residual's length, not on the worst entry.
    return jnp.sqrt(jnp.max(term._level(squares) if term.l1 is None else squares))


class _Step(NamedTuple):
    w: Array
    z: Any  # the prediction; None for a quadratic loss, which has no use for it
    gradient: Array
    memory: Any
    damping: Array  # added to the loss's curvature
    stale: Array  # whether the curvature in `memory` is too old
    violation: Array
    idle: Array
    models: Array
    steps: Array


class Linearisation(NamedTuple):
    """The loss where a round starts."""

    w: Array
    z: Array
    gradient: Array
    value: Array
    typical: Array  # the size of each entry of the gradient
    noise: Array  # a bound on its rounding error

    @classmethod
    def at(cls, model: Model, w: Array, maybe_zero: bool = False) -> "Linearisation":
        """Evaluate it. A product with X is worth a test only if w is large and `maybe_zero`."""
        loss = model.fit
        z = when(not maybe_zero or jnp.any(w != 0), lambda _: loss.X(w), jnp.zeros_like(loss.y))
        theta, inverse = loss._gradient(z), divide(1, loss.weights)
        squares = in_one_pass((theta**2 * inverse, (loss._hessian(z)[0] * z) ** 2 * inverse))
        typical, moved = (jnp.sqrt(model.diagonal) * jnp.sqrt(a) for a in squares)
        noise = epsilon(w) / 2 * (typical + moved)
        return cls(w, z, loss.X.adjoint(theta), jnp.abs(loss._total(z)), typical, noise)


class Subproblem(NamedTuple):
    """The problem on one working set."""

    model: Model
    method: Method
    gram: Array | None
    start: Linearisation

    def solve(self, request: Request, secant: Secant | None) -> tuple[Array, Array, Secant | None]:
        """Solve at each strength in turn. Returns the solutions, their steps, and the secant."""

        def one_strength(carry: tuple[_Step, Secant | None], task: Any) -> Any:
            (before, secant), (t, budget) = carry, task
            term, s = self.model.shrinkage._scaled(t), before
            if secant is not None and not self.direct:
                reach = divide(t - secant.strength, secant.stride)
                reach = jnp.where((reach < 2) & (budget > 0), reach, 0)
                s = self.moved(s, term.same_face(s.w, s.w + reach * secant.velocity))
            s = self.minimise(term, s, self.slack(term, request), budget)
            if secant is not None and not self.direct:
                stride = jnp.where(secant.strength > 0, t - secant.strength, 0)
                secant = Secant(s.w - before.w, stride, t)
            return (s, secant), (s.w, s.steps)

        carry, tasks = (self.first(), secant), (request.strengths, request.budgets)
        if len(request.strengths) == 1:
            ws, steps = stacked(one_strength(carry, row(tasks, 0))[1])
        else:
            (_, secant), (ws, steps) = scan(one_strength, carry, tasks)
        return ws, steps, secant

    def first(self) -> _Step:
        """The step at the start, with the method's first memory."""
        w, z, gradient = self.start[:3]
        zero, damping = jnp.int32(0), jnp.asarray(epsilon(w), w.dtype)
        kept, stale = None if self.model.fit._quadratic else z, jnp.asarray(True)
        first = _Step(w, kept, gradient, None, damping, stale, 0 * damping, zero, zero, zero)
        q = self.quadratic(self.model.shrinkage, first, self.start.noise)
        return first._replace(memory=self.method.begin(q))

    def slack(self, term: Shrinkage, request: Request) -> Array:
        """How closely each optimality condition must hold."""
        typical, pull = self.start.typical, term.pull(self.start.w)
        # What is left in an unpenalised entry comes back in the others' dual.
        free = typical * jnp.minimum(jnp.max(divide(pull, typical)), 1)
        # With nothing penalised, a dual is feasible only once the gradient is rounding error.
        return _ACCURACY * request.tol * jnp.where(pull > 0, pull, free) + self.start.noise

    @property
    def direct(self) -> bool:
        """Whether one factorisation serves all strengths, and leads to each solution exactly."""
        return _has_one_hessian(self.model) and self.method.exact

    def moved(self, s: _Step, w: Array, z: Array | None = None) -> _Step:
        """The step at w, with the loss evaluated there. z is the prediction, if it is known."""
        if self.gram is not None:
            # As a correction to an exact gradient, so that each round refines the last one.
            return s._replace(w=w, gradient=self.start.gradient + self.gram @ (w - self.start.w))
        loss = self.model.fit
        z = loss.X(w) if z is None else z
        gradient = loss.X.adjoint(loss._gradient(z))
        return s._replace(w=w, z=None if loss._quadratic else z, gradient=gradient)

    def quadratic(self, term: Shrinkage, s: _Step, slack: Array) -> Quadratic:
        loss = self.model.fit
        weights, weigh = loss._hessian(self.start.z if s.z is None else s.z)
        q = Quadratic(self.model, term, s.w, s.gradient, weights, weigh, self.gram, slack)
        if loss._quadratic:
            return q
        # A little damping always stays, or too few rows with curvature leave the model unbounded.
        least = epsilon(s.w) ** 0.8 * weights.mean() / loss.weights.mean()
        extra = jnp.maximum(s.damping, least) * loss.weights
        return q._replace(weights=weights + extra, weigh=lambda v: weigh(v) + extra * v)

    def minimise(self, term: Shrinkage, s: _Step, slack: Array, budget: Array) -> _Step:
        """Minimise quadratic models at one strength until the optimality conditions hold."""
        eps, zero = epsilon(s.w), jnp.int32(0)
        if self.direct:
            new = self.method.improve(self.quadratic(term, s, slack), s.memory, s.stale, budget)
            return s._replace(**new._asdict())

        def unfinished(s: _Step) -> Array:
            return (s.violation > 1) & (s.idle < 2) & (s.steps < budget) & (s.models < _MAX_MODELS)

        def step(s: _Step) -> _Step:
            q, quadratic = self.quadratic(term, s, slack), self.model.fit._quadratic
            # Where the quadratic is only a model of the loss, all its pivots make one Newton step.
            allowed = budget - s.steps if quadratic else jnp.int32(2**30)
            v, gradient, memory, steps = self.method.improve(q, s.memory, s.stale, allowed)
            decrease = -inner(s.gradient, v - s.w) - term.change(s.w, v)
            if quadratic:
                # The method's own gradient will do until the next round computes an exact one.
                new, damped = s._replace(w=v, gradient=gradient), jnp.asarray(False)
            else:
                new, damped = self.searched(term, s, v, decrease)
            left = violation(term, term.residual(new.w, new.gradient), slack)
            rounding = eps * (self.start.value + term._penalty(new.w))
            idle = ~(left < 0.9 * s.violation) & ~(decrease > rounding)
            return new._replace(
                memory=memory,
                stale=~(left < s.violation / _CONTRACTION) | damped,
                violation=left,
                idle=s.idle + idle.astype(jnp.int32),
                models=s.models + 1,
                steps=s.steps + (jnp.maximum(steps, 1) if quadratic else 1),
            )

        # The loss's curvature serves until a step disappoints. A ridge's changes with the strength.
        left = violation(term, term.residual(s.w, s.gradient), slack)
        s = s._replace(stale=s.stale | (term.ridge is not None), violation=left)
        return while_loop(unfinished, step, s._replace(idle=zero, models=zero, steps=zero))

    def searched(self, term: Shrinkage, s: _Step, v: Array, decrease: Array) -> tuple[_Step, Array]:
        """The step after a line search towards v, and whether that has fallen short of v.

        A short step raises the damping, as in Levenberg and Marquardt's method.
        """
        direction, eps = self.model.fit.X(v - s.w), epsilon(v)
        length = _backtrack(self.model, term, s, v, direction, decrease)
        z = s.z + jnp.where(length > 0, length * direction, 0)
        w = jnp.where(length == 1, v, s.w + jnp.where(length > 0, length * (v - s.w), 0))
        raised = (s.damping + eps**0.6) / jnp.maximum(length, eps)
        damping = jnp.where(length == 1, s.damping / 10 + eps**2, raised)
        return self.moved(s, w, z)._replace(damping=damping), length < 1


def _has_one_hessian(model: Model) -> bool:
    return model.fit._quadratic and model.shrinkage.ridge is None


def _backtrack(
    model: Model, term: Shrinkage, s: _Step, v: Array, direction: Array, decrease: Array
) -> Array:
    """The first of 1, ½, ¼, ... at which the objective falls by a share of the model's decrease.

    A convex loss rises by at most its mean slope at the middle and the end of the step. Slopes
    cost less than values, which mostly hold a logarithm.
    """
    gradient = model.fit._gradient
    rounding = 8 * epsilon(v) * inner(jnp.abs(gradient(s.z)), jnp.abs(s.z))

    def too_long(length: Array) -> Array:
        move = length * direction
        change = inner(gradient(s.z + move / 2) + gradient(s.z + move), move) / 2
        change += term.change(s.w, s.w + length * (v - s.w))
        enough = change <= rounding - 1e-2 * length * jnp.maximum(decrease, 0)
        return ~enough & (length > 0.5**_MAX_HALVINGS)

    length = while_loop(too_long, lambda length: length / 2, jnp.ones((), v.dtype))
    return jnp.where(length > 0.5**_MAX_HALVINGS, length, 0)
