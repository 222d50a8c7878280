"""Cholesky factors: by LAPACK, or by elimination a few rows at a time.

LAPACK takes fewer operations. But on a matrix of 32 rows or more it wakes its own threads,
which then spin for a tenth of a second and take the cores from XLA's. That doubles the time of a
whole path, so on a CPU `factorise` shows LAPACK small blocks only.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.control import fori_loop
from etajax._core.scalar import on_a_cpu_else

BLOCK = 24  # the largest multiple of 8 that wakes no thread
# Beyond this size, LAPACK saves more than its threads cost.
_LARGEST = 384


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor; NaN if `matrix` is not positive definite."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def cholesky_solve(factor: Array, rhs: Array) -> Array:
    """Solve a system, given its lower Cholesky factor."""
    return jax.scipy.linalg.cho_solve((factor, True), rhs)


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
