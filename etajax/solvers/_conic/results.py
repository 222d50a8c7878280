"""A program's solution in the user's units: x within its bounds, and its gap."""

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, inner
from etajax._model.program import Program
from etajax.solvers._conic.equilibration import Equilibration

_ROUNDING_POWER = 0.75  # of the epsilon: a smaller share of its terms is rounding error


def bounds_of(program: Program) -> tuple[Array, Array]:
    """The lower and the upper bound of each entry of x, from the rows that hold only one."""
    rows, columns, n = program.bounds.rows, program.bounds.columns, len(program.q)
    factors, equal = program.A(jnp.ones_like(program.q))[rows], program.equal[rows]
    limits, fixes = divide(program.b[rows], factors), equal & (factors != 0)
    lower = jax.ops.segment_max(jnp.where((factors < 0) | fixes, limits, -jnp.inf), columns, n)
    return lower, jax.ops.segment_min(jnp.where((factors > 0) | fixes, limits, jnp.inf), columns, n)


def within_bounds(program: Program, scales: Equilibration, x: Array) -> Array:
    """x, exactly on the bounds that it has reached."""
    if not len(program.bounds.rows):
        return x
    lower, upper = bounds_of(program)
    near = epsilon(x) ** _ROUNDING_POWER * (jnp.abs(x) + scales.unit * scales.columns)
    return jnp.where(x <= lower + near, lower, jnp.where(x >= upper - near, upper, x))


def gap_of(program: Program, scales: Equilibration, x: Array, z: Array) -> Array:
    """For z in the dual cone and r = Px + q + Aᵀz, convexity gives

        f(x) − f(x*)  ≤  ⟨z, b − Ax⟩ + ⟨r, x − x*⟩.

    The last term is bounded by the bounds on x. Where r is only rounding error, x* is instead taken
    to be no larger than x.
    """
    P, q, A, b, eps = program.P, program.q, program.A, program.b, epsilon(x)
    residual, size = P(x) + q + A.adjoint(z), jnp.abs(x) + scales.unit * scales.columns
    terms = P.absolute()(jnp.abs(x)) + jnp.abs(q) + A.absolute().adjoint(jnp.abs(z))
    terms += scales.unit / (scales.cost * scales.columns)
    lower, upper = bounds_of(program)
    reach = jnp.where(residual > 0, x - lower, upper - x)
    rounding = jnp.abs(residual) <= eps**_ROUNDING_POWER * terms
    reach = jnp.where(rounding, jnp.minimum(reach, 2 * size), reach)
    gap = jnp.maximum(inner(z, b - A(x)), 0) + inner(jnp.abs(residual), reach)
    return gap + 4 * eps * inner(terms, jnp.abs(x))
