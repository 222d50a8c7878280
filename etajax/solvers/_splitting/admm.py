"""The alternating direction method of multipliers."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, inner, materialise, norm
from etajax._core.control import when
from etajax._core.operator import Identity
from etajax._core.platforms import on_cpu
from etajax._core.pytree import internal, select
from etajax._core.term import Fault, positive
from etajax._engine.protocol import Solver, needs
from etajax._linalg.cholesky import cholesky, cholesky_solve, definite
from etajax._linalg.krylov import cg
from etajax._linalg.laplacian import preconditioner
from etajax._model.normal_form import Model, Point
from etajax.solvers._proximal.curvature import Evaluation, stiffer
from etajax.solvers._splitting.restarts import PATIENCE, Anchor, blurred, rebalanced
from etajax.solvers._splitting.splits import (
    Split,
    has_loss_prox,
    loss_split,
    piece_splits,
    splittable,
    term_split,
)

# One factor serves hundreds of steps, so it pays up to this many unknowns, if X is small enough
# to multiply by a basis. A chain's tridiagonal solve wins sooner.
_MAX_REUSED_FACTOR, _MAX_DESIGN_ENTRIES, _MAX_CHAIN_FACTOR = 1024, 2**26, 128
# The next step corrects an x-update's error, so a rough one does.
_UPDATE_RTOL, _MAX_UPDATE_STEPS = 1e-3, 100
_RHO_RANGE = 1e7  # about its first value; beyond it one part of the matrix is lost in rounding


class _State(NamedTuple):
    x: Array
    shifted: tuple[Array, ...]  # zᵢ + uᵢ/ρᵢ, from which a prox recovers both
    z: tuple[Array, ...]
    duals: tuple[Array, ...]
    rho: Array
    shares: tuple[Array, ...]  # ρᵢ/ρ
    first_rho: Array
    lipschitz: Array
    factor: Array | None
    stale: Array
    anchor: Anchor
    anchored: Any  # z and the duals at the anchor
    residuals: tuple[Array, Array]


class ADMM(Solver):
    """The alternating direction method of multipliers, with a variable zᵢ = Kᵢx for each term.

        x′ = argmin f(x) + Σ ρᵢ/2 ‖Kᵢx − zᵢ + uᵢ/ρᵢ‖²
        zᵢ′ = prox(Kᵢx′ + uᵢ/ρᵢ, 1/ρᵢ),        uᵢ′ = uᵢ + ρᵢ(Kᵢx′ − zᵢ′)

    f is a squared loss. Another loss gets a z and a ρ of its own or, having no prox, is bounded by
    a quadratic. The first line is solved by a Cholesky factor that lasts until ρ changes or, for
    large problems, by CG. `Solution.info` holds `primal_residual`, `dual_residual` and `rho`.

    Boyd, Parikh, Chu, Peleato and Eckstein (2011) review the method.

    For f(x) + g(z) subject to Ax + Bz = c, solve `Problem(None, (f, g), Affine((A, B), c))`.

    Args:
        rho: ρ, which is then fixed. By default it adapts, to balance the two residuals.
    """

    rho: Any = None
    _system: Any = internal()

    max_steps = 50_000
    _patience = PATIENCE

    def lacks(self, model: Model) -> str | None:
        loss = (
            model.smooth or has_loss_prox(model),
            "a loss that is smooth, or convex with a prox",
        )
        return needs(loss, splittable(model))

    def _suits(self, model: Model) -> bool:
        return model.chain or (_is_small(model) and (model.linear or not _linearises(model)))

    def _rescales(self) -> bool:
        return self.rho is None

    def _faults(self) -> list[Fault]:
        return [] if self.rho is None else [positive(self.rho, "rho")]

    def prepare(self, model: Model) -> Self:
        x, splits = model.origin, _splits(model)
        ones = [jnp.ones_like(split.operator(x)) for split in splits]
        diagonals = [s.operator._diagonal(one) for s, one in zip(splits, ones, strict=True)]
        shares = tuple(divide(1, d.mean(), 1.0) for d in diagonals)
        if not _factorises(model):
            return self.replace(_system=(shares, diagonals))
        loss = materialise(lambda v: _products(model, shares, v)[0], x)
        terms = materialise(lambda v: _products(model, shares, v)[1], x)
        return self.replace(_system=(shares, (loss, terms)))

    def init(self, model: Model, start: Point) -> _State:
        x, duals = start.x, start.duals
        if _splits_loss(model):
            duals += (model.fit._gradient(model.fit.X(x)) if model.smooth else start.slope,)
        if not model.bare:
            duals = (jnp.zeros_like(x), *duals)
        curvature = model.curvature(x, model.gradient(x))
        rho = curvature if self.rho is None else jnp.asarray(self.rho, x.dtype)
        if _linearises(model) and model.linear:
            curvature /= jnp.mean(model.diagonal)
        z = tuple(split.operator(x) for split in _splits(model))
        shifted = tuple(
            a + u / (rho * w) for a, u, w in zip(z, duals, self._system[0], strict=True)
        )
        return _State(
            x,
            shifted,
            z,
            duals,
            rho,
            self._system[0],
            rho,
            curvature if _linearises(model) else 0 * curvature,
            jnp.zeros((x.size, x.size), x.dtype) if _factorises(model) else None,
            jnp.asarray(True),
            Anchor.at((x, shifted), x.dtype),
            (z, duals),
            (0 * rho, 0 * rho),
        )

    def step(self, model: Model, state: _State) -> _State:
        if on_cpu() or state.factor is None:
            return self._step(model, self._renewed(model, state))
        # The test would be a wait, so a new factor is put off until the next block.
        return select(state.stale, state, self._step(model, state))

    def _renewed(self, model: Model, state: _State) -> _State:
        def factorise(factor: Array) -> Array:
            loss, terms = self._system[1]
            if _splits_loss(model):
                loss *= state.shares[-1] / self._system[0][-1]
            matrix = _loss_weight(model, state) * loss + state.rho * terms
            # A proximal term keeps a singular matrix definite, and moves no fixed point.
            return cholesky(definite(matrix, 4 * len(matrix) * epsilon(matrix)))

        if state.factor is None:
            return state
        factor = when(state.stale, factorise, state.factor)
        return state._replace(factor=factor, stale=jnp.asarray(False))

    def _step(self, model: Model, state: _State) -> _State:
        splits, shares, rho = _splits(model), state.shares, state.rho
        z = _each(lambda h, s, w: h.prox(s, 1 / (rho * w)), splits, state.shifted, shares)
        duals = _each(lambda s, z, w: rho * w * (s - z), state.shifted, z, shares)

        base = None if _splits_loss(model) else Evaluation.at(model, state.x)
        gradient = jnp.zeros_like(state.x) if base is None else base.gradient(model)
        for h, target, u, w in zip(splits, z, duals, shares, strict=True):
            gradient += h.operator.adjoint(u + rho * w * (h.operator(state.x) - target))
        move = self._solve(model, state, gradient)
        x = state.x - move
        images = _each(lambda h: h.operator(x), splits)
        primal, dual = (
            _distance(images, z, shares, 1, rho),
            rho * _distance(z, state.z, shares, 1, rho),
        )

        def shifted_at(rho: Array, shares: Any) -> tuple[Array, ...]:
            return _each(lambda a, u, w: a + u / (rho * w), images, duals, shares)

        length = inner(move, _products(model, shares, move)[0]) if _linearises(model) else 0
        residual = jnp.hypot(primal, jnp.sqrt(state.lipschitz / rho * jnp.abs(length)))
        relax = 1.5 if _linearises(model) else 2.0 if _factorises(model) else 1.9
        anchor, (ahead, shifted), restart = state.anchor.advance(
            (state.x, state.shifted), (x, shifted_at(rho, shares)), residual, relax
        )
        new_rho, new_shares = select(restart, self._adapted(model, state, z, duals), (rho, shares))
        rescaled = shifted_at(new_rho, new_shares)
        shifted, point = select(restart, (rescaled, (x, rescaled)), (shifted, anchor.point))
        taken = state._replace(
            x=ahead if _linearises(model) else x,
            shifted=shifted,
            z=z,
            duals=duals,
            rho=new_rho,
            shares=new_shares,
            stale=jnp.any(jnp.array((new_rho, *new_shares)) != jnp.array((rho, *shares))),
            anchor=anchor._replace(point=point),
            anchored=select(restart, (z, duals), state.anchored),
            residuals=(primal, dual),
        )
        if base is None or not _linearises(model):
            return taken
        bend = base.bend(Evaluation.at(model, x)) * divide(inner(move, move), length, 1.0)
        retry = state._replace(lipschitz=stiffer(state.lipschitz, bend), stale=jnp.asarray(True))
        return select(bend <= state.lipschitz, taken, retry)

    def _adapted(self, model: Model, state: _State, z: Any, duals: Any) -> tuple[Array, Any]:
        """The ρ and shares at which z and the duals would have moved alike since the restart."""
        rho, shares, (old_z, old_duals) = state.rho, state.shares, state.anchored

        def balanced(which: slice, rho: Array, shares: Any) -> Array:
            dual = _distance(duals[which], old_duals[which], shares[which], -1, rho)
            new = rebalanced(rho, dual, _distance(z[which], old_z[which], shares[which], 1, rho))
            new = jnp.clip(new, state.first_rho / _RHO_RANGE, state.first_rho * _RHO_RANGE)
            # A small change is not worth a new factorisation.
            return jnp.where(jnp.abs(jnp.log(new / rho)) > 0.2, new, rho)

        if self.rho is not None:
            return rho, shares
        if not _splits_loss(model) or len(shares) == 1 or model.fit.X._tight:
            return balanced(slice(None), rho, shares), shares
        # No one ratio to the terms' ρ suits unlike columns, so the loss has a ρ of its own.
        first = self._system[0]
        new, own = balanced(slice(-1), rho, first), rho * shares[-1] / first[-1]
        own = balanced(slice(-1, None), own, first)
        # Off all kinks the terms' duals rest, and ρ would fall until u/ρ swallowed z.
        zeros = _each(jnp.zeros_like, z[:-1])
        force = _distance(duals[:-1], zeros, first[:-1], -1, rho)
        least = epsilon(rho) ** 0.3 * divide(force, _distance(z[:-1], zeros, first[:-1], 1, rho))
        new = jnp.where(new < least, jnp.maximum(new, rho), new)
        # A perfect fit pins z, which then tells nothing, and would send that ρ to its limit.
        pinned = norm(z[-1] - old_z[-1]) <= blurred(0 * rho, norm(z[-1]))
        return new, (*shares[:-1], jnp.where(pinned, shares[-1], first[-1] * own / new))

    def _solve(self, model: Model, state: _State, rhs: Array) -> Array:
        """The Newton step of the x-update."""
        shares, stored = state.shares, self._system[1]
        if state.factor is not None:
            return cholesky_solve(state.factor, rhs)

        def matvec(v: Array) -> Array:
            loss, terms = _products(model, shares, v)
            return _loss_weight(model, state) * loss + state.rho * terms

        diagonal = state.rho * sum(_each(jnp.multiply, shares, stored), 0 * rhs)
        if not _splits_loss(model):
            diagonal += _loss_weight(model, state) * (model.diagonal if model.linear else 1)
        edges = None
        if model.chain:
            edges = jnp.full_like(
                state.z[0 if model.bare else 1], state.rho * shares[0 if model.bare else 1]
            )
        rest = diagonal if edges is None else diagonal - model.pieces[0].operator._diagonal(edges)
        return cg(
            matvec,
            rhs,
            rtol=_UPDATE_RTOL,
            max_steps=_MAX_UPDATE_STEPS,
            diagonal=diagonal,
            precondition=preconditioner(model.graph, rest, edges),
        ).x

    def report(self, model: Model, state: _State) -> Point:
        first, (primal, dual) = 0 if model.bare else 1, state.residuals
        slope = None if model.smooth else state.duals[-1]
        if model.smooth and model.linear and not model.bare:
            # A prox rounds all entries alike, which large columns magnify. x has no such errors.
            slope = model.fit._gradient(model.fit.X(state.x))
        norms = [1.0] * first + [*model.norms]
        weight = state.rho * sum(w * k**2 for w, k in zip(state.shares, norms, strict=False))
        return Point(
            state.x if model.bare else state.z[0],
            state.duals[first : first + len(model.pieces)],
            slope,
            info={"primal_residual": primal, "dual_residual": dual, "rho": state.rho},
        ).replace(_step_size=divide(1, weight, 1.0))


def _each(fun: Any, *parts: Any) -> tuple[Array, ...]:
    return tuple(fun(*items) for items in zip(*parts, strict=True))


def _distance(these: Any, those: Any, shares: Any, power: int, like: Array) -> Array:
    """Between two lists of arrays, each weighted by a power of its share of ρ."""
    parts = _each(lambda a, b, w: w**power * inner(a - b, a - b), these, those, shares)
    return jnp.sqrt(sum(parts, jnp.zeros_like(like)))


def _is_squared(model: Model) -> bool:
    return model.linear and model.fit._quadratic


def _splits_loss(model: Model) -> bool:
    return has_loss_prox(model) and not _is_squared(model)


def _linearises(model: Model) -> bool:
    return model.loss is not None and not has_loss_prox(model)


def _loss_weight(model: Model, state: _State) -> Any:
    """That of the loss's part of the matrix: XᵀWX, or I for a loss that is not of a prediction."""
    return 1 if _is_squared(model) else state.rho if _splits_loss(model) else state.lipschitz


