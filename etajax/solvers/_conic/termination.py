"""How good a point of an equilibrated program is, and whether a ray proves that it has none."""

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import epsilon, inner
from etajax._engine.solution import Status
from etajax._model.program import Program
from etajax.solvers._conic.equilibration import Equilibration
from etajax.solvers._conic.step import Iterate, Point

# The objective may be 0. Its size is then this share of its terms' sizes, and of the unit.
_LEAST_OBJECTIVE = 1e-4
# A ray rules out every solution up to the epsilon to minus this power, in the program's units.
_PROOF_POWER = 0.45


def error_of(program: Program, point: Point, scales: Equilibration) -> Array:
    """The largest of the relative residuals, each row against its own terms, and the gap."""
    (P, q, A, b), (x, s, z) = (program.P, program.q, program.A, program.b), point
    Px, sizes = P(x), jnp.abs(x)
    row_sizes = program.cones.levelled(A.absolute()(sizes) + jnp.abs(b)) + scales.least
    primal = jnp.max(jnp.abs(A(x) + s - b) / row_sizes)

    slopes = P.absolute()(sizes) + jnp.abs(q)
    column_sizes = slopes + A.absolute().adjoint(jnp.abs(z)) + scales.least
    dual = jnp.max(jnp.abs(Px + q + A.adjoint(z)) / column_sizes)

    z = jnp.where(program.absent, 0, z)
    blur = scales.rounding * inner(jnp.abs(z), row_sizes)  # of the optimum, by the data's rounding
    difference = jnp.maximum(jnp.abs(inner(x, Px + q) + inner(b, z)) - blur, inner(s, z))
    error = jnp.maximum(jnp.maximum(primal, dual), difference / height_of(program, x, scales))
    return jnp.where(jnp.isnan(error), jnp.inf, error)


def height_of(program: Program, x: Array, scales: Equilibration) -> Array:
    """The size of the objective, which a gap is measured against."""
    P, q, sizes = program.P, program.q, jnp.abs(x)
    terms = inner(P.absolute()(sizes) + jnp.abs(q), sizes)
    return jnp.abs(inner(x, P(x) / 2 + q)) + _LEAST_OBJECTIVE * (terms + scales.unit**2)


def proof_of(program: Program, at: Iterate) -> Array:
    """`INFEASIBLE` or `UNBOUNDED`, if z or x is a ray that proves it; else 0.

    Farkas: a feasible x has ⟨Aᵀz, x⟩ ≤ bᵀz, so there is none if Aᵀz = 0 and bᵀz < 0. And along an x
    with Px = 0 and −Ax in the cone, the objective falls for ever if qᵀx < 0.
    """
    P, q, A, b, share = program.P, program.q, program.A, program.b, epsilon(at.x) ** _PROOF_POWER
    infeasible = jnp.max(jnp.abs(A.adjoint(at.z))) < -share * inner(b, at.z)
    resistance = jnp.maximum(jnp.max(jnp.abs(P(at.x))), jnp.max(jnp.abs(A(at.x) + at.s)))
    unbounded = resistance < -share * inner(q, at.x)
    status = jnp.select([infeasible, unbounded], [Status.INFEASIBLE.value, Status.UNBOUNDED.value])
    return jnp.where(at.tau < at.kappa, status, 0).astype(jnp.int32)
