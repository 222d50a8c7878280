"""Products with a circulant matrix."""

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import column
from etajax._core.pairs import as_pairs, from_pairs


def filtered(v: Array, gains: Array, pairs: bool) -> Array:
    """v, with each frequency along its leading axes multiplied by its real gain.

    Unless v holds complex `pairs`, opposite frequencies must have equal gains.
    """
    axes, shape = range(gains.ndim), gains.shape
    if pairs:
        spectrum = jnp.fft.fftn(from_pairs(v), axes=axes)
    else:
        spectrum, gains = jnp.fft.rfftn(v, axes=axes), gains[..., : shape[-1] // 2 + 1]
    gains = column(gains, spectrum.ndim)
    spectrum = lax.complex(gains * spectrum.real, gains * spectrum.imag)
    if pairs:
        return as_pairs(jnp.fft.ifftn(spectrum, axes=axes))
    return jnp.fft.irfftn(spectrum, shape, axes)
