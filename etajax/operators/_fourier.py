"""The discrete Fourier transform."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import column
from etajax._core.input import as_numbers, as_shape
from etajax._core.operator import Operator
from etajax._core.pairs import complex_dtype, is_complex
from etajax._core.pytree import static


class Fourier(Operator):
    """`mask * fftn(x, norm="ortho")`, along all axes of an array of `shape`.

    The result has that shape too, with the zero frequency first. With no mask it is unitary.

    Args:
        shape: That of the array.
        mask: True or 1 at the frequencies that are measured, or any factor for each. An axis of
            length 1 is repeated, so a mask of shape (n, 1) picks whole lines. One that is centred
            needs `ifftshift` first.

    >>> from etajax import operators
    >>> operators.Fourier(4, [1, 0, 1, 1])([1.0, 0.0, 0.0, 0.0]).real.tolist()
    [0.5, 0.0, 0.5, 0.5]
    """

    shape: tuple[int, ...] = static()
    mask: Any = None

    _complex = True

    def __post_init__(self) -> None:
        self._set(shape=as_shape(self.shape, "shape"))
        if self.mask is None:
            return
        mask = as_numbers(self.mask, "mask", narrow=True)
        sides = zip(mask.shape, self.shape, strict=False)
        if mask.ndim != len(self.shape) or any(m not in (1, n) for m, n in sides):
            raise ValueError(
                f"`mask` has shape {mask.shape}, which does not fit {self.shape}: it needs as many "
                "axes, each of that length or of length 1."
            )
        self._set(mask=mask)

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def _tight(self) -> bool:
        return self.mask is None

    def _read(self, x: Any, name: str) -> Array:
        x = as_numbers(x, name)
        self._image_shape(x.shape)
        return x.astype(complex_dtype(x.dtype))

    def __call__(self, x: Array) -> Array:
        y = jnp.fft.fftn(self._read(x, "x"), axes=range(len(self.shape)), norm="ortho")
        return y if self.mask is None else y * column(self.mask, y.ndim).astype(y.dtype)

    def adjoint(self, y: Array) -> Array:
        y = self._read(y, "y")
        if self.mask is not None:
            mask = self.mask.conj() if is_complex(self.mask) else self.mask
            y *= column(mask, y.ndim).astype(y.dtype)
        return jnp.fft.ifftn(y, axes=range(len(self.shape)), norm="ortho")

    def norm(self) -> Array:
        return jnp.asarray(1.0) if self.mask is None else jnp.max(jnp.abs(self.mask))

    def _spectrum(self) -> Array | None:
        return None if self.mask is None else jnp.broadcast_to(jnp.abs(self.mask) ** 2, self.shape)
