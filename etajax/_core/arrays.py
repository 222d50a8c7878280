"""Products, norms, and arithmetic that is safe at zero."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from etajax._core.platforms import full_precision, on_one_cpu

LinearMap = Callable[[Array], Array]

# Beyond this many entries, the products of an inner product no longer fit a CPU's cache.
_LARGE = 2**15
_LONG = 2**17  # terms, beyond which a float32 sum in sequence loses digits that a gap needs
SHORT_SUM = 2048  # terms, of which float32 loses no more in sequence than in a tree
_BLOCK = 32  # terms, which XLA adds at each node of that tree
PLAUSIBLE = 32  # times the range of the observed entries, beyond it


def epsilon(like: Any) -> float:
    """The machine epsilon of an array's dtype."""
    return float(np.finfo(like.dtype).eps)


def matmul(a: Array, b: Array) -> Array:
    """Contract a's last axis with b's first, at full precision on accelerators too."""
    return jnp.tensordot(a, b, 1, precision=full_precision())


def summed(a: Array) -> Array:
    """The sum of an array.

    A CPU adds a long one in blocks, which takes three kernels. float64 has the digits to do
    without. In float32 it is a third faster if no block is padded.
    """
    whole = jnp.size(a) // _BLOCK * _BLOCK
    if jnp.size(a) <= _BLOCK or not on_one_cpu():
        return jnp.sum(a)
    if a.dtype == np.float64 and a.size <= _LARGE:
        return _in_sequence(a)
    if a.dtype == np.float32 and a.ndim == 1 and SHORT_SUM <= whole < len(a):
        return jnp.sum(a[:whole]) + jnp.sum(a[whole:])
    return jnp.sum(a)


@jax.custom_jvp
def _in_sequence(a: Array) -> Array:
    # XLA leaves a reduction of several arrays as one kernel, if all its results are used.
    zero, axes = np.zeros((), a.dtype), tuple(range(a.ndim))
    once, again = lax.reduce((a, a), (zero, zero), lambda x, y: (x[0] + y[0], x[1] + y[1]), axes)
    return (once + again) / 2


_in_sequence.defjvp(lambda primals, tangents: (_in_sequence(*primals), jnp.sum(*tangents)))


def inner(a: Array, b: Array) -> Array:
    """The inner product of two arrays of any shape."""
    roomy = jnp.size(a) <= _LONG or jnp.result_type(a) == np.float64
    if jnp.shape(a) == jnp.shape(b) and jnp.size(a) > _LARGE and roomy:
        # On CPU a sum first writes out all the products. This adds in sequence instead.
        return lax.dot_general(a, b, ((tuple(range(a.ndim)),) * 2, ((), ())), full_precision())
    return summed(a * b)


def in_one_pass(sums: tuple[Array, ...], maxima: tuple[Array, ...] = ()) -> tuple[Array, ...]:
    """The sums and then the maxima of arrays of one shape. It has no derivative.

    On CPU, a plain reduction writes out its input and takes three kernels; this takes one for all.
    It adds in sequence, so long float32 sums keep only a few digits.
    """

    def combine(these: Any, those: Any) -> Any:
        kinds = (lax.add,) * len(sums) + (lax.max,) * len(maxima)
        return tuple(kind(a, b) for kind, a, b in zip(kinds, these, those, strict=True))

    arrays = tuple(jnp.broadcast_arrays(*lax.stop_gradient((*sums, *maxima))))
    if arrays[0].size <= _BLOCK:
        return tuple(a.sum() if i < len(sums) else a.max() for i, a in enumerate(arrays))
    first = tuple(np.array(0 if i < len(sums) else -np.inf, a.dtype) for i, a in enumerate(arrays))
    return lax.reduce(arrays, first, combine, tuple(range(arrays[0].ndim)))


def divide(a: Any, b: Any, otherwise: Any = 0.0) -> Array:
    """a / b, or `otherwise` where b is 0, with a finite derivative there."""
    return jnp.where(b == 0, otherwise, a / jnp.where(b == 0, 1, b))


