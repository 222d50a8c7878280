"""Penalties on the singular values of a matrix."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .. import _spectral
from .._input import as_matrix
from .._linalg import matmul, ratio
from .._power import power, power_conjugate, power_prox, read_exponent
from .._pytree import static
from .._term import Root, Term
from ._base import Simple


class Schatten(Simple):
    """λ Σσᵢᵖ over the singular values of the matrix x, for 0 < p ≤ 2. Not convex below p = 1."""

    p: float = static(default=0.5)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(p=read_exponent(self.p))

    @property
    def convex(self) -> bool:
        return self.p >= 1

    def supports(self, capability: str) -> bool:
        known = {"conjugate": self.p > 1, "dual_norm": self.p == 1}
        return known[capability] if capability in known else super().supports(capability)

    def _read(self, x: Any) -> Array:
        return as_matrix(x, type(self).__name__)

    def value(self, x: Any) -> Array:
        """The penalty at x."""
        return self.lam * jnp.sum(power(_spectral.singular_values(self._read(x)), self.p))

    def prox(self, x: Any, step: Any = 1.0) -> Array:
        """The scalar prox, applied to the singular values."""
        x, p = self._read(x), self.p
        strength = jnp.asarray(step * self.lam, x.dtype)
        if p == 1:
            return _spectral.shrink(x, strength)
        return _spectral.map_singular_values(x, lambda s, v: power_prox(v, s, p), strength)

    def dual_norm(self, u: Array) -> Array:
        """The largest singular value over λ, for p = 1."""
        return ratio(_spectral.spectral_norm(u), self.lam)

    def conjugate(self, u: Array) -> Array:
        """The conjugate, for p > 1."""
        return jnp.sum(power_conjugate(_spectral.singular_values(u), self.lam, self.p))

    def eta(self, x: Any, smoothing: Any = 0.0) -> Array:
        """(xᵀx)^(1 − p/2) / λp, for the bound ½ tr(v η⁻¹ vᵀ); or with xxᵀ, if that is smaller."""
        values, vectors = self._eta_spectrum(self._read(x), smoothing)
        return matmul(vectors * values, vectors.T) / self.lam

    def _eta_spectrum(self, x: Array, smoothing: Any) -> tuple[Array, Array]:
        values, vectors = _spectral.spectrum(x if x.shape[0] >= x.shape[1] else x.T, smoothing)
        return jnp.hypot(values, smoothing) ** (2 - self.p) / self.p, vectors

    def _root(self, x: Array, smoothing: Array) -> Root:
        values, vectors = self._eta_spectrum(x, smoothing)
        free, scale = self.lam == 0, _spectral.tall(_spectral.rescale)
        roots = jnp.where(free, 1, jnp.sqrt(values / self.lam))
        return Root(
            lambda q: scale(q, vectors, roots),
            lambda v: scale(v, vectors, jnp.where(free, 0, 1 / roots)),
            jnp.broadcast_to(free, x.shape),
            shifted=lambda h: lambda r: scale(r, vectors, 1 / (1 + h * roots**2)),
        )

    def _relaxed(self) -> Term:
        return self if self.convex else self.replace(p=1.0)


class Nuclear(Schatten):
    """λ Σσᵢ over the singular values of the matrix x."""

    p: float = static(default=1.0, init=False, repr=False)
