"""Symmetric systems that may be singular or indefinite, by products. A failure returns NaN."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import LinearMap, divide, epsilon, inner, sqrt
from etajax._core.control import while_loop
from etajax._linalg.krylov import KRYLOV_BLOCK

# A residual that the matrix shrinks by this much lies in its null space.
_LEAST_SQUARES_TOL = 3e-7
_FEW_STEPS = 100  # after which float32 refines its answer once, whatever the residual
_MAX_PASSES = 4
_MAX_STEPS = 50_000  # a cap only: a derivative must be right, or else NaN


class _Pass(NamedTuple):
    x: Array
    residual: Array
    size: Array  # an estimate of the matrix's norm
    most: Array  # steps that the next pass may take
    made: Array


class _Minres(NamedTuple):
    x: Array
    lanczos: tuple[Array, Array, Array]  # the previous, the current, and that preconditioned
    base: Array  # SYMMLQ's iterate
    direction: Array  # from there to that of conjugate gradients
    lengths: Array  # of SYMMLQ's last two steps
    rotations: Array  # the cosine and sine of the last two Givens rotations
    beta: Array
    residual: Array  # its norm
    size: Array
    null: Array  # whether the residual lies in the null space
    steps: Array


def solve_matrix_free(
    matvec: LinearMap, rhs: Array, precondition: LinearMap = lambda r: r
) -> Array:
    """A solution, or a least-squares solution, by MINRES."""
    eps, limit = epsilon(rhs), min(_MAX_STEPS, 20 * rhs.size)

    def size_of(r: Array) -> Array:
        return sqrt(inner(r, precondition(r)))

    def refine(s: _Pass) -> _Pass:
        last = _minres(matvec, s.residual, precondition, s.most)
        # The recurrences drift from the truth, so all that follows rests on the real residual.
        residual = rhs - matvec(s.x + last.x)
        left, before = size_of(residual), size_of(s.residual)
        again = (left > eps**0.5 * size_of(rhs)) & (left < before / 2) & ~last.null
        # Few steps mean a strong preconditioner, which hides an error in the small unknowns.
        again |= (s.made == 0) & (last.steps <= _FEW_STEPS) & (rhs.dtype == "float32")
        most = jnp.where(again & (s.made + 1 < _MAX_PASSES), jnp.minimum(2 * last.steps, s.most), 0)
        return _Pass(s.x + last.x, residual, jnp.maximum(s.size, last.size), most, s.made + 1)

    zero = jnp.zeros((), rhs.dtype)
    first = _Pass(jnp.zeros_like(rhs), rhs, zero, jnp.int32(limit), jnp.int32(0))
    x, residual, size, *_ = while_loop(lambda s: s.most > 0, refine, first)
    left = size_of(residual)
    solved = left <= 10 * eps**0.5 * size_of(rhs)
    least_squares = size_of(matvec(precondition(residual))) <= 10 * _LEAST_SQUARES_TOL * size * left
    # Eigenvalues that run on down to that tolerance leave no null space to tell apart.
    stretch = size * jnp.abs(inner(x, rhs - residual))
    least_squares &= 100 * _LEAST_SQUARES_TOL * stretch <= size_of(rhs) ** 2
    return jnp.where(solved | least_squares, x, jnp.nan)


def _minres(matvec: LinearMap, rhs: Array, precondition: LinearMap, limit: Array) -> _Minres:
    """The method of Paige and Saunders (1975), from zero.

    Its own recurrence for x loses the square of the condition number. Here x is the same point as
    a running mean of the CG iterates, which SYMMLQ builds from orthonormal directions.
    """
    eps, scaled = epsilon(rhs), precondition(rhs)
    length = sqrt(inner(rhs, scaled))

    def unfinished(s: _Minres) -> Array:
        return (s.residual > eps**0.75 * length) & ~s.null & (s.steps < limit)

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
        known = old_sin * s.beta * s.lengths[0] + near * s.lengths[1]
        zeta = divide(jnp.where(s.steps == 0, length, -known), gamma)
        cos, sin = rotation = divide(jnp.stack([pivot, beta]), gamma)
        v = divide(ahead, beta)
        return _Minres(
            s.x + jnp.where(null, 0, cos) * (cos * (s.base - s.x) + zeta * s.direction),
            (current, divide(w, beta), v),
            s.base + zeta * (cos * s.direction + sin * v),
            cos * v - sin * s.direction,
            jnp.stack([s.lengths[1], zeta]),
            jnp.stack([s.rotations[1], rotation]),
            beta,
            sin * s.residual,
            size,
            null,
            s.steps + 1,
        )

    zeros, zero, v = jnp.zeros_like(rhs), jnp.zeros((), rhs.dtype), divide(scaled, length)
    first = _Minres(
        x=zeros,
        lanczos=(zeros, divide(rhs, length), v),
        base=zeros,
        direction=v,
        lengths=jnp.zeros(2, rhs.dtype),
        rotations=jnp.array([[1, 0], [1, 0]], rhs.dtype),
        beta=zero,
        residual=length,
        size=zero,
        null=jnp.asarray(False),
        steps=jnp.int32(0),
    )
    return while_loop(unfinished, step, first, 4 * KRYLOV_BLOCK)
