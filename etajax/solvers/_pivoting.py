"""Newton steps for ℓ1, with the inverse of the Hessian updated as the support changes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._control import when, while_loop
from .._linalg import cholesky, cholesky_solve, epsilon, inner
from ._subproblem import Quadratic

# A column depends on the basis if its pivot is below this many epsilons of its squared length.
_DEPENDENT = 32


class _Basis(NamedTuple):
    """Independent columns of the support, and the inverse of the Hessian on them."""

    signs: Array  # of their coefficients; 0 outside the basis
    inverse: Array  # 0 outside the basis, to rounding
    update: tuple[Array, Array]  # an outer product that is still to be added to it
    hessian: Any  # None where it is the constant Gram matrix


class _Step(NamedTuple):
    w: Array
    gradient: Array
    residual: Array
    signs: Array
    inverse: Array
    update: tuple[Array, Array]
    idle: Array
    steps: Array


class Pivoting:
    """Minimises a quadratic plus an ℓ1 norm exactly, at O(m²) a step for m columns.

    A step is Newton's on the basis and the one other column that most violates its optimality
    condition, cut short where a coefficient reaches zero. That coefficient leaves the basis;
    or, after a full step, the new column joins it. A column that depends on the basis has an
    unbounded step, so another always leaves first, and the inverse stays well defined.
    """

    exact = True

    def begin(self, q: Quadratic) -> _Basis:
        """The first basis. A constant Hessian is factorised here, once for the whole window."""
        zeros = jnp.zeros(2 * q.w.shape, q.w.dtype)
        empty = _Basis(zeros[0], zeros, (zeros[0], zeros[0]), None)
        if q.model.loss.quadratic and q.term.ridge is None:
            return when(jnp.any(q.w != 0), lambda _: _factorise(q)._replace(hessian=None), empty)
        return empty._replace(hessian=zeros)

    def improve(
        self, q: Quadratic, basis: _Basis, stale: Array, budget: Array
    ) -> tuple[Array, _Basis, Array]:
        """Pivot until the model's optimality conditions hold."""
        if basis.hessian is not None:
            basis = when(stale, lambda _: _factorise(q), basis)
        H = q.matrix() if basis.hessian is None else basis.hessian
        term, slots, eps = q.term, jnp.arange(len(q.w)), epsilon(q.w)
        l1 = term.threshold(q.w)
        lower, upper, kinked = -l1, l1, l1 > 0
        if term.positive is not None:
            upper, kinked = jnp.where(term.positive, jnp.inf, upper), kinked | term.positive
        if term.blocked is not None:
            lower, upper = (
                jnp.where(term.blocked, s * jnp.inf, b) for s, b in ((-1, lower), (1, upper))
            )
        diagonal = q.model.diagonal if basis.hessian is None else jnp.diag(H)
        diagonal = jnp.where(diagonal > 0, diagonal, 1)
        scale, floor = lax.rsqrt(diagonal), _DEPENDENT * eps * diagonal

        def orient(w: Array, signs: Array) -> Array:
            return jnp.where(w == 0, signs, jnp.sign(w))

        def residual(w: Array, gradient: Array, signs: Array) -> Array:
            signs = orient(w, signs)
            return gradient + jnp.where(signs == 0, -jnp.clip(gradient, lower, upper), l1 * signs)

        def unfinished(s: _Step) -> Array:
            limit = jnp.minimum(budget, 3 * len(slots) + 10)
            return jnp.any(jnp.abs(s.residual) > q.slack) & (s.idle < 2) & (s.steps < limit)

        def step(s: _Step) -> _Step:
            # The last step's update comes first: XLA adds it in place only if no read precedes it.
            inverse, inside = s.inverse + jnp.outer(*s.update), s.signs != 0
            violated = ~inside & (jnp.abs(s.residual) > q.slack)
            j = jnp.argmax(jnp.where(violated, jnp.abs(s.residual) * scale, -1))
            newton = -(inverse @ (s.residual * inside)) * inside
            # This moves j, and keeps the basis stationary.
            edge = (slots == j) - (inverse @ (H[j] * inside)) * inside
            pivot, slope = inner(H[j], edge), s.residual[j] + inner(H[j], newton)
            outwards = (s.w[j] != 0) | (slope * s.residual[j] > 0)
            enters = violated[j] & outwards & (jnp.abs(slope) > q.slack[j] / 2)
            direction = newton - jnp.where(enters, slope / jnp.maximum(pivot, floor[j]), 0) * edge

            closing = kinked & (direction * orient(s.w, s.signs) < 0)
            room = jnp.where(closing, -s.w / direction, jnp.inf)
            i = jnp.argmin(room)
            cut = room[i] <= 1 + 4 * eps
            length = jnp.where(cut, room[i], 1)
            w = jnp.where(room <= length * (1 + 4 * eps), 0, s.w + length * direction)

            leaves, joins = cut & (s.signs[i] != 0), ~cut & enters & (pivot > floor[j])
            signs = jnp.where(inside | (joins & (slots == j)), orient(w, s.signs), 0)
            signs = jnp.where(leaves & (slots == i), 0, signs)
            vector = jnp.where(leaves, inverse[i] * inside, edge)
            weight = jnp.where(leaves, -1 / inverse[i, i], jnp.where(joins, 1 / pivot, 0))
            gradient = s.gradient + H @ (w - s.w)
            idle = jnp.where(cut | enters, 0, s.idle + 1)
            return _Step(
                w,
                gradient,
                residual(w, gradient, signs),
                signs,
                inverse,
                (weight * vector, vector),
                idle,
                s.steps + 1,
            )

        gradient = q.gradient if term.ridge is None else q.gradient + term.ridge * q.w
        zero = jnp.int32(0)
        first = _Step(
            q.w,
            gradient,
            residual(q.w, gradient, basis.signs),
            *basis[:3],
            zero,
            zero,
        )
        last = while_loop(unfinished, step, first)
        return last.w, _Basis(last.signs, last.inverse, last.update, basis.hessian), last.steps


def _factorise(q: Quadratic) -> _Basis:
    """Make the support the basis; or, if its columns are dependent, start with none."""
    H, inside = q.matrix(), q.w != 0
    if q.term.ridge is not None:
        H += jnp.diag(jnp.broadcast_to(q.term.ridge, q.w.shape))
    identity = jnp.eye(len(H), dtype=H.dtype)
    block = jnp.where(inside[:, None] & inside, H, identity)
    factor = cholesky(block)
    inside &= jnp.all(jnp.diag(factor) ** 2 > _DEPENDENT * epsilon(H) * jnp.diag(block))
    # The transpose of this symmetric matrix has the layout that the products want.
    inverse = jnp.where(inside[:, None] & inside, cholesky_solve(factor, identity).T, 0)
    return _Basis(jnp.sign(q.w) * inside, inverse, (0 * q.w, 0 * q.w), H)
