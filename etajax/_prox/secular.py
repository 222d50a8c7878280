"""The multiplier of a projection on a sphere, when each entry has its own step."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide, sqrt
from etajax._core.control import fori_loop


def secular_root(v: Array, offsets: Array, total: Callable[[Array], Array], steps: int) -> Array:
    """The least ν ≥ 0 with total((v / (offsets + ν))²) ≤ 1, in each group that `total` sums.

    Newton's method on the reciprocal root of that sum rises to it from 0 (Moré and Sorensen, 1983).
    Its last two steps carry the derivatives.
    """

    def newton(nu: Array, v: Array, offsets: Array) -> Array:
        shares = divide(v, offsets + nu) ** 2
        size = total(shares)
        nu += divide(size * (sqrt(size) - 1), total(divide(shares, offsets + nu)))
        return jnp.where(nu > 0, nu, 0)

    fixed, first = lax.stop_gradient((v, offsets)), jnp.zeros_like(total(v))
    nu = fori_loop(steps, lambda _, nu: newton(nu, *fixed), first)
    return newton(newton(nu, v, offsets), v, offsets)
