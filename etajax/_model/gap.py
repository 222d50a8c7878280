"""Duality gaps, assembled from the terms' conjugates.

For f(Xx) + g(x) + Σ hᵢ(Kᵢx), take any θ and uᵢ, and let c = −Xᵀθ − Σ Kᵢᵀuᵢ. The objective exceeds
the optimum by at most the sum of the Fenchel-Young gaps of f at (Xx, θ), of g at (x, c) and of each
hᵢ at (Kᵢx, uᵢ). The work is to make them all finite: by scaling (θ, u) into the dual balls, and by
moving it until c vanishes wherever x is unpenalised.

In floating point c is known only to within some e, and a change of e in c can hide ⟨e, x*⟩ of
excess, where x* is a solution. The gap is charged Σ eⱼ|xⱼ| for that. If the charge is too high, θ
and u are moved until c is right to their own rounding, which is far below that of the prediction.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import LinearMap, divide, epsilon, in_one_pass, inner, norm, ratio
from etajax._core.control import varying, when, while_loop
from etajax._core.derived import has_conjugate, into_dual_ball
from etajax._core.operator import Identity
from etajax._core.term import Can, Term
from etajax._linalg.krylov import cg
from etajax._model.normal_form import Model, Point

# An unpenalised entry of c counts as zero within this many times its rounding error.
_ROUNDING_MULTIPLE = 16
# The first repair mends the unpenalised entries. The others mend its rounding errors, the entries
# that it has pushed out of bounds, and the support.
_REPAIRS = 4
_NUDGE = 1e-2  # a move, as a share of x, that stays near it and is well above its rounding
_OFF_FACE = 1e-3  # how freely a norm's dual leaves its face, beside moving along it
_MAX_SQUARED = 2**26  # entries of an X that may be copied for a better bound on rounding
_MAX_REPAIR_STEPS = 5000  # of CG: a cap only, since without the repair there is no gap


class Dual(NamedTuple):
    """θ, the uᵢ, and the c that they imply.

    For a loss that is not of a prediction, θ is its gradient.
    """

    theta: Any
    duals: tuple[Array, ...]
    c: Array


def has_gap(model: Model) -> bool:
    """Whether the terms' capabilities yield a duality gap."""
    known = model.loss is None or model.loss._certifiable
    return known and model.convex and all(map(has_conjugate, model.terms))


def dual_point(model: Model, point: Point, z: Any, gradient: Any) -> Dual:
    """The natural dual point, given the prediction z or else the loss's gradient."""
    duals = _allowed(model, point.duals or model.start_at(point.x).duals)
    if not model.linear:
        return Dual(gradient, duals, -gradient - model.pull(duals))
    loss = model.fit
    theta = loss._gradient(z) if point.slope is None or loss._by_gradients else point.slope
    if loss.intercept and has_gap(model) and not loss._by_gradients:
        theta = loss._balanced(z, theta)
    c = loss.X.adjoint(-theta)
    return Dual(theta, duals, c - model.pull(duals) if duals else c)


def duality_gap(
    model: Model, x: Array, z: Any, dual: Dual, target: Array, thorough: Any
) -> tuple[Array, Array]:
    """A bound on the suboptimality of x, and an estimate of it that falls steadily.

    A repair takes linear solves. Unless `thorough`, it is skipped when the bound could not reach
    `target` anyway, and the trivial dual point 0 stands in. None skips it always.
    """
    found = _bound(model, x, z, dual, jnp.zeros((), x.dtype), exact=False)
    if model.loss is not None and not model.loss._has_conjugate:
        return found.gap, found.estimate
    gap = found.gap
    if model.linear or model.loss is None:
        gap = jnp.fmin(gap, _fenchel_gaps(model, x, z, dual, None))
    if thorough is None:
        return gap, found.estimate
    promising = found.estimate <= target
    wanted = (gap > target) & (promising | thorough)

    def again(carry: tuple[Dual, Array, Array, Array, Array]) -> Array:
        *_, best, strays, count = carry
        return wanted & (best > target) & (count < _REPAIRS) & (promising | strays)

    def repair(carry: tuple[Dual, Array, Array, Array, Array]) -> Any:
        dual, shift, best, _, count = carry
        limit = jnp.where(thorough, jnp.inf, target)
        dual, shift = _repair(model, x, z, dual, shift, promising & (count > 0), limit)
        after = _bound(model, x, z, dual, _shift_cost(model, z, dual, shift), exact=True)
        return dual, shift, jnp.fmin(best, after.gap), after.strays, count + 1

    first = dual, jnp.zeros_like(x), gap, found.strays, jnp.int32(0)
    return when(again(first), lambda _: while_loop(again, repair, first)[2], gap), found.estimate


