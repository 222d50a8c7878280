"""Damped Newton steps on the η system, for groups, several outputs, and supports of any size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._control import fori_loop, when, while_loop
from .._linalg import cg, cholesky, cholesky_solve, divide, epsilon, inner
from .._pytree import select
from .._shrinkage import Groups
from ._subproblem import Quadratic

_PROX_STEPS = 6
_MAX_CG_STEPS = 300
_MAX_TRIALS = 12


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

    lower: Array
    curvature: _Curvature
    roots: Array  # of the loss's curvature at the time
    age: Array  # in CG steps


class _Memory(NamedTuple):
    factor: _Factor | None
    caution: Array  # 1 − θ, relative to the violation of the optimality conditions
    lipschitz: Array


class DampedNewton(NamedTuple):
    """Prox steps to find the support, then one Newton step on it, by preconditioned CG."""

    factorise: bool
    exact: bool = False

    def begin(self, q: Quadratic) -> _Memory:
        """A memory whose factor is due for renewal."""
        x, factor = q.w, None
        if self.factorise:
            n, ones = len(q.model.loss.y), jnp.ones_like(x)
            lower = jnp.zeros(2 * (min(n, len(x)),), x.dtype)
            factor = _Factor(
                lower,
                _Curvature(x != x, ones, ones, ones),
                jnp.ones(n, x.dtype),
                jnp.int32(_MAX_CG_STEPS),
            )
        return _Memory(factor, jnp.ones((), x.dtype), jnp.ones((), x.dtype))

    def improve(
        self, q: Quadratic, memory: _Memory, stale: Array, budget: Array
    ) -> tuple[Array, _Memory, Array]:
        """Take one step."""
        term, eps = q.term, epsilon(q.w)
        diagonal = q.model.diagonal * q.weights.mean() / q.model.loss.weights.mean()
        diagonal = term.level(jnp.broadcast_to(diagonal, q.w.shape))
        diagonal = jnp.where(diagonal > 0, diagonal, 1)
        w, gradient, lipschitz = _prox_steps(q, diagonal, memory.lipschitz)

        support = ~term._face(w)[1].blocked
        residual = jnp.where(support, term.residual(w, gradient), 0)
        violation = jnp.max(divide(jnp.abs(residual), term.pull(w)))
        damping = jnp.minimum(memory.caution * violation, 1)
        curvature = _curvature(q, w, support, damping, 16 * eps * diagonal)
        jacobi = _curvature(q, w, support, damping, diagonal)
        factor = memory.factor
        if factor is not None:
            # Renew the factor once CG has spent on it what a new one costs.
            safe = _curvature(q, w, support, damping, eps**0.5 * diagonal)
            factor = when(
                factor.age > 4 + len(factor.lower) // 16, lambda _: _factorise(q, safe), factor
            )

        def precondition(r: Array) -> Array:
            cheap = jacobi.inverse_times(
                term.groups, r if factor is None else jnp.where(factor.curvature.support, 0, r)
            )
            if factor is None:
                return cheap
            known = factor.curvature.support & support
            return jnp.where(known, _solve(q, factor, jnp.where(known, r, 0)), cheap)

        needed = 0.5 / jnp.maximum(jnp.max(divide(jnp.abs(residual), q.slack)), 1)
        newton = cg(
            lambda d: jnp.where(support, q.hessian(d) + curvature.times(term.groups, d), 0),
            -residual,
            rtol=jnp.minimum(
                0.1,
                jnp.maximum(
                    needed, violation if q.model.loss.quadratic else jnp.maximum(violation, 1e-3)
                ),
            ),
            precondition=precondition,
            max_steps=_MAX_CG_STEPS,
        )
        w, full = _line_search(q, w, gradient, newton.x, inner(residual, newton.x))
        caution = jnp.clip(memory.caution * jnp.where(full, 0.25, 8), 1e-6, 1e6)
        factor = factor and factor._replace(age=factor.age + newton.steps)
        return w, _Memory(factor, caution, lipschitz), jnp.int32(1)


def _prox_steps(q: Quadratic, diagonal: Array, lipschitz: Array) -> tuple[Array, Array, Array]:
    """Scaled proximal gradient steps, with Barzilai-Borwein lengths. Only descents are kept."""

    def step(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        w, gradient, lipschitz = carry
        length = 1 / (lipschitz * diagonal)
        new = q.term.prox(w - length * gradient, length)
        image = q.hessian(new - w)
        rayleigh = divide(inner(new - w, image), inner(new - w, diagonal * (new - w)), lipschitz)
        w, gradient = select(rayleigh < 1.9 * lipschitz, (new, gradient + image), (w, gradient))
        return w, gradient, jnp.maximum(rayleigh, lipschitz / 8)

    return fori_loop(_PROX_STEPS, step, (q.w, q.gradient, lipschitz))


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
    X, groups, roots = q.model.loss.X.matrix, q.term.groups, jnp.sqrt(q.weights)
    if len(X) < len(q.w):
        scaled = X.T * roots
        weighted = jax.vmap(lambda c: curvature.inverse_times(groups, c), 1, 1)(scaled)
        matrix = jnp.eye(len(X), dtype=X.dtype) + scaled.T @ weighted
    else:
        identity, inside = jnp.eye(len(q.w), dtype=X.dtype), curvature.support
        matrix = q.matrix() + jnp.diag(curvature.diagonal)
        if groups is not None and groups.labels is not None:
            together = groups.labels[:, None] == groups.labels
            matrix -= jnp.where(together, jnp.outer(curvature.v, curvature.v), 0)
        elif groups is not None:
            matrix -= jnp.diag(curvature.v**2)
        matrix = jnp.where(inside[:, None] & inside, matrix, identity)
    lower = cholesky(matrix)
    # Should rounding defeat the factorisation, nothing is known, and Jacobi does it all.
    sound = jnp.all(jnp.diag(lower) > 0)
    lower = jnp.where(sound, lower, jnp.eye(len(lower), dtype=X.dtype))
    return _Factor(
        lower, curvature._replace(support=curvature.support & sound), roots, jnp.int32(0)
    )


def _solve(q: Quadratic, factor: _Factor, r: Array) -> Array:
    if len(factor.lower) == len(r):
        return cholesky_solve(factor.lower, r)
    X, groups = q.model.loss.X, q.term.groups
    inside = cholesky_solve(
        factor.lower, factor.roots * X(factor.curvature.inverse_times(groups, r))
    )
    return factor.curvature.inverse_times(groups, r - X.adjoint(factor.roots * inside))


def _line_search(q: Quadratic, w: Array, gradient: Array, direction: Array, slope: Array) -> Any:
    """Step along `direction`, setting to zero what crosses it. Also says if the step was whole."""
    first_kink = q.term.first_kink(w, direction) * (1 + 4 * epsilon(w))

    def trial(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        _, _, length, trials = carry
        new = q.term.same_face(w, w + length * direction)
        change = inner(gradient + q.hessian(new - w) / 2, new - w) + q.term.change(w, new)
        shorter = jnp.where(length > first_kink, jnp.maximum(length / 3, first_kink), length / 3)
        # The first kink gets its turn, however near it is.
        shorter = jnp.where(trials == _MAX_TRIALS // 2, jnp.minimum(shorter, first_kink), shorter)
        return new, change <= 1e-4 * length * slope, shorter, trials + 1

    first = (w, jnp.asarray(False), jnp.ones((), w.dtype), jnp.int32(0))
    new, found, _, trials = while_loop(lambda c: ~c[1] & (c[3] < _MAX_TRIALS), trial, first)
    return jnp.where(found, new, w), trials == 1
