"""One step of the primal-dual η method: the predictor and corrector of Mehrotra (1992).

For f(x) + Σ hᵢ(Kᵢx), with a dual uᵢ and pairs (s, a) for each hᵢ, the central path is

    ∇f(x) + Σ Kᵢᵀuᵢ = 0,        each barrier's own equations,        s·a = μ.

All directions solve (∇²f + Σ Kᵢᵀ ηᵢ⁻¹ Kᵢ) Δx = …, with one factorisation. The affine one aims at
μ = 0. How far it gets sets the centring σ, and the combined one aims at σμ and allows for the
second-order terms of the first. Gondzio's (1996) correctors then lengthen a short step.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide, epsilon, inner
from etajax._core.barrier import Duals
from etajax._core.control import varying, while_loop
from etajax._core.operator import Identity
from etajax._core.platforms import on_cpu
from etajax._core.pytree import select
from etajax._linalg.normal import Plan, Summand, factorise_system
from etajax._model.normal_form import Model
from etajax.solvers._interior_point.form import LOSS, Part, Scales, smooth_part
from etajax.solvers._interior_point.iterate import Iterate

_TO_BOUNDARY = 0.995  # the share of the way to the nearest bound that a step may go
# η is at least eps to this power, in the units of its row: beyond that, rounding errors in r would
# move u.
_FLOOR_POWER = 0.75
_LEAST_GROWTH = 1e-3  # an x near 0 is still taken to have this share of the size guessed for it
_EQUATION_ETA = 1e-2  # times that of an active inequality: firm, but not so as to swamp the rest
# A program's vertices are often degenerate, and its duals far from any guess. In float64 it gets
# fixed proximal terms, as in Friedlander and Orban (2012), and firmer equations.
_PROGRAM = 4e-10, 1e-11, 1e-6
_CENTRING = 0.1  # μ stays above this share of what nonlinear equations have yet to give
# Gondzio's correctors aim at a step this much longer, with products within this factor of μ.
_AMBITION, _SPREAD = 0.3, 10.0
_MAX_TRUST_HALVINGS = 40  # an exponential can overshoot by more than the range of a float
_ROUGHEST = 1e-3  # of the residuals that a linear solve leaves; enough for a predictor
_FIXED_HALVINGS = 8  # which are all tried at once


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


class Step(NamedTuple):
    """What `newton_step` returns."""

    new: Iterate
    direction: Iterate
    length: Array


class _Aim(NamedTuple):
    """A direction to solve for."""

    changes: Array  # in the products s·a
    ahead: Iterate  # an earlier direction, whose second-order terms are allowed for
    mu: Array
    rtol: Array


class _Search(NamedTuple):
    aim: _Aim  # the next
    best: Iterate
    room: Array  # along that
    solves: Array
    again: Array


def weights(parts: list[Part], duals: list[Duals], floors: list[Array]) -> list[Summand]:
    """The barriers' terms of Newton's matrix, Kᵀη⁻¹K."""
    each = zip(parts, duals, floors, strict=True)
    return [Summand.of(part.operator, part.barrier.weight(d, floor)) for part, d, floor in each]


def centred(parts: list[Part], x: Array, mu: Array, sizes: Sequence[Array]) -> list[Duals]:
    """The barriers' variables at x whose products are about μ."""
    return [p.barrier.start(p.image(x), mu, size) for p, size in zip(parts, sizes, strict=True)]


def settled(parts: list[Part], at: Iterate) -> Iterate:
    """The point, with any drift between a barrier's variables put right."""
    duals = [part.barrier.settled(d) for part, d in zip(parts, at.duals(), strict=True)]
    return Iterate.of(at.x, duals, at.falls)


def shortfall(parts: list[Part], duals: list[Duals]) -> Any:
    """The part of the gap that comes from the curvature of the barriers' own equations."""
    return sum(part.barrier.shortfall(d) for part, d in zip(parts, duals, strict=True))


