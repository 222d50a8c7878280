"""Mehrotra's step on the homogeneous embedding, as in Goulart and Chen (2024), "Clarabel".

    Px + Aᵀz + qτ = 0,        Ax + s − bτ = 0,        qᵀx + bᵀz + xᵀPx/τ + κ = 0,

with s in the cone, z in its dual, and τ, κ ≥ 0. If τ ends positive, (x, s, z)/τ is a solution. If κ
does, z or x is a ray that proves that there is none.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax._cones.linear import linear_eta
from etajax._core.arrays import epsilon, inner
from etajax._core.pytree import row
from etajax._linalg.kkt import kkt_solver
from etajax._model.program import Program
from etajax.solvers._conic.equilibration import Equilibration

_TO_BOUNDARY = 0.99  # the share of the way to the boundary of the cones that a step may go
_PRIMAL_POWER, _DUAL_POWER = 0.8, 0.6  # of the epsilon, for the regularisation of the KKT system


class Iterate(NamedTuple):
    """A point of the embedding, or a direction."""

    x: Array
    s: Array
    z: Array
    tau: Array
    kappa: Array

    @classmethod
    def first(cls, program: Program) -> "Iterate":
        """A point whose pairs all have μ = 1, and that is far from the bounds that are far."""
        unit, one = (
            jnp.asarray(program.cones.unit(), program.b.dtype),
            jnp.ones((), program.b.dtype),
        )
        size = 1 + program.cones.levelled(
            jnp.where(program.cones.linear, jnp.maximum(program.b, 0), jnp.abs(program.b))
        )
        s, z = (jnp.where(program.equal, 0, a) for a in (unit * size, unit / size))
        return cls(jnp.zeros_like(program.q), s, z, one, one)

    def moved(self, direction: "Iterate", length: Array) -> "Iterate":
        """The point so far along a direction."""
        return jax.tree.map(lambda a, d: a + length * d, self, direction)


class Point(NamedTuple):
    """A solution or a guess at one, with its slack and its multipliers."""

    x: Array
    s: Array
    z: Array

    @classmethod
    def of(cls, at: Iterate) -> "Point":
        """That which a point of the embedding stands for."""
        return cls(at.x / at.tau, at.s / at.tau, at.z / at.tau)

    @property
    def balance(self) -> Array:
        """A scale for P + AᵀWA: halfway, in logarithms, from 1 to the size of z over that of x."""
        return jnp.sqrt((1 + jnp.mean(jnp.abs(self.z))) / (1 + jnp.mean(jnp.abs(self.x))))


class NewtonSystem:
    """The equations of a step in (x, s, z), factorised at one point."""

    def __init__(self, program: Program, s: Array, z: Array, balance: Array) -> None:
        self.program, cones, eps = program, program.cones, epsilon(s)
        self.scaling = cones.scaling(s, z)
        self.eta = linear_eta(s, z, program.equal | ~cones.linear)
        weigh = self.scaling.weigh if cones.curved else None
        shifts = eps**_PRIMAL_POWER * balance, eps**_DUAL_POWER / balance
        self.kkt = kkt_solver(
            program.P, program.A, program.structure, cones.linear, self.eta, weigh, shifts
        )

    def solve(self, f: Array, g: Array, shift: Array) -> tuple[Array, Array, Array]:
        """Δx, Δs and Δz with PΔx + AᵀΔz = f, AΔx + Δs = g and Δz + WΔs = −shift."""
        A, cones = self.program.A, self.program.cones
        dx, shifted, _ = self.kkt(f + A.adjoint(shift), g)
        ds = -self.eta * shifted
        return dx, jnp.where(cones.linear, ds, g - A(dx)) if cones.curved else ds, shifted - shift


def mehrotra_step(
    program: Program, scales: Equilibration, at: Iterate, firmness: Array
) -> tuple[Iterate, Array]:
    """The next point, and the length of the step to it. `firmness` divides the least η."""
    P, q, A, b = program.P, program.q, program.A, program.b
    (x, s, z, tau, kappa), system = (
        at,
        NewtonSystem(program, at.s, at.z, firmness * Point.of(at).balance),
    )
    dual_residual, primal_residual = P(x) + A.adjoint(z) + q * tau, A(x) + s - b * tau
    # Rows that are dependent but for the data's rounding conflict by so much, and no step mends it.
    blur = scales.rounding * (A.absolute()(jnp.abs(x)) + (jnp.abs(b) + scales.least) * tau)
    primal_residual = jnp.where(
        program.cones.linear & (jnp.abs(primal_residual) < blur), 0, primal_residual
    )
    gap = inner(s, z) + tau * kappa
    mu = gap / (program.cones.degree + 1 - jnp.sum(program.equal, dtype=tau.dtype))

    def solve(share: Any, shift: Array) -> tuple[Any, Array]:
        """The move at a fixed τ that removes this share of the residuals, and its effect on κτ."""
        dx, ds, dz = system.solve(-share * dual_residual, -share * primal_residual, shift)
        return (dx, ds, dz), inner(dual_residual, dx) - inner(primal_residual, dz) - inner(s, shift)

    # A change of τ scales the whole point, and `of_scaling` is the move that goes with it. Unlike
    # the paper's solve for (−q, b), it tends to 0, and so does the error of the regularisation.
    none = jnp.zeros_like(s)
    to_zero = system.scaling.shift(0 * mu, none, none)
    both = jax.vmap(solve, (None, 0))(1, jnp.stack([to_zero + system.scaling.weigh(s), to_zero]))
    (of_scaling, effect), affine = row(both, 0), row(both, 1)
    pivot = tau * kappa - inner(s, z) - effect

    def direction(solved: Any, share: Any, excess: Array) -> Iterate:
        """The whole of it, which also removes this `excess` from τκ."""
        move, effect = solved
        growth = (share * gap - excess + effect) / pivot
        dx, ds, dz = (
            d + growth * (a + c) for d, a, c in zip(move, at[:3], of_scaling, strict=True)
        )
        return Iterate(dx, ds, dz, growth * tau, -excess / tau - growth * kappa)

    def inverse_step(d: Iterate) -> Array:
        own = jnp.maximum(-d.tau / tau, -d.kappa / kappa)
        return jnp.maximum(system.scaling.inverse_step(d.s, d.z), own)

    predictor = direction(affine, 1, tau * kappa)
    reach = 1 / jnp.maximum(inverse_step(predictor), 1)
    sigma = (1 - reach) ** 3

    # The second-order terms of a short predictor are a poor guess, and are scaled down.
    trust = jnp.minimum(4 * reach, 1)
    shift = system.scaling.shift(sigma * mu, trust * predictor.s, predictor.z)
    excess = tau * kappa + trust * predictor.tau * predictor.kappa - sigma * mu
    corrector = direction(solve(1 - sigma, shift), 1 - sigma, excess)
    length = _TO_BOUNDARY / jnp.maximum(inverse_step(corrector), _TO_BOUNDARY)
    return at.moved(corrector, length), length
