"""Banded systems of any width, as tridiagonal matrices of dense blocks."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from etajax._core.arrays import LinearMap, epsilon
from etajax._core.control import scan, while_loop
from etajax._linalg.cholesky import cholesky, definite


def combs(size: int, bandwidth: int) -> np.ndarray:
    """Sums of columns of I, so far apart that one product with them gives the whole band."""
    period = 2 * bandwidth + 1
    return (np.arange(size) % period)[:, None] == np.arange(period)[None]


def block_solver(images: Array) -> LinearMap:
    """The inverse of a positive definite matrix, from its product with `combs`."""
    size, period = images.shape
    width = period // 2
    count = -(-size // width)
    table = jnp.pad(images, ((0, count * width - size), (0, 0))).reshape(count, width, period)
    rows = np.arange(count * width).reshape(count, width, 1)

    def blocks(columns: np.ndarray) -> Array:
        inside = (np.abs(rows - columns) <= width) & (columns >= 0) & (columns < size)
        places = jnp.broadcast_to((columns % period).astype(np.int32), inside.shape)
        return jnp.where(inside, jnp.take_along_axis(table, places, 2), 0)

    diagonal, below = blocks(rows.mT), blocks(rows.mT - width)
    identity = jnp.eye(width, dtype=images.dtype)

    def attempt(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        """For the factor's blocks: the inverse on the diagonal, and that beside it."""

        def eliminate(earlier: Array, row: tuple[Array, Array]) -> tuple[Array, Any]:
            left = row[1] @ earlier.T
            factor = cholesky(definite(row[0], carry[1]) - left @ left.T)
            inverse = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
            return inverse, (inverse, left)

        return scan(eliminate, identity, (diagonal, below))[1], 32 * carry[1]

    def failed(carry: tuple[Any, Array]) -> Array:
        return ~(carry[0][0][-1, -1, -1] > 0) & (carry[1] < 1)

    blank = jnp.zeros_like(diagonal), jnp.zeros_like(below)
    (inverses, lefts), _ = while_loop(
        failed, attempt, (blank, jnp.asarray(4 * epsilon(images), images.dtype))
    )

    def forward(earlier: Array, row: Any) -> tuple[Array, Array]:
        inverse, left, rhs = row
        return (new := inverse @ (rhs - left @ earlier)), new

    def backward(later: Array, row: Any) -> tuple[Array, Array]:
        inverse, left, rhs = row
        return (new := (rhs - later) @ inverse) @ left, new

    def solve(rhs: Array) -> Array:
        parts = jnp.pad(rhs, (0, count * width - size)).reshape(count, width)
        zero = jnp.zeros(width, rhs.dtype)
        halfway = scan(forward, zero, (inverses, lefts, parts))[1]
        return scan(backward, zero, (inverses, lefts, halfway), reverse=True)[1].ravel()[:size]

    return solve
