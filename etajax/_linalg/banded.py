"""Symmetric positive definite banded systems, in time and memory linear in their size."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import LinearMap, epsilon
from etajax._core.control import scan

# The work for a row grows with its square, and is written out entry by entry.
MAX_BANDWIDTH = 8


def bands_of(matvec: LinearMap, like: Array, bandwidth: int) -> list[Array]:
    """The diagonals M[i, i − k] of a symmetric map on arrays shaped as `like`, laid out flat.

    Columns further apart than the band is wide do not overlap, so one product gives them all.
    """
    period, places = 2 * bandwidth + 1, jnp.arange(like.size, dtype=jnp.int32)
    combs = (places % period)[None] == jnp.arange(period, dtype=jnp.int32)[:, None]
    images = jax.vmap(lambda comb: matvec(comb.astype(like.dtype).reshape(like.shape)).ravel())(
        combs
    )
    shifted = (jnp.roll(combs, -k, 0) for k in range(bandwidth + 1))
    return [functools.reduce(jnp.add, jnp.where(comb, images, 0)) for comb in shifted]


def banded_solver(bands: list[Array]) -> LinearMap:
    """The inverse of the matrix with these diagonals, by its LDLᵀ factors."""
    width, eps = len(bands) - 1, epsilon(bands[0])
    zero, one = jnp.zeros((), bands[0].dtype), jnp.ones((), bands[0].dtype)

    def eliminate(earlier: Any, row: list[Array]) -> Any:
        # `earlier[k]` is 1/D and the entries of L in the row that lies k + 1 above.
        scaled: dict[int, Array] = {}
        for k in reversed(range(width)):
            known = (scaled[j] * earlier[k][1][j - k - 1] for j in range(k + 1, width))
            scaled[k] = row[k + 1] - sum(known, zero)
        lower = [scaled[k] * earlier[k][0] for k in range(width)]
        pivot = row[0] - sum((scaled[k] * lower[k] for k in range(width)), zero)
        new = 1 / jnp.maximum(pivot, eps * row[0]), lower
        return [new, *earlier[:-1]], new

    # The jitter keeps rounding errors from building up along a stretch that is nearly singular.
    rows = [bands[0] * (1 + 2 * eps), *bands[1:]]
    inverse, lower = scan(eliminate, [(one, [zero] * width)] * width, rows)[1]
    upper = [jnp.roll(band, -k - 1) for k, band in enumerate(lower)]

    def substitute(earlier: list[Array], row: Any) -> Any:
        value = row[0] - sum(a * b for a, b in zip(row[1], earlier, strict=True))
        return [value, *earlier[:-1]], value

    def solve(rhs: Array) -> Array:
        halfway = scan(substitute, [zero] * width, (rhs.ravel(), lower))[1] * inverse
        return scan(substitute, [zero] * width, (halfway, upper), reverse=True)[1].reshape(
            rhs.shape
        )

    return solve
