"""The leading part of a matrix, from products with thin ones."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import finite, matmul, probe
from etajax._core.input import as_array
from etajax._engine.solution import Solution
from etajax._linalg.spectral import svd

_POWER_STEPS = 4  # the result is only a start


def leading(matrix: Array, rank: int) -> tuple[Array, Array, Array]:
    """U, σ and V of a rough truncated SVD, by subspace iteration on thin matrices."""
    matrix = finite(matrix)
    right = probe((matrix.shape[1], rank), matrix.dtype)
    for _ in range(_POWER_STEPS):
        left = jnp.linalg.qr(matmul(matrix, right))[0]
        right, core = jnp.linalg.qr(matmul(matrix.T, left))
    u, values, v = svd(core.T)
    left, right = matmul(left, u), matmul(right, v)
    # The signs are free, and these lose the least to a constraint of non-negativity.
    signs = jnp.where(left.sum(0) + right.sum(0) < 0, -1, 1)
    return left * signs[None], values, right * signs[None]


def read_factors(start: Any, matrix: Array, rank: int) -> tuple[Array, ...]:
    """Read a pair (U, V) for a matrix, or an earlier `Solution`."""
    start = start.x if isinstance(start, Solution) else start
    start = tuple(as_array(factor, "start", matrix.dtype) for factor in start)
    wanted = [(n, rank) for n in matrix.shape]
    if (shapes := [factor.shape for factor in start]) != wanted:
        raise ValueError(f"`start` must hold factors of shapes {wanted}, not {shapes}.")
    return start


def check_rank(rank: int, shape: tuple[int, ...], name: str = "x") -> None:
    """Raise unless this is the shape of a matrix that can have that rank."""
    if len(shape) != 2:
        raise ValueError(f"`{name}` must be 2-D, but has shape {shape}.")
    if rank > min(shape):
        raise ValueError(f"`rank` is {rank}, more than a matrix of shape {shape} can have.")