def newton_step(
    model: Model, parts: list[Part], setup: Setup, at: Iterate, gap: Array, regularisation: Array
) -> Step:
    """A step from a point whose Σ s·a is `gap`. `regularisation` multiplies the floors of η."""
    plan, scales, x, eps = setup.plan, setup.scales, at.x, epsilon(at.x)
    duals, count, growth = at.duals(), at.pairs(), jnp.maximum(scales.growth(x), _LEAST_GROWTH)
    least = _Regularisation.of(model)
    floors = [
        _floor(plan, least, part, size, scales, regularisation * growth, gap / count)
        for part, size in zip(
            parts, _sizes(model, parts, x, duals, scales, growth, gap), strict=True
        )
    ]
    gradient, smooth = smooth_part(model, x)
    each = zip(parts, duals, strict=True)
    residual = sum((part.operator.adjoint(d.u) for part, d in each), gradient)
    shift = least.primal * scales.share / (jnp.maximum(growth, 1) * scales.x) ** 2
    if model.linear and model.fit._has_asymptote:
        # Along its asymptote the loss's curvature dies away with its height.
        shift *= jnp.clip(model.fit._height(model.fit.X(x)) / scales.energy, eps**2, 1)
    # Residuals are squared, and would overflow float32 in the objective's own units.
    terms, sizes = smooth + weights(parts, duals, floors), scales.x / (scales.energy + gap)
    solve = factorise_system(plan, terms, setup.columns, setup.hessian, shift, sizes)
    images, curved = [part.image(x) for part in parts], bool(smooth) and not model.constant_hessian

    def direction(aim: _Aim) -> Iterate:
        given = zip(duals, images, floors, at.split(aim.changes), aim.ahead.duals(), strict=True)
        equations = [part.barrier.linearise(*g) for part, g in zip(parts, given, strict=True)]
        pulls = [jnp.zeros_like(t.diagonal) for t in smooth] + [e.pull for e in equations]
        dx, dus = solve(-residual, pulls, aim.rtol)
        steps = zip(parts, equations, dus[len(smooth) :], strict=True)
        return Iterate.of(dx, [e.finish(p.operator(dx), du) for p, e, du in steps], at.falls)

    def combined(affine: Iterate, reach: Array) -> _Aim:
        """Mehrotra's σ = (μ after the affine step / μ)³, but no faster than the equations hold."""
        sigma = jnp.minimum(divide(at.moved(affine, reach).complementarity(), gap), 1) ** 3
        unsettled = shortfall(parts, duals)
        if curved:
            unsettled = jnp.maximum(unsettled, inner(affine.x, smooth[0].matvec(affine.x)))
        mu = jnp.maximum(sigma * gap, jnp.minimum(_CENTRING * unsettled, gap)) / count
        # The second-order terms of a short step are a poor guess, and are scaled down.
        ahead = affine.scaled(jnp.sqrt(reach * jnp.minimum(10 * reach, 1)))
        changes = at.present(mu - at.s * at.a - ahead.s * ahead.a)
        return _Aim(changes, ahead, mu, jnp.clip(1e-2 * gap / scales.energy, eps**0.8, _ROUGHEST))

    def after_affine(s: _Search, affine: Iterate, room: Array) -> _Search:
        falls = at.present(-affine.s / at.s)
        aim = combined(affine, jnp.minimum(room, 1))
        return _Search(aim, affine.replace(falls=falls), 0 * room, s.solves + 1, s.again)

    def after_corrector(s: _Search, step: Iterate, room: Array) -> _Search:
        longer = ~(room <= s.room * (1 + _AMBITION / 10))
        best, longest = select(longer, (step.replace(falls=s.best.falls), room), (s.best, s.room))
        again = longer & (room < 1 - _AMBITION)
        aim = _recentred(at, s.aim, step, jnp.minimum(room, 1)) if plan.correctors else s.aim
        return _Search(aim, best, longest, s.solves + 1, again)

    def improve(s: _Search) -> _Search:
        room = _room(parts, at, step := direction(s.aim))
        if on_cpu() and not plan.fixed:
            return lax.cond(s.solves == 0, after_affine, after_corrector, *varying((s, step, room)))
        return select(s.solves == 0, after_affine(s, step, room), after_corrector(s, step, room))

    # One loop solves for all directions, so that the solve compiles once.
    none, zero = jax.tree.map(jnp.zeros_like, at), jnp.zeros_like(gap)
    affine = _Aim(-at.s * at.a, none, zero, zero + _ROUGHEST)
    search = _Search(affine, none, zero, jnp.int32(0), jnp.asarray(True))
    if plan.fixed:
        search = improve(improve(search))
    else:
        most = 2 + plan.correctors
        search = while_loop(lambda s: s.again & (s.solves < most), improve, search, 2)

    step, length = search.best, jnp.minimum(_TO_BOUNDARY * search.room, 1)
    if curved:
        length = _trusted(model, x, step.x, gradient, smooth[0], length, gap, plan.fixed)
    return Step(settled(parts, at.moved(step, length)), step, length)


