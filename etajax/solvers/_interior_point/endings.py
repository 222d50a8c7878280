"""How the method ends: on the face that its iterates point to, or with proof that there is none."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, inner, norm, probe
from etajax._core.barrier import Duals
from etajax._core.derived import into_dual_ball
from etajax._core.kink import Kink
from etajax._core.term import Can, Term
from etajax._engine.solution import Status
from etajax._model.normal_form import Model, Point
from etajax.solvers._interior_point.form import LOSS, TERM, Part, Scales, has_kinks, parts_of
from etajax.solvers._interior_point.newton import Iterate

# A proof rules out every solution up to eps to this power times the size expected of one.
_PROOF_POWER = -0.4


def sharpened(model: Model, at: Iterate) -> Iterate:
    """The iterate with whichever of each pair tends to 0 nearly there."""
    tiny = epsilon(at.x) ** 0.5

    def each(part: Part, d: Duals, vanishing: tuple[Array, ...]) -> Duals:
        slacks = tuple(jnp.where(v, tiny * s, s) for s, v in zip(d.slacks, vanishing, strict=True))
        pairs = zip(d.slacks, d.rooms, vanishing, strict=True)
        rooms = tuple(jnp.where(v | (s == 0), a, tiny * a) for s, a, v in pairs)
        return part.barrier.settled(d._replace(slacks=slacks, rooms=rooms))

    return at._replace(duals=tuple(map(each, parts_of(model), at.duals, at.vanishing)))


def keeps_sides(at: Iterate, step: Iterate) -> Array:
    """Whether a whole step leaves positive all that were to stay so."""
    fine = jnp.asarray(True)
    for d, e, vanishing in zip(at.duals, step.duals, at.vanishing, strict=True):
        for s, ds, v in zip(d.slacks, e.slacks, vanishing, strict=True):
            fine &= jnp.all(v | (s + ds >= 0))
    return fine


def on_face(model: Model, at: Iterate, scales: Scales, allowance: Array) -> Point:
    """The point, with exact zeros and bounds, and flat pieces if they cost under `allowance`."""
    parts, x = parts_of(model), at.x
    faces = [p.barrier.face(v, p.image(x)) for p, v in zip(parts, at.vanishing, strict=True)]
    flat, pinned, levels = x, jnp.zeros(x.shape, bool), jnp.zeros_like(x)
    outward = levels
    for part, d, (on, level) in zip(parts, at.duals, faces, strict=True):
        K, on = part.operator, jnp.broadcast_to(on, d.u.shape)
        if K._selects:
            count = K.adjoint(on.astype(x.dtype))
            level = divide(
                K.adjoint(jnp.where(on, level + part.offset, jnp.zeros_like(d.u))), count
            )
            if part.owner == TERM and isinstance(part.barrier, Kink):
                outward += K.adjoint(jnp.where(on, part.barrier.ray(d.u)[0], 0))
            pinned, levels = pinned | (count > 0), jnp.where(count > 0, level, levels)
        elif part.owner != LOSS:
            flat = K._flattened(flat, on & (level == 0))

    def cost(x: Array) -> Array:
        """The objective, with each broken constraint charged at twice its dual."""
        walls = (pair for pair in zip(parts, at.duals, strict=True) if pair[0].owner >= 0)
        charges = (jnp.sum(jnp.abs(d.u) * p.barrier.distances(p.image(x))[0]) for p, d in walls)
        return model.objective(x) + 2 * sum(charges)

    if flat is not x:
        x = jnp.where(cost(flat) <= cost(x) + allowance, flat, x)
    # A solution at the tip of a cone has no size for its errors to be relative to.
    x = jnp.where(scales.growth(x) < epsilon(x) ** 1.25, 0, x)
    # Where rounding has spoilt the last direction, it may name entries that are far from a kink.
    near = jnp.abs(x - levels) <= epsilon(x) ** 0.6 * scales.growth(x) * scales.x
    choices = jnp.stack([pinned, pinned & near, jnp.zeros_like(pinned)])
    costs = jax.vmap(lambda pins: cost(jnp.where(pins, levels, x)))(choices)
    pinned = choices[jnp.argmin(costs > costs[-1] + 4 * allowance)]
    x = jnp.where(pinned, levels, x)
    # Entries on a wall start the projection from beyond it, lest it lift them by a rounding error.
    x = model.start_at(x + jnp.where(pinned, jnp.sign(outward), 0) * jnp.max(jnp.abs(x))).x
    smooth = model.linear and not has_kinks(model)
    slope = model.fit._gradient(model.fit.X(at.x)) if smooth else None
    # A row of zeros on its kink bounds its dual in no way, and that may have run off.
    empty = (part.operator(scales.x * probe(x.shape, x.dtype)) == 0 for part in parts)
    each = zip(parts, at.duals, empty, faces, strict=True)
    us = [
        jnp.where(zero & on & jnp.isinf(p.barrier.widest()), 0, d.u) for p, d, zero, (on, _) in each
    ]
    return Point(x, *_by_owner(model, us, slope))


def within_balls(model: Model, duals: tuple[Array, ...], leeway: Array) -> tuple[Array, ...]:
    """The duals, each put back in its ball if it has left that by more than the share `leeway`.

    A group near 0 hardly holds its dual, and the gap would shrink all duals for the sake of one.
    """

    def each(term: Term, u: Array) -> Array:
        if term._entrywise or not term.supports(Can.DUAL_NORM):
            return u
        return jnp.where(term.dual_norm(u) > 1 + leeway, into_dual_ball(term, u), u)

    return tuple(each(piece.term, u) for piece, u in zip(model.pieces, duals, strict=True))


def sided(model: Model, at: Iterate, point: Point) -> tuple[tuple[Array, ...], Any]:
    """The point's duals and slope, moved by a few roundings so that they show the face."""
    each = zip(parts_of(model), at.duals, at.vanishing, strict=True)
    return _by_owner(model, [part.barrier.sided(d, v) for part, d, v in each], point.slope)


