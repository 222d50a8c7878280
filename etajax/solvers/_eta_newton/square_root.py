"""The square-root Lasso on a working set, as a few Lassos: ρ = ‖r‖ is the least ‖r‖²/2η + η/2.

For a given η, that is a Lasso at the strength s = λη (Sun and Zhang, 2012). While its signs stay,
ρ² is linear in s², so a secant finds the η that equals ρ. Where the fit is perfect, η would
fall to 0 and take the dual's digits. It stops at a floor, and the method of multipliers goes on.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, inner, sqrt
from etajax._core.control import scan, when, while_loop
from etajax._core.pytree import select
from etajax._model.normal_form import Model
from etajax.losses._squared import Squared
from etajax.solvers._eta_newton.pivoting import Bounds
from etajax.solvers._eta_newton.subproblem import Linearisation, Request, Subproblem, violation

_MAX_LASSOS = 40  # for one strength in one round
_ACCURACY = 0.1  # the share of the tolerance that the loss's own gap may use up
_STILL = 0.1  # a residual that changes by less than this share has stayed
_MAX_STRIDE = 8.0  # the factor by which η changes at once


def squared(model: Model) -> Model:
    """The model with ½ρ² for its loss."""
    loss: Any = model.fit
    return model.replace(loss=loss._as(Squared), size=model.size**2 / 2)


class _Search(NamedTuple):
    inner: Any  # the `Subproblem`'s own step
    slope: Array  # of ρ
    residual: Array
    eta: Array
    perfect: Array  # whether η has reached its floor
    last: Array  # s² and ρ² of the last Lasso
    rate: Array  # of ρ² in s²
    bracket: Array  # of η
    done: Array
    lassos: Array
    steps: Array


def solve_roots(lasso: Subproblem, request: Request) -> tuple[Array, Array, Array]:
    """Solve at each strength in turn. Returns the solutions, their steps and their slopes."""
    loss, eps, size = lasso.model.fit, epsilon(lasso.start.w), jnp.sqrt(2 * lasso.model.size)
    floor, zero, none = 2 * eps ** (1 / 3) * size, jnp.zeros_like(size), jnp.int32(0)
    tol = jnp.maximum(_ACCURACY * request.tol, 8 * eps)

    def length(r: Array) -> Array:
        return jnp.sqrt(jnp.sum(loss.weights * r * r))

    def improved(t: Array, budget: Array, s: _Search) -> _Search:
        shift = jnp.where(s.perfect, floor * divide(s.slope, loss.weights), 0)
        model = lasso.model.replace(loss=loss.replace(y=loss.y - shift))
        here = lasso._replace(model=model, start=Linearisation.at(model, s.inner.w))
        term = model.shrinkage._scaled(t * s.eta)
        slack = here.slack(term, request)
        new = s.inner._replace(gradient=here.start.gradient)
        new = here.minimise(term, new, slack, budget - s.steps)
        r = loss.X(new.w) - loss.y
        rho, shifted = length(r), length(r + shift)
        slope = loss.weights * divide(r + shift, s.eta)
        objective = rho + t * model.shrinkage._penalty(new.w)
        gap = rho - inner(slope, r) / jnp.maximum(divide(shifted, s.eta), 1)
        gap += jnp.maximum(divide(shifted, s.eta) - 1, 0) * objective
        stuck = violation(term, term.residual(new.w, new.gradient), slack) > 2
        done = ~(gap > tol * objective + 4 * eps * size) | stuck
        stays = s.perfect & ~done & (length(r - s.residual) < _STILL * rho) & (shifted < s.eta)
        s = s._replace(
            inner=new,
            done=done,
            slope=when(
                stays, lambda slope: _kicked(lasso.model.scaled(t), new.w, slope, r / rho), slope
            ),
            residual=r,
            lassos=s.lassos + 1,
            steps=s.steps + new.steps,
        )
        # Setting η to ρ moves it towards the solution, and never past it.
        low, high = s.bracket
        bracket = jnp.where(rho < s.eta, jnp.stack([low, rho]), jnp.stack([rho, high]))
        point = jnp.stack([t * s.eta, rho]) ** 2
        run, rise = point - s.last
        rate = jnp.where(jnp.abs(run) > eps**0.75 * point[0], rise / run, s.rate)
        perfect = s.perfect | (rho < s.eta) & (s.eta <= floor)
        s = s._replace(perfect=perfect, last=point, rate=jnp.maximum(rate, 0), bracket=bracket)
        eta = jnp.where(perfect, jnp.maximum(shifted, floor), _secant(t, s, floor))
        return s._replace(eta=jnp.where(s.done, s.eta, eta))

    def one_strength(carry: tuple[_Search, Array], task: Any) -> Any:
        (s, before), (t, budget) = carry, task
        s = s._replace(bracket=jnp.stack([zero, zero + jnp.inf]), lassos=none, steps=none)
        s = s._replace(
            eta=jnp.where(s.perfect, s.eta, _secant(t, s, floor)),
            slope=s.slope * divide(t, before, 1.0),
        )

        def unfinished(s: _Search) -> Array:
            return (s.lassos == 0) | ~s.done & (s.lassos < _MAX_LASSOS) & (s.steps < budget)

        s = while_loop(unfinished, lambda s: improved(t, budget, s), s)
        return (s, t), (s.inner.w, s.steps, s.slope)

    t, rho = request.strengths[0], length(lasso.start.z - loss.y)
    eta, last = jnp.maximum(rho, floor), jnp.stack([t * rho, rho]) ** 2
    slope = select(jnp.isfinite(request.slope).all(), request.slope, jnp.zeros_like(loss.y))
    first = _Search(
        lasso.first(), slope, 0 * slope, eta, rho < floor, last, zero, last, rho < 0, none, none
    )
    return scan(one_strength, (first, t), (request.strengths, request.budgets))[1]


def _secant(t: Array, s: _Search, floor: Array) -> Array:
    """The η at which the line through the last Lassos has ρ = η, if the bracket allows it."""
    (low, high), height, lean = s.bracket, s.last[1] - s.rate * s.last[0], 1 - s.rate * t**2
    eta = jnp.where(lean > 0, jnp.sqrt(jnp.maximum(height, 0) / lean), jnp.inf)
    eta = jnp.clip(eta, s.eta / _MAX_STRIDE, s.eta * _MAX_STRIDE)
    middle = jnp.where((low > 0) & (high < jnp.inf), jnp.sqrt(low * high), jnp.clip(eta, low, high))
    near = (eta >= low * (1 - 64 * epsilon(eta))) & (eta <= high * (1 + 64 * epsilon(eta)))
    return jnp.maximum(jnp.where(near, eta, middle), floor)


def _kicked(model: Model, w: Array, slope: Array, unit: Array) -> Array:
    """A residual that stays would be added to the dual again and again. This does so at once, until
    the dual has length 1 or a column is due to enter (Osher, Mao, Dong and Yin, 2010)."""
    loss, term = model.fit, model.shrinkage
    along, squares = inner(slope, unit), jnp.sum(divide(slope**2, loss.weights))
    gradient, drift, bounds = (
        loss.X.adjoint(slope),
        loss.X.adjoint(loss.weights * unit),
        Bounds.of(term, w),
    )
    to_bound = divide(jnp.where(drift > 0, bounds.upper, bounds.lower) - gradient, drift, jnp.inf)
    kick = jnp.minimum(
        sqrt(along**2 + 1 - squares) - along, jnp.where(term.held(w), to_bound, jnp.inf).min()
    )
    return slope + jnp.maximum(kick, 0) * loss.weights * unit