def _factorises(model: Model) -> bool:
    """A diagonal matrix needs no factor: CG solves it in one step."""
    diagonal = not model.pieces and model.linear and isinstance(model.fit.X, Identity)
    return _is_small(model) and not diagonal


def _is_small(model: Model) -> bool:
    size, rows = model.origin.size, model.fit.y.size if model.linear else 0
    largest = _MAX_CHAIN_FACTOR if model.chain else _MAX_REUSED_FACTOR
    return size <= largest and size * rows <= _MAX_DESIGN_ENTRIES


def _splits(model: Model) -> list[Split]:
    own = [] if model.bare else [term_split(model)]
    return own + piece_splits(model) + ([loss_split(model)] if _splits_loss(model) else [])


def _products(model: Model, shares: tuple[Array, ...], v: Array) -> tuple[Array, Array]:
    """The x-update's matrix times v: the loss's part and the terms', each without its weight."""
    loss, terms = v, jnp.zeros_like(v)
    if model.linear and not _splits_loss(model):
        loss = model.fit.X.adjoint(model.fit.weights * model.fit.X(v))
    parts = _each(
        lambda h, share: share * h.operator.adjoint(h.operator(v)), _splits(model), shares
    )
    return (parts[-1], sum(parts[:-1], terms)) if _splits_loss(model) else (loss, sum(parts, terms))
