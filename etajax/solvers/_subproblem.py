"""`EtaNewton` on one working set: minimise a quadratic model, check the loss, repeat."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._control import scan, while_loop
from .._linalg import LinearMap, divide, epsilon, inner
from .._model import Model
from .._shrinkage import Shrinkage
from ._base import Turn

_MAX_MODELS = 50  # for one strength in one turn
_MAX_HALVINGS = 80
# The share of the tolerance that the optimality conditions may use up.
_ACCURACY = 0.25


class Trail(NamedTuple):
    """The last move along the path, from which the next solution is extrapolated."""

    velocity: Array  # the change in x
    stride: Array  # the change in strength that caused it; 0 if unknown
    strength: Array

    @classmethod
    def empty(cls, x: Array) -> "Trail":
        """No move yet."""
        return cls(jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.zeros((), x.dtype))


class Quadratic(NamedTuple):
    """The problem near w: ⟨gradient, v − w⟩ + ½⟨v − w, H(v − w)⟩ + term(v), with H = XᵀDX."""

    model: Model
    term: Shrinkage
    w: Array
    gradient: Array
    weights: Array  # the diagonal of D
    weigh: LinearMap  # the product with D
    gram: Array | None  # H, if it is constant and at hand
    slack: Array  # how closely each optimality condition must hold

    def hessian(self, v: Array) -> Array:
        """Hv."""
        X = self.model.loss.X
        return X.adjoint(self.weigh(X(v))) if self.gram is None else self.gram @ v

    def matrix(self) -> Array:
        """H."""
        return self.model.gram(self.weights) if self.gram is None else self.gram


class _Step(NamedTuple):
    w: Array
    z: Any  # the prediction; None where the Gram matrix makes it needless
    gradient: Array
    memory: Any  # the method's own, such as a factorisation
    damping: Array  # added to the loss's curvature
    stale: Array  # whether the curvature in `memory` is too old
    violation: Array  # of the optimality conditions, in units of the slack
    idle: Array
    models: Array
    steps: Array


def solve_window(
    model: Model, method: Any, gram: Any, strengths: Array, w: Array, trail: Trail, turn: Turn
) -> tuple[Array, Array, Trail]:
    """Solve at each strength in turn. Returns the solutions, their steps, and the new trail.

    `method.improve(quadratic, memory, stale, budget)` lowers the quadratic model, and returns the
    new point, its memory and its steps.
    """
    loss, eps, w0 = model.loss, epsilon(w), w
    z0 = loss.X(w)
    theta = loss._gradient(z0)
    gradient0, value0 = loss.X.adjoint(theta), jnp.abs(loss._total(z0))
    lengths, inverse_weights = jnp.sqrt(model.diagonal), divide(1, loss.weights)
    typical = lengths * jnp.sqrt(jnp.sum(theta**2 * inverse_weights))
    noise = (
        eps
        / 2
        * (
            typical
            + lengths * jnp.sqrt(jnp.sum((loss._hessian(z0)[0] * z0) ** 2 * inverse_weights))
        )
    )
    constant = loss.quadratic and model.term.ridge is None

    def evaluate(w: Array) -> tuple[Any, Array]:
        if gram is not None:
            # As a correction to an exact gradient, so that each turn refines the last one.
            return None, gradient0 + gram @ (w - w0)
        z = loss.X(w)
        return z, loss.X.adjoint(loss._gradient(z))

    def quadratic(term: Shrinkage, s: _Step, slack: Array) -> Quadratic:
        weights, weigh = loss._hessian(z0 if s.z is None else s.z)
        if loss.quadratic:
            return Quadratic(model, term, s.w, s.gradient, weights, weigh, gram, slack)
        # A little damping always stays, or too few rows with curvature leave the model unbounded.
        extra = (
            jnp.maximum(s.damping, eps**0.6 * weights.mean() / loss.weights.mean()) * loss.weights
        )
        return Quadratic(
            model,
            term,
            s.w,
            s.gradient,
            weights + extra,
            lambda v: weigh(v) + extra * v,
            gram,
            slack,
        )

    def one_strength(carry: tuple[_Step, Trail], task: Any) -> Any:
        (before, trail), (t, budget) = carry, task
        term = model.term._scaled(t)
        pull = term.pull(w)
        slack = _ACCURACY * turn.tol * jnp.where(pull > 0, pull, typical) + noise

        def violation(w: Array, gradient: Array) -> Array:
            residual = jnp.abs(term.residual(w, gradient))
            return jnp.max(divide(residual, slack, jnp.where(residual > 0, jnp.inf, 0)))

        def unfinished(s: _Step) -> Array:
            return (s.violation > 1) & (s.idle < 2) & (s.steps < budget) & (s.models < _MAX_MODELS)

        def step(s: _Step) -> _Step:
            v, memory, steps = method.improve(
                quadratic(term, s, slack), s.memory, s.stale, budget - s.steps
            )
            gain = -inner(s.gradient, v - s.w) - term.change(s.w, v)
            damping, length = s.damping, jnp.ones_like(gain)
            if not loss.quadratic:
                length = _backtrack(model, term, s, v, gain)
                v = jnp.where(length == 1, v, s.w + jnp.where(length > 0, length * (v - s.w), 0))
                damping = jnp.where(
                    length == 1,
                    damping / 10 + eps**2,
                    (damping + eps**0.6) / jnp.maximum(length, eps),
                )
            z, gradient = evaluate(v)
            left = violation(v, gradient)
            slow = ~(left < s.violation / 8) | (length < 1)
            idle = ~(left < 0.9 * s.violation) & ~(gain > eps * (value0 + term._penalty(v)))
            return _Step(
                v, z, gradient, memory, damping, slow, left, s.idle + idle, s.models + 1,
                s.steps + jnp.maximum(steps, 1),
            )  # fmt: skip

        s = before
        if len(strengths) > 1 and not (constant and method.exact):
            reach = divide(t - trail.strength, trail.stride)
            reach = jnp.where((reach < 2) & (budget > 0), reach, 0)
            guess = term.same_face(s.w, s.w + reach * trail.velocity)
            s = s._replace(w=guess, **dict(zip(("z", "gradient"), evaluate(guess), strict=True)))
        zero = jnp.int32(0)
        s = s._replace(
            stale=s.stale | (not constant),
            violation=violation(s.w, s.gradient),
            idle=zero,
            models=zero,
            steps=zero,
        )
        s = while_loop(unfinished, step, s)
        stride = jnp.where(trail.strength > 0, t - trail.strength, 0)
        return (s, Trail(s.w - before.w, stride, t)), (s.w, s.steps)

    zero, z = jnp.int32(0), z0 if gram is None else None
    damping, nothing = jnp.asarray(eps, w.dtype), jnp.zeros((), w.dtype)
    first = _Step(w, z, gradient0, None, damping, jnp.asarray(True), nothing, zero, zero, zero)
    first = first._replace(memory=method.begin(quadratic(model.term, first, noise)))
    (_, trail), (ws, steps) = scan(one_strength, (first, trail), (strengths, turn.budgets))
    return ws, steps, trail


def _backtrack(model: Model, term: Shrinkage, s: _Step, v: Array, gain: Array) -> Array:
    """The first of 1, ½, ¼, ... at which the objective falls by a share of the model's gain."""
    loss = model.loss
    direction, value = loss.X(v - s.w), loss._total(s.z)
    rounding = 8 * epsilon(v) * (jnp.abs(value) + inner(jnp.abs(loss._gradient(s.z)), jnp.abs(s.z)))

    def too_long(length: Array) -> Array:
        change = loss._total(s.z + length * direction) - value
        change += term.change(s.w, s.w + length * (v - s.w))
        return ~(change <= rounding - 1e-2 * length * jnp.maximum(gain, 0)) & (
            length > 0.5**_MAX_HALVINGS
        )

    length = while_loop(too_long, lambda length: length / 2, jnp.ones((), v.dtype))
    return jnp.where(length > 0.5**_MAX_HALVINGS, length, 0)
