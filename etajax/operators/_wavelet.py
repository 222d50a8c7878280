"""Daubechies' (1988) orthonormal wavelets, by Mallat's (1989) pyramid."""

import functools
import math
import re

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from etajax._core.input import as_count, as_shape
from etajax._core.pytree import static
from etajax.operators._functions import Transposed

_MAX_ORDER = 10  # beyond, the roots that give the filter lose digits


class Wavelet(Transposed):
    """The periodic wavelet transform of an array of `shape`, along all its axes. It is orthonormal.

    The coefficients have that shape too, with the coarsest in the first corner, as PyWavelets'
    `coeffs_to_array` lays them out.

    Args:
        shape: Each side must be a multiple of 2 to the power `levels`.
        wavelet: "haar", or "db1" to "db10".
        levels: By default, as many as leave each side even, and no shorter than the filter.

    >>> from etajax import operators
    >>> operators.Wavelet(4, "haar")([3.0, 3.0, 1.0, 1.0]).round(6).tolist()
    [4.0, 2.0, 0.0, 0.0]
    """

    shape: tuple[int, ...] = static()
    wavelet: str = static(default="db4")
    levels: int | None = static(default=None)

    _tight = True

    def __post_init__(self) -> None:
        shape, taps = as_shape(self.shape, "shape"), len(_low_pass(self.wavelet))
        halvings = min((n & -n).bit_length() - 1 for n in shape)
        usual = min(halvings, int(math.log2(max(min(shape) / (taps - 1), 1))))
        levels = max(usual, 1) if self.levels is None else as_count(self.levels, "levels")
        if levels > halvings:
            raise ValueError(
                f"Each side of `shape` must be a multiple of {2**levels} for {levels} `levels` of "
                f"a wavelet, but it is {shape}. Pad the array."
            )
        self._set(shape=shape, levels=levels)

    def _apply(self, x: Array) -> Array:
        for level in range(self.levels or 0):
            coarse = lax.slice(x, (0,) * x.ndim, [n >> level for n in self.shape])
            for axis in range(x.ndim):
                coarse = _split(coarse, axis, _low_pass(self.wavelet))
            x = lax.dynamic_update_slice(x, coarse, (0,) * x.ndim)
        return x

    def norm(self) -> Array:
        return jnp.asarray(1.0)


def _split(x: Array, axis: int, low: tuple[float, ...]) -> Array:
    """The smooth half of x along an axis, and then its detail."""
    n, taps, reach = x.shape[axis], len(low), len(low) // 2 - 1
    wrapped = jnp.pad(x, [(reach * (a == axis),) * 2 for a in range(x.ndim)], mode="wrap")
    shifted = [lax.slice_in_dim(wrapped, i, i + n - 1, 2, axis) for i in range(taps)]
    high = [(-1) ** i * tap for i, tap in enumerate(reversed(low))]
    halves = [sum(map(jnp.multiply, taps, shifted)) for taps in (low, high)]
    # Or XLA would work out each half again for every tap of the next level.
    return lax.optimization_barrier(jnp.concatenate(halves, axis))


@functools.cache
def _low_pass(name: str) -> tuple[float, ...]:
    """The factor of least phase of Daubechies' polynomial."""
    found = re.fullmatch(r"db(\d+)", "db1" if name == "haar" else str(name))
    if not (found and 1 <= (order := int(found[1])) <= _MAX_ORDER):
        raise ValueError(f"`wavelet` must be 'haar', or 'db1' to 'db{_MAX_ORDER}', not {name!r}.")
    # A root in sin²(ω/2) stands for a pair z, 1/z, of which the one inside the circle is kept.
    middles = 1 - 2 * np.roots([math.comb(order - 1 + k, k) for k in reversed(range(order))])
    roots = middles - np.sqrt(middles**2 - 1 + 0j)
    roots = np.where(np.abs(roots) < 1, roots, 1 / roots)
    taps = np.poly([*[-1.0] * order, *roots]).real
    return tuple(map(float, taps * math.sqrt(2) / taps.sum()))
