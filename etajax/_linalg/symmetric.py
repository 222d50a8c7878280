"""Dense symmetric systems that may be singular or indefinite. A solve that fails returns NaN."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from etajax._core.arrays import LinearMap, epsilon, finite, materialise, norm
from etajax._core.control import fori_loop, varying, when
from etajax._core.platforms import on_cpu
from etajax._linalg.cholesky import cholesky, cholesky_solve

# In units of the machine epsilon, for a matrix whose entries are at most about 1: an eigenvalue
# below _NULL is rounding error, and one above _RESOLVED is known to two digits.
_NULL, _RESOLVED = 8, 100
_REFINEMENTS = 3  # the last only shows that the one before has gained all there is
_UNROLLED = 6  # swaps of rows in one kernel


def solve_dense(
    matvec: LinearMap,
    rhs: Array,
    signs: Array | None = None,
    wanted: LinearMap = lambda q: q,
) -> Array:
    """The least-norm least-squares solution, by Cholesky or LU if the matrix allows it.

    `signs` are +1 and −1 on the primal and dual rows of a saddle-point system, if it is one. Only
    what the symmetric map `wanted` keeps need be right.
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
        solution, solved = _by_elimination(matrix, rhs, signs, lambda q: wanted(units * q) / units)

    return units * when(~solved, lambda _: least_norm_solution(matrix, rhs), solution)


def least_norm_solution(matrix: Array, rhs: Array) -> Array:
    """That of least squares, by eigenvalues. NaN if it rests on one that may or may not be 0."""
    eps, (values, vectors) = epsilon(rhs), jnp.linalg.eigh(finite(matrix))
    size, weights = jnp.abs(values) / (eps * jnp.max(jnp.abs(values))), rhs @ vectors
    solution = vectors @ jnp.where(size > _NULL, weights / values, 0)
    doubtful = (size > _NULL) & (size < _RESOLVED) & (jnp.abs(weights) > eps**0.5 * norm(rhs))
    return jnp.where(doubtful.any() | ~jnp.isfinite(matrix).all(), jnp.nan, solution)


def _by_elimination(
    matrix: Array, rhs: Array, signs: Array, wanted: LinearMap
) -> tuple[Array, Array]:
    """The solution of a saddle-point system, and whether it can be trusted.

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
    primal, error = (norm(jnp.where(signs > 0, a, 0)) for a in (solution, change))
    solved = norm(wanted(change)) <= 10 * eps**0.5 * norm(wanted(solution))
    # Equal rows leave a pivot of next to nothing, which blows their rounding errors up.
    solved &= jnp.isfinite(norm(solution)) & (eps * norm(solution) <= primal + norm(rhs))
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
