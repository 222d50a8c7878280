"""One step of the primal-dual η method: the predictor and corrector of Mehrotra (1992).

The predictor aims at μ = 0. How far it gets sets the centring σ. The corrector aims at σμ, and
allows for the second-order terms of the predictor. If its step is short, Gondzio's (1996)
centrality correctors lengthen it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, inner
from etajax._core.control import while_loop
from etajax._core.pytree import select
from etajax._model.normal_form import Model
from etajax.solvers._interior_point.form import Part
from etajax.solvers._interior_point.iterate import Iterate
from etajax.solvers._interior_point.system import NewtonSystem, Setup, consistent, nonlinear_gap

_TO_BOUNDARY = 0.995  # the share of the way to the nearest bound that a step may go
_CENTRING = 0.1  # μ stays above this share of what nonlinear equations have yet to give
# Gondzio's correctors aim at a step this much longer, with products within this factor of μ.
_AMBITION, _SPREAD = 0.3, 10.0
_PREDICTOR_RTOL = 1e-3  # of its linear solve
# An exponential can overshoot by more than the range of a float. With no loop, a few are tried.
_MAX_HALVINGS, _FIXED_HALVINGS = 40, 8


class Step(NamedTuple):
    """What `mehrotra_step` returns."""

    new: Iterate
    direction: Iterate
    length: Array


def mehrotra_step(
    model: Model, parts: list[Part], setup: Setup, at: Iterate, regularisation: Array
) -> Step:
    """A step from `at`, with one factorisation. `regularisation` multiplies the floors of η."""
    system = NewtonSystem(model, parts, setup, at, regularisation)
    curved = bool(system.hessian) and not model.constant_hessian

    predictor = system.direction(-at.s * at.a, jax.tree.map(jnp.zeros_like, at), _PREDICTOR_RTOL)
    reach = jnp.minimum(_step_to_boundary(parts, at, predictor), 1)
    mu = _centred_mu(system, predictor, reach, curved)

    # The second-order terms of a short step are a poor guess, and are scaled down.
    trusted = predictor.scaled(jnp.sqrt(reach * jnp.minimum(10 * reach, 1)))
    corrector, longest = _corrector(system, setup, mu, trusted)
    corrector = corrector.replace(indicator=at.present(-predictor.s / at.s))

    length = jnp.minimum(_TO_BOUNDARY * longest, 1)
    if curved:
        length = _backtracked(model, system, corrector.x, length, setup.plan.fixed)
    return Step(consistent(parts, at.moved(corrector, length)), corrector, length)


def _centred_mu(system: NewtonSystem, predictor: Iterate, reach: Array, curved: bool) -> Array:
    """σμ, for σ = (μ after the predictor / μ)³. It waits for nonlinear equations to hold."""
    at, gap = system.at, system.gap
    sigma = jnp.minimum(divide(at.moved(predictor, reach).complementarity(), gap), 1) ** 3
    nonlinear = nonlinear_gap(system.parts, system.duals)
    if curved:  # Newton's decrement
        decrement = inner(predictor.x, system.hessian[0].matvec(predictor.x))
        nonlinear = jnp.maximum(nonlinear, decrement)
    return jnp.maximum(sigma * gap, jnp.minimum(_CENTRING * nonlinear, gap)) / at.pairs()


class _Correction(NamedTuple):
    changes: Array  # in the products s·a, for the next corrector
    best: Iterate
    longest: Array  # step along that
    made: Array
    short: Array  # whether the last one was longer than those before, and yet is short


def _corrector(
    system: NewtonSystem, setup: Setup, mu: Array, predictor: Iterate
) -> tuple[Iterate, Array]:
    """Mehrotra's corrector, or a better one of Gondzio's; and the longest step along it."""
    at, parts = system.at, system.parts
    rtol = jnp.clip(1e-2 * system.gap / setup.scales.energy, epsilon(mu) ** 0.8, _PREDICTOR_RTOL)
    changes = at.present(mu - at.s * at.a - predictor.s * predictor.a)
    if not setup.plan.correctors:
        direction = system.direction(changes, predictor, rtol)
        return direction, _step_to_boundary(parts, at, direction)

    def correct(s: _Correction) -> _Correction:
        direction = system.direction(s.changes, predictor, rtol)
        length = _step_to_boundary(parts, at, direction)
        longer = ~(length <= s.longest * (1 + _AMBITION / 10))
        best, longest = select(longer, (direction, length), (s.best, s.longest))
        # Pull in the products that a longer step would leave far from μ.
        trial = at.moved(direction, jnp.minimum(length, 1) + _AMBITION)
        products = trial.s * trial.a
        pull = jnp.clip(products, mu / _SPREAD, mu * _SPREAD) - products
        changes = s.changes + at.present(jnp.maximum(pull, -_SPREAD * mu))
        return _Correction(changes, best, longest, s.made + 1, longer & (length < 1 - _AMBITION))

    first = _Correction(changes, predictor, jnp.zeros_like(mu), jnp.int32(0), jnp.asarray(True))
    last = while_loop(lambda s: s.short & (s.made <= setup.plan.correctors), correct, first)
    return last.best, last.longest


def _step_to_boundary(parts: list[Part], at: Iterate, step: Iterate) -> Array:
    """The longest step that keeps every s and a positive, and the linearisation of some use."""
    limits = (p.barrier.inverse_step_limit(d) for p, d in zip(parts, step.duals(), strict=True))
    return divide(1, functools.reduce(jnp.maximum, limits, at.inverse_step_limit(step)), jnp.inf)


def _backtracked(
    model: Model, system: NewtonSystem, dx: Array, length: Array, fixed: bool
) -> Array:
    """The step length, halved until the loss bends not much more than its quadratic model does."""
    x, slope, bend = (
        system.at.x,
        inner(system.gradient, dx),
        inner(dx, system.hessian[0].matvec(dx)),
    )
    value = model.value(x)
    allowance = _CENTRING * system.gap + 64 * epsilon(x) * (jnp.abs(value) + model.size)

    def too_long(t: Array) -> Array:
        excess = model.value(x + t * dx) - value - t * slope
        return ~(excess <= t**2 * bend * 0.75 + allowance) & (t > length * 0.5**_MAX_HALVINGS)

    if fixed:
        lengths = length * 0.5 ** jnp.arange(_FIXED_HALVINGS, dtype=length.dtype)
        return jnp.max(jnp.where(jax.vmap(too_long)(lengths), 0, lengths))
    return while_loop(too_long, lambda t: t / 2, length)
