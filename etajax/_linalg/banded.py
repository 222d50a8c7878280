"""Symmetric positive definite banded systems, in time and memory linear in their size."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from etajax._core.arrays import LinearMap, epsilon
from etajax._core.operator import Operator
from etajax._core.platforms import on_cpu
from etajax._core.scalar import along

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


def row_bands(
    K: Operator, weights: Array, sides: Array, rest: Array, bandwidth: int
) -> list[Array]:
    """The diagonals of diag(rest) + SK diag(weights) KᵀS, for S = diag(sides)."""
    bands = K._row_bands(weights)
    if bands is None:
        bands = bands_of(lambda u: K(weights * K.adjoint(u)), sides, bandwidth)
    sides = sides.ravel()
    first, *others = (
        sides * band * jnp.pad(sides, (k, 0))[: len(band)] for k, band in enumerate(bands)
    )
    return [rest.ravel() + first, *others]


def banded_solver(bands: list[Array]) -> LinearMap:
    """The inverse of the matrix with these diagonals."""
    return _by_rows(bands) if on_cpu() else _by_cyclic_reduction(bands)


def _by_rows(bands: list[Array]) -> LinearMap:
    """By the LDLᵀ factors, a row at a time."""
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
    inverse, lower = along(eliminate, [(one, [zero] * width)] * width, rows)
    upper = [jnp.roll(band, -k - 1) for k, band in enumerate(lower)]

    def substitute(earlier: list[Array], row: Any) -> Any:
        value = row[0] - sum(a * b for a, b in zip(row[1], earlier, strict=True))
        return [value, *earlier[:-1]], value

    def solve(rhs: Array) -> Array:
        halfway = along(substitute, [zero] * width, (rhs.ravel(), lower)) * inverse
        return along(substitute, [zero] * width, (halfway, upper), reverse=True).reshape(rhs.shape)

    return solve


def _by_cyclic_reduction(bands: list[Array]) -> LinearMap:
    """As a tridiagonal matrix of blocks, of which each of log n levels eliminates every other."""
    width, size, eps = len(bands) - 1, len(bands[0]), epsilon(bands[0])
    spare = -size % width
    rows = [jnp.pad(bands[0] * (1 + 2 * eps), (0, spare), constant_values=1)]
    rows += [jnp.pad(band, (0, spare)) for band in bands[1:]]
    table = jnp.stack([*rows, 0 * rows[0]], -1).reshape(-1, width, width + 2)
    i, j = np.indices((width, width))
    diagonal = table[:, np.maximum(i, j), np.abs(i - j)]
    below = table[:, i, np.minimum(width + i - j, width + 1)]
    inverse = _reduced(diagonal, below, eps * table[:, :, 0])

    def solve(rhs: Array) -> Array:
        blocks = jnp.pad(rhs.ravel(), (0, spare)).reshape(-1, width, 1)
        return inverse(blocks).ravel()[:size].reshape(rhs.shape)

    return solve


def _reduced(diagonal: Array, below: Array, floor: Array) -> LinearMap:
    """The inverse of the matrix whose block row b holds `below[b]` and then `diagonal[b]`."""
    count, root = len(diagonal), _inverse_root(diagonal[::2], floor[::2])
    if count == 1:
        return lambda r: _times(root.mT, _times(root, r))
    odd, even = count // 2, len(root)

    def following(a: Array) -> Array:
        return _padded(a[1:], 0, odd)

    left = _times(below[1::2], root[:odd].mT)
    right = following(_times(root, below[::2])).mT
    rest = diagonal[1::2] - _times(left, left.mT) - _times(right, right.mT)
    inner = _reduced(rest, -_times(left, _padded(right, 1, odd).mT), floor[1::2])

    def solve(r: Array) -> Array:
        half = _times(root, r[::2])
        kept = inner(r[1::2] - _times(left, half[:odd]) - _times(right, following(half)))
        half -= _padded(_times(left.mT, kept), 0, even) + _padded(_times(right.mT, kept), 1, even)
        both = jnp.stack([_times(root.mT, half), _padded(kept, 0, even)], 1)
        return both.reshape(-1, *r.shape[1:])[:count]

    return solve


def _padded(blocks: Array, before: int, count: int) -> Array:
    return jnp.pad(blocks, ((before, 1), (0, 0), (0, 0)))[:count]


def _times(a: Array, b: Array) -> Array:
    """Products of blocks, which are too small for a matrix kernel."""
    return functools.reduce(jnp.add, (a[:, :, k, None] * b[:, None, k] for k in range(b.shape[1])))


def _inverse_root(blocks: Array, floor: Array) -> Array:
    """L⁻¹ for the Cholesky factor L of each block, whose pivots are at least `floor`."""
    width, rows = blocks.shape[1], []
    identity = jnp.broadcast_to(jnp.eye(width, dtype=blocks.dtype), blocks.shape)
    work = jnp.concatenate([blocks, identity], 2)
    for k in range(width):
        row = work[:, k] / jnp.sqrt(jnp.maximum(work[:, k, k], floor[:, k]))[:, None]
        work -= row[:, :width, None] * row[:, None]
        rows.append(row[:, width:])
    return jnp.stack(rows, 1)
