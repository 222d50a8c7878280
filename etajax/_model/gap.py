"""Duality gaps, assembled from the terms' conjugates.

For f(Xx) + g(x) + Σ hᵢ(Kᵢx), take any θ and uᵢ, and let c = −Xᵀθ − Σ Kᵢᵀuᵢ. The objective exceeds
the optimum by at most the sum of the Fenchel-Young gaps of f at (Xx, θ), of g at (x, c) and of each
hᵢ at (Kᵢx, uᵢ). The work is to make them all finite: by scaling (θ, u) into the dual balls, and by
moving it until c vanishes wherever x is unpenalised.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, inner, soft_threshold
from etajax._core.control import when
from etajax._core.operator import Identity
from etajax._core.term import Can, Term, has_conjugate
from etajax._linalg.krylov import cg
from etajax._model.normal_form import Model, Point

# An unpenalised entry of c counts as zero within this many times its rounding error.
_ROUNDING_MULTIPLE = 16
_MAX_REPAIR_STEPS = 5000  # of CG: a cap only, since without the repair there is no gap


class Dual(NamedTuple):
    """θ, the uᵢ, and the c that they imply. θ is None unless the loss is of a prediction."""

    theta: Any
    duals: tuple[Array, ...]
    c: Array


def has_gap(model: Model) -> bool:
    """Whether the terms' capabilities yield a duality gap."""
    return model.convex and all(map(has_conjugate, model.terms))


def dual_point(model: Model, point: Point, z: Any, gradient: Any) -> Dual:
    """The natural dual point, given the prediction z or else the loss's gradient."""
    duals = point.duals or model.start_at(point.x).duals
    if not model.linear:
        return Dual(None, duals, -gradient - model.pull(duals))
    loss = model.fit
    theta = loss._gradient(z) if point.slope is None else point.slope
    if loss.intercept and has_gap(model):
        theta = loss._balanced(z, theta)
    c = loss.X.adjoint(-theta)
    return Dual(theta, duals, c - model.pull(duals) if duals else c)


def duality_gap(
    model: Model, x: Array, z: Any, dual: Dual, target: Array, thorough: Any
) -> tuple[Array, Array]:
    """A bound on the suboptimality of x, and an estimate of it that falls steadily.

    Making c vanish on unpenalised entries takes a linear solve. Unless `thorough`, that is skipped
    when the bound could not reach `target` anyway, and the trivial dual point 0 stands in. None
    skips it always.
    """
    noise = _rounding(model, z, dual)
    free = model.term._free(x, dual.c)
    if model.linear and isinstance(model.fit.X, Identity):
        absorbed = jnp.where(free & (model.fit.weights > 0), dual.c, 0)
        dual = Dual(dual.theta + absorbed, dual.duals, dual.c - absorbed)
    gap, stray = _scaled_gap(model, x, z, dual, noise)
    # What a step in the one worst entry would gain; it is positive if any entry strays.
    gain = jnp.max(stray**2 * divide(0.5, model.diagonal, 1.0) if model.linear else stray**2)
    needs_repair = gain > 0
    if model.loss is not None and not model.linear:
        return jnp.where(needs_repair, jnp.inf, gap), gap
    estimate = gap + gain if model.linear else gap

    def repaired(fallback: Array) -> Array:
        better = _repair(model, z, dual, free, noise, jnp.where(thorough, jnp.inf, target))
        gap, stray = _scaled_gap(model, x, z, better, noise)
        return jnp.where(jnp.all(stray == 0) & (gap < fallback), gap, fallback)

    trivial = _fenchel_gaps(model, x, z, dual, jnp.zeros((), x.dtype))
    gap = jnp.where(needs_repair, trivial, jnp.fmin(gap, trivial))
    if thorough is None:
        return gap, estimate
    return when(needs_repair & (thorough | (estimate <= target)), repaired, gap), estimate


def _rounding(model: Model, z: Any, dual: Dual) -> Array:
    """The size of the rounding error in each entry of c."""
    size = sum((k * jnp.max(jnp.abs(u)) for k, u in zip(model.norms, dual.duals, strict=True)), 0.0)
    if model.linear:
        loss = model.fit
        # Rounding x moves the prediction by eps·|z|, and θ by the curvature times that.
        moved = jnp.abs(dual.theta) + (jnp.abs(loss._hessian(z)[0] * z) if loss.smooth else 0)
        moved *= divide(1, jnp.sqrt(loss.weights))
        rows = tuple(range(len(loss.X.out_shape)))
        size += jnp.sqrt(model.diagonal) * jnp.sqrt(jnp.sum(moved**2, rows)).reshape(
            (1,) * len(loss.X.in_shape) + moved.shape[len(rows) :]
        )
    return epsilon(dual.c) / 2 * jnp.asarray(size, dual.c.dtype)


