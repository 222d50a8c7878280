"""Newton steps for ℓ1, with the Hessian's factorisation updated as the support changes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import epsilon
from etajax._core.control import fori_loop, when, while_loop
from etajax._core.pytree import at_index
from etajax._linalg.cholesky import BLOCK, eliminate
from etajax._linalg.rows import combination
from etajax._prox.shrinkage import Shrinkage
from etajax.solvers._eta_newton.subproblem import Improved, Quadratic

# A column depends on the basis if its pivot is below this many epsilons of its squared length.
_DEPENDENT = 32
_PIVOTS_PER_WAIT = 8  # on an accelerator


class _Tableau(NamedTuple):
    """The Hessian H, swept on a basis B of independent columns. With D = diag(H) and N the rest,

        T = [ −D H_BB⁻¹ D      D H_BB⁻¹ H_BN           ]
            [ H_NB H_BB⁻¹ D    H_NN − H_NB H_BB⁻¹ H_BN ]  =  H − 2 D_B − Σ weight · vector vectorᵀ.

    T maps (−Δgradient_B / D, −Δw_N) to a *move*, (D Δw_B, −Δgradient_N). A column joins or leaves
    the basis by one more term of the sum, so nothing of H's size is ever rewritten.
    """

    signs: Array  # of the coefficients in the basis, and 0 outside it
    vectors: Array
    weights: Array
    terms: Array  # how many of those are in use

    def times(self, H: Array, D: Array, u: Array) -> Array:
        """Tu, for a u that is 0 outside the basis."""
        terms = combination(self.weights * (self.vectors @ u), self.vectors)
        return combination(u, H) - 2 * D * u - terms


class _Memory(NamedTuple):
    tableau: _Tableau
    diagonal: Array
    hessian: Any  # None where it is the constant Gram matrix


class Bounds(NamedTuple):
    """The ℓ1 term, as the range of gradients that keeps each coefficient at zero."""

    l1: Array
    lower: Array
    upper: Array
    kinked: Array

    @classmethod
    def of(cls, term: Shrinkage, w: Array) -> "Bounds":
        """Those of a term without groups."""
        l1 = term.threshold(w)
        lower, upper, kinked = -l1, l1, l1 > 0
        if term.positive is not None:
            upper, kinked = jnp.where(term.positive, jnp.inf, upper), kinked | term.positive
        if term.blocked is not None:
            lower = jnp.where(term.blocked, -jnp.inf, lower)
            upper = jnp.where(term.blocked, jnp.inf, upper)
        return cls(l1, lower, upper, kinked)

    def residual(self, gradient: Array, sides: Array) -> Array:
        """That of the optimality conditions, for coefficients on these sides of zero."""
        nearest = jnp.where(gradient < self.lower, self.lower, gradient)
        nearest = jnp.where(gradient > self.upper, self.upper, nearest)
        return gradient - jnp.where(sides == 0, nearest, -self.l1 * sides)


class _Iterate(NamedTuple):
    w: Array
    sides: Array  # the signs of w. In the basis, a zero keeps the sign that it had.
    gradient: Array
    newton: Array  # the move that makes the basis stationary
    tableau: _Tableau


class _Pivot(NamedTuple):
    """The next step, chosen an iteration ahead: XLA vectorises no kernel with look-ups in it."""

    column: Array
    leaves: Array
    entry: Array  # the change in its coefficient, if it enters
    value: Array  # its diagonal entry in the tableau
    independent: Array
    multiple: Array  # of the tableau's column, to take from Newton's move
    needed: Array


class Pivoting(NamedTuple):
    """Minimises a quadratic plus an ℓ1 norm exactly, at one product with the tableau a step.

    A step is Newton's on the basis and the one other column that most violates its optimality
    condition, cut short where a coefficient reaches zero. That coefficient leaves the basis;
    or, after a full step, the new column joins it. A column that depends on the basis has an
    unbounded step, so another always leaves first, and the tableau stays well defined.

    This is the active-set method of Osborne, Presnell and Turlach (2000), with Goodnight's (1979)
    sweep operator for the factors. It stops early once the tableau has `terms` terms, and the
    next one is built afresh.
    """

    terms: int
    exact: bool = True

    def begin(self, q: Quadratic) -> _Memory:
        """The first basis. A constant Hessian is factorised here, once for the whole window."""
        if q.constant:
            return self._sweep(q)._replace(hessian=None)
        return _Memory(self._empty(q.w), q.w, jnp.zeros(2 * q.w.shape, q.w.dtype))

    def improve(self, q: Quadratic, memory: _Memory, stale: Array, budget: Array) -> Improved:
        """Pivot until the model's optimality conditions hold."""
        if memory.hessian is not None:
            memory = when(stale, lambda _: self._sweep(q), memory)
        H = q.matrix() if memory.hessian is None else memory.hessian
        D, bounds, tableau = memory.diagonal, Bounds.of(q.term, q.w), memory.tableau
        limit = jnp.minimum(budget, 3 * len(D) + 10)

        def step(carry: tuple[_Iterate, _Pivot, Array]) -> tuple[_Iterate, _Pivot, Array]:
            s, pivot, steps = carry
            s, cut, first = _move(s, pivot, H, D, bounds)
            new = _choose(s, cut, first, H, D, bounds, q.slack)
            # So long a step is along a ray of an unbounded problem, and the next would overflow.
            ray = ~cut & (epsilon(H) * pivot.entry**2 * at_index(D, pivot.column) > q.model.size)
            return s, new._replace(needed=new.needed & ~ray), steps + 1

        def unfinished(carry: tuple[_Iterate, _Pivot, Array]) -> Array:
            s, pivot, steps = carry
            return pivot.needed & (steps < limit) & (s.tableau.terms < self.terms)

        ridge = 0 if q.term.ridge is None else q.term.ridge
        gradient = q.gradient + ridge * q.w
        sides = jnp.where(q.w == 0, tableau.signs, jnp.sign(q.w))
        residual = bounds.residual(gradient, sides)
        pending = jnp.where(tableau.signs != 0, residual / D, 0)
        newton = when(tableau.terms > 0, lambda u: tableau.times(H, D, u), pending)
        s, zero = _Iterate(q.w, sides, gradient, newton, tableau), jnp.int32(0)
        pivot = _choose(s, jnp.asarray(False), zero, H, D, bounds, q.slack)
        pivot = pivot._replace(needed=jnp.any(jnp.abs(residual) > q.slack))
        s, _, steps = while_loop(unfinished, step, (s, pivot, zero), _PIVOTS_PER_WAIT)
        return Improved(s.w, s.gradient - ridge * s.w, memory._replace(tableau=s.tableau), steps)

    def _sweep(self, q: Quadratic) -> _Memory:
        """Make the support the basis, but for the blocks of it whose columns are dependent."""
        H, slots = q.matrix(), jnp.arange(len(q.w), dtype=jnp.int32)
        if q.term.ridge is not None:
            H += jnp.diag(jnp.broadcast_to(q.term.ridge, q.w.shape))
        D = q.model.diagonal if q.constant else H[slots, slots]
        D = jnp.where(D > 0, D, 1)
        block = min(BLOCK, len(slots))
        size = jnp.sum(q.w != 0, dtype=jnp.int32)

        def sweep(_: Array, carry: tuple[_Tableau, Array]) -> tuple[_Tableau, Array]:
            (signs, vectors, weights, terms), waiting = carry
            marks, index = lax.top_k(waiting, block)
            used = marks > 0
            chosen = (index[:, None] == slots[None]) & used[:, None]
            rows = H[index] - vectors[:, index].T @ vectors
            square = jnp.where(used[:, None] & used[None], rows[:, index], jnp.diag(D[index]))
            new, pivots = eliminate(square, rows - jnp.where(chosen, D[None], 0))
            used &= jnp.all(pivots > _DEPENDENT * epsilon(H) * D[index])
            tableau = _Tableau(
                jnp.where(jnp.any(chosen & used[:, None], 0), jnp.sign(q.w), signs),
                lax.dynamic_update_slice_in_dim(
                    vectors, jnp.where(used[:, None], new, 0), terms, 0
                ),
                lax.dynamic_update_slice_in_dim(weights, used.astype(H.dtype), terms, 0),
                terms + used.sum(dtype=jnp.int32),
            )
            return tableau, jnp.where(chosen.any(0), 0, waiting)

        count = jnp.minimum(lax.div(size + block - 1, jnp.int32(block)), (self.terms - 1) // block)
        first = self._empty(q.w), (q.w != 0).astype(jnp.float32)
        return _Memory(fori_loop(count, sweep, first)[0], D, H)

    def _empty(self, w: Array) -> _Tableau:
        vectors = jnp.zeros((self.terms, len(w)), w.dtype)
        return _Tableau(jnp.zeros_like(w), vectors, jnp.zeros(self.terms, w.dtype), jnp.int32(0))


def _choose(
    s: _Iterate, cut: Array, first: Array, H: Array, D: Array, bounds: Bounds, slack: Array
) -> _Pivot:
    """The column `first`, if the last step was `cut` by it; or else the most violated one."""
    signs, vectors, weights, _ = s.tableau
    residual = bounds.residual(s.gradient, s.sides)
    violated = (signs == 0) & (jnp.abs(residual) > slack)
    worst, j = _least(jnp.where(violated, -jnp.abs(residual) * lax.rsqrt(D), 0))
    leaves = cut & (at_index(signs, first) != 0)
    k = jnp.where(leaves, first, j)
    w, residual, newton, slack, D = (at_index(a, k) for a in (s.w, residual, s.newton, slack, D))
    value = at_index(at_index(H, k), k) - jnp.sum(weights * at_index(vectors, k, 1) ** 2)
    floor = _DEPENDENT * epsilon(H) * D
    value = jnp.where(leaves, value - 2 * D, jnp.maximum(value, floor))
    slope = residual - newton
    outwards = (w != 0) | (slope * residual > 0)
    enters = ~leaves & (worst < 0) & outwards & (jnp.abs(slope) > slack / 2)
    multiple = jnp.where(leaves, newton, jnp.where(enters, -slope, 0)) / value
    entry = jnp.where(enters, multiple, 0)
    # A whole step leaves the basis stationary, so only other columns can be violated.
    return _Pivot(k, leaves, entry, value, enters & (value > floor), multiple, cut | (worst < 0))


def _move(
    s: _Iterate, pivot: _Pivot, H: Array, D: Array, bounds: Bounds
) -> tuple[_Iterate, Array, Array]:
    """Take a step. Also says whether a coefficient cut it short by reaching zero, and which."""
    (signs, vectors, weights, terms), k = s.tableau, pivot.column
    at, reach = jnp.arange(len(D), dtype=k.dtype) == k, 1 + 4 * epsilon(H)
    column = at_index(H, k) - combination(weights * at_index(vectors, k, 1), vectors)
    vector = jnp.where(at, pivot.value + jnp.where(pivot.leaves, D, -D), column)
    vectors = lax.dynamic_update_index_in_dim(
        vectors, vector, terms, 0, allow_negative_indices=False
    )

    residual = s.gradient + bounds.l1 * s.sides
    own = jnp.where(pivot.leaves, residual, -pivot.entry * D)
    move = s.newton - pivot.multiple * vector + jnp.where(at, own, 0)
    inside = (signs != 0) & ~(at & pivot.leaves)
    direction = jnp.where(inside, move * (1 / D), jnp.where(at, pivot.entry, 0))
    to_zero = jnp.where(bounds.kinked & (direction * s.sides < 0), -s.w / direction, jnp.inf)
    least, first = _least(to_zero)
    cut = least <= reach
    length = jnp.where(cut, least, 1)

    w = jnp.where(to_zero <= length * reach, 0, s.w + length * direction)
    sides = jnp.where(w == 0, jnp.where(inside, s.sides, 0), jnp.where(w < 0, -1, 1))
    joins = pivot.independent & ~cut
    weight = jnp.where(joins | pivot.leaves, 1 / pivot.value, 0)
    tableau = _Tableau(
        jnp.where(inside | (at & joins), jnp.where(sides == 0, 1, sides), 0),
        vectors,
        jnp.where(jnp.arange(len(weights), dtype=terms.dtype) == terms, weight, weights),
        terms + (joins | pivot.leaves).astype(terms.dtype),
    )
    gradient = s.gradient - length * jnp.where(inside, residual, move)
    newton = (1 - length) * jnp.where(pivot.leaves, move, s.newton)
    return _Iterate(w, sides, gradient, newton, tableau), cut, first


def _least(a: Array) -> tuple[Array, Array]:
    """The least entry and its index, in one pass."""

    def lesser(x: Any, y: Any) -> Any:
        return tuple(lax.select(y[0] < x[0], new, old) for old, new in zip(x, y, strict=True))

    start = jnp.asarray(jnp.inf, a.dtype), jnp.int32(0)
    return lax.reduce((a, jnp.arange(len(a), dtype=jnp.int32)), start, lesser, (0,))
