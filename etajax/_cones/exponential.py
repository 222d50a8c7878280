"""The exponential cone: the closure of the v with v₁ exp(v₀/v₁) ≤ v₂ and v₁ > 0.

Its scaling and its corrector are those of Dahl and Andersen (2022), from the dual cone's barrier,

    f(z) = −log ψ − log(−z₀) − log z₂,        ψ = z₁ − z₀ − z₀ log(−z₂/z₀).

Its projection is Friberg's (2023). The private functions take one cone.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from etajax._cones.base import Cone, Scaling
from etajax._core.arrays import divide, epsilon
from etajax._core.control import fori_loop

_UNIT = -1.051383945322714, 0.556409619469370, 1.258967884768947
_SHORTER, _LENGTHS = 0.8, 32  # each step length that is tried is this share of the one before
_OMEGA_STEPS = 5  # of Newton's method, which then has every digit
_FAR, _BISECTIONS = 40.0, 64  # for asinh(v₀/v₁) on the cone's surface


@dataclasses.dataclass(frozen=True)
class Exponential(Cone):
    """It is the one cone here that differs from its dual."""

    dimension: int = 3

    @property
    def degree(self) -> int:
        return 3

    def unit(self) -> np.ndarray:
        return np.array(_UNIT)

    def project(self, v: Array) -> Array:
        return jax.vmap(_project)(v)

    def central_slack(self, z: Array) -> Array:
        return jax.vmap(_central_slack)(z)

    def scaling(self, s: Array, z: Array) -> Scaling:
        roots = jax.vmap(_weight)(s, z)

        def weigh(v: Array) -> Array:
            return _times(roots, v)

        def shift(mu: Array, ds: Array, dz: Array) -> Array:
            return weigh(s - mu * self.central_slack(z) + jax.vmap(_third_order)(z, ds, dz))

        def inverse_step(ds: Array, dz: Array) -> Array:
            def inside(length: Array) -> Array:
                primal, dual = (s + length * ds).T, (z + length * dz).T
                return jnp.all(_is_interior(primal) & _is_dual_interior(dual))

            lengths = jnp.asarray(_SHORTER ** np.arange(-1, _LENGTHS), s.dtype)
            return 1 / jnp.max(jnp.where(jax.vmap(inside)(lengths), lengths, 0))

        return Scaling(weigh, shift, inverse_step)


def _times(roots: Array, v: Array) -> Array:
    """The product with Σ rrᵀ over three rows r. Written out, it would lose its least eigenvalue."""
    return jnp.sum(roots * jnp.sum(roots * v[..., None, :], -1, keepdims=True), -2)


def _psi(z: Array) -> Array:
    return z[1] - z[0] - z[0] * jnp.log(-z[2] / z[0])


def _is_interior(s: Array) -> Array:
    return (s[1] > 0) & (s[2] > 0) & (s[1] * jnp.log(s[2] / s[1]) > s[0])


def _is_dual_interior(z: Array) -> Array:
    return (z[0] < 0) & (z[2] > 0) & (_psi(z) > 0)


def _central_slack(z: Array) -> Array:
    """−∇f(z)."""
    psi, log = _psi(z), jnp.log(-z[2] / z[0])
    return jnp.stack([1 / z[0] - log / psi, 1 / psi, (1 - z[0] / psi) / z[2]])


def _central_multiplier(s: Array) -> Array:
    """The inverse of that map. It solves u + log(1 + u) = log(s₂/s₁) − s₀/s₁ for u."""
    target = jnp.log(s[2] / s[1]) - s[0] / s[1]
    u = target / 2
    for _ in range(_OMEGA_STEPS):
        u -= (u + jnp.log1p(u) - target) * (1 + u) / (2 + u)
    first, last = -1 / (u * s[1]), (1 + u) / (u * s[2])
    return jnp.stack([first, 1 / s[1] + first * (1 + jnp.log(-last / first)), last])


def _inverse_hessian(z: Array) -> Array:
    """∇²f(z)⁻¹, by its roots."""
    psi, log, zero = _psi(z), jnp.log(-z[2] / z[0]), jnp.zeros_like(z[0])
    along = jnp.stack([z[0], z[0] * (log + 1), z[2]])
    across = jnp.stack([z[0], z[0] * (log - 1), -z[2]])
    normal = jnp.stack([zero, psi, zero])
    share = psi / (psi - 2 * z[0])
    return jnp.stack([normal, along * 0.5**0.5, across * jnp.sqrt(share / 2)])


def _weight(s: Array, z: Array) -> Array:
    """The W nearest to ∇²f(z)⁻¹/μ that takes s to z, and the central slack of z to that of s."""
    product, roots = jnp.sum(s * z), _inverse_hessian(z)
    mu, s_central = product / 3, _central_slack(z)
    s_off, z_off = s - mu * s_central, z - mu * _central_multiplier(s)
    # The rest of W lies along the one direction that neither condition fixes.
    axis, off = jnp.cross(s, s_off), jnp.sum(s_off * z_off)
    free = jnp.cross(jnp.sum(roots * s[None], 1), jnp.sum(roots * s_off[None], 1))
    rest = jnp.sum(roots * free[:, None], 0)
    length = jnp.sum(rest**2) / (mu * jnp.sum(free**2) * jnp.sum(axis**2))
    own = jnp.stack([z / jnp.sqrt(product), z_off / jnp.sqrt(off), jnp.sqrt(length) * axis])
    # On the central path the two conditions are one, and the Hessian meets it.
    apart = (off > epsilon(s) ** 0.25 * product) & jnp.isfinite(length)
    return jnp.where(apart, own, roots / jnp.sqrt(mu))


def _third_order(z: Array, ds: Array, dz: Array) -> Array:
    """−½ ∇³f(z)[Δz, ∇²f(z)⁻¹Δs]."""

    def bend(z: Array) -> Array:
        return jax.jvp(_central_slack, (z,), (dz,))[1]

    return jax.jvp(bend, (z,), (_times(_inverse_hessian(z), ds),))[1] / 2


def _project(v: Array) -> Array:
    r, s, t = lax.stop_gradient(v)
    inside = (s > 0) & (t > 0) & (s * jnp.log(jnp.where(s * t > 0, divide(t, s), 1)) >= r)
    polar = (r > 0) & (t < 0) & (r * (1 + jnp.log(jnp.where(r * t < 0, divide(-t, r), 1))) >= s)
    corner = (r <= 0) & (s <= 0)
    safe = jnp.where(inside | polar | corner, jnp.ones_like(v), v)
    ratio = _surface_ratio(safe)
    down = jnp.exp(-jnp.where(ratio > 0, ratio, 0))
    ray = jnp.stack([ratio * down, down, jnp.exp(jnp.where(ratio > 0, 0, ratio))])
    on_surface = jnp.maximum(jnp.sum(safe * ray), 0) / jnp.sum(ray * ray) * ray
    on_face = jnp.stack([v[0], jnp.zeros_like(s), jnp.where(t > 0, v[2], 0)])
    return jnp.where(inside, v, jnp.where(polar, 0, jnp.where(corner, on_face, on_surface)))


def _surface_ratio(v: Array) -> Array:
    """The ρ for which the projection lies on the ray through (ρ, 1, exp ρ)."""
    r, s, t = v

    def residual(rho: Array) -> Array:
        """Friberg's h(ρ), times exp(−|ρ|)."""
        size = jnp.where(rho > 0, rho, -rho)
        rising, falling = (
            ((rho - 1) * r + s) * jnp.exp(rho - size),
            (r - rho * s) * jnp.exp(-rho - size),
        )
        return rising - falling - (rho * (rho - 1) + 1) * t * jnp.exp(-size)

    def bisect(fun: Any, _: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            above = fun(jnp.sinh(middle)) > 0
            return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

        low = jnp.where(r > 0, jnp.clip(jnp.arcsinh(1 - divide(s, r)), -_FAR, _FAR), -_FAR)
        high = jnp.where(s > 0, jnp.clip(jnp.arcsinh(divide(r, s)), -_FAR, _FAR), _FAR)
        return jnp.sinh(fori_loop(_BISECTIONS, halve, (low, high))[0])

    def by_slope(linear: Any, change: Array) -> Array:
        return change * divide(1, linear(jnp.ones_like(r)))

    return lax.custom_root(residual, jnp.zeros_like(r), bisect, by_slope)
