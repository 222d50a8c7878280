"""Conjugate gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import LinearMap, inner
from etajax._core.control import while_loop

#: Steps between two tests on an accelerator. A test costs about what a step does.
KRYLOV_BLOCK = 8


class Krylov(NamedTuple):
    """An iterate of `cg`."""

    x: Array
    residual: Array
    direction: Array
    product: Array  # of the residual and the preconditioned residual
    steps: Array


def cg(
    matvec: LinearMap,
    rhs: Array,
    *,
    max_steps: Any,
    rtol: Any = 0.0,
    precondition: LinearMap = lambda r: r,
    proceed: Callable[[Krylov], Any] = lambda _: True,
) -> Krylov:
    """Preconditioned conjugate gradients from zero, for a positive semi-definite map.

    Stops when the residual, in the preconditioner's norm, has shrunk by `rtol`; when `proceed`
    says so; or on a direction of no curvature. The caller judges the residual that comes back.
    """

    def unfinished(state: Krylov) -> Array:
        return (state.product > target) & (state.steps < max_steps) & proceed(state)

    def step(state: Krylov) -> Krylov:
        image = matvec(state.direction)
        curvature = inner(state.direction, image)
        length = jnp.where(curvature > 0, state.product / curvature, 0)
        residual = state.residual - length * image
        scaled = precondition(residual)
        product = jnp.where(curvature > 0, inner(residual, scaled), 0)
        direction = scaled + product / state.product * state.direction
        x = state.x + length * state.direction
        return Krylov(x, residual, direction, product, state.steps + 1)

    scaled = precondition(rhs)
    target = rtol**2 * inner(rhs, scaled)
    first = Krylov(jnp.zeros_like(rhs), rhs, scaled, inner(rhs, scaled), jnp.int32(0))
    return while_loop(unfinished, step, first, KRYLOV_BLOCK)
