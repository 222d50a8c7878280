"""One small Lasso from its Gram matrix, as a scalar loop whose steps cost what the support does.

It is Lawson and Hanson's (1974) active-set method, with an explicit inverse of the support's block.
It gives up on a support that outgrows its slots or has dependent columns, and `Pivoting` goes on.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide, epsilon
from etajax._core.chunks import chunked_vmap
from etajax._core.control import when, while_loop
from etajax._core.scalar import each, get, one_kernel, put
from etajax.solvers._eta_newton.pivoting import Bounds, Pivoting
from etajax.solvers._eta_newton.subproblem import Improved, Quadratic

_SLOTS = 48
_TURNS_PER_SLOT = 4  # a cap only
_LANES = 8  # of a maximum, which XLA vectorises only entry by entry


class _Lasso(NamedTuple):
    gram: Array
    lower: Array  # of the gradients that keep a coefficient at zero
    upper: Array
    kinked: Array
    ridge: Array
    slack: Array
    units: Array  # of the gradient's entries


class _State(NamedTuple):
    gradient: Array
    outside: Array  # the coefficients that have no slot yet; NaN for those that have one
    inverse: Array
    columns: Array  # of each slot
    signs: Array  # 0 in a slot that is free
    w: Array
    used: Array  # no slot beyond has ever been
    waiting: Array  # coefficients of the start that have no slot yet
    leaving: Array  # a slot, or −1
    entering: Array  # a column, or −1
    failed: Array
    turns: Array
    steps: Array


class SmallLasso(NamedTuple):
    """That method. The lanes of a batch share their products with X, and take this step in turn."""

    fallback: Pivoting
    exact: bool = True

    def begin(self, q: Quadratic) -> None:
        """It remembers nothing."""

    def improve(self, q: Quadratic, memory: None, stale: Array, budget: Array) -> Improved:
        """Minimise, and let `Pivoting` finish where that fails."""
        _, lower, upper, kinked = Bounds.of(q.term, q.w)
        ridge = jnp.zeros_like(q.w) + (0 if q.term.ridge is None else q.term.ridge)
        units = divide(1, jnp.sqrt(q.model.diagonal)) * divide(1, jnp.sqrt(q.model.size), 1.0)
        lasso = _Lasso(q.matrix(), lower, upper, kinked, ridge, q.slack, units)
        size = jnp.sum(q.w != 0, dtype=jnp.int32)
        w, gradient, steps, solved = _solved(lasso, q.w, q.gradient, size, budget)

        def pivot(q: Quadratic, budget: Array) -> Improved:
            new = self.fallback.improve(q, self.fallback.begin(q), jnp.asarray(True), budget)
            return new._replace(memory=None)

        def finish(s: Improved) -> Improved:
            rest = q._replace(w=s.w, gradient=s.gradient, weigh=None, gram=lasso.gram)
            new = chunked_vmap(pivot)(rest, jnp.where(solved, 0, budget - s.steps))
            return new._replace(steps=s.steps + new.steps)

        return when(~solved & (steps < budget), finish, Improved(w, gradient, None, steps))


@one_kernel
def _solved(lasso: _Lasso, w: Array, gradient: Array, size: Array, budget: Array) -> Any:
    capacity, none = min(_SLOTS, len(w)), jnp.int32(0)
    slots = jnp.zeros(capacity, w.dtype)
    first = _State(
        *(
            gradient,
            w,
            jnp.zeros((capacity, capacity), w.dtype),
            jnp.zeros(capacity, jnp.int32),
            slots,
            slots,
        ),
        *(none, size, none - 1, _next_column(lasso, gradient, w), size > capacity, none, none),
    )

    def pending(s: _State) -> Array:
        return (s.leaving >= 0) | (s.entering >= 0)

    def unfinished(s: _State) -> Array:
        return pending(s) & ~s.failed & (s.steps < budget) & (s.turns < _TURNS_PER_SLOT * capacity)

    def collect(i: Array, w: Array) -> Array:
        j = get(s.columns, i)
        return put(w, j, get(w, j) + get(s.w, i))

    s = while_loop(unfinished, lambda s: _moved(lasso, _exchanged(lasso, s)), first)
    w = each(0, s.used, collect, jnp.where(jnp.isnan(s.outside), 0, s.outside))
    return w, s.gradient, s.steps, ~pending(s) & ~s.failed


def _next_column(lasso: _Lasso, gradient: Array, outside: Array) -> Array:
    """One of the start's support, or else the one that most violates its condition; or −1."""
    excess = jnp.where(gradient > 0, gradient - lasso.upper, lasso.lower - gradient)
    score = jnp.where((excess > lasso.slack) & (outside == 0), excess * lasso.units, -1)
    score = jnp.where(jnp.abs(outside) > 0, jnp.inf, score).astype(jnp.float32)
    bits = 2 ** len(score).bit_length() - 1  # of a score, that make way for its column
    keys = lax.bitcast_convert_type(score, jnp.int32) & ~bits | jnp.arange(
        len(score), dtype=jnp.int32
    )
    keys = jnp.pad(keys, (0, -len(keys) % _LANES), constant_values=-1)
    best = functools.reduce(jnp.maximum, jnp.split(keys, len(keys) // _LANES)).max()
    return jnp.where(best < 0, -1, best & bits)


def _exchanged(lasso: _Lasso, s: _State) -> _State:
    """A column leaves or enters, by a change of rank one in the inverse."""
    enters, zero = s.leaving < 0, jnp.zeros((), s.w.dtype)
    slot = while_loop(
        lambda i: (i < s.used) & (get(s.signs, i) != 0), lambda i: i + 1, jnp.int32(0)
    )
    slot = jnp.where(enters, slot, s.leaving)
    j = jnp.where(enters, s.entering, get(s.columns, slot))
    at, row = jnp.arange(len(s.w), dtype=jnp.int32) == slot, get(lasso.gram, j)

    def shared(i: Array) -> Array:
        return jnp.where(get(s.signs, i) != 0, get(row, get(s.columns, i)), 0)

    def add(i: Array, u: Array) -> Array:
        return u + jnp.where(enters, shared(i), (i == slot).astype(u.dtype)) * get(s.inverse, i)

    u = each(0, s.used, add, jnp.zeros_like(s.w))
    own = get(row, j) + get(lasso.ridge, j)
    pivot = each(0, s.used, lambda i, left: left - shared(i) * get(u, i), own)
    failed = enters & ((slot == len(s.w)) | ~(pivot > epsilon(zero) ** 0.5 * own))
    scale = jnp.where(failed, 0, jnp.where(enters, 1 / pivot, -1 / get(u, slot)))
    u, used = (
        jnp.where(at & enters, -1, u),
        jnp.where(failed, s.used, jnp.maximum(s.used, slot + 1)),
    )

    def update(i: Array, inverse: Array) -> Array:
        new = get(inverse, i) + scale * get(u, i) * u
        return put(inverse, i, jnp.where(~enters & (at | (i == slot)), 0, new))

    start = jnp.where(enters, get(s.outside, j), 0)
    sign = jnp.where(enters, jnp.sign(jnp.where(start == 0, -get(s.gradient, j), start)), 0)
    at &= ~failed
    return s._replace(
        outside=put(s.outside, j, jnp.where(enters & ~failed, jnp.nan, start)),
        inverse=each(0, used, update, s.inverse),
        columns=jnp.where(at, j, s.columns),
        signs=jnp.where(at, sign, s.signs),
        w=jnp.where(at, start, s.w),
        used=used,
        waiting=s.waiting - (start != 0).astype(jnp.int32),
        failed=failed,
    )


def _moved(lasso: _Lasso, s: _State) -> _State:
    """Newton's step on the support, cut short where a coefficient reaches zero."""

    def add(i: Array, carry: Any) -> Any:
        j, sign = get(s.columns, i), get(s.signs, i)
        bound = jnp.where(sign > 0, get(lasso.lower, j), get(lasso.upper, j))
        residual = get(s.gradient, j) + get(lasso.ridge, j) * get(s.w, i) - bound
        residual = jnp.where(sign == 0, 0, residual)
        return carry[0] - residual * get(s.inverse, i), carry[1] | (
            jnp.abs(residual) > get(lasso.slack, j)
        )

    ready = jnp.where((s.waiting == 0) & ~s.failed, s.used, 0)
    direction, needed = each(0, ready, add, (jnp.zeros_like(s.w), jnp.asarray(False)))

    def follow(i: Array, carry: Any) -> Any:
        (change, length, first), j, d = carry, get(s.columns, i), get(direction, i)
        to_zero = jnp.maximum(-get(s.w, i) / d, 0)
        cuts = get(lasso.kinked, j) & (d * get(s.signs, i) < 0) & (to_zero <= length)
        return (
            change + d * get(lasso.gram, j),
            jnp.where(cuts, to_zero, length),
            jnp.where(cuts, i, first),
        )

    whole = jnp.zeros_like(s.gradient), needed.astype(s.w.dtype), jnp.int32(-1)
    change, length, leaving = each(0, jnp.where(needed, ready, 0), follow, whole)
    w, gradient = s.w + length * direction, s.gradient + length * change
    return s._replace(
        gradient=gradient,
        w=jnp.where(jnp.arange(len(w), dtype=jnp.int32) == leaving, 0, w),
        leaving=leaving,
        entering=_next_column(lasso, gradient, s.outside),
        turns=s.turns + 1,
        steps=s.steps + needed.astype(jnp.int32),
    )