def _recentred(at: Iterate, aim: _Aim, step: Iterate, reach: Array) -> _Aim:
    """Gondzio's corrector: pull in the products that a longer step would leave far from μ."""
    trial = at.moved(step, reach + _AMBITION)
    products = trial.s * trial.a
    near = jnp.clip(products, aim.mu / _SPREAD, aim.mu * _SPREAD)
    return aim._replace(
        changes=aim.changes + at.present(jnp.maximum(near - products, -_SPREAD * aim.mu))
    )


def _sizes(
    model: Model,
    parts: list[Part],
    x: Array,
    duals: list[Duals],
    scales: Scales,
    growth: Array,
    gap: Array,
) -> list[Array]:
    """Those of each part's rows. On unlike columns, the first guess can be far too large."""
    design = model.linear and not isinstance(model.fit.X, Identity)

    def size(part: Part, duals: Duals, guess: Array) -> Array:
        K = part.operator
        if design and part.owner != LOSS:
            # Near the end, x itself tells. With equations alone, there is no gap to say when.
            least = guess * jnp.sqrt(jnp.where(gap > 0, gap / scales.energy, 1) + epsilon(gap))
            actual = jnp.abs(K(x)) if K._selects else K._row_sizes(x)
            guess = jnp.minimum(guess, least + actual / growth)
        # A row is small if it is dear, or is tied to entries that are.
        price = part.barrier.price(duals) if K._selects else jnp.abs(duals.u)
        return guess / jnp.maximum(price * guess / scales.energy, 1)

    return list(map(size, parts, duals, scales.rows))


def _floor(
    plan: Plan,
    least: _Regularisation,
    part: Part,
    size: Array,
    scales: Scales,
    growth: Array,
    mu: Array,
) -> Array:
    """The least η for each row of a part."""
    force, widest = scales.share / size, part.barrier.widest()
    # A row much stiffer than the loss would swamp it, unless the system is solved in the duals.
    power = 2 if plan.kind == "dual" and not part.operator._selects else 1
    floor = least.dual**power * growth * size / jnp.minimum(widest, force)
    return jnp.where(
        part.barrier.equations(), jnp.maximum(floor, least.equations * mu / force / force), floor
    )


def _room(parts: list[Part], at: Iterate, step: Iterate) -> Array:
    """The longest step that keeps every s and a positive, and the linearisation of some use."""
    limits = (part.barrier.overshoot(d) for part, d in zip(parts, step.duals(), strict=True))
    return divide(1, functools.reduce(jnp.maximum, limits, at.crowding(step)), jnp.inf)


def _trusted(
    model: Model,
    x: Array,
    dx: Array,
    gradient: Array,
    hessian: Summand,
    length: Array,
    gap: Array,
    fixed: bool,
) -> Array:
    """The step, halved until the loss bends not much more than its quadratic model does."""
    slope, bend, value = inner(gradient, dx), inner(dx, hessian.matvec(dx)), model.value(x)
    allowance = _CENTRING * gap + 64 * epsilon(x) * (jnp.abs(value) + model.size)

    def too_long(t: Array) -> Array:
        excess = model.value(x + t * dx) - value - t * slope
        return ~(excess <= t**2 * bend * 0.75 + allowance) & (t > length * 0.5**_MAX_TRUST_HALVINGS)

    if fixed:
        lengths = length * 0.5 ** jnp.arange(_FIXED_HALVINGS, dtype=length.dtype)
        return jnp.max(jnp.where(jax.vmap(too_long)(lengths), 0, lengths))
    return while_loop(too_long, lambda t: t / 2, length)
