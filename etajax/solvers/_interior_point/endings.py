"""How the method ends: on the face that its iterates point to, or with proof that there is none."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, inner, probe
from etajax._core.derived import into_dual_ball
from etajax._core.kink import Kink
from etajax._core.term import Can, Term
from etajax._engine.active_set import has_sides
from etajax._engine.solution import Status
from etajax._model.normal_form import Model, Point
from etajax.solvers._interior_point.form import LOSS, TERM, Part, Scales, has_kinks
from etajax.solvers._interior_point.iterate import Iterate
from etajax.solvers._interior_point.system import consistent

# A proof rules out every solution up to eps to this power times the size expected of one.
_PROOF_POWER = -0.4


def sharpened(parts: list[Part], at: Iterate) -> Iterate:
    """The iterate with whichever of each pair tends to 0 nearly there."""
    tiny = epsilon(at.x) ** 0.5
    s = jnp.where(at.vanishing, tiny * at.s, at.s)
    a = jnp.where(at.vanishing | (at.s == 0), at.a, tiny * at.a)
    return consistent(parts, at.replace(s=s, a=a))


def keeps_sides(at: Iterate, step: Iterate) -> Array:
    """Whether a whole step leaves positive all that were to stay so."""
    return jnp.all(at.vanishing | (at.s + step.s >= 0))


def on_face(
    model: Model, parts: list[Part], at: Iterate, scales: Scales, allowance: Array
) -> Point:
    """The point, with exact zeros and bounds, and flat pieces if they cost under `allowance`."""
    x = at.x
    faces = [
        p.barrier.face(v, p.image(x)) for p, v in zip(parts, at.split(at.vanishing), strict=True)
    ]
    flat, pinned, levels = x, jnp.zeros(x.shape, bool), jnp.zeros_like(x)
    outward = levels
    for part, u, (on, level) in zip(parts, at.us, faces, strict=True):
        K, on = part.operator, jnp.broadcast_to(on, u.shape)
        if K._selects:
            count = K.adjoint(on.astype(x.dtype))
            level = divide(K.adjoint(jnp.where(on, level + part.offset, jnp.zeros_like(u))), count)
            if part.owner == TERM and isinstance(part.barrier, Kink):
                outward += K.adjoint(jnp.where(on, part.barrier.ray(u)[0], 0))
            pinned, levels = pinned | (count > 0), jnp.where(count > 0, level, levels)
        elif part.owner != LOSS:
            flat = K._flattened(flat, on & (level == 0))

    def cost(x: Array) -> Array:
        """The objective, with each broken constraint charged at twice its dual."""
        walls = (pair for pair in zip(parts, at.us, strict=True) if pair[0].owner >= 0)
        charges = (jnp.sum(jnp.abs(u) * p.barrier.distances(p.image(x))[0]) for p, u in walls)
        return model.objective(x) + 2 * sum(charges)

    if flat is not x:
        x = jnp.where(cost(flat) <= cost(x) + allowance, flat, x)
    # Set a negligible x to zero: at the tip of a cone, it has no size to measure errors by.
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
    # The multiplier of an active row of zeros is arbitrary, and may have grown without bound.
    empty = (part.operator(scales.x * probe(x.shape, x.dtype)) == 0 for part in parts)
    each = zip(parts, at.us, empty, faces, strict=True)
    us = [
        jnp.where(zero & on & jnp.isinf(p.barrier.dual_range()), 0, u)
        for p, u, zero, (on, _) in each
    ]
    if model.quadratic:
        # Set negligible multipliers to zero.
        least = epsilon(x) ** 1.25 * scales.share
        us = [jnp.where(abs(u) * n < least, 0, u) for u, n in zip(us, scales.rows, strict=True)]
    return Point(x, *_by_owner(model, parts, us, slope))


def within_balls(model: Model, duals: tuple[Array, ...], leeway: Array) -> tuple[Array, ...]:
    """The duals, each put back in its ball if it has left that by more than the share `leeway`.

    A group near 0 hardly holds its dual, and the gap would shrink all duals for the sake of one.
    """

    def each(term: Term, u: Array) -> Array:
        if term._entrywise or not term.supports(Can.DUAL_NORM):
            return u
        return jnp.where(term.dual_norm(u) > 1 + leeway, into_dual_ball(term, u), u)

    return tuple(each(piece.term, u) for piece, u in zip(model.pieces, duals, strict=True))


def sides_of(model: Model, parts: list[Part], at: Iterate) -> tuple[Any, ...]:
    """For each piece and then the loss, the side of every kink; None if it has others too."""

    def of(owner: int) -> tuple[Array, ...] | None:
        own = [
            (p, v) for p, v in zip(parts, at.split(at.vanishing), strict=True) if p.owner == owner
        ]
        if not has_sides(tuple((p.barrier, p.within) for p, _ in own)):
            return None
        return tuple(p.barrier.sides(v, p.image(at.x)) for p, v in own)

    return *map(of, range(len(model.pieces))), None if model.smooth else of(LOSS)


def _by_owner(
    model: Model, parts: list[Part], us: list[Array], slope: Any
) -> tuple[tuple[Array, ...], Any]:
    """The pieces' duals and the loss's slope, from the barriers' duals."""
    duals = [jnp.zeros_like(piece.operator(model.origin)) for piece in model.pieces]
    slope = 0 if has_kinks(model) else slope
    for part, u in zip(parts, us, strict=True):
        if part.owner == LOSS:
            slope += part.within.adjoint(u)
        elif part.owner != TERM:
            duals[part.owner] += part.within.adjoint(u)
    return tuple(duals), slope


