"""Newton's equations of the primal-dual η method.

For f(x) + Σ hᵢ(Kᵢx), with a dual uᵢ and pairs (s, a) for each hᵢ, the central path is

    ∇f(x) + Σ Kᵢᵀuᵢ = 0,        each barrier's own equations,        s·a = μ.

Once the barriers' variables are eliminated, every direction solves a system with the one matrix
∇²f + Σ Kᵢᵀ ηᵢ⁻¹ Kᵢ.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import epsilon
from etajax._core.barrier import Duals
from etajax._core.operator import Identity
from etajax._linalg.normal import Plan, Summand, factorise_system
from etajax._model.normal_form import Model
from etajax.solvers._interior_point.form import LOSS, Part, Scales, smooth_part
from etajax.solvers._interior_point.iterate import Iterate

# η is at least eps to this power, in the units of its row: beyond that, rounding errors in r would
# move u.
_FLOOR_POWER = 0.75
_LEAST_GROWTH = 1e-3  # an x near 0 is still taken to have this share of the size guessed for it
_EQUATION_ETA = 1e-2  # times that of an active inequality: firm, but not so as to swamp the rest
# A program's vertices are often degenerate, and its duals far from any guess. In float64 it gets
# fixed proximal terms, as in Friedlander and Orban (2012), and firmer equations.
_PROGRAM = 4e-10, 1e-11, 1e-6


class Setup(NamedTuple):
    """What all steps at all strengths share."""

    plan: Plan
    scales: Scales
    columns: list[Array | None]
    hessian: Array | None  # the loss's, if it is constant and the system is dense


class _Regularisation(NamedTuple):
    """The proximal terms of Newton's system, in the units of `Scales`. They move no solution."""

    dual: float  # the least η
    primal: float
    equations: float  # their η, relative to that of an active inequality

    @classmethod
    def of(cls, model: Model) -> "_Regularisation":
        if model.quadratic and model.origin.dtype == "float64":
            return cls(*_PROGRAM)
        return cls(epsilon(model.origin) ** _FLOOR_POWER, epsilon(model.origin), _EQUATION_ETA)


def weights(parts: list[Part], duals: list[Duals], floors: list[Array]) -> list[Summand]:
    """The barriers' terms of Newton's matrix, Kᵀη⁻¹K."""
    each = zip(parts, duals, floors, strict=True)
    return [Summand.of(part.operator, part.barrier.weight(d, floor)) for part, d, floor in each]


def centred(parts: list[Part], x: Array, mu: Array, sizes: Sequence[Array]) -> list[Duals]:
    """The barriers' variables at x whose products are about μ."""
    return [p.barrier.start(p.image(x), mu, size) for p, size in zip(parts, sizes, strict=True)]


def consistent(parts: list[Part], at: Iterate) -> Iterate:
    """The point, with any drift between a barrier's variables put right."""
    duals = [part.barrier.consistent(d) for part, d in zip(parts, at.duals(), strict=True)]
    return Iterate.of(at.x, duals, at.indicator)


def nonlinear_gap(parts: list[Part], duals: list[Duals]) -> Any:
    """The part of the gap that comes from the curvature of the barriers' own equations."""
    return sum(part.barrier.nonlinear_gap(d) for part, d in zip(parts, duals, strict=True))


class NewtonSystem:
    """Those equations at one iterate, factorised. `regularisation` multiplies the floors of η."""

    def __init__(
        self, model: Model, parts: list[Part], setup: Setup, at: Iterate, regularisation: Array
    ) -> None:
        self.parts, self.at, self.duals = parts, at, at.duals()
        self.gap = gap = at.complementarity()
        scales, least = setup.scales, _Regularisation.of(model)
        growth = jnp.maximum(scales.growth(at.x), _LEAST_GROWTH)
        sizes = _row_sizes(model, parts, at, scales, growth)
        self.floors = [
            _floor(setup, least, part, size, regularisation * growth, gap / at.pairs())
            for part, size in zip(parts, sizes, strict=True)
        ]
        self.gradient, self.hessian = smooth_part(model, at.x)
        pulls = (part.operator.adjoint(u) for part, u in zip(parts, at.us, strict=True))
        self.dual_residual = sum(pulls, self.gradient)

        shift = least.primal * scales.share / (jnp.maximum(growth, 1) * scales.x) ** 2
        if model.linear and model.fit._has_asymptote:
            # Along its asymptote the loss's curvature dies away with its height.
            height = model.fit._height(model.fit.X(at.x))
            shift *= jnp.clip(height / scales.energy, epsilon(gap) ** 2, 1)
        terms = self.hessian + weights(parts, self.duals, self.floors)
        units = scales.x / (scales.energy + gap)  # in which a residual is about 1
        self.solve = factorise_system(setup.plan, terms, setup.columns, setup.hessian, shift, units)

    def direction(self, changes: Array, earlier: Iterate, rtol: Any) -> Iterate:
        """The one that changes s·a so, given the second-order terms of an `earlier` direction."""
        at, parts = self.at, self.parts
        images = [part.image(at.x) for part in parts]
        each = zip(self.duals, images, self.floors, at.split(changes), earlier.duals(), strict=True)
        equations = [p.barrier.linearise(*given) for p, given in zip(parts, each, strict=True)]
        pulls = [jnp.zeros_like(t.diagonal) for t in self.hessian] + [e.pull for e in equations]
        dx, dus = self.solve(-self.dual_residual, pulls, rtol)
        steps = zip(parts, equations, dus[len(self.hessian) :], strict=True)
        return Iterate.of(dx, [e.finish(p.operator(dx), du) for p, e, du in steps], at.indicator)


def _row_sizes(
    model: Model, parts: list[Part], at: Iterate, scales: Scales, growth: Array
) -> list[Array]:
    """Those of each part's rows. On unlike columns, the first guess can be far too large."""
    design, gap = model.linear and not isinstance(model.fit.X, Identity), at.complementarity()

    def size(part: Part, duals: Duals, guess: Array) -> Array:
        K = part.operator
        if design and part.owner != LOSS:
            # Near the end, x itself tells. With equations alone, there is no gap to say when.
            least = guess * jnp.sqrt(jnp.where(gap > 0, gap / scales.energy, 1) + epsilon(gap))
            actual = jnp.abs(K(at.x)) if K._selects else K._row_sizes(at.x)
            guess = jnp.minimum(guess, least + actual / growth)
        # Scale a row down when its multiplier is large.
        multiplier = part.barrier.dual_size(duals) if K._selects else jnp.abs(duals.u)
        return guess / jnp.maximum(multiplier * guess / scales.energy, 1)

    return list(map(size, parts, at.duals(), scales.rows))


def _floor(
    setup: Setup, least: _Regularisation, part: Part, size: Array, growth: Array, mu: Array
) -> Array:
    """The least η for each row of a part."""
    dual = setup.scales.share / size  # a typical u
    # A row much stiffer than the loss would swamp it, unless the system is solved in the duals.
    power = 2 if setup.plan.kind == "dual" and not part.operator._selects else 1
    floor = least.dual**power * growth * size / jnp.minimum(part.barrier.dual_range(), dual)
    of_equations = jnp.maximum(floor, least.equations * mu / dual / dual)
    return jnp.where(part.barrier.equations(), of_equations, floor)
