"""Symmetric systems that may be singular or indefinite. A solve that fails returns NaN."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from etajax._core.arrays import LinearMap, divide, epsilon, finite, inner, materialise, norm, sqrt
from etajax._core.control import fori_loop, varying, when, while_loop
from etajax._core.platforms import on_cpu
from etajax._linalg.cholesky import cholesky, cholesky_solve
from etajax._linalg.krylov import KRYLOV_BLOCK

# In units of the machine epsilon, for a matrix whose entries are at most about 1: an eigenvalue
# below _NULL is rounding error, and one above _RESOLVED is known to two digits.
_NULL, _RESOLVED = 8, 100
_REFINEMENTS = 3  # the last only shows that the one before has gained all there is
# A residual that the matrix shrinks by this much lies in its null space.
_LEAST_SQUARES_TOL = 3e-7
_UNROLLED = 6  # swaps of rows in one kernel
_FEW_STEPS = 100  # of MINRES, after which float32 refines its answer once
_MAX_MINRES_STEPS = 50_000  # a cap only: a derivative must be right, or else NaN


def solve_dense(
    matvec: LinearMap,
    rhs: Array,
    signs: Array | None = None,
    fragile: Any = False,
    blind: Any = False,
) -> Array:
    """The least-norm least-squares solution, by Cholesky or LU if the matrix allows it.

    `signs` are +1 and −1 on the primal and dual rows of a saddle-point system, if it is one. A
    `fragile` matrix may only seem singular, so a solution must leave no residual. If it is
    `blind`, not even that tells.
    """
    matrix = materialise(matvec, rhs)
    eps, empty, units = epsilon(rhs), jnp.all(matrix == 0, 0), jnp.ones_like(rhs)
    matrix += jnp.diag(empty.astype(rhs.dtype) * (1 if signs is None else signs))
    rhs = jnp.where(empty, 0, rhs)
    if signs is None:
        factor = cholesky(matrix)
        solved = jnp.all(jnp.diag(factor) ** 2 > eps**0.5 * jnp.diag(matrix))
        solution = cholesky_solve(factor, rhs)
    else:
        units = 1 / jnp.maximum(jnp.where(signs < 0, jnp.max(jnp.abs(matrix), 1), 1), 1)
        matrix, rhs = units[:, None] * matrix * units[None], units * rhs
        solution, solved = _by_elimination(matrix, rhs, signs)

    def by_eigenvalues(_: Array) -> Array:
        values, vectors = jnp.linalg.eigh(finite(matrix))
        size = jnp.abs(values) / (eps * jnp.max(jnp.abs(values)))
        weights = rhs @ vectors
        solution = vectors @ jnp.where(size > _NULL, weights / values, 0)
        doubtful = (size > _NULL) & (size < _RESOLVED) & (jnp.abs(weights) > eps**0.5 * norm(rhs))
        terms, noise = jnp.abs(matrix) @ jnp.abs(solution), _RESOLVED * eps * norm(solution)
        doubtful |= blind | fragile & (
            jnp.abs(matrix @ solution - rhs) > 10 * eps**0.5 * terms + noise
        )
        return jnp.where(doubtful.any() | ~jnp.isfinite(matrix).all(), jnp.nan, solution)

    return units * when(~solved, by_eigenvalues, solution)


def _by_elimination(matrix: Array, rhs: Array, signs: Array) -> tuple[Array, Array]:
    """A saddle-point system's solution, and whether it can be trusted.

    Equations on x get a large weight, so that they are eliminated first. Otherwise the factors
    would hold their products, in which nearly parallel ones cannot be told apart.
    """
    eps = epsilon(rhs)
    weights = jnp.where((signs < 0) & (jnp.diag(matrix) == 0), 1 / eps, jnp.ones_like(rhs))
    # The shift makes a singular matrix regular, and refinement takes its error out again.
    inverse = _lu_solver(weights[:, None] * matrix + jnp.diag(_NULL * eps * signs / weights))

    def refine(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        change = inverse(weights * (rhs - matrix @ carry[0]))
        return carry[0] + change, change

    solution, change = fori_loop(_REFINEMENTS, refine, (jnp.zeros_like(rhs),) * 2)
    primal, error = norm(jnp.where(signs > 0, solution, 0)), norm(jnp.where(signs > 0, change, 0))
    solved = norm(change) <= 10 * eps**0.5 * norm(solution)
    return solution, solved & (error <= 10 * eps**0.5 * (primal + norm(rhs)))


def _lu_solver(matrix: Array) -> LinearMap:
    """The inverse of a matrix, by its LU factors."""
    factors, pivots, order = lax.linalg.lu(matrix)
    if on_cpu():
        # JAX's own loop runs several kernels for each row, and takes longer than the factors.
        def unswap(places: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            i, j = pair
            return jnp.where(places == i, j, jnp.where(places == j, i, places)), None

        rows = varying(jnp.arange(len(matrix), dtype=pivots.dtype))
        order = lax.scan(unswap, rows, (rows, pivots), reverse=True, unroll=_UNROLLED)[0]

    def solve(rhs: Array) -> Array:
        half = solve_triangular(factors, rhs[order], lower=True, unit_diagonal=True)
        return solve_triangular(factors, half)

    return solve


class _Minres(NamedTuple):
    x: Array
    lanczos: tuple[Array, Array, Array]  # the previous, the current, and that preconditioned
    directions: tuple[Array, Array]
    rotations: Array  # the cosine and sine of the last two Givens rotations
    beta: Array
    residual: Array  # its norm, with a sign
    size: Array  # an estimate of the matrix's norm
    null: Array  # whether the residual lies in the null space
    steps: Array


def solve_matrix_free(
    matvec: LinearMap, rhs: Array, precondition: LinearMap = lambda r: r
) -> Array:
    """A solution, or a least-squares solution, by MINRES."""
    eps, limit = epsilon(rhs), min(_MAX_MINRES_STEPS, 20 * rhs.size)

    def size_of(r: Array) -> Array:
        return sqrt(inner(r, precondition(r)))

    def restart(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, size, most, passes = carry
        last = _minres(matvec, rhs - matvec(x), precondition, most)
        # Few steps mean a strong preconditioner, which hides an error in the small unknowns.
        again = (passes == 0) & (last.steps <= _FEW_STEPS) & (rhs.dtype == "float32")
        most = jnp.where(again, 2 * last.steps, 0)
        return x + last.x, jnp.maximum(size, last.size), most, passes + 1

    first = jnp.zeros_like(rhs), jnp.zeros((), rhs.dtype), jnp.int32(limit), jnp.int32(0)
    x, size, *_ = while_loop(lambda carry: carry[2] > 0, restart, first)
    # The recurrences drift from the truth, so the verdict rests on the real residual.
    residual = rhs - matvec(x)
    left = size_of(residual)
    solved = left <= 10 * eps**0.5 * size_of(rhs)
    least_squares = size_of(matvec(precondition(residual))) <= 10 * _LEAST_SQUARES_TOL * size * left
    return jnp.where(solved | least_squares, x, jnp.nan)


def _minres(matvec: LinearMap, rhs: Array, precondition: LinearMap, limit: Array) -> _Minres:
    """The method of Paige and Saunders (1975), from zero."""
    eps, scaled = epsilon(rhs), precondition(rhs)
    length = sqrt(inner(rhs, scaled))

    def unfinished(s: _Minres) -> Array:
        return (jnp.abs(s.residual) > eps**0.75 * length) & ~s.null & (s.steps < limit)

    def step(s: _Minres) -> _Minres:
        previous, current, v = s.lanczos
        w = matvec(v) - s.beta * previous
        alpha = inner(v, w)
        w -= alpha * current
        ahead = precondition(w)
        beta = sqrt(inner(w, ahead))
        (old_cos, old_sin), (cos, sin) = s.rotations
        near = cos * old_cos * s.beta + sin * alpha
        pivot = cos * alpha - sin * old_cos * s.beta
        size = jnp.maximum(s.size, jnp.hypot(alpha, beta))
        null = jnp.hypot(pivot, cos * beta) <= _LEAST_SQUARES_TOL * size
        gamma = jnp.hypot(pivot, beta)
        rotation = divide(jnp.stack([pivot, beta]), gamma)
        direction = divide(v - near * s.directions[1] - old_sin * s.beta * s.directions[0], gamma)
        return _Minres(
            s.x + jnp.where(null, 0, rotation[0] * s.residual) * direction,
            (current, divide(w, beta), divide(ahead, beta)),
            (s.directions[1], direction),
            jnp.stack([s.rotations[1], rotation]),
            beta,
            -rotation[1] * s.residual,
            size,
            null,
            s.steps + 1,
        )

    zeros, zero = jnp.zeros_like(rhs), jnp.zeros((), rhs.dtype)
    rotations = jnp.array([[1, 0], [1, 0]], rhs.dtype)
    lanczos = (zeros, divide(rhs, length), divide(scaled, length))
    first = _Minres(
        zeros,
        lanczos,
        (zeros, zeros),
        rotations,
        zero,
        length,
        zero,
        jnp.asarray(False),
        jnp.int32(0),
    )
    return while_loop(unfinished, step, first, 4 * KRYLOV_BLOCK)
