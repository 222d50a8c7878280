"""One step of the primal-dual η method: Mehrotra's predictor and corrector.

For f(x) + Σ hᵢ(Kᵢx), with a dual uᵢ and pairs (s, a) for each hᵢ, the central path is

    ∇f(x) + Σ Kᵢᵀuᵢ = 0,        each barrier's own equations,        s·a = μ.

The predictor and its correctors all solve (∇²f + Σ Kᵢᵀ ηᵢ⁻¹ Kᵢ) Δx = …, with one factorisation.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, inner
from etajax._core.barrier import Duals
from etajax._core.control import while_loop
from etajax._core.operator import Identity
from etajax._core.pytree import select
from etajax._model.normal_form import Model
from etajax.solvers._interior_point.form import LOSS, Part, Scales, Summand, parts_of, smooth_part
from etajax.solvers._interior_point.systems import Plan, factorise_system

_TO_BOUNDARY = 0.995  # the share of the way to the nearest bound that a step may go
# η is at least eps to this power, in the units of its row: beyond that, rounding errors in r would
# move u.
_FLOOR_POWER = 0.75
_LEAST_GROWTH = 1e-3  # an x near 0 is still taken to have this share of the size guessed for it
_EQUATION_ETA = 1e-2  # times that of an active inequality: firm, but not so as to swamp the rest
_CENTRING = 0.1  # μ stays above this share of what nonlinear equations have yet to give
# Gondzio's correctors aim at a step this much longer, with products within this factor of μ.
_AMBITION, _SPREAD = 0.3, 10.0
_MAX_TRUST_HALVINGS = 40  # an exponential can overshoot by more than the range of a float
_VANISHES, _CLEAR = 0.45, 0.1  # see `Iterate.falls`; less would take small coefficients for zeros
_ROUGHEST = 1e-3  # of the residuals that a linear solve leaves; enough for a predictor
_HASTY_HALVINGS = 8  # which are all tried at once

Pairs = tuple[tuple[Array, ...], ...]  # an array for each pair of each barrier


class Iterate(NamedTuple):
    """A primal-dual point."""

    x: Array
    duals: tuple[Duals, ...]
    # −Δs/s in the last predictor. It needs no units, and tends to 1 if s alone vanishes, to ½ if
    # both s and a do, and to 0 if a alone does.
    falls: Pairs

    @property
    def vanishing(self) -> Pairs:
        """For each pair, whether s tends to 0."""
        return jax.tree.map(lambda fall: fall > _VANISHES, self.falls)

    @property
    def decided(self) -> Array:
        """Whether it is clear of every pair which of the two tends to 0."""
        doubts = (jnp.abs(jnp.abs(fall - 0.5) - 0.5) for fall in jax.tree.leaves(self.falls))
        return jnp.all(jnp.array([True, *(jnp.all(doubt < _CLEAR) for doubt in doubts)]))


class _Search(NamedTuple):
    """The search for a direction: the next one to try, and the best so far."""

    wanted: Pairs
    ahead: Iterate
    mu: Array
    step: Iterate
    room: Array
    solves: Array
    again: Array


class Setup(NamedTuple):
    """What all steps at all strengths share."""

    scales: Scales
    columns: list[Array | None]
    fixed: Array | None  # the loss's Hessian, if it is constant and the system is dense
    softness: Any = 1.0  # multiplies the floors of η


def terms_at(model: Model, at: Iterate, floors: list[Array]) -> tuple[Array, list[Summand]]:
    """The smooth gradient, and the terms of Newton's matrix: the loss's Hessian, then each 1/η."""
    gradient, hessian = smooth_part(model, at.x)
    each = zip(parts_of(model), at.duals, floors, strict=True)
    return gradient, hessian + [Summand.of(p.operator, p.barrier.weight(d, f)) for p, d, f in each]


def centred(model: Model, x: Array, mu: Array, sizes: Sequence[Array]) -> Iterate:
    """The point at x whose products are about μ."""
    each = zip(parts_of(model), sizes, strict=True)
    duals = tuple(p.barrier.start(p.image(x), mu, size) for p, size in each)
    return Iterate(x, duals, tuple(tuple(map(jnp.zeros_like, d.slacks)) for d in duals))


def pairs(at: Iterate) -> Array:
    """The number of pairs that are present, and at least 1."""
    return jnp.maximum(_total(at, lambda s, a: (s > 0).astype(s.dtype)), 1)


def complementarity(at: Iterate) -> Array:
    """Σ s·a, which is the duality gap once the equations hold."""
    return _total(at, jnp.multiply)


def shortfall(model: Model, at: Iterate) -> Any:
    """The part of the gap that comes from the curvature of the barriers' own equations."""
    return sum(p.barrier.shortfall(d) for p, d in zip(parts_of(model), at.duals, strict=True))