class _Bound(NamedTuple):
    gap: Array
    estimate: Array  # of what a repair would leave
    strays: Array  # whether c is clearly not 0 somewhere that it must be


def _allowed(model: Model, duals: tuple[Array, ...]) -> tuple[Array, ...]:
    pairs = zip(model.pieces, duals, strict=True)
    return tuple(jnp.where(piece.term._forbidden(u), 0, u) for piece, u in pairs)


def _bound(model: Model, x: Array, z: Any, dual: Dual, extra: Array, exact: bool) -> _Bound:
    """The gap at a dual point, which is `exact` if it owes nothing to the prediction's digits."""
    free, noise = model.term._free(x, dual.c), _rounding(model, x, z, dual, exact)
    if model.linear and isinstance(model.fit.X, Identity) and not model.fit._by_gradients:
        # θ takes up what must not stay in c, rounding errors and all.
        absorbs = free & (model.fit.weights > 0)
        absorbed, noise = jnp.where(absorbs, dual.c, 0), jnp.where(absorbs, 0, noise)
        dual = Dual(dual.theta + absorbed, dual.duals, dual.c - absorbed)
    left = jnp.where(free, jnp.abs(dual.c), 0)
    excess, scalable = ratio(left, noise), model.linear or model.loss is None
    # float64 may add the rows in sequence, and loses √n times more if they are sorted by sign.
    rows = len(model.fit.y) if model.linear and x.dtype == "float64" else 0
    allowed = max(_ROUNDING_MULTIPLE, rows**0.5)
    stray = jnp.where(excess > allowed, left, 0)
    margin = 1 if scalable else _ROUNDING_MULTIPLE
    noise *= margin
    # Rounding must not decide the scale: a column 1e4 times larger than the others has that much
    # more of it. The gap pays for the change.
    c = jnp.where(free, 0, model.term._softened(dual.c, noise))
    hidden, curvature = noise * jnp.abs(x), model.diagonal if model.linear else jnp.zeros_like(x)
    # What a repair leaves in the free entries is independent rounding errors, which add in squares.
    unpaid, paid, at_risk, energy, worst, gain = in_one_pass(
        (
            jnp.where(free, hidden ** (2 if exact else 1), 0),
            jnp.where(free, 0, hidden) - (dual.c - c) * x,
            hidden,
            curvature * x * x,
        ),
        # The gain is that of a step in the one worst entry.
        (excess, stray**2 * divide(0.5, curvature, float(model.linear))),
    )
    doubt = jnp.clip(worst / margin, 1, allowed) * (jnp.sqrt(unpaid) if exact else unpaid) + paid
    gap, scale = _scaled_gap(model, x, z, dual._replace(c=c), scalable)
    gap += extra
    # A repair would win back what the softening and the rounding of c have cost.
    estimate = jnp.maximum(gap - 2 * at_risk, 0) + gain
    if model.linear:
        sizes = _parts_of_prediction(model, x, z, energy)
        gap += model.fit._rounding(z, dual.theta, epsilon(x) * sizes)
    # The conjugate of a loss of x itself is known at its gradients only, not at their multiples.
    strays = (worst > allowed) | (not scalable and scale < 1 - 8 * epsilon(x))
    return _Bound(jnp.where(strays, jnp.inf, gap + jnp.maximum(doubt, 0)), estimate, strays)


def _parts_of_prediction(model: Model, x: Array, z: Array, energy: Array) -> Array:
    """The size of the numbers that each entry of z is a sum of. They may cancel."""
    if isinstance(model.fit.X, Identity):
        return jnp.abs(z)
    mean = divide(energy, jnp.sum(model.fit.weights * jnp.ones_like(z)))
    return jnp.abs(z) + jnp.sqrt(mean) / 2 + model.layout.slack(x) / 2


