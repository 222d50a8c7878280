"""Damped Newton steps on the η system, for groups, several outputs, and supports of any size."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide, epsilon, inner
from etajax._core.control import fori_loop, when, while_loop
from etajax._core.operator import Operator
from etajax._core.pytree import select
from etajax._linalg.cholesky import factorise
from etajax._linalg.krylov import Krylov, cg
from etajax._prox.groups import Groups
from etajax.solvers._eta_newton.subproblem import Improved, Quadratic, violation

_SUPPORT_STEPS = 4  # prox steps before each Newton step: fewer leave the support unsettled
_MAX_DIRECTION_STEPS = 300  # of CG; a truncated direction still descends
_MAX_STEP_TRIALS = 12  # each a third of the last; then prox steps take over


class _Curvature(NamedTuple):
    """The penalty's part of Newton's matrix on the support: diag(diagonal) − Σ_g v_g v_gᵀ."""

    support: Array
    diagonal: Array
    v: Array
    spare: Array  # 1 − Σ v²/diagonal for each row's group, computed without cancellation

    def times(self, groups: Groups | None, d: Array) -> Array:
        return self.diagonal * d - _along(groups, self.v, d)

    def inverse_times(self, groups: Groups | None, r: Array) -> Array:
        """By Sherman and Morrison's formula."""
        r = r / self.diagonal + _along(groups, self.v / self.diagonal, r) / self.spare
        return jnp.where(self.support, r, 0)


def _along(groups: Groups | None, v: Array, d: Array) -> Array:
    return jnp.zeros_like(d) if groups is None else v * groups.spread(groups.sum(v * d), d.ndim)


class _Factor(NamedTuple):
    """An earlier Newton matrix, factorised. It serves as a preconditioner until it is too old."""

    inverse: Array  # of the Cholesky factor
    curvature: _Curvature
    roots: Array  # of the loss's curvature at the time
    ready: Array

    def solve(self, v: Array) -> Array:
        return (self.inverse @ v) @ self.inverse


class _Memory(NamedTuple):
    factor: _Factor | None
    spent: Array  # CG steps since the factor was made
    caution: Array  # 1 − θ, relative to the violation of the optimality conditions
    lipschitz: Array


class DampedNewton(NamedTuple):
    """Prox steps to find the support, then one Newton step on it, by preconditioned CG."""

    factorise: bool
    rounded: Operator | None = None  # X, for the products that only steer
    support_steps: int = _SUPPORT_STEPS
    shares_matrix: bool = False  # see `_through_eta`
    exact: bool = False

    def begin(self, q: Quadratic) -> _Memory:
        """A memory with no factor yet."""
        x, factor = q.w, None
        if self.factorise:
            n, ones = len(q.model.fit.y), jnp.ones_like(x)
            inverse = jnp.zeros(2 * (min(n, len(x)),), x.dtype)
            nothing = _Curvature(jnp.zeros(x.shape, bool), ones, ones, ones)
            factor = _Factor(inverse, nothing, jnp.ones(n, x.dtype), jnp.asarray(False))
        return _Memory(factor, jnp.int32(0), jnp.ones((), x.dtype), jnp.ones((), x.dtype))

    def improve(self, q: Quadratic, memory: _Memory, stale: Array, budget: Array) -> Improved:
        """Take one step."""
        diagonal = q.model.diagonal * q.weights.mean() / q.model.fit.weights.mean()
        # A group shares its prox step. In Newton's matrix, that would swamp its small columns.
        shared = q.term._level(jnp.broadcast_to(diagonal, q.w.shape))
        shared = jnp.where(shared > 0, shared, 1)
        diagonal = jnp.where(diagonal > 0, diagonal, shared)
        rough = q._replace(
            model=q.model.replace(loss=q.model.fit.replace(X=self.rounded or q.model.fit.X))
        )
        w, gradient, lipschitz = q.w, q.gradient, memory.lipschitz
        if self.support_steps:
            w, gradient, lipschitz = _prox_steps(rough, shared, lipschitz, self.support_steps)
        residual = q.term.residual(w, gradient)
        excess = violation(q.term, residual, q.slack)
        memory = memory._replace(lipschitz=lipschitz)
        support = ~q.term.held(w)
        residual = jnp.where(support, residual, 0)
        distance = jnp.max(divide(jnp.abs(residual), q.term.pull(w)))
        damping, eps = jnp.minimum(memory.caution * distance, 1), epsilon(w)

        def curvature(share: float) -> _Curvature:
            return _curvature(q, w, support, damping, share * diagonal)

        factor, max_steps = memory.factor, jnp.asarray(_MAX_DIRECTION_STEPS)
        if factor is not None:
            # Renew the factor once CG has spent on it what a new one costs. The first is earned
            # only by a single system that CG cannot solve for that price.
            price = 4 + len(factor.inverse) // 16
            due = (excess > 1) & (memory.spent >= price)
            factor = when(due, lambda _: _factorise(q, curvature(eps**0.5)), factor)
            spent = jnp.where(due | ~factor.ready, 0, memory.spent)
            memory = memory._replace(factor=None, spent=spent)
            max_steps = jnp.where(factor.ready, max_steps, price)

        def newton_step(s: Improved) -> Improved:
            reachable = distance if q.model.fit._quadratic else jnp.maximum(distance, 1e-3)
            rtol = jnp.maximum(0.5 / excess, jnp.minimum(reachable, 0.1))
            if self.shares_matrix:
                newton = _through_eta(q, curvature(eps**0.5), -residual, rtol)
            else:
                bend = curvature(16 * eps)
                newton = cg(
                    lambda d: jnp.where(
                        support, rough.hessian(d) + bend.times(q.term.groups, d), 0
                    ),
                    -residual,
                    rtol=rtol,
                    precondition=functools.partial(_precondition, q, factor, curvature(1.0)),
                    max_steps=max_steps,
                )
            v, slope, whole = _line_search(q, w, gradient, newton.x, inner(residual, newton.x))
            caution = jnp.clip(memory.caution * jnp.where(whole, 0.25, 8), 1e-6, 1e6)
            learnt = memory._replace(caution=caution, spent=memory.spent + newton.steps)
            return Improved(v, slope, learnt, s.steps)

        s = when(excess > 1, newton_step, Improved(w, gradient, memory, jnp.int32(1)))
        return s._replace(memory=s.memory._replace(factor=factor))