def _total(at: Iterate, fun: Callable[[Array, Array], Array]) -> Array:
    """Σ fun(s, a), by one reduction for each barrier."""
    each = (functools.reduce(jnp.add, map(fun, d.slacks, d.rooms)).sum() for d in at.duals)
    return sum(each, jnp.zeros((), at.x.dtype))


def newton_step(
    model: Model, plan: Plan, setup: Setup, at: Iterate
) -> tuple[Iterate, Iterate, Array, Array]:
    """The next point, the direction to it, the length of the step, and Σ s·a before it."""
    parts, scales, x, eps = parts_of(model), setup.scales, at.x, epsilon(at.x)
    images, count, gap = [p.image(x) for p in parts], pairs(at), complementarity(at)
    growth = jnp.maximum(scales.growth(x), _LEAST_GROWTH)
    sizes = _sizes(model, at, scales, growth, gap)
    floors = [
        _floor(plan, p, size, scales, setup.softness * growth, gap / count)
        for p, size in zip(parts, sizes, strict=True)
    ]
    gradient, terms = terms_at(model, at, floors)
    residual = sum(
        (p.operator.adjoint(d.u) for p, d in zip(parts, at.duals, strict=True)), gradient
    )
    shift = eps * scales.share / (jnp.maximum(growth, 1) * scales.x) ** 2
    if model.linear and model.fit._has_asymptote:
        # Along its asymptote the loss's curvature dies away with its height.
        shift *= jnp.clip(model.fit._height(model.fit.X(x)) / scales.energy, eps**2, 1)
    # Residuals are squared, and would overflow float32 in the objective's own units.
    reach = scales.x / (scales.energy + gap)
    solve = factorise_system(plan, terms, setup.columns, setup.fixed, shift, reach)
    rtol, smooth = (
        jnp.clip(1e-2 * gap / scales.energy, eps**0.8, _ROUGHEST),
        terms[: len(terms) - len(parts)],
    )

    nonlinear = bool(smooth) and not model.constant_hessian

    def direction(wanted: Pairs, ahead: Iterate, rtol: Array) -> Iterate:
        """Newton's step that changes the products as wanted, allowing for the step `ahead`."""
        each = zip(parts, at.duals, images, floors, wanted, ahead.duals, strict=True)
        equations = [part.barrier.linearise(*rest) for part, *rest in each]
        pulls = [jnp.zeros_like(t.diagonal) for t in smooth] + [e.pull for e in equations]
        dx, dus = solve(-residual, pulls, rtol)
        steps = zip(parts, equations, dus[len(smooth) :], strict=True)
        return Iterate(dx, tuple(e.finish(p.operator(dx), du) for p, e, du in steps), at.falls)

    def improve(s: _Search) -> _Search:
        step = direction(s.wanted, s.ahead, jnp.where(s.solves == 0, _ROUGHEST, rtol))
        room = _room(parts, at, step)
        reach = jnp.minimum(room, 1)

        # After the predictor, which aims at μ = 0: a μ that suits how far it got.
        mu = (
            gap / count * jnp.minimum(divide(complementarity(_moved(at, step, reach)), gap), 1) ** 3
        )
        mu = jnp.maximum(mu, jnp.minimum(_CENTRING * shortfall(model, at), gap) / count)
        if nonlinear:
            unsettled = _CENTRING * inner(step.x, smooth[0].matvec(step.x))
            mu = jnp.maximum(mu, jnp.minimum(unsettled, gap) / count)
        # The second-order terms of a short step are a poor guess, and are scaled down.
        ahead = _scaled(step, jnp.sqrt(reach * jnp.minimum(10 * reach, 1)))
        wanted = _each_pair(lambda s, a, ds, da: mu - s * a - ds * da, at, ahead)
        predicted = _Search(
            wanted,
            ahead,
            mu,
            step._replace(falls=_each_pair(lambda s, a, ds, da: -ds / s, at, step)),
            0 * room,
            s.solves + 1,
            jnp.asarray(True),
        )

        # After a corrector: pull in the products that a longer step would leave far from μ.
        def outlier(slack: Array, room: Array, ds: Array, da: Array) -> Array:
            product = (slack + (reach + _AMBITION) * ds) * (room + (reach + _AMBITION) * da)
            return jnp.maximum(
                jnp.clip(product, s.mu / _SPREAD, s.mu * _SPREAD) - product, -_SPREAD * s.mu
            )

        wanted = jax.tree.map(jnp.add, s.wanted, _each_pair(outlier, at, step))
        better = ~(room <= s.room * (1 + _AMBITION / 10))
        best, longest = select(better, (step._replace(falls=s.step.falls), room), (s.step, s.room))
        again = better & (room < 1 - _AMBITION) & (s.solves <= plan.recentrings)
        return select(
            s.solves == 0,
            predicted,
            _Search(wanted, s.ahead, s.mu, best, longest, s.solves + 1, again),
        )

    # One loop for all, so that the solve compiles once.
    none, zero = _scaled(at, 0), jnp.zeros_like(gap)
    affine = _each_pair(lambda s, a, *_: -s * a, at, none)
    search = _Search(affine, none, zero, none, zero, jnp.int32(0), jnp.asarray(True))
    if plan.hasty:
        search = improve(improve(search))
    else:
        search = while_loop(lambda s: s.again, improve, search, 2)
    step, length = search.step, jnp.minimum(_TO_BOUNDARY * search.room, 1)
    if nonlinear:
        length = _trusted(model, x, step.x, gradient, smooth[0], length, gap, plan.hasty)
    new = _moved(at, step, length)
    duals = tuple(p.barrier.settled(d) for p, d in zip(parts, new.duals, strict=True))
    return Iterate(new.x, duals, step.falls), step, length, gap


