"""After the last step: the exact solution on the active set, or a point of the central path."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from etajax._core.arrays import epsilon, inner
from etajax._core.control import while_loop
from etajax._core.pytree import select
from etajax._linalg.kkt import Solved, kkt_solver
from etajax._model.program import Program
from etajax.solvers._conic.step import NewtonSystem, Point

# Of the epsilon, for the regularisation of a system in which every row is an equation or absent.
_PRIMAL_POWER, _DUAL_POWER = 0.6, 0.45
_MU_POWER = 0.6  # of the epsilon, for the least μ of a derivative
_MAX_CENTRING_STEPS = 50
_PACE = 4  # the most by which one such step moves μ
_TO_BOUNDARY = 0.8


def active_set_solver(
    program: Program, point: Point, active: Array
) -> Callable[[Array, Array], Solved]:
    """For the KKT system with the `active` rows as equations, and without the others."""
    eta, eps = jnp.where(active, jnp.zeros_like(program.b), jnp.inf), epsilon(program.b)
    shifts = eps**_PRIMAL_POWER * point.balance, eps**_DUAL_POWER / point.balance
    return kkt_solver(
        program.P, program.A, program.structure, program.cones.linear, eta, None, shifts
    )


def on_active_set(program: Program, point: Point, active: Array) -> Point:
    """The nearest point at which those rows hold exactly, and the others have no multiplier."""
    P, q, A, b = program.P, program.q, program.A, program.b
    x, z = point.x, jnp.where(active, point.z, 0)
    dx, dz, _ = active_set_solver(program, point, active)(-P(x) - q - A.adjoint(z), b - A(x))
    x, z = x + dx, z + dz
    s = jnp.where(active, 0, jnp.maximum(b - A(x), 0))
    return Point(x, s, jnp.where(program.equal, z, jnp.maximum(z, 0)))


class _Centring(NamedTuple):
    point: Point
    close: Array  # whether the last Newton step was short
    cleaned: Array  # whether a step has been tried on the residuals
    steps: Array


def centred(
    program: Program, start: Point, mu: Array, wanted: Array, feasible: bool
) -> tuple[Point, Array]:
    """The point of the central path at μ, by Newton's method; and whether it has been reached.

    Unless it must be `feasible`, the point keeps its residuals, so that there is a path even if the
    program has no interior. Once it is central, a step takes them out if it stays near the path.
    """
    P, q, A, b = program.P, program.q, program.A, program.b
    short = epsilon(mu) ** 0.2  # after which the error is about its square

    def step(state: _Centring) -> _Centring:
        (x, s, z), cleans = state.point, state.close
        now, none = mean_complementarity(program, state.point), jnp.zeros_like(s)
        target = jnp.clip(mu, now / _PACE, now * _PACE)
        system = NewtonSystem(program, s, z, state.point.balance)
        f, g = (
            jnp.where(feasible | cleans, r, 0) for r in (-P(x) - q - A.adjoint(z), b - A(x) - s)
        )
        dx, ds, dz = system.solve(f, g, system.scaling.shift(target, none, none))
        length = _TO_BOUNDARY / jnp.maximum(system.scaling.inverse_step(ds, dz), _TO_BOUNDARY)
        new = Point(x + length * dx, s + length * ds, z + length * dz)

        distance = jnp.sqrt(jnp.abs(inner(ds, system.scaling.weigh(ds))) / target)
        close = (target == mu) & (length == 1) & (distance < short)
        sound = (length > 0) & jnp.isfinite(inner(new.s, new.z))
        sound &= ~cleans | ((length == 1) & (distance < 1))
        steps = jnp.where(sound, state.steps + 1, _MAX_CENTRING_STEPS)
        new, close = select(sound, (new, close), (state.point, state.close))
        return _Centring(new, close, state.cleaned | cleans, steps)

    def unfinished(state: _Centring) -> Array:
        return wanted & ~(state.close & state.cleaned) & (state.steps < _MAX_CENTRING_STEPS)

    no = jnp.asarray(False)
    end = while_loop(unfinished, step, _Centring(start, no, no, jnp.int32(0)))
    return end.point, end.close


def mean_complementarity(program: Program, point: Point) -> Array:
    """μ."""
    pairs = program.cones.degree - jnp.sum(program.equal, dtype=point.s.dtype)
    return inner(point.s, point.z) / jnp.maximum(pairs, 1)


def least_mu(program: Program, point: Point) -> Array:
    """Below this, rounding spoils the curvature of a cone's surface, and with it a derivative."""
    sizes = (jnp.where(program.cones.linear, 0, jnp.abs(a)) for a in (point.s, point.z))
    products = math.prod(map(program.cones.levelled, sizes))
    return epsilon(point.s) ** _MU_POWER * jnp.sum(products) / int(np.sum(~program.cones.linear))
