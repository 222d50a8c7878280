"""Coordinate descent on sparse columns (Friedman, Hastie and Tibshirani, 2010)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide, epsilon, inner
from etajax._core.control import scan, when, while_loop
from etajax._core.scalar import each, get, one_kernel, put
from etajax.operators._design import WithIntercept
from etajax.operators._listed import Listed
from etajax.solvers._eta_newton.damped_newton import DampedNewton
from etajax.solvers._eta_newton.pivoting import Bounds
from etajax.solvers._eta_newton.subproblem import Improved, Quadratic, violation

_NEAR = 0.98  # of its threshold: a zero coefficient with a smaller gradient leaves the sweeps
_MAX_SWEEPS = 10  # they have then found the support, on which CG is the faster
_SETTLED = 0.5  # of the slack: later updates add to what a sweep finds at each column
_FORCING = 0.03  # of the violation, which is as far as a model of the loss is worth solving
_NEWTON = DampedNewton(factorise=False, support_steps=0)


class CoordinateDescent(NamedTuple):
    """Sweeps of the support and of the columns about to join it. Newton's method finishes."""

    exact: bool = False

    def begin(self, q: Quadratic) -> Any:
        """The first memory."""
        return _NEWTON.begin(q)

    def improve(self, q: Quadratic, memory: Any, stale: Array, budget: Array) -> Improved:
        """Take one step. The gradient is left as it was, unless the loss is quadratic."""
        loss = q.model.fit
        if not loss._quadratic:
            left = violation(q.term, q.term.residual(q.w, q.gradient), q.slack)
            q = q._replace(slack=q.slack * jnp.maximum(_FORCING * left, 1))
        w, z, settled = _descended(q)

        def finish(_: Any) -> tuple[Array, Any]:
            X = loss.X._only(~q.term.held(w).reshape(len(w), -1).all(1))
            gradient = q.gradient + X.adjoint(q.weigh(z))
            model = q.model.replace(loss=loss.replace(X=X))
            new = _NEWTON.improve(
                q._replace(model=model, w=w, gradient=gradient), memory, stale, budget
            )
            return new.w, new.memory

        # The sweeps see only the diagonal of a coupled loss.
        w, memory = when(~settled | (stale & loss._coupled), finish, (w, memory))
        gradient = q.gradient + q.hessian(w - q.w) if loss._quadratic else q.gradient
        return Improved(w, gradient, memory, jnp.int32(1))


class _Columns(NamedTuple):
    """What the sweeps read of each column."""

    gradient: Array  # at the first w
    lower: Array  # of the gradients that keep the coefficient at zero
    upper: Array
    ridge: Array
    inverse_slack: Array


def _descended(q: Quadratic) -> tuple[Array, Array, Array]:
    """The point after the sweeps, the move of its prediction, and whether it has settled."""
    loss, bounds = q.model.fit, Bounds.of(q.term, q.w)
    ridge = jnp.zeros_like(q.w) + (0 if q.term.ridge is None else q.term.ridge)
    columns = _Columns(q.gradient, bounds.lower, bounds.upper, ridge, divide(1, _SETTLED * q.slack))
    if q.w.ndim == 1:
        return _one_output(loss.X, columns, q.weights, q.w)

    # The outputs take turns, and each sees the moves of those before it.
    def turn(z: Array, output: tuple[Array, _Columns, Array, Array]) -> tuple[Array, Any]:
        k, columns, weights, w = output
        if loss._coupled:
            pull = loss.X.adjoint(get(q.weigh(z), k, 1))
            columns = columns._replace(gradient=columns.gradient + pull)
        w, move, settled = _one_output(loss.X, columns, weights, w)
        return lax.dynamic_update_index_in_dim(z, move, k, 1), (w, settled)

    columns = jax.tree.map(lambda a: jnp.broadcast_to(a, q.w.shape).T, columns)
    weights, turns = jnp.broadcast_to(q.weights, loss.y.shape).T, jnp.arange(q.w.shape[1])
    z, (w, settled) = scan(turn, jnp.zeros_like(loss.y), (turns, columns, weights, q.w.T))
    return w.T, z, settled.all()