def _scaled_gap(model: Model, x: Array, z: Any, dual: Dual, noise: Array) -> tuple[Array, Array]:
    """The gap if c were 0 where it must be, and the entries there that are not."""
    term = model.term
    free = term._free(x, dual.c)
    stray = jnp.where(free & (jnp.abs(dual.c) > _ROUNDING_MULTIPLE * noise), dual.c, 0)
    # c is known only to within its rounding error, which must not decide the scale: a column
    # 1e4 times larger than the others has that much more of it. The gap pays for the change.
    c = jnp.where(free, 0, soft_threshold(dual.c, noise))
    dual = dual._replace(c=c)
    scale = model.fit._dual_scale(dual.theta) if model.linear else jnp.ones((), x.dtype)
    # A norm's dual must be scaled into its ball. With a ridge beside it, that is one option of two.
    inside, optional = scale, False
    for g, u in zip(model.terms, (c, *dual.duals), strict=True):
        if g.supports(Can.DUAL_NORM):
            limit, finite = 1 / g.dual_norm(u), g.supports(Can.CONJUGATE)
            scale = scale if finite else jnp.minimum(scale, limit)
            inside, optional = jnp.minimum(inside, limit), optional or finite
    scales = [scale, inside] if optional else [scale]
    gaps = [_fenchel_gaps(model, x, z, dual, s) for s in scales]
    if model.loss is not None and not model.linear:
        # The conjugate of a user's loss is known at its gradient only.
        gaps = [jnp.where(s == 1, gap, jnp.inf) for s, gap in zip(scales, gaps, strict=True)]
    return functools.reduce(jnp.fmin, gaps), stray


def _fenchel_gaps(model: Model, x: Array, z: Any, dual: Dual, scale: Array) -> Array:
    def young(term: Term, x: Array, u: Array) -> Array:
        conjugate = term.conjugate(scale * u) if term.supports(Can.CONJUGATE) else 0
        return term._penalty(x) + conjugate - scale * inner(u, x)

    total = young(model.term, x, dual.c)
    for piece, u in zip(model.pieces, dual.duals, strict=True):
        total += young(piece.term, piece.operator(x), u)
    if model.linear:
        total += model.fit._fenchel_gap(z, scale * dual.theta)
    return jnp.maximum(total, 0)


def _repair(model: Model, z: Any, dual: Dual, free: Array, noise: Array, target: Array) -> Dual:
    """The nearest dual point whose c is 0 on `free`: a Newton step in those entries of x.

    Gives up once that step gains more than `target`, since the gap then exceeds it too.
    """
    diagonal, balance = jnp.zeros_like(dual.c), jnp.ones((), dual.c.dtype)
    if model.linear:
        room, metric = model.fit._metric(z, dual.theta)
        diagonal += model.diagonal * room.mean() / model.fit.weights.mean()
        balance = jnp.where(diagonal.mean() > 0, diagonal.mean(), 1)
    weights = [
        jnp.where(piece.term._free(u, u), 0, divide(balance, k**2))
        for piece, u, k in zip(model.pieces, dual.duals, model.norms, strict=True)
    ]
    diagonal += balance * len(weights)

    def move(step: Array) -> Dual:
        duals = tuple(w * p.operator(step) for w, p in zip(weights, model.pieces, strict=True))
        if not model.linear:
            return Dual(None, duals, -model.pull(duals))
        theta = metric(model.fit.X(step))
        return Dual(theta, duals, -model.fit.X.adjoint(theta) - model.pull(duals))

    rhs = jnp.where(free, dual.c, 0)
    step = cg(
        lambda v: jnp.where(free, -move(v).c, 0),
        rhs,
        max_steps=min(_MAX_REPAIR_STEPS, 10 * rhs.size + 20),
        precondition=lambda r: divide(r, diagonal),
        proceed=lambda s: (
            jnp.any(jnp.abs(s.residual) > 4 * noise) & (inner(s.x, rhs) <= 2 * target)
        ),
    ).x
    change = move(step)
    duals = tuple(u + du for u, du in zip(dual.duals, change.duals, strict=True))
    return Dual(dual.theta + change.theta if model.linear else None, duals, dual.c + change.c)