def _rounding(model: Model, x: Array, z: Any, dual: Dual, exact: bool) -> Array:
    """The size of the rounding error in each entry of c."""
    size, free = jnp.zeros_like(x), model.term._free(x, dual.c)
    for piece, u in zip(model.pieces, dual.duals, strict=True):
        # Where c must vanish, a solve has set u, and its errors are relative to all of u.
        own, shared = (piece.operator._diagonal(a) for a in (u * u, jnp.ones_like(u)))
        size += 2 * jnp.sqrt(own + jnp.where(free, shared * jnp.mean(u * u) / 4, 0))
    if model.linear:
        loss, rows = model.fit, tuple(range(len(model.fit.X.out_shape)))

        def spread(a: Array) -> Array:
            length = jnp.sqrt(jnp.sum((a * divide(1, jnp.sqrt(loss.weights))) ** 2, rows))
            return jnp.sqrt(model.diagonal) * length.reshape(
                (1,) * len(loss.X.in_shape) + length.shape
            )

        summed = spread(dual.theta)
        if exact and loss.X._gatherable and (loss.X._stored or x.size * len(z)) <= _MAX_SQUARED:
            # Σ|Xθ| has a far lower bound than that if a few rows carry θ. It takes X squared.
            mass = jnp.abs(dual.theta)
            tighter = jnp.sqrt(loss.X._diagonal(mass)) * jnp.sqrt(mass.sum(0))[None]
            summed = jnp.fmin(summed, tighter)
        size += summed
        if loss.smooth and (loss._by_gradients or not exact):
            # Rounding x moves the prediction by eps·|z|, and θ by the curvature times that. The
            # intercept's share of it is gone, since θ is balanced.
            moved = spread(loss._hessian(z)[0] * z)
            size += moved.at[-1].set(0) if loss.intercept and not loss._by_gradients else moved
    elif model.loss is not None:
        size += jnp.abs(dual.theta) + model.loss._gradient_sizes(x)
    return epsilon(x) / 2 * size


def _scaled_gap(model: Model, x: Array, z: Any, dual: Dual, scalable: bool) -> tuple[Array, Array]:
    """The gap at the best multiple of a dual point, and the largest multiple that is allowed."""
    scale = model.fit._dual_scale(dual.theta) if model.linear else jnp.ones((), x.dtype)
    # A norm's dual must be scaled into its ball. With a ridge beside it, that is one option of two.
    inside, optional = scale, False
    for g, u in zip(model.terms, (dual.c, *dual.duals), strict=True):
        if g.supports(Can.DUAL_NORM):
            limit, finite = 1 / g.dual_norm(u), g.supports(Can.CONJUGATE)
            scale = scale if finite else jnp.minimum(scale, limit)
            inside, optional = jnp.minimum(inside, limit), optional or finite
    scales = [scale, inside] if optional and scalable else [scale]
    return functools.reduce(jnp.fmin, [_fenchel_gaps(model, x, z, dual, s) for s in scales]), scale


def _fenchel_gaps(model: Model, x: Array, z: Any, dual: Dual, scale: Any) -> Array:
    """At that multiple of the dual point; None stands for 0."""
    trivial, scale = scale is None, 0 if scale is None else scale

    def young(term: Term, x: Array, u: Array) -> Array:
        conjugate = term.conjugate(scale * u) if term.supports(Can.CONJUGATE) else 0
        return term._penalty(x) + conjugate - (0 if trivial else scale * inner(u, x))

    total = young(model.term, x, dual.c)
    for piece, u in zip(model.pieces, dual.duals, strict=True):
        total += young(piece.term, piece.operator(x), u)
    if model.linear and (trivial or model.fit._by_gradients):
        # The conjugate is convex, and known at the gradient θ and at 0.
        total += (1 - scale) * model.fit._height(z)
    elif model.linear:
        total += model.fit._fenchel_gap(z, scale * dual.theta)
    return jnp.maximum(total, 0)


def _shift_cost(model: Model, z: Any, dual: Dual, shift: Array) -> Array:
    """The Fenchel-Young gap of a loss whose θ is its gradient at x + shift."""
    if model.linear and model.fit._by_gradients:
        return jnp.abs(inner(dual.theta - model.fit._gradient(z), model.fit.X(shift)))
    if model.linear or model.loss is None:
        return jnp.zeros((), shift.dtype)
    return inner(shift, model.loss._hessian_times(shift)) / 2


