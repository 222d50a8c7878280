"""Cholesky factors: by LAPACK, or by elimination a few rows at a time.

LAPACK takes fewer operations. But on a matrix of 32 rows or more it wakes its own threads,
which then spin for a tenth of a second and take the cores from XLA's. That doubles the time of a
whole path, so on a CPU `factorise` shows LAPACK small blocks only.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import LinearMap, epsilon, least
from etajax._core.control import fori_loop, while_loop
from etajax._core.scalar import on_a_cpu_else

BLOCK = 24  # the largest multiple of 8 that wakes no thread
# Beyond this size, LAPACK saves more than its threads cost.
_LARGEST = 384
_PRINTED = 1e-8  # the relative error of numbers that have been through a file


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor; NaN if `matrix` is not positive definite."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def cholesky_solve(factor: Array, rhs: Array) -> Array:
    """Solve a system, given its lower Cholesky factor, for a right-hand side of any shape."""
    return jax.scipy.linalg.cho_solve((factor, True), rhs.ravel()).reshape(rhs.shape)


def definite(matrix: Array, share: Any = None) -> Array:
    """A positive semi-definite matrix, with its diagonal raised so that it can be factorised.

    By default the `share` of the diagonal is about the rounding error of the factorisation. A row
    of zeros gets a 1.
    """
    diagonal = jnp.diag(matrix)
    share = 8 * len(matrix) ** 0.5 * epsilon(matrix) if share is None else share
    return matrix + jnp.diag(jnp.where(diagonal == 0, 1, share * diagonal))


def is_semidefinite(matrix: Array) -> Array:
    """Whether its symmetric part has no eigenvalue further below 0 than rounding would put one."""
    # Errors in the entries can move an eigenvalue by their number times as much.
    share = max(epsilon(matrix) ** 0.5, len(matrix) * max(4 * epsilon(matrix), _PRINTED))
    jitter = jnp.diag(2 * share * jnp.diag(matrix) + least(matrix))
    return ~jnp.isnan(cholesky(matrix + matrix.T + jitter)[-1, -1])


def least_shifted_inverse(matrix: Array, retries: bool = True) -> LinearMap:
    """The inverse of `definite(matrix, share)`, for about the least share that rounding allows."""

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return cholesky(definite(matrix, carry[1])), 32 * carry[1]

    def failed(carry: tuple[Array, Array]) -> Array:
        return ~(carry[0][-1, -1] > 0) & (carry[1] < 1)

    first = jnp.zeros_like(matrix), jnp.asarray(4 * epsilon(matrix), matrix.dtype)
    factor, _ = while_loop(failed, attempt, first) if retries else attempt(first)
    return lambda rhs: cholesky_solve(factor, rhs)


def eliminate(block: Array, rows: Array) -> tuple[Array, Array]:
    """L⁻¹ · rows and the pivots, which are the squares of L's diagonal, where LLᵀ = block."""
    lower, identity = cholesky(block), jnp.eye(len(block), dtype=block.dtype)
    inverse = lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    solved = inverse @ rows
    # One refinement makes the product with an inverse as stable as a substitution.
    return solved + inverse @ (rows - lower @ solved), jnp.diag(lower) ** 2


def factorise(matrix: Array, beside: Array) -> tuple[Array, Array]:
    """The triangular R with RᵀR = matrix, and R⁻ᵀ · beside. NaN if there is no such R."""
    return (_whole if len(matrix) > _LARGEST else _by_platform)(matrix, beside)


def _whole(matrix: Array, beside: Array) -> tuple[Array, Array]:
    lower = cholesky(matrix)
    return lower.T, lax.linalg.triangular_solve(lower, beside, left_side=True, lower=True)


def _in_blocks(matrix: Array, beside: Array) -> tuple[Array, Array]:
    size = len(matrix)
    padded = -(-size // BLOCK) * BLOCK
    matrix = jnp.pad(matrix, (0, padded - size)) + jnp.diag(
        (jnp.arange(padded) >= size).astype(matrix.dtype)
    )
    matrix = jnp.hstack([matrix, jnp.pad(beside, ((0, padded - size), (0, 0)))])

    def extend(i: Array, factor: Array) -> Array:
        first = i * BLOCK
        above = lax.dynamic_slice_in_dim(factor, first, BLOCK, 1)
        rows = lax.dynamic_slice_in_dim(matrix, first, BLOCK) - above.T @ factor
        rows, _ = eliminate(lax.dynamic_slice_in_dim(rows, first, BLOCK, 1), rows)
        upper = jnp.arange(matrix.shape[1])[None] >= first + jnp.arange(BLOCK)[:, None]
        return lax.dynamic_update_slice_in_dim(factor, jnp.where(upper, rows, 0), first, 0)

    factor = fori_loop(padded // BLOCK, extend, jnp.zeros_like(matrix))[:size]
    return factor[:, :size], factor[:, padded:]


_by_platform = on_a_cpu_else(_in_blocks, _whole)
