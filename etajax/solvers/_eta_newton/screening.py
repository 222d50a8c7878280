"""First-order steps in half precision, which an accelerator takes many times as fast.

The method is the greedy FISTA of Liang, Luo and Schönlieb (2018), whose momentum is 1 until it
points uphill. Its step follows the curvature along the last move, which near a sparse point is far
below the Lipschitz constant.

As in iterative refinement, only changes go through the rough X̃. A block of steps starts from an
exact prediction z₀, slope θ₀ and gradient Xᵀθ₀, and goes on by

    z′ = z + X̃(x′ − x),        gradient = Xᵀθ₀ + X̃ᵀ(θ − θ₀).

So its errors shrink with its steps, and the certificate after each block is exact.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon
from etajax._core.control import fori_loop, when, while_loop
from etajax._core.operator import Operator
from etajax._core.pytree import select, zeros_like_result
from etajax._model.certificate import Certificate, certify
from etajax._model.dual import dual_point
from etajax._model.normal_form import Model, Point
from etajax._model.plan import Occasion, Plan
from etajax._model.stationarity import Reference

BLOCK = 32  # steps between two certificates, each of which costs about eight
_GROWTH = 1.05  # of the step size, while it is below the inverse of the curvature
_OVERSHOOT = 4  # a step that many times too long is undone
_GRACE = 4  # blocks by which the error may lag behind a steady fall to the tolerance


class _Iterate(NamedTuple):
    x: Array
    z: Array
    last: tuple[Array, Array]  # the change in each at the last step
    step: Array
    momentum: Array  # 1; 0 to restart; or −1 to undo the last step


class Screened(NamedTuple):
    """A point, with its exact prediction, slope and certificate."""

    x: Array
    z: Array
    slope: Array
    seen: Certificate


def screened(model: Model, X: Operator, x: Array, tol: Array, blocks: Array) -> Screened:
    """The point after at most so many blocks. `X` is the rough design.

    It ends sooner if it meets `tol`, or is too slow to do so within them.
    """
    reference = Reference.of(model, model.origin)

    def judged(x: Array) -> Screened:
        point = Point(x, prediction=(z := model.fit.X(x)))
        seen = certify(model, point, reference, tol, Plan(repairs=False), Occasion(steps=1))
        return Screened(x, z, dual_point(model, point, z, None).theta, seen)

    def block(carry: tuple[Screened, _Iterate, Array]) -> tuple[Screened, _Iterate, Array]:
        old, at, count = carry
        at = when(count > 0, lambda at: _steps(model, X, old, at), at)
        new = judged(at.x)
        at = at._replace(z=new.z)
        rounding = 16 * epsilon(x) * jnp.abs(old.seen.objective)
        lower = (count == 0) | (new.seen.objective <= old.seen.objective + rounding)
        new, at = select(lower, (new, at), (old, _at_rest(old.x, old.z, at.step / 10)))
        return new, at, count + 1

    def unfinished(carry: tuple[Screened, _Iterate, Array]) -> Array:
        error, count = carry[0].seen.progress, carry[2]
        due = tol ** divide((count - _GRACE).astype(x.dtype), blocks.astype(x.dtype))
        on_course = (count <= _GRACE) | (error <= due)
        going = (carry[0].seen.error > tol) & (error > tol / 2) & on_course
        return (count == 0) | (going & (count <= blocks))

    blank = zeros_like_result(judged, x)
    first = blank, _at_rest(x, blank.z, jnp.ones((), x.dtype)), jnp.int32(0)
    return while_loop(unfinished, block, first)[0]


def _at_rest(x: Array, z: Array, step: Array) -> _Iterate:
    return _Iterate(x, z, (jnp.zeros_like(x), jnp.zeros_like(z)), step, jnp.zeros_like(step))


def _steps(model: Model, X: Operator, anchor: Screened, first: _Iterate) -> _Iterate:
    """One block, in the metric of the Hessian's diagonal."""
    loss, term = model.fit, model.shrinkage
    diagonal = term._level(jnp.broadcast_to(model.diagonal, first.x.shape))
    diagonal = jnp.where(diagonal > 0, diagonal, diagonal.max())

    def step(_: Array, at: _Iterate) -> _Iterate:
        x, z = at.x + at.momentum * at.last[0], at.z + at.momentum * at.last[1]
        slope, steps = loss._gradient(z), at.step / diagonal
        gradient = X.adjoint(slope - anchor.slope) - anchor.seen.correlation
        new = term.prox(x - steps * gradient, steps)
        move, image, carried = new - x, X(new - x), jnp.maximum(at.momentum, 0)
        last = move + carried * at.last[0], image + carried * at.last[1]

        bend = jnp.sum((loss._gradient(z + image) - slope) * image)
        excess = at.step * divide(bend, jnp.sum(diagonal * move * move))
        factor = jnp.where(excess <= 1, _GROWTH, jnp.fmax(jnp.minimum(0.8, 1 / excess), 1e-3))
        downhill = (jnp.sum(diagonal * move * last[0]) >= 0) & (excess <= 2)
        momentum = jnp.where(excess <= _OVERSHOOT, downhill.astype(x.dtype), -1)
        return _Iterate(new, z + image, last, factor * at.step, momentum)

    return fori_loop(BLOCK, step, first)
