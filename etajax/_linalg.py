"""Products, norms, factorisations and Krylov solvers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._control import scan, while_loop

LinearMap = Callable[[Array], Array]

# From a random start, 32 Lanczos steps miss the top eigenvalue of an n x n matrix by more than a
# tenth with probability below 4e-9 sqrt(n).
_LANCZOS_STEPS = 32
_LANCZOS_MARGIN = 1.11
_LARGE = 2**15


def epsilon(like: Any) -> float:
    """The machine epsilon of an array's dtype."""
    return float(np.finfo(like.dtype).eps)


def matmul(a: Array, b: Array) -> Array:
    """Contract a's last axis with b's first, at full precision on accelerators too."""
    return jnp.tensordot(a, b, 1, precision=lax.Precision.HIGHEST)


def inner(a: Array, b: Array) -> Array:
    """The inner product of two arrays of any shape."""
    if jnp.shape(a) == jnp.shape(b) and jnp.size(a) > _LARGE:
        # On CPU a sum first writes out all the products.
        return lax.dot_general(a, b, ((tuple(range(a.ndim)),) * 2, ((), ())), lax.Precision.HIGHEST)
    return jnp.sum(a * b)


def divide(a: Any, b: Any, otherwise: Any = 0.0) -> Array:
    """a / b, or `otherwise` where b is 0, with a finite derivative there."""
    return jnp.where(b == 0, otherwise, a / jnp.where(b == 0, 1, b))


def ratio(a: Any, b: Any) -> Array:
    """a / b for non-negative numbers, with 0 / 0 = 0."""
    return divide(a, b, jnp.where(a == 0, 0, jnp.inf))


def sqrt(a: Array) -> Array:
    """The square root, with derivative 0 at 0."""
    return jnp.where(a <= 0, 0, jnp.sqrt(jnp.where(a <= 0, 1, a)))


def norm(a: Array) -> Array:
    """The Euclidean norm of all entries, with derivative 0 at 0."""
    return sqrt(inner(a, a))


def soft_threshold(v: Array, threshold: Any) -> Array:
    """Move each entry towards 0 by `threshold`. A zero threshold is the identity, also at 0."""
    return jnp.where((jnp.abs(v) <= threshold) & (threshold > 0), 0, v - jnp.sign(v) * threshold)


def column(v: Array, ndim: int) -> Array:
    """Append unit axes to `v`, so that it broadcasts along the rows of an `ndim`-d array."""
    return v.reshape(v.shape + (1,) * (ndim - v.ndim))


def probe(shape: tuple[int, ...], dtype: Any) -> Array:
    """A fixed pseudo-random array with zero mean and unit variance.

    An integer hash of the position: it compiles far faster than `jax.random`.
    """
    h = jnp.arange(1, int(np.prod(shape)) + 1, dtype=jnp.uint32)
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        h = h * np.uint32(multiplier)
        h = h ^ (h >> 15)
    return ((h.astype(dtype) / 2.0**32 - 0.5) * 12**0.5).reshape(shape)


def materialise(matvec: LinearMap, like: Array) -> Array:
    """The matrix of a symmetric map on arrays shaped as `like`."""
    basis = jnp.eye(like.size, dtype=like.dtype).reshape(like.size, *like.shape)
    # LAPACK wants columns. Without the transpose, XLA passes that layout on to any FFT in the map,
    # and fails.
    return jax.vmap(matvec)(basis).reshape(like.size, like.size).T


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor; NaN if `matrix` is not positive definite."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def cholesky_solve(factor: Array, rhs: Array) -> Array:
    """Solve a system, given its lower Cholesky factor."""
    return jax.scipy.linalg.cho_solve((factor, True), rhs)


def finite(a: Array) -> Array:
    """Zero what is not finite. LAPACK's eigenvalue and SVD routines can loop for ever on it."""
    return jnp.where(jnp.isfinite(a), a, 0)


def top_eigenvalue(matvec: LinearMap, like: Array) -> Array:
    """A bound above the top eigenvalue of a positive semi-definite map, by Lanczos."""

    def step(carry: tuple[Array, Array, Array], _: None) -> tuple[Any, tuple[Array, Array]]:
        previous, v, beta = carry
        w = matvec(v) - beta * previous
        alpha = inner(v, w)
        w = w - alpha * v
        return (v, divide(w, norm(w)), norm(w)), (alpha, norm(w))

    v = probe(like.shape, like.dtype)
    first = (jnp.zeros_like(v), v / norm(v), jnp.zeros((), v.dtype))
    _, (alpha, beta) = scan(step, first, length=min(_LANCZOS_STEPS, like.size + 1))
    tridiagonal = jnp.diag(alpha) + jnp.diag(beta[:-1], 1) + jnp.diag(beta[:-1], -1)
    return _LANCZOS_MARGIN * jnp.linalg.eigvalsh(finite(tridiagonal))[-1]


class Krylov(NamedTuple):
    """An iterate of `cg`."""

    x: Array
    residual: Array
    direction: Array
    product: Array  # of the residual and the preconditioned residual
    steps: Array


def cg(
    matvec: LinearMap,
    rhs: Array,
    *,
    max_steps: Any,
    rtol: Any = 0.0,
    precondition: LinearMap = lambda r: r,
    proceed: Callable[[Krylov], Any] = lambda _: True,
) -> Krylov:
    """Preconditioned conjugate gradients from zero, for a positive semi-definite map.

    Stops when the residual, in the preconditioner's norm, has shrunk by `rtol`; when `proceed`
    says so; or on a direction of no curvature. The caller judges the residual that comes back.
    """

    def unfinished(state: Krylov) -> Array:
        return (state.product > target) & (state.steps < max_steps) & proceed(state)

    def step(state: Krylov) -> Krylov:
        image = matvec(state.direction)
        curvature = inner(state.direction, image)
        length = jnp.where(curvature > 0, state.product / curvature, 0)
        residual = state.residual - length * image
        scaled = precondition(residual)
        product = jnp.where(curvature > 0, inner(residual, scaled), 0)
        direction = scaled + product / state.product * state.direction
        x = state.x + length * state.direction
        return Krylov(x, residual, direction, product, state.steps + 1)

    scaled = precondition(rhs)
    target = rtol**2 * inner(rhs, scaled)
    first = Krylov(jnp.zeros_like(rhs), rhs, scaled, inner(rhs, scaled), jnp.int32(0))
    return while_loop(unfinished, step, first)
