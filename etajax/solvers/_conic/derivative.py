"""The derivative of a program's solution, by the implicit function theorem. The equations are

    Px + q + Aᵀz = 0,        and either    (Ax − b)ᵢ = 0 on the active rows, and zᵢ = 0 off them,
                             or            Ax + μ·s̃(z) − b = 0, on the central path.

Their Jacobian is symmetric, and is the matrix of the solver's own steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import epsilon, materialise
from etajax._core.control import when
from etajax._linalg.symmetric import least_norm_solution
from etajax._model.program import Program
from etajax.solvers._conic.polish import active_set_solver
from etajax.solvers._conic.step import NewtonSystem, Point

_MAX_DENSE = 1024  # unknowns and rows of a singular system that is decomposed


class Anchor(NamedTuple):
    """Where an equilibrated program is differentiated: on an `active` set, or else at `mu`."""

    point: Point
    known: Array  # whether that point has been found
    active: Array | None = None
    mu: Array | None = None


@jax.custom_jvp
def solution_at(program: Program, anchor: Anchor) -> Array:
    """The anchor's x and z, end to end, as a function of the program."""
    return jnp.concatenate([anchor.point.x, anchor.point.z])


@solution_at.defjvp
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Calling the decorated function makes this rule differentiable in turn.
    (program, anchor), v = primals, solution_at(*primals)
    _, change = jax.jvp(lambda program: _residual(program, anchor, v), (program,), (tangents[0],))

    def matvec(dv: Array) -> Array:
        return jax.jvp(lambda v: _residual(program, anchor, v), (v,), (dv,))[1]

    solve = _solver(*lax.stop_gradient((program, anchor)))

    def unless_zero(matvec: Any, rhs: Array) -> Array:
        # A lane that has failed and is masked must not turn its 0 into NaN.
        return jnp.where(jnp.any(rhs != 0), solve(matvec, rhs), 0)

    return v, lax.custom_linear_solve(matvec, -change, unless_zero, symmetric=True)


def _residual(program: Program, anchor: Anchor, v: Array) -> Array:
    x, z = jnp.split(v, [len(program.q)])
    primal = program.A(x) - program.b
    if anchor.mu is not None:
        slack = program.cones.central_slack(jnp.where(program.equal, 1, z))
        primal += jnp.where(program.equal, 0, anchor.mu * slack)
    if anchor.active is not None:
        primal, z = jnp.where(anchor.active, primal, -z), jnp.where(anchor.active, z, 0)
    return jnp.concatenate([program.P(x) + program.q + program.A.adjoint(z), primal])


def _solver(program: Program, anchor: Anchor) -> Any:
    n, point, active = len(program.q), anchor.point, anchor.active
    if active is None:
        kkt = NewtonSystem(program, point.s, point.z, point.balance).kkt
    else:
        kkt = active_set_solver(program, point, active)

    def solve(matvec: Any, rhs: Array) -> Array:
        dx, dz, residual = kkt(rhs[:n], rhs[n:])
        if active is None:
            return jnp.concatenate([dx, dz])
        move = jnp.concatenate([dx, jnp.where(active, dz, -rhs[n:])])

        # A solution or a multiplier that is not unique makes the system singular.
        def singular(move: Array) -> Array:
            if len(rhs) > _MAX_DENSE:
                return jnp.where(residual < epsilon(rhs) ** 0.25, move, jnp.nan)
            return least_norm_solution(materialise(matvec, rhs), rhs)

        return when(residual > epsilon(rhs) ** 0.6, singular, move)

    return solve