def _sizes(model: Model, at: Iterate, scales: Scales, growth: Array, gap: Array) -> list[Array]:
    """Those of each part's rows. On unlike columns, the first guess can be far too large."""
    design = model.linear and not isinstance(model.fit.X, Identity)

    def size(part: Part, duals: Duals, guess: Array) -> Array:
        K = part.operator
        if design and part.owner != LOSS:
            # Near the end, x itself tells.
            least = guess * jnp.sqrt(gap / scales.energy + epsilon(gap))
            actual = jnp.abs(K(at.x)) if K._selects else K._row_sizes(at.x)
            guess = jnp.minimum(guess, least + actual / growth)
        # A row is small if it is dear, or is tied to entries that are.
        price = part.barrier.price(duals) if K._selects else jnp.abs(duals.u)
        return guess / jnp.maximum(price * guess / scales.energy, 1)

    return list(map(size, parts_of(model), at.duals, scales.rows))


def _floor(plan: Plan, part: Part, size: Array, scales: Scales, growth: Array, mu: Array) -> Array:
    """The least η for each row of a part."""
    force, widest = scales.share / size, part.barrier.widest()
    # A row much stiffer than the loss would swamp it, unless the system is solved in the duals.
    power = _FLOOR_POWER * (2 if plan.kind == "dual" and not part.operator._selects else 1)
    floor = epsilon(size) ** power * growth * size / jnp.minimum(widest, force)
    return jnp.where(
        part.barrier.equations(), jnp.maximum(floor, _EQUATION_ETA * mu / force / force), floor
    )


def _scaled(step: Iterate, length: Any) -> Iterate:
    x, duals = jax.tree.map(lambda a: length * a, (step.x, step.duals))
    return Iterate(x, duals, step.falls)


def _moved(at: Iterate, step: Iterate, length: Array) -> Iterate:
    x, duals = jax.tree.map(lambda a, b: a + length * b, (at.x, at.duals), (step.x, step.duals))
    return Iterate(x, duals, at.falls)


def _room(parts: list[Part], at: Iterate, step: Iterate) -> Array:
    """The longest step that keeps every slack and room positive."""
    worst = jnp.zeros((), at.x.dtype)
    for part, d, e in zip(parts, at.duals, step.duals, strict=True):
        each = zip(d.slacks, d.rooms, e.slacks, e.rooms, strict=True)
        falls = (jnp.maximum(divide(-ds, s), -da / a) for s, a, ds, da in each)
        fall = functools.reduce(jnp.maximum, falls).max()
        worst = jnp.maximum(jnp.maximum(worst, fall), part.barrier.overshoot(e))
    return divide(1, worst, jnp.inf)


def _each_pair(fun: Callable[..., Array], at: Iterate, step: Iterate) -> Pairs:
    """fun(s, a, Δs, Δa) for the pairs that are present, and 0 for the others."""

    def each(d: Duals, e: Duals) -> tuple[Array, ...]:
        pairs = zip(d.slacks, d.rooms, e.slacks, e.rooms, strict=True)
        return tuple(jnp.where(pair[0] > 0, fun(*pair), 0) for pair in pairs)

    return tuple(map(each, at.duals, step.duals))


def _trusted(
    model: Model,
    x: Array,
    dx: Array,
    gradient: Array,
    hessian: Summand,
    length: Array,
    gap: Array,
    hasty: bool,
) -> Array:
    """The step, halved until the loss bends not much more than its quadratic model does."""
    slope, bend, value = inner(gradient, dx), inner(dx, hessian.matvec(dx)), model.value(x)
    allowance = _CENTRING * gap + 64 * epsilon(x) * (jnp.abs(value) + model.size)

    def too_long(t: Array) -> Array:
        excess = model.value(x + t * dx) - value - t * slope
        return ~(excess <= t**2 * bend * 0.75 + allowance) & (t > length * 0.5**_MAX_TRUST_HALVINGS)

    if hasty:
        lengths = length * 0.5 ** jnp.arange(_HASTY_HALVINGS, dtype=length.dtype)
        return jnp.max(jnp.where(jax.vmap(too_long)(lengths), 0, lengths))
    return while_loop(too_long, lambda t: t / 2, length)
