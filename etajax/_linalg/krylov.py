"""Conjugate gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import LinearMap, divide, inner
from etajax._core.control import while_loop

#: Steps between two tests on an accelerator. A test costs about what a step does.
KRYLOV_BLOCK = 8


class Krylov(NamedTuple):
    """An iterate of `cg`."""

    x: Array
    residual: Array
    direction: Array
    product: Array  # of the last residual and its preconditioned form
    curved: Array  # false once a direction has had no positive curvature
    steps: Array
    images: Any


def cg(
    matvec: Callable[[Array], Any],
    rhs: Array,
    *,
    max_steps: Any,
    rtol: Any = 0.0,
    diagonal: Any = 1.0,
    precondition: LinearMap | None = None,
    proceed: Callable[[Krylov], Any] = lambda _: True,
    images: Any = None,
    block: int = KRYLOV_BLOCK,
) -> Krylov:
    """Preconditioned conjugate gradients from zero, for a positive semi-definite map.

    It stops when Σ residual²/diagonal has shrunk by rtol²; when `proceed` says so; or on a
    direction of no curvature. The caller judges the residual that comes back.

    Args:
        diagonal: About that of the matrix. It is also the default preconditioner, Jacobi's.
        images: If it is given, `matvec` returns other linear images of its argument beside the
            product, and those of x are added to these. Summed step by step, they match the residual
            more closely than images of the final x would.
    """

    def size(residual: Array) -> Array:
        return inner(residual, divide(residual, diagonal))

    def unfinished(s: Krylov) -> Array:
        return (size(s.residual) > target) & s.curved & (s.steps < max_steps) & proceed(s)

    def step(s: Krylov) -> Krylov:
        scaled = divide(s.residual, diagonal) if precondition is None else precondition(s.residual)
        product = inner(s.residual, scaled)
        direction = scaled + divide(product, s.product) * s.direction
        image, others = (matvec(direction), None) if images is None else matvec(direction)
        curvature = inner(direction, image)
        curved = (curvature > 0) & (product > 0)
        length = jnp.where(curved, product / curvature, 0)
        x, residual = s.x + length * direction, s.residual - length * image
        summed = jax.tree.map(lambda a, b: a + length * b, s.images, others)
        return Krylov(x, residual, direction, product, curved, s.steps + 1, summed)

    zeros, target = jnp.zeros_like(rhs), rtol**2 * size(rhs)
    first = Krylov(
        zeros, rhs, zeros, jnp.zeros((), rhs.dtype), jnp.asarray(True), jnp.int32(0), images
    )
    if isinstance(max_steps, int) and max_steps == 1:
        return step(first)  # with no test for an accelerator's host to wait for
    return while_loop(unfinished, step, first, block)