def verdict(model: Model, parts: list[Part], at: Iterate, step: Iterate, scales: Scales) -> Array:
    """`INFEASIBLE` or `UNBOUNDED`, if the point or its direction proves it; else 0."""
    reach = epsilon(at.x) ** _PROOF_POWER
    status = jnp.int32(0)
    if model.loss is not None and model.quadratic:
        # Along dx the objective falls, and neither curvature nor a constraint can stop it.
        dx = step.x / scales.growth(step.x)
        costs = model.gradient(jnp.zeros_like(dx))
        # A wall bears at least the whole linear term, however little curvature there is.
        slope, force = inner(costs, dx), scales.energy + jnp.sum(jnp.abs(costs) * scales.x)
        resistance = jnp.sum(jnp.abs(model.loss._hessian_times(dx)) * scales.x)
        for part, size in zip(parts, scales.rows, strict=True):
            rise, outside = part.barrier.recession(part.operator(dx))
            slope, resistance = slope + rise, resistance + force * jnp.sum(jnp.abs(outside) / size)
        falls = -slope > reach * (resistance + epsilon(dx) * force)
        status = jnp.where(falls, Status.UNBOUNDED.value, status)
    if model.constrained and parts:
        # Farkas: Σ⟨y, Kx⟩ is at most `bound` for a feasible x, and yet is next to 0 for any x.
        def proves(us: list[Array]) -> Array:
            bound, force, noise = 0.0, jnp.zeros_like(at.x), jnp.zeros((), at.x.dtype)
            for part, u, size in zip(parts, us, scales.rows, strict=True):
                if part.owner != LOSS:
                    y, most = part.barrier.ray(u)
                    bound, force = bound + most, force + part.operator.adjoint(y)
                    noise += jnp.sum((y * size) ** 2)
            doubt = jnp.sum(jnp.abs(force) * (scales.x + jnp.abs(at.x)))
            return -bound > reach * (doubt + epsilon(noise) * jnp.sqrt(noise))

        both = [jnp.stack(pair) for pair in zip(at.us, step.us, strict=True)]
        status = jnp.where(jax.vmap(proves)(both).any(), Status.INFEASIBLE.value, status)
    return status
