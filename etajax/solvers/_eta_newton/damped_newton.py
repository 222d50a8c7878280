"""Damped Newton steps on the η system, for groups, several outputs, and supports of any size."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import LinearMap, divide, epsilon, inner
from etajax._core.control import fori_loop, when, while_loop
from etajax._core.operator import Operator
from etajax._core.pytree import select
from etajax._core.weight import Weight
from etajax._linalg.cholesky import factorise
from etajax._linalg.krylov import Krylov, cg
from etajax._linalg.woodbury import capacitance, woodbury
from etajax._prox.hessian import as_matrix, penalty_hessian
from etajax.solvers._eta_newton.subproblem import Improved, Quadratic, violation

_SUPPORT_STEPS = 4  # prox steps before each Newton step: fewer leave the support unsettled
_MAX_DIRECTION_STEPS = 300  # of CG; a truncated direction still descends
_MAX_STEP_TRIALS = 12  # each a third of the last; then prox steps take over


class _Factor(NamedTuple):
    """An earlier Newton matrix, factorised. It serves as a preconditioner until it is too old."""

    inverse: Array  # of the Cholesky factor
    support: Array
    penalty: Weight  # its Hessian at the time, less the groups, which do not change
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
            n, penalty = len(q.model.fit.y), penalty_hessian(q.term, x)._replace(groups=None)
            inverse, nothing = jnp.zeros(2 * (min(n, len(x)),), x.dtype), jnp.zeros(x.shape, bool)
            factor = _Factor(inverse, nothing, penalty, jnp.ones(n, x.dtype), jnp.asarray(False))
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

        def penalty(share: float) -> Weight:
            """Its damped Hessian, plus that share of the diagonal of the loss's."""
            return penalty_hessian(q.term, w, damping, share * diagonal)

        factor, max_steps = memory.factor, jnp.asarray(_MAX_DIRECTION_STEPS)
        if factor is not None:
            # Renew the factor once CG has spent on it what a new one costs. The first is earned
            # only by a single system that CG cannot solve for that price.
            price = 4 + len(factor.inverse) // 16
            due = (excess > 1) & (memory.spent >= price)
            factor = when(due, lambda _: _factorise(q, support, penalty(eps**0.5)), factor)
            spent = jnp.where(due | ~factor.ready, 0, memory.spent)
            memory = memory._replace(factor=None, spent=spent)
            max_steps = jnp.where(factor.ready, max_steps, price)

        def newton_step(s: Improved) -> Improved:
            reachable = distance if q.model.fit._quadratic else jnp.maximum(distance, 1e-3)
            rtol = jnp.maximum(0.5 / excess, jnp.minimum(reachable, 0.1))
            if self.shares_matrix:
                newton = _through_eta(q, support, penalty(eps**0.5), -residual, rtol)
            else:
                hessian, jacobi = penalty(16 * eps), penalty(1.0)
                newton = cg(
                    lambda d: jnp.where(support, rough.hessian(d) + hessian.times(d), 0),
                    -residual,
                    rtol=rtol,
                    diagonal=diagonal,
                    precondition=functools.partial(_precondition, q, factor, support, jacobi),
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


def _inverse_on(support: Array, penalty: Weight) -> LinearMap:
    return lambda r: jnp.where(support, penalty.solve(r), 0)


def _factorise(q: Quadratic, support: Array, penalty: Weight) -> _Factor:
    """Factorise Newton's matrix or, with fewer rows than columns, that of Woodbury's formula."""
    n, roots = len(q.model.fit.y), jnp.sqrt(q.weights)
    identity = jnp.eye(min(n, len(q.w)), dtype=q.w.dtype)
    if n < len(q.w):
        scaled = q.model.columns.T * roots[None]
        matrix = capacitance(_inverse_on(support, penalty), scaled, q.w.shape)
    else:
        inside = support[:, None] & support[None]
        matrix = jnp.where(inside, q.matrix() + as_matrix(penalty), identity)
    _, inverse = factorise(matrix, identity)
    # Should rounding defeat the factorisation, nothing is known, and Jacobi does it all.
    sound = jnp.all(jnp.isfinite(jnp.diag(inverse)))
    inverse, penalty = jnp.where(sound, inverse, 0), penalty._replace(groups=None)
    return _Factor(inverse, support & sound, penalty, roots, jnp.asarray(True))


def _through_eta(q: Quadratic, support: Array, penalty: Weight, r: Array, rtol: Array) -> Krylov:
    """Newton's direction for several outputs, where each row of x is a group.

    With η fixed, one n × n matrix, I + √D X diag(η/λ) Xᵀ √D, solves for all outputs. That leaves
    one unknown for each row, the change in its η, on which CG needs few steps.
    """
    eta = jnp.where(support, 1 / penalty.diagonal, 0)[:, :1]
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

    along, denominator = eta * penalty.v, penalty.denominator[:, None]
    diagonal = denominator + dots(whitened, whitened) * dots(along, along)
    found = cg(
        lambda c: denominator * c + dots(along, coupling(along * c)),
        dots(penalty.v, fixed_eta(r)),
        rtol=rtol,
        diagonal=diagonal,
        max_steps=_MAX_DIRECTION_STEPS,
    )
    return found._replace(x=fixed_eta(r + penalty.v * found.x))


def _precondition(
    q: Quadratic, factor: _Factor | None, support: Array, jacobi: Weight, r: Array
) -> Array:
    """By the factor on the support that it knows, and by Jacobi's method on the rest."""
    if factor is None:
        return _inverse_on(support, jacobi)(r)
    X, known = q.model.fit.X, factor.support & support
    inverse: LinearMap = factor.solve
    if len(factor.inverse) < len(r):
        inverse = woodbury(
            _inverse_on(factor.support, factor.penalty._replace(groups=q.term.groups)),
            lambda u: X.adjoint(factor.roots * u),
            lambda v: factor.roots * X(v),
            factor.solve,
        )

    def by_factor(rest: Array) -> Array:
        return jnp.where(known, inverse(jnp.where(known, r, 0)), rest)

    return when(factor.ready, by_factor, _inverse_on(support, jacobi)(jnp.where(known, 0, r)))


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
