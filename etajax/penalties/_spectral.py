"""Penalties on the singular values of a matrix."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import LinearMap, inner, matmul, norm, ratio
from etajax._core.input import as_matrix, as_numbers, check_matrix
from etajax._core.pairs import as_pairs, from_pairs, is_complex
from etajax._core.pytree import static
from etajax._core.root import Root
from etajax._core.term import Can, Shape, Term
from etajax._linalg import spectral
from etajax._prox.moduli import OnEmbedding
from etajax._prox.power import power, power_conjugate, power_prox, read_exponent, secant
from etajax.penalties._base import Simple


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
        known: dict[str, bool] = {Can.CONJUGATE: self.p > 1, Can.DUAL_NORM: self.p == 1}
        return known[capability] if capability in known else super().supports(capability)

    def _read(self, x: Any) -> Array:
        return as_matrix(x, type(self).__name__)

    def value(self, x: Any) -> Array:
        """The penalty at x."""
        if is_complex(x := as_numbers(x, "x")):
            return self._paired(x.shape).value(as_pairs(x))
        return self.lam * jnp.sum(power(spectral.singular_values(self._read(x)), self.p))

    def prox(self, x: Any, step: Any = 1.0) -> Array:
        """The scalar prox, applied to the singular values."""
        if is_complex(x := as_numbers(x, "x")):
            return from_pairs(self._paired(x.shape).prox(as_pairs(x), step))
        x, p = self._read(x), self.p
        strength = jnp.asarray(step * self.lam, x.dtype)
        if p == 1:
            return spectral.shrink(x, strength)
        return spectral.map_singular_values(x, lambda s, v: power_prox(v, s, p), strength)

    def dual_norm(self, u: Array) -> Array:
        """The largest singular value over λ, for p = 1."""
        return ratio(spectral.spectral_norm(u), self.lam)

    def conjugate(self, u: Array) -> Array:
        """The conjugate, for p > 1."""
        return jnp.sum(power_conjugate(spectral.singular_values(u), self.lam, self.p))

    def eta(self, x: Any, smoothing: Any = 0.0) -> Array:
        """(xᵀx)^(1 − p/2) / λp, for the bound ½ tr(v η⁻¹ vᵀ); or with xxᵀ, if that is smaller."""
        x = self._read(x)
        values, vectors = spectral.spectrum(x if x.shape[0] >= x.shape[1] else x.T, smoothing)
        return matmul(vectors * self._eta_values(values, smoothing)[None], vectors.T) / self.lam

    def _eta_values(self, values: Any, smoothing: Any) -> Array:
        return jnp.hypot(values, smoothing) ** (2 - self.p) / self.p

    def _quadratic(self, at: Array, x: Array) -> Array:
        x = x if x.shape[0] >= x.shape[1] else x.T
        return inner(x.T, jnp.linalg.solve(self.eta(at), x.T)) / 2

    def _root(self, x: Array, smoothing: Array) -> Root:
        """The mean of η on the right and η on the left, which for p ≥ 1 is a bound too.

        With one side alone, turning the singular vectors on that side costs 1/ε, so they freeze.
        """
        left, values, right = spectral.svd(x if x.shape[0] >= x.shape[1] else x.T)
        etas, free = self._eta_values(values, smoothing), self.lam == 0
        pairs = (etas[:, None] + etas[None]) / (2 * self.lam)
        outside = (self._eta_values(0.0, smoothing) + etas[None]) / (2 * self.lam)

        def acting_as(fun: Any, if_free: Any) -> LinearMap:
            inside, rest = (jnp.where(free, if_free, fun(eta)) for eta in (pairs, outside))

            def apply(q: Array) -> Array:
                q = matmul(q, right)
                return matmul(matmul(left, matmul(left.T, q) * (inside - rest)) + q * rest, right.T)

            return spectral.tall(apply)

        return Root(
            acting_as(jnp.sqrt, 1),
            acting_as(lax.rsqrt, 0),
            jnp.broadcast_to(free, x.shape),
            shifted=lambda h: acting_as(lambda eta: 1 / (1 + h * eta), 1),
        )

    def _paired(self, shape: Shape) -> Term:
        check_matrix(shape, type(self).__name__)
        return OnEmbedding(self.replace(lam=self.lam / 2))

    def _relaxed(self, typical: Array) -> Term:
        if self.convex:
            return self
        return self.replace(lam=self.lam * secant(norm(typical), self.p), p=1.0)


class Nuclear(Schatten):
    """λ Σσᵢ over the singular values of the matrix x."""

    p: float = static(default=1.0, init=False, repr=False)
