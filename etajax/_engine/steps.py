"""The step sizes of the optimality condition. In float32 they decide which digits survive."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide, epsilon
from etajax._core.operator import Identity
from etajax._core.term import Can, Piece, Term
from etajax._model.normal_form import Model, Point
from etajax._model.units import geometric_mean, measured_units, normalised
from etajax._prox.shrinkage import Shrinkage

#: The sizes of the dense systems that a support is fitted into. Beyond them, MINRES takes over.
CAPACITIES = (64, 512)
#: The digits to keep of a small curvature: as its ratio to another, or to the rounding of that.
UNLIKE = 1e3


def loss_curvature(model: Model, point: Point) -> tuple[Array, Array | None]:
    """That of the loss along each entry of x; and, if it has kinks, the step of its slope."""
    x, sigma = point.x, None
    if model.linear and model.smooth:
        weights = model.fit._hessian(model.fit.X(x))[0]
        curvature = model.diagonal * weights.mean() / model.fit.weights.mean()
    elif model.linear:
        loss, z = model.fit, model.fit.X(x)
        force, reach = loss.weights.mean() * jnp.mean(jnp.abs(loss._slope(z))), jnp.abs(z - loss.y)
        sigma = divide(force, jnp.mean(reach) + epsilon(z) ** 0.5 * jnp.mean(jnp.abs(z)))
        sigma = _exact(jnp.where(sigma > 0, sigma, 1))
        curvature = sigma * model.diagonal / loss.weights.mean()
    elif model.loss is None:
        curvature = divide(jnp.mean(jnp.abs(model.pull(point.duals))), jnp.mean(jnp.abs(x)))
    else:
        if model.quadratic:
            units = normalised(lax.rsqrt(model.loss._hessian_diagonal(x)))
        else:
            units = measured_units(model, x, jnp.ones_like(x))
        curvature = model.rescaled(units).curvature(x / units, units * model.gradient(x)) / units**2
    curvature = jnp.broadcast_to(curvature, x.shape)
    typical = divide(curvature.sum(), (curvature > 0).sum(dtype=x.dtype), 1.0)
    return jnp.where(curvature > 0, curvature, typical), sigma


def _bend(term: Shrinkage, x: Array) -> Array:
    """The curvature of each entry's group, across x."""
    assert term.groups is not None
    return term.groups.spread(divide(term.groups.strength, term.groups.norms(x)), x.ndim)


def opened_groups(model: Model, x: Array, curvature: Array) -> Array | None:
    """The entries of the groups whose columns are too unlike to share a step, and are not 0."""
    if not model.term.supports(Can.WORKING_SET) or (groups := model.shrinkage.groups) is None:
        return None
    shared, bend = model.term._level(curvature), _bend(model.shrinkage, x)
    weak = (UNLIKE * curvature < shared) & (bend > 0) & (bend < UNLIKE * shared)
    return jnp.broadcast_to(groups.spread(groups.sum(weak.astype(x.dtype)), x.ndim) > 0, x.shape)


def opened_face(term: Shrinkage, x: Array, opened: Array) -> tuple[Any, Term]:
    """`Term._face`, with the norms of those groups in the smooth part."""
    groups = term.groups
    assert groups is not None
    moved, held = groups.sum(opened.astype(x.dtype)) > 0, term.held(x)
    smooth, rest = (
        groups.replace(strength=jnp.where(m, groups.strength, 0)) for m in (moved, ~moved)
    )
    return Shrinkage(groups=smooth)._penalty, term.replace(groups=rest, blocked=held)


def step_sizes(
    model: Model, point: Point, terms: list[Term], curvature: Array, fragile: Array, opened: Any
) -> Any:
    """Step sizes that give the blocks of the system a like size, and keep its kinks well apart."""
    x = point.x
    for piece in model.pieces if model.linear and not isinstance(model.fit.X, Identity) else ():
        # Entries that are tied together move as stiffly as the stiffest of them.
        K = piece.operator
        tied = jnp.abs(K(x)) <= epsilon(x) ** 0.5 * K._row_sizes(x)
        curvature = jnp.maximum(curvature, K._flattened(curvature, tied))
    ridge = model.shrinkage.ridge if model.term.supports(Can.WORKING_SET) else None
    if opened is not None:
        ridge = jnp.where(opened, _bend(model.shrinkage, x), 0) + (0 if ridge is None else ridge)
    if ridge is not None:
        # J − J² loses a ridge's curvature unless the step suits it. Between kinks that is all.
        most = jnp.inf if model.smooth else jnp.where(ridge > 0, UNLIKE * ridge, jnp.inf)
        curvature = jnp.clip(curvature, ridge, most)
    tau = 1 / terms[0]._level(curvature)
    tau = _exact(tau) if model.pieces or not model.smooth else tau

    def dual_step(piece: Piece, term: Term, u: Array) -> Array:
        K = piece.operator
        balanced = term._level(K._row_sizes(jnp.sqrt(tau) * jnp.ones_like(x)) ** 2)
        balanced = 1 / jnp.where(balanced > 0, balanced, geometric_mean(balanced))
        # A large dual would swallow a small image, and with it the side of the kink.
        sizes = K._row_sizes(x)
        own = piece.term._level(sizes) + epsilon(x) ** 0.5 * sizes.mean()
        apart = divide(
            jnp.mean(jnp.abs(u)), jnp.where(fragile, jnp.minimum(own, sizes.mean()), sizes.mean())
        )
        return _exact(jnp.maximum(balanced, jnp.where(fragile | piece.term._entrywise, apart, 0)))

    return tau, tuple(map(dual_step, model.pieces, terms[1:], point.duals))


def _exact(steps: Array) -> Array:
    """A power of 4 near each, so that a change of units leaves the zeros of J − J² exact."""
    return jnp.ldexp(jnp.ones_like(steps), jnp.frexp(steps)[1] // 2 * 2)


def wants_a_dual(model: Model, point: Point) -> bool:
    """Whether the term on x takes one step for all columns, and is better off as a piece.

    That doubles the unknowns, and pays only while their system is dense.
    """
    term, size = model.term, sum(a.size for a in jax.tree.leaves(point)) + point.x.size
    own_steps = term._entrywise or term.supports(Can.LOCAL) or term.supports(Can.WORKING_SET)
    design = model.loss is not None and not (model.linear and model.fit.X._tight)
    plain = term.convex and term.supports(Can.PROX)
    return design and plain and not own_steps and size <= CAPACITIES[-1]