def _repair(
    model: Model, x: Array, z: Any, dual: Dual, shift: Array, support: Array, limit: Array
) -> tuple[Dual, Array]:
    """The nearest dual point whose c is 0 where x is free: a Newton step in those entries of x.

    With `support`, c becomes a subgradient on the support too. `shift` adds up the steps. It gives
    up once a step gains more than `limit`, since the gap then exceeds that as well.
    """
    dual = _within_balls(model, dual)
    chosen = model.term._free(x, dual.c)
    rhs = jnp.where(chosen, dual.c, 0)
    misfit = _misfit(model, x, dual.c)
    extra = support & ~chosen & (misfit != 0)
    chosen, rhs = chosen | extra, jnp.where(extra, misfit, rhs)
    diagonal = jnp.zeros_like(x)
    if model.linear:
        room, metric = model.fit._metric(z, dual.theta)
        diagonal += model.diagonal * room.mean() / model.fit.weights.mean()
    elif model.loss is not None:
        diagonal += model.loss._hessian_diagonal(x)
    balance = jnp.where(diagonal.mean() > 0, diagonal.mean(), model.curvature(x, -dual.c))
    rooms, units = [], lax.rsqrt(jnp.where(diagonal > 0, diagonal, balance))
    for piece, u, k in zip(model.pieces, dual.duals, model.norms, strict=True):
        weight = divide(balance, k**2, 1.0)
        if piece.term._entrywise:
            # u must not be much freer than θ is in the weakest column of its row.
            weight = divide(1, piece.operator._row_sizes(units) ** 2, balance)
        rooms.append(_room(piece.term, piece.operator(x), u, weight))
        diagonal += piece.operator._diagonal(jnp.abs(rooms[-1](jnp.ones_like(u))))

    def move(step: Array) -> Dual:
        duals = tuple(f(p.operator(step)) for f, p in zip(rooms, model.pieces, strict=True))
        if model.linear:
            theta = metric(model.fit.X(step))
            return Dual(theta, duals, -model.fit.X.adjoint(theta) - model.pull(duals))
        theta = jnp.zeros_like(x) if model.loss is None else model.loss._hessian_times(step)
        return Dual(theta, duals, -theta - model.pull(duals))

    noise = _rounding(model, x, z, dual, exact=True)
    # A ridge takes up its share of the misfit, for a price of second order.
    ridge = model.shrinkage.ridge if model.term.supports(Can.WORKING_SET) else None
    ridge = 0 if ridge is None else ridge
    diagonal += ridge
    step = cg(
        lambda v: jnp.where(chosen, ridge * v - move(v).c, 0),
        rhs,
        rtol=epsilon(x),
        max_steps=min(_MAX_REPAIR_STEPS, 10 * rhs.size + 20),
        precondition=lambda r: divide(r, diagonal),
        proceed=lambda s: jnp.any(jnp.abs(s.residual) > noise) & (inner(s.x, rhs) <= 2 * limit),
    ).x
    change = move(step)
    theta = dual.theta + change.theta
    if model.linear and model.fit._by_gradients:
        theta = model.fit._gradient(z + model.fit.X(shift + step))
    duals = _allowed(model, tuple(u + du for u, du in zip(dual.duals, change.duals, strict=True)))
    # Afresh, since the recurrences of CG drift.
    c = -(model.fit.X.adjoint(theta) if model.linear else theta) - model.pull(duals)
    return Dual(theta, duals, c), shift + step


def _within_balls(model: Model, dual: Dual) -> Dual:
    """The dual point with each norm's u back in its ball, which an earlier repair may have left."""
    duals = tuple(into_dual_ball(p.term, u) for p, u in zip(model.pieces, dual.duals, strict=True))
    moves = tuple(new - old for new, old in zip(duals, dual.duals, strict=True))
    return Dual(dual.theta, duals, dual.c - model.pull(moves))


def _misfit(model: Model, x: Array, c: Array) -> Array:
    """c less a subgradient of the term at or near x; or 0, if the loss could not take that up."""
    if model.term.supports(Can.RESIDUAL):
        return -model.term.residual(x, -c)
    wide = model.linear and (model.fit.X._tight or model.fit.y.size < x.size)
    if wide or not model.term.supports(Can.PROX):
        return jnp.zeros_like(x)
    step = _NUDGE * divide(norm(x), norm(c))
    return divide(model.term.prox(x + step * c, step) - x, step)


def _room(term: Term, image: Array, u: Array, weight: Array) -> LinearMap:
    """How freely a piece's dual can move: along the face of the dual set that it lies on."""
    if not term.supports(Can.PROX):
        return lambda v: weight * v
    along = jax.linearize(lambda w: term.conjugate_prox(w, weight), varying(u + weight * image))[1]
    # Off the face, a norm's dual costs a little scaling, but a constraint's may not exist.
    leak = jnp.where(
        term._forbidden(jnp.ones_like(u)) | term._forbidden(-jnp.ones_like(u)),
        jnp.zeros_like(u),
        _OFF_FACE,
    )
    return lambda v: weight * (along(varying(v)) + leak * v)