def _prox_steps(q: Quadratic, diagonal: Array, lipschitz: Array, count: int) -> Any:
    """Scaled proximal gradient steps, with Barzilai-Borwein lengths. Only descents are kept."""

    def step(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        w, gradient, lipschitz = carry
        length = 1 / (lipschitz * diagonal)
        new = q.term.prox(w - length * gradient, length)
        image = q.hessian(new - w)
        rayleigh = divide(inner(new - w, image), inner(new - w, diagonal * (new - w)), lipschitz)
        w, gradient = select(rayleigh < 1.9 * lipschitz, (new, gradient + image), (w, gradient))
        return w, gradient, jnp.maximum(rayleigh, lipschitz / 8)

    return fori_loop(count, step, (q.w, q.gradient, lipschitz))


def _curvature(q: Quadratic, w: Array, support: Array, damping: Array, shift: Array) -> _Curvature:
    """(λ/η)(I − θuuᵀ) for each term, with θ = 1 − damping, plus the ridge and `shift`."""
    term, groups = q.term, q.term.groups
    diagonal = shift + (0 if term.ridge is None else term.ridge)
    if term.l1 is not None:
        diagonal += damping * divide(term.l1, jnp.abs(w))
    if groups is None:
        return _Curvature(support, diagonal, jnp.zeros_like(w), jnp.ones_like(w))
    eta = groups.spread(groups.norms(w), w.ndim)
    weight, u = divide(groups.spread(groups.strength, w.ndim), eta), divide(w, eta)
    spare = groups.spread(
        groups.sum(u * u * (diagonal + damping * weight) / (diagonal + weight)), w.ndim
    )
    v = jnp.sqrt((1 - damping) * weight) * u
    return _Curvature(support, diagonal + weight, v, jnp.where(eta > 0, spare, 1))


def _factorise(q: Quadratic, curvature: _Curvature) -> _Factor:
    """Factorise Newton's matrix or, if there are fewer rows than columns, I + √D X E Xᵀ √D.

    E is the inverse of the penalty's part.
    """
    X, groups, roots = q.model.columns, q.term.groups, jnp.sqrt(q.weights)
    if len(X) < len(q.w):
        scaled = X.T * roots[None]
        weighted = jax.vmap(lambda c: curvature.inverse_times(groups, c), 1, 1)(scaled)
        matrix = jnp.eye(len(X), dtype=X.dtype) + scaled.T @ weighted
    else:
        identity, inside = jnp.eye(len(q.w), dtype=X.dtype), curvature.support
        matrix = q.matrix() + jnp.diag(curvature.diagonal)
        if groups is not None and groups.labels is not None:
            together = groups.labels[:, None] == groups.labels[None]
            matrix -= jnp.where(together, jnp.outer(curvature.v, curvature.v), 0)
        elif groups is not None:
            matrix -= jnp.diag(curvature.v**2)
        matrix = jnp.where(inside[:, None] & inside[None], matrix, identity)
    _, inverse = factorise(matrix, jnp.eye(len(matrix), dtype=X.dtype))
    # Should rounding defeat the factorisation, nothing is known, and Jacobi does it all.
    sound = jnp.all(jnp.isfinite(jnp.diag(inverse)))
    known = curvature._replace(support=curvature.support & sound)
    return _Factor(jnp.where(sound, inverse, 0), known, roots, jnp.asarray(True))


def _through_eta(q: Quadratic, bend: _Curvature, r: Array, rtol: Array) -> Krylov:
    """Newton's direction for several outputs, where each row of x is a group.

    With η fixed, one n × n matrix, I + √D X diag(η/λ) Xᵀ √D, solves for all outputs. That leaves
    one unknown for each row, the change in its η, on which CG needs few steps.
    """
    eta = jnp.where(bend.support, 1 / bend.diagonal, 0)[:, :1]
    columns = q.model.columns.T * jnp.sqrt(q.weights).T
    identity = jnp.eye(len(q.weights), dtype=r.dtype)
    whitened = columns @ factorise(identity + (eta * columns).T @ columns, identity)[1].T
    rows = lax.optimization_barrier(whitened.T)  # a CPU is faster along a row

    def coupling(a: Array) -> Array:
        return whitened @ (rows @ a)

    def fixed_eta(r: Array) -> Array:
        return eta * (r - coupling(eta * r))

    def dots(a: Array, b: Array) -> Array:
        return jnp.sum(a * b, 1, keepdims=True)

    along = eta * bend.v
    diagonal = bend.spare + dots(whitened, whitened) * dots(along, along)
    found = cg(
        lambda c: bend.spare * c + dots(along, coupling(along * c)),
        dots(bend.v, fixed_eta(r)),
        rtol=rtol,
        precondition=lambda c: c / diagonal,
        max_steps=_MAX_DIRECTION_STEPS,
    )
    return found._replace(x=fixed_eta(r + bend.v * found.x))


def _precondition(q: Quadratic, factor: _Factor | None, jacobi: _Curvature, r: Array) -> Array:
    """By the factor on the support that it knows, and by Jacobi's method on the rest."""
    X, groups = q.model.fit.X, q.term.groups
    if factor is None:
        return jacobi.inverse_times(groups, r)
    known = factor.curvature.support & jacobi.support

    def by_factor(rest: Array) -> Array:
        v = jnp.where(known, r, 0)
        if len(factor.inverse) == len(r):
            return jnp.where(known, factor.solve(v), rest)
        inside = factor.solve(factor.roots * X(factor.curvature.inverse_times(groups, v)))
        v = factor.curvature.inverse_times(groups, v - X.adjoint(factor.roots * inside))
        return jnp.where(known, v, rest)

    return when(factor.ready, by_factor, jacobi.inverse_times(groups, jnp.where(known, 0, r)))


def _line_search(q: Quadratic, w: Array, gradient: Array, direction: Array, slope: Array) -> Any:
    """Step along `direction`, setting to zero what crosses it.

    Returns the point, its gradient, and whether the step was whole.
    """
    first_kink = q.term.first_kink(w, direction) * (1 + 4 * epsilon(w))

    def trial(carry: tuple[Any, Array, Array, Array]) -> tuple[Any, Array, Array, Array]:
        _, _, length, trials = carry
        new = q.term.same_face(w, w + length * direction)
        # From the model's own start, since the products since then may have been rough.
        there = q.gradient + q.hessian(new - q.w)
        change = inner(gradient + there, new - w) / 2 + q.term.change(w, new)
        shorter = jnp.where(length > first_kink, jnp.maximum(length / 3, first_kink), length / 3)
        # The first kink gets its turn, however near it is.
        shorter = jnp.where(
            trials == _MAX_STEP_TRIALS // 2, jnp.minimum(shorter, first_kink), shorter
        )
        return (new, there), change <= 1e-4 * length * slope, shorter, trials + 1

    first = ((w, gradient), jnp.asarray(False), jnp.ones((), w.dtype), jnp.int32(0))
    new, found, _, trials = while_loop(lambda c: ~c[1] & (c[3] < _MAX_STEP_TRIALS), trial, first)
    return *select(found, new, (w, gradient)), trials == 1
