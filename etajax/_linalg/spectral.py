"""Functions of singular values, with derivatives that are finite where those repeat."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide, epsilon, finite, inner, matmul, norm, probe, sqrt
from etajax._core.control import scan, when
from etajax._core.platforms import full_precision

_KRYLOV_STEPS = 20  # a rough pair serves Frank-Wolfe, whose certificate does not use it
_FEW_ROTATIONS = 32  # columns, up to which Jacobi's method is accurate, and batches well
_TALL = 4  # rows to a column, from which two more products cost less than an SVD


def tall(fun: Callable[..., Array]) -> Callable[..., Array]:
    """Let a matrix function that wants more rows than columns take any matrix."""

    @functools.wraps(fun)
    def wrapped(x: Array, *args: Any) -> Array:
        return fun(x, *args) if x.shape[0] >= x.shape[1] else fun(x.T, *args).T

    return wrapped


def _gram(x: Array) -> Array:
    return lax.dot_general(x, x, (((0,), (0,)), ((), ())), full_precision())


def _eigh(a: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(finite(lax.stop_gradient(a)))
    return jnp.where(jnp.isfinite(a).all(), values, jnp.nan), vectors


def svd(x: Array) -> tuple[Array, Array, Array]:
    """The left vectors, singular values and right vectors."""
    default = functools.partial(lax.linalg.svd, full_matrices=False)
    # On a GPU, Jacobi's method is the default. At 1000 columns its vectors are 400 epsilons off,
    # which stalls a gap in float32. The polar method is as fast, but wrong at low rank.
    by_qr = functools.partial(default, algorithm=lax.linalg.SvdAlgorithm.QR)
    cuda = by_qr if min(x.shape) > _FEW_ROTATIONS else default
    # LAPACK reads the transpose without a copy.
    right, values, rows = lax.platform_dependent(finite(x).T, cuda=cuda, default=default)
    return rows.T, values, right


def _sharpened(x: Array, rough: Array) -> tuple[Array, Array]:
    """The singular values and right vectors, from those vectors as the Gram matrix gives them.

    Along those, x's columns are nearly orthogonal. Scaled to one length, they have a Gram matrix
    that loses nothing, and whose root is a small square matrix with x's singular values.
    """
    if len(x) < _TALL * x.shape[1]:
        return svd(x)[1:]
    gram = _gram(matmul(x, rough))
    lengths = sqrt(jnp.diag(gram))
    squares, turn = _eigh(divide(divide(gram, lengths[:, None]), lengths[None]))
    _, values, vectors = svd(sqrt(squares)[:, None] * turn.T * lengths[None])
    return values, matmul(rough, vectors)


def spectrum(x: Array, level: Any) -> tuple[Array, Array]:
    """The singular values and right vectors of a tall matrix, accurate down to `level`.

    The small Gram matrix gives them fastest, but squares their range; beyond that, the SVD does.
    Not differentiable.
    """
    x, level = lax.stop_gradient((x, level))
    squares, vectors = _eigh(_gram(x))

    blurred = jnp.maximum(level**2, squares[0]) < epsilon(x) ** 0.3 * squares[-1]
    return when(blurred, lambda _: _sharpened(x, vectors), (sqrt(squares), vectors))


def singular_values(x: Array) -> Array:
    """The singular values of a matrix, with those at rounding level set to 0.

    They are lengths along fixed axes, so a symmetric function of them has the right gradient.
    """
    x = x if x.shape[0] >= x.shape[1] else x.T
    fixed, eps = lax.stop_gradient(x), epsilon(x)

    def lengths(axes: Array) -> Array:
        return sqrt(jnp.sum(matmul(x, axes) ** 2, 0))

    values = lengths(axes := _eigh(_gram(fixed))[1])
    zero = eps**0.8 * jnp.max(values)
    # The Gram matrix blurs the axes of the small values, which matters unless they are all 0.
    blurred = jnp.any((values > zero) & (values < eps**0.3 * jnp.max(values)))
    values = when(blurred, lambda _: lengths(_sharpened(fixed, axes)[1]), values)
    return jnp.where(values <= zero, 0, values)


def spectral_norm(x: Array) -> Array:
    """The largest singular value."""
    x = x if x.shape[0] >= x.shape[1] else x.T
    return norm(matmul(x, _eigh(_gram(x))[1][:, -1]))


@tall
def top_pair(x: Array) -> Array:
    """uvᵀ for the top singular vectors, by a Krylov method: no decomposition of x."""

    def extend(basis: Array, i: Array) -> tuple[Array, Array]:
        image = matmul(matmul(x, basis[i]), x)
        w = image - matmul(matmul(basis, image), basis)
        w = w - matmul(matmul(basis, w), basis)
        w = jnp.where(inner(w, w) > 100 * epsilon(x) ** 2 * inner(image, image), w, 0)
        return basis.at[i + 1].set(divide(w, norm(w)), mode="drop"), image

    size, start = min(_KRYLOV_STEPS, x.shape[1]), probe(x.shape[1:], x.dtype)
    basis = jnp.zeros((size, x.shape[1]), x.dtype).at[0].set(start / norm(start))
    basis, images = scan(extend, basis, jnp.arange(size))
    v = matmul(_eigh(matmul(basis, images.T))[1][:, -1], basis)
    u = matmul(x, v)
    return jnp.outer(divide(u, norm(u)), divide(v, norm(v)))


def rescale(x: Array, vectors: Array, factors: Array) -> Array:
    """x with each singular value multiplied by its factor."""
    return matmul(x, matmul(vectors * factors[None], vectors.T))


def shrink(x: Array, threshold: Any) -> Array:
    """Soft-threshold the singular values."""
    return tall(_shrink)(x, jnp.asarray(threshold, x.dtype))


@jax.custom_jvp
def _shrink(x: Array, threshold: Array) -> Array:
    values, vectors = spectrum(x, threshold)
    factors = jnp.where((values <= threshold) & (threshold > 0), 0, 1 - divide(threshold, values))
    return rescale(x, vectors, factors)


@_shrink.defjvp
def _shrink_jvp(primals: Any, tangents: Any) -> Any:
    def by_matrix_roots(x: Array, threshold: Array) -> Array:
        turned, root, vectors = floored_root(x, threshold)
        # I − threshold·R⁻¹, with exact zeros in its value and no cancellation in its tangents.
        cut, roots = threshold * _inverse(root), jnp.diag(root)
        kept = lax.stop_gradient(jnp.diag((roots - threshold) / roots))
        kept -= cut - lax.stop_gradient(cut)
        return matmul(matmul(turned, kept), vectors.T)

    return _shrink(*primals), jax.jvp(by_matrix_roots, primals, tangents)[1]


def floored_root(x: Array, floor: Array) -> tuple[Array, Array, Array]:
    """xV, R and V with V R Vᵀ = V max(σ, floor) Vᵀ, for a tall x with right singular vectors V.

    V is held fixed, and R is differentiable to any order where no σ equals the floor. R's value is
    diagonal, so no product mixes large singular values with small ones: float32 could not bear it.
    """
    left, values, vectors = svd(lax.stop_gradient(x))
    # The product's small columns are blurred by the large ones, and the derivative would not be
    # symmetric. So it gives only the tangents.
    turned = left * values[None] + matmul(x - lax.stop_gradient(x), vectors)
    # The tangents hold fourth powers, which leave float32's range unless they are near 1.
    unit = jnp.maximum(values[0], lax.stop_gradient(floor))
    unit = jnp.ldexp(jnp.ones_like(unit), jnp.frexp(unit)[1])
    gram, identity = _gram(turned / unit), jnp.eye(x.shape[1], dtype=x.dtype)
    gram = jnp.diag((values / unit) ** 2) + (gram - lax.stop_gradient(gram))
    least = (jnp.maximum(floor, 4 * epsilon(x) * values[0]) / unit) ** 2
    least = jnp.where(least > 0, least, 1) * identity
    return turned, unit * _root(least + _positive_part(gram - least)), vectors


# Functions of a symmetric matrix whose value is diagonal, though its tangents are not.


@jax.custom_jvp
def _root(a: Array) -> Array:
    return jnp.diag(sqrt(jnp.diag(a)))


@jax.custom_jvp
def _inverse(a: Array) -> Array:
    return jnp.diag(1 / jnp.diag(a))


@jax.custom_jvp
def _positive_part(a: Array) -> Array:
    return jnp.maximum(a, 0)


@_root.defjvp
def _root_jvp(primals: Any, tangents: Any) -> Any:
    root = _root(*primals)
    return root, _lyapunov(root, *tangents)


@_inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> Any:
    inverse = _inverse(*primals)
    return inverse, -matmul(inverse, matmul(tangents[0], inverse))


@_positive_part.defjvp
def _positive_part_jvp(primals: Any, tangents: Any) -> Any:
    (a,), (da,), part = primals, tangents, _positive_part(*primals)
    return part, _lyapunov(2 * part - a, matmul(part, da) + matmul(da, part))


def _lyapunov(r: Array, rhs: Array) -> Array:
    """Solve rY + Yr = rhs."""
    values = lax.stop_gradient(jnp.diag(r))
    factors = divide(1, values[:, None] + values[None])
    return lax.custom_linear_solve(
        lambda y: matmul(r, y) + matmul(y, r), rhs, lambda _, b: factors * b, symmetric=True
    )


def map_singular_values(x: Array, fun: Callable[[Any, Array], Array], settings: Any) -> Array:
    """U fun(settings, σ) Vᵀ, for a `fun` that acts entry by entry and keeps 0.

    The first derivative is right at repeated values. The second is NaN there.
    """
    return tall(functools.partial(_map, fun))(x, settings)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _map(fun: Any, x: Array, settings: Any) -> Array:
    values, vectors = spectrum(x, 0.0)
    return rescale(x, vectors, divide(fun(settings, values), values))


@_map.defjvp
def _map_jvp(fun: Any, primals: Any, tangents: Any) -> Any:
    # Daleckii and Krein's formula for x·h(xᵀx), where h(σ²) = fun(σ)/σ.
    (x, settings), (dx, dsettings) = primals, tangents
    squares, vectors = _eigh_or_nan(_gram(x))

    def h(settings: Any, squares: Array) -> Array:
        return divide(fun(settings, sqrt(squares)), sqrt(squares))

    factors, moved = jax.jvp(lambda s: h(s, squares), (settings,), (dsettings,))
    # A tangent of 1 would take the powers within `fun` out of float32's range.
    slopes = divide(jax.jvp(lambda s: h(settings, s), (squares,), (squares,))[1], squares)
    gaps = squares[:, None] - squares[None]
    gaps = jnp.where(jnp.abs(gaps) <= epsilon(x) ** 0.5 * jnp.abs(squares)[None], 0, gaps)
    quotients = divide(factors[:, None] - factors[None], gaps, (slopes[:, None] + slopes[None]) / 2)
    half = matmul(matmul(x, vectors).T, matmul(dx, vectors))
    middle = quotients * (half + half.T) + jnp.diag(moved)
    change = rescale(dx, vectors, factors) + matmul(x, matmul(vectors, matmul(middle, vectors.T)))
    return _map(fun, x, settings), change


@jax.custom_jvp
def _eigh_or_nan(a: Array) -> tuple[Array, Array]:
    return _eigh(a)


@_eigh_or_nan.defjvp
def _eigh_or_nan_jvp(primals: Any, tangents: Any) -> Any:
    (values, vectors), change = jax.jvp(lambda a: tuple(jnp.linalg.eigh(a)), primals, tangents)
    repeated = jnp.any(jnp.diff(values) <= epsilon(values) ** 0.75 * values[-1])
    return (values, vectors), tuple(jnp.where(repeated, jnp.nan, 1) * d for d in change)