def ratio(a: Any, b: Any) -> Array:
    """a / b for non-negative numbers, with 0 / 0 = 0."""
    return jnp.where((b == 0) & (a != 0), jnp.inf, divide(a, b))


def infinite_where(condition: Array, like: Array, otherwise: float = 0.0) -> Array:
    """inf or `otherwise`. A choice between two Python numbers would be float64 under x64."""
    return jnp.where(condition, np.array(np.inf, like.dtype), otherwise)


def sqrt(a: Array) -> Array:
    """The square root, with derivative 0 at 0."""
    return jnp.where(a <= 0, 0, jnp.sqrt(jnp.where(a <= 0, 1, a)))


def norm(a: Array) -> Array:
    """The Euclidean norm of all entries, with derivative 0 at 0."""
    return sqrt(inner(a, a))


def least(like: Array) -> Any:
    """The least size whose square does not underflow. Below it, a quotient has no derivative."""
    return jnp.finfo(like.dtype).tiny ** 0.5


def odd(fun: Callable[[Array], Array], x: Array) -> Array:
    """sign(x) · fun(|x|), entry by entry, with the right slope at 0 too."""
    size = fun(jnp.where(x == 0, least(x), jnp.abs(x)))
    return jnp.where(x == 0, x * (size / least(x)), jnp.sign(x) * size)


def soft_threshold(v: Array, threshold: Any) -> Array:
    """Move each entry towards 0 by `threshold`. A zero threshold is the identity, also at 0."""
    return jnp.where((jnp.abs(v) <= threshold) & (threshold > 0), 0, v - jnp.sign(v) * threshold)


def column(v: Array, ndim: int) -> Array:
    """Append unit axes to `v`, so that it broadcasts along the rows of an `ndim`-d array."""
    return v.reshape(v.shape + (1,) * (ndim - v.ndim))


def probe(shape: tuple[int, ...], dtype: Any) -> Array:
    """A fixed pseudo-random array with zero mean and unit variance.

    An integer hash of the position: it compiles far faster than `jax.random`. It is hidden from
    XLA, which would work out an operator's image of a constant while compiling, for minutes.
    """
    h = jnp.arange(1, int(np.prod(shape)) + 1, dtype=jnp.uint32)
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        h = h * np.uint32(multiplier)
        h = h ^ (h >> 15)
    return lax.optimization_barrier(((h.astype(dtype) / 2.0**32 - 0.5) * 12**0.5).reshape(shape))


def materialise(matvec: LinearMap, like: Array) -> Array:
    """The matrix of a symmetric map on arrays shaped as `like`."""
    basis = jnp.eye(like.size, dtype=like.dtype).reshape(like.size, *like.shape)
    # LAPACK wants columns. Without the transpose, XLA passes that layout on to any FFT in the map,
    # and fails.
    return jax.vmap(matvec)(basis).reshape(like.size, like.size).T


def observed_range(a: Array, seen: Array) -> tuple[Array, Array]:
    """The least and the greatest of the entries of each column that are `seen`."""
    known = lax.stop_gradient(a)
    low = jnp.min(jnp.where(seen, known, jnp.inf), 0, keepdims=True)
    return low, jnp.max(jnp.where(seen, known, -jnp.inf), 0, keepdims=True)


def tamed(a: Array, seen: Array, bounds: tuple[Array, Array] | None = None) -> Array:
    """`a`, with the entries that are not `seen` held near the `observed_range` of their column.

    They may hold NaN or a code for missing values. Plausible ones stay, since the derivative in a
    weight of 0 depends on them.
    """
    if jnp.iscomplexobj(a):
        return lax.complex(tamed(a.real, seen), tamed(a.imag, seen))
    low, high = bounds or observed_range(a, seen)
    reach = PLAUSIBLE * (high - low)
    kept = seen | (a >= low - reach) & (a <= high + reach)
    return finite(jnp.where(kept, a, low))


def finite(a: Array) -> Array:
    """Zero what is not finite. LAPACK's eigenvalue and SVD routines can loop for ever on it."""
    return jnp.where(jnp.isfinite(a), a, 0)