def _one_output(X: Any, columns: _Columns, weights: Array, w: Array) -> tuple[Array, Array, Array]:
    if not isinstance(X, WithIntercept):
        zero = jnp.zeros((), w.dtype)
        return _sweeps(X, columns, weights, w, zero, zero)
    # The intercept is kept at its best, as if the columns were centred by this model's weights.
    mean, inverse_mass = jnp.asarray(X.mean), divide(1, weights.sum())
    total = columns.gradient[-1] / X.height
    columns = columns._replace(gradient=columns.gradient + total * jnp.pad(mean, (0, 1)))
    new, z, settled = _sweeps(X.X, columns, weights, w, inverse_mass, total)
    shift = -inverse_mass * (total + inner(weights, z))
    return new.at[-1].add((inner(mean, (new - w)[:-1]) + shift) / X.height), z + shift, settled


class _Sweep(NamedTuple):
    w: Array
    z: Array  # the move of the prediction
    total: Array  # the gradient in a constant prediction
    queue: Array  # the columns of the next sweep
    length: Array
    worst: Array  # of the violations that this one has met


@one_kernel
def _sweeps(
    X: Listed, columns: _Columns, weights: Array, w: Array, inverse_mass: Array, total: Array
) -> tuple[Array, Array, Array]:
    zero, none = jnp.zeros((), w.dtype), jnp.int32(0)

    def matters(j: Array, w: Array, gradient: Array) -> Array:
        low, high = _NEAR * get(columns.lower, j), _NEAR * get(columns.upper, j)
        return (w != 0) | (gradient <= low) | (gradient >= high)

    def powers(i: Array, a: Array) -> tuple[Array, Array]:
        return a * get(weights, i), a * a * get(weights, i)

    def measure(j: Array, carry: Any) -> Any:
        moments, queue, length = carry
        wanted = matters(j, get(w, j), get(columns.gradient, j))
        (mass, squares), _ = X.total(j, powers, (zero, zero), wanted)
        curvature = jnp.maximum(squares - mass**2 * inverse_mass, epsilon(w) ** 0.5 * squares)
        step = divide(1, curvature + get(columns.ridge, j))
        moments = put(moments, j, jnp.stack([mass, curvature, step]))
        return moments, put(queue, length, j), length + wanted.astype(jnp.int32)

    blank = jnp.zeros((len(w), 3), w.dtype), jnp.zeros(len(w), jnp.int32), none
    moments, queue, length = each(0, X.count, measure, blank)

    def update(k: Array, s: _Sweep) -> _Sweep:
        def pull(i: Array, a: Array) -> Array:
            return a * get(weights, i) * get(s.z, i)

        j = get(s.queue, k)
        change, (old, j) = X.total(j, pull, zero, read=(get(s.w, j), j))
        (mass, curvature, step), at = get(moments, j), _Columns(*(get(a, j) for a in columns))
        gradient = at.gradient + change - mass * inverse_mass * s.total
        at_zero = gradient - curvature * old
        borne = jnp.where(
            at_zero < at.lower, at.lower, jnp.where(at_zero > at.upper, at.upper, at_zero)
        )
        new = step * (borne - at_zero)
        left = jnp.abs(new - old) * (curvature + at.ridge) * at.inverse_slack
        return _Sweep(
            put(s.w, j, new),
            X.added(j, new - old, s.z),
            s.total + (new - old) * mass,
            put(s.queue, s.length, j),
            s.length + matters(j, new, gradient).astype(jnp.int32),
            jnp.where(left > s.worst, left, s.worst),
        )

    def sweep(carry: tuple[_Sweep, Array]) -> tuple[_Sweep, Array]:
        s, count = carry
        return each(0, s.length, update, s._replace(length=none, worst=zero)), count + 1

    start = _Sweep(w, jnp.zeros_like(weights), total, queue, length, zero + jnp.inf)
    s, _ = while_loop(lambda c: (c[0].worst > 1) & (c[1] < _MAX_SWEEPS), sweep, (start, none))
    return s.w, s.z, s.worst <= 1
