"""The leading part of a matrix, from products with thin ones."""

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import finite, matmul, probe

_POWER_STEPS = 4  # the result is only a start


def leading(matrix: Array, rank: int) -> tuple[Array, Array, Array]:
    """U, σ and V of a rough truncated SVD, by subspace iteration on thin matrices."""
    matrix = finite(matrix)
    right = probe((matrix.shape[1], rank), matrix.dtype)
    for _ in range(_POWER_STEPS):
        left = jnp.linalg.qr(matmul(matrix, right))[0]
        right, core = jnp.linalg.qr(matmul(matrix.T, left))
    u, values, vt = jnp.linalg.svd(finite(core.T))
    left, right = matmul(left, u), matmul(right, vt.T)
    # The signs are free, and these lose the least to a constraint of non-negativity.
    signs = jnp.where(left.sum(0) + right.sum(0) < 0, -1, 1)
    return left * signs[None], values, right * signs[None]


def check_rank(rank: int, shape: tuple[int, ...]) -> None:
    """Raise if a matrix of this shape cannot have that rank."""
    if rank > min(shape):
        raise ValueError(f"`rank` is {rank}, more than a matrix of shape {shape} can have.")