def _by_owner(model: Model, us: list[Array], slope: Any) -> tuple[tuple[Array, ...], Any]:
    """The pieces' duals and the loss's slope, from the barriers' duals."""
    duals = [jnp.zeros_like(piece.operator(model.origin)) for piece in model.pieces]
    slope = 0 if has_kinks(model) else slope
    for part, u in zip(parts_of(model), us, strict=True):
        if part.owner == LOSS:
            slope += part.within.adjoint(u)
        elif part.owner != TERM:
            duals[part.owner] += part.within.adjoint(u)
    return tuple(duals), slope


def verdict(model: Model, at: Iterate, step: Iterate, scales: Scales) -> Array:
    """`INFEASIBLE` or `UNBOUNDED`, if the point or its direction proves it; else 0."""
    parts, reach = parts_of(model), epsilon(at.x) ** _PROOF_POWER
    status = jnp.int32(0)
    if model.loss is not None and model.quadratic:
        # Along dx the objective falls, and neither curvature nor a constraint can stop it.
        dx = step.x / scales.growth(step.x)
        slope = inner(model.gradient(jnp.zeros_like(dx)), dx)
        resistance = jnp.sum(jnp.abs(model.loss._hessian_times(dx)) * scales.x)
        for part, size in zip(parts, scales.rows, strict=True):
            rise, outside = part.barrier.recession(part.operator(dx))
            slope, resistance = (
                slope + rise,
                resistance + scales.energy * jnp.sum(jnp.abs(outside) / size),
            )
        falls = -slope > reach * (resistance + epsilon(dx) * scales.energy)
        status = jnp.where(falls, Status.UNBOUNDED.value, status)
    if model.constrained:
        # Farkas: Σ⟨y, Kx⟩ is at most `bound` for a feasible x, and yet is next to 0 for any x.
        for point in (at, step):
            bound, force, noise = 0.0, jnp.zeros_like(at.x), jnp.zeros((), at.x.dtype)
            for part, d, size in zip(parts, point.duals, scales.rows, strict=True):
                if part.owner != LOSS:
                    y, most = part.barrier.ray(d.u)
                    bound, force = bound + most, force + part.operator.adjoint(y)
                    noise += epsilon(y) * norm(y * size)
            doubt = jnp.sum(jnp.abs(force) * (scales.x + jnp.abs(at.x))) + noise
            status = jnp.where(-bound > reach * doubt, Status.INFEASIBLE.value, status)
    return status
