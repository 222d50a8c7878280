"""Newton steps for ℓ1, with the Hessian's factorisation updated as the support changes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._control import fori_loop, when, while_loop
from .._elimination import BLOCK, eliminate
from .._linalg import epsilon
from ._subproblem import Quadratic

# A column depends on the basis if its pivot is below this many epsilons of its squared length.
_DEPENDENT = 32


class _Tableau(NamedTuple):
    """The Hessian H, swept on a basis B of independent columns. With D = diag(H) and N the rest,

        T = [ −D H_BB⁻¹ D      D H_BB⁻¹ H_BN           ]  =  H − 2 D_B − Σᵢ weightᵢ vectorᵢ vectorᵢᵀ.
            [ H_NB H_BB⁻¹ D    H_NN − H_NB H_BB⁻¹ H_BN ]

    T maps (−Δgradient_B / D, −Δw_N) to a *move*, (D Δw_B, −Δgradient_N). A column joins or leaves
    the basis by one more term of the sum, so nothing of H's size is ever rewritten.
    """

    signs: Array  # of the coefficients in the basis, and 0 outside it
    vectors: Array
    weights: Array
    terms: Array  # how many of those are in use


class _Memory(NamedTuple):
    tableau: _Tableau
    diagonal: Array
    hessian: Any  # None where it is the constant Gram matrix


class _Step(NamedTuple):
    w: Array
    gradient: Array
    residual: Array
    newton: Array  # the move that makes the basis stationary
    tableau: _Tableau
    column: Array  # that joins or leaves next
    leaves: Array
    unfinished: Array
    steps: Array


class Pivoting(NamedTuple):
    """Minimises a quadratic plus an ℓ1 norm exactly, at one product with the tableau a step.

    A step is Newton's on the basis and the one other column that most violates its optimality
    condition, cut short where a coefficient reaches zero. That coefficient leaves the basis;
    or, after a full step, the new column joins it. A column that depends on the basis has an
    unbounded step, so another always leaves first, and the tableau stays well defined.

    It stops early once the tableau has `terms` terms, and the next one is built afresh.
    """

    terms: int
    exact: bool = True

    def begin(self, q: Quadratic) -> _Memory:
        """The first basis. A constant Hessian is factorised here, once for the whole window."""
        if q.model.loss.quadratic and q.term.ridge is None:
            return self._sweep(q)._replace(hessian=None)
        return _Memory(self._empty(q.w), q.w, jnp.zeros(2 * q.w.shape, q.w.dtype))

    def improve(
        self, q: Quadratic, memory: _Memory, stale: Array, budget: Array
    ) -> tuple[Array, _Memory, Array]:
        """Pivot until the model's optimality conditions hold."""
        if memory.hessian is not None:
            memory = when(stale, lambda _: self._sweep(q), memory)
        H = q.matrix() if memory.hessian is None else memory.hessian
        D = memory.diagonal
        term, slots, eps = q.term, jnp.arange(len(q.w), dtype=jnp.int32), epsilon(q.w)
        l1, scale, inverse_D = term.threshold(q.w), lax.rsqrt(D), 1 / D
        lower, upper, kinked = -l1, l1, l1 > 0
        if term.positive is not None:
            upper, kinked = jnp.where(term.positive, jnp.inf, upper), kinked | term.positive
        if term.blocked is not None:
            lower = jnp.where(term.blocked, -jnp.inf, lower)
            upper = jnp.where(term.blocked, jnp.inf, upper)
        limit = jnp.minimum(budget, 3 * len(slots) + 10)

        def orient(w: Array, signs: Array) -> Array:
            return jnp.where(w == 0, signs, jnp.sign(w))

        def priced(w: Array, gradient: Array, signs: Array) -> tuple[Array, Array]:
            """The residual of the optimality conditions, and the worst column outside the basis."""
            side = orient(w, signs)
            residual = gradient + jnp.where(side == 0, -jnp.clip(gradient, lower, upper), l1 * side)
            violated = (signs == 0) & (jnp.abs(residual) > q.slack)
            return residual, lax.argmax(jnp.where(violated, jnp.abs(residual) * scale, -1), 0, "i4")

        def step(s: _Step) -> _Step:
            (signs, vectors, weights, terms), k = s.tableau, s.column
            at, floor = slots == k, _DEPENDENT * eps * D[k]
            column = H[k] - (weights * vectors[:, k]) @ vectors
            pivot = jnp.where(s.leaves, column[k] - 2 * D[k], jnp.maximum(column[k], floor))
            vector = jnp.where(at, pivot + jnp.where(s.leaves, D, -D), column)
            newton = s.newton + s.leaves * (at * s.residual - s.newton[k] / pivot * vector)

            slope = s.residual[k] - s.newton[k]
            outwards = (s.w[k] != 0) | (slope * s.residual[k] > 0)
            enters = (signs[k] == 0) & outwards & (jnp.abs(slope) > q.slack[k] / 2)
            entry = jnp.where(enters, -slope / pivot, 0)
            move = newton - entry * jnp.where(at, pivot, column)
            inside = (signs != 0) & ~(at & s.leaves)
            direction = jnp.where(inside, move * inverse_D, at * entry)

            closing = kinked & (direction * orient(s.w, signs) < 0)
            room = jnp.where(closing, -s.w / direction, jnp.inf)
            first = lax.argmin(room, 0, "i4")
            cut = room[first] <= 1 + 4 * eps
            length = jnp.where(cut, room[first], 1)
            w = jnp.where(room <= length * (1 + 4 * eps), 0, s.w + length * direction)
            gradient = s.gradient - length * jnp.where(inside, s.residual, move)

            joins = enters & ~cut & (pivot > floor)
            signs = jnp.where(inside | (at & joins), orient(w, signs + (signs == 0)), 0)
            weights = weights.at[terms].set(jnp.where(joins | s.leaves, 1 / pivot, 0))
            tableau = _Tableau(signs, vectors.at[terms].set(vector), weights, terms + (joins | s.leaves))
            residual, worst = priced(w, gradient, signs)
            leaves = cut & (signs[first] != 0)
            # A whole step leaves the basis stationary, so only other columns can be violated.
            unfinished = cut | ((signs[worst] == 0) & (jnp.abs(residual[worst]) > q.slack[worst]))
            following = jnp.where(leaves, first, worst)
            return _Step(w, gradient, residual, (1 - length) * newton, tableau, following, leaves, unfinished, s.steps + 1)

        tableau = memory.tableau
        gradient = q.gradient if term.ridge is None else q.gradient + term.ridge * q.w
        residual, worst = priced(q.w, gradient, tableau.signs)
        pending = jnp.where(tableau.signs != 0, residual * inverse_D, 0)
        newton = when(
            tableau.terms > 0,
            lambda u: H @ u - 2 * D * u - (tableau.weights * (tableau.vectors @ u)) @ tableau.vectors,
            pending,
        )
        no, yes = jnp.asarray(False), jnp.asarray(True)
        last = while_loop(
            lambda s: s.unfinished & (s.steps < limit) & (s.tableau.terms < self.terms),
            step,
            _Step(q.w, gradient, residual, newton, tableau, worst, no, yes, jnp.int32(0)),
        )
        return last.w, memory._replace(tableau=last.tableau), last.steps

    def _sweep(self, q: Quadratic) -> _Memory:
        """Make the support the basis, but for the blocks of it whose columns are dependent."""
        H, slots = q.matrix(), jnp.arange(len(q.w), dtype=jnp.int32)
        if q.term.ridge is not None:
            H += jnp.diag(jnp.broadcast_to(q.term.ridge, q.w.shape))
        D = jnp.where(H[slots, slots] > 0, H[slots, slots], 1)
        block = min(BLOCK, len(slots))
        ranks = jnp.cumsum(q.w != 0, dtype=jnp.int32)

        def sweep(i: Array, tableau: _Tableau) -> _Tableau:
            signs, vectors, weights, terms = tableau
            index = jnp.sum(ranks <= i * block + slots[:block, None], 1, dtype=jnp.int32)
            chosen, used = index[:, None] == slots, index < len(slots)
            rows = H[index] - vectors[:, index].T @ vectors
            square = jnp.where(used[:, None] & used, rows[:, index], jnp.diag(D[index]))
            new, pivots = eliminate(square, rows - chosen * D)
            used &= jnp.all(pivots > _DEPENDENT * epsilon(H) * D[index])
            return _Tableau(
                jnp.where(jnp.any(chosen & used[:, None], 0), jnp.sign(q.w), signs),
                lax.dynamic_update_slice_in_dim(vectors, jnp.where(used[:, None], new, 0), terms, 0),
                lax.dynamic_update_slice_in_dim(weights, used.astype(H.dtype), terms, 0),
                terms + used.sum(dtype=jnp.int32),
            )

        count = jnp.minimum(-(-ranks[-1] // block), (self.terms - 1) // block)
        return _Memory(fori_loop(count, sweep, self._empty(q.w)), D, H)

    def _empty(self, w: Array) -> _Tableau:
        vectors = jnp.zeros((self.terms, len(w)), w.dtype)
        return _Tableau(jnp.zeros_like(w), vectors, jnp.zeros(self.terms, w.dtype), jnp.int32(0))
