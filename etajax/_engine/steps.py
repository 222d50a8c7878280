"""The step sizes of the optimality condition. In float32 they decide which digits survive."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide, epsilon
from etajax._core.operator import Identity
from etajax._core.term import Can, Piece, Term
from etajax._engine.active_set import ActiveSet
from etajax._model.normal_form import Model, Point
from etajax._model.units import curvatures, geometric_mean
from etajax._prox.shrinkage import Shrinkage

_KEPT = 1e3  # three digits: those to keep of a small curvature beside a large one
_BLIND = 100  # roundings, which leave two digits

Face = tuple[Any, Term]  # a twice differentiable function, or None; and a term with a prox


class Steps(NamedTuple):
    """All of a `Condition` that is chosen freely, and so has no derivative."""

    tau: Array  # of x
    sigmas: tuple[Array, ...]  # of the pieces' duals
    sigma: Array | None  # of the slope of a loss with kinks
    anchors: tuple[Any, ...]  # for each term that has a `_local` form, the arguments of that
    opened: Array | None  # the entries of groups whose columns are too unlike to share a step
    unlike: Any  # whether the columns are so unlike that a small eigenvalue need not be rounding
    blind: Any  # whether a step that some entries share leaves the curvature of one in rounding

    @classmethod
    def of(cls, model: Model, active: ActiveSet) -> "Steps":
        """Those at a solution."""
        model, active = lax.stop_gradient((model, active))
        point, eps = active.point, epsilon(active.point.x)
        curvature, sigma = _loss_curvature(model, point)
        # With a step for each entry, the system is the same in any units.
        separable = model.smooth and model.term._entrywise and not model.pieces
        separable &= model.linear and point.x.ndim == 1
        unlike = not separable and curvature.min() < _KEPT * eps * curvature.max()
        anchors = _anchors(model, active, curvature, unlike)
        opened = _opened_groups(model, point.x, curvature)
        terms = [term for _, term in faces(model, point.x, anchors, opened)]
        shared = terms[0]._level(curvature) - terms[0]._level(0 * curvature)
        blind = not separable and jnp.any(curvature < _BLIND * eps * shared)
        tau, sigmas = _step_sizes(model, point, terms, curvature, unlike, opened)
        return cls(tau, sigmas, sigma, anchors, opened, unlike, blind)

    def take(self, index: Array, x: Array) -> "Steps":
        """Those of some rows of x, for a model with working sets."""
        tau, opened = jax.tree.map(
            lambda a: jnp.broadcast_to(a, x.shape)[index], (self.tau, self.opened)
        )
        return self._replace(tau=tau, opened=opened)


def faces(model: Model, x: Array, anchors: tuple[Any, ...], opened: Array | None) -> list[Face]:
    """Each term, as it is near x."""
    x = lax.stop_gradient(x)
    own = model.term._face(x) if opened is None else _opened_face(model.shrinkage, x, opened)
    near = [own, *(piece.term._dual_face(piece.operator(x)) for piece in model.pieces)]
    each = zip(model.terms, near, anchors, strict=True)
    return [face if at is None else (None, term._local(*at)) for term, face, at in each]


def _loss_curvature(model: Model, point: Point) -> tuple[Array, Array | None]:
    """That of the loss along each entry of x; and, if it has kinks, the step of its slope."""
    x, sigma = point.x, None
    if not model.smooth:
        loss, z = model.fit, model.fit.X(x)
        force, reach = loss.weights.mean() * jnp.mean(jnp.abs(loss._slope(z))), jnp.abs(z - loss.y)
        sigma = divide(force, jnp.mean(reach) + epsilon(z) ** 0.5 * jnp.mean(jnp.abs(z)))
        sigma = _power_of_four(jnp.where(sigma > 0, sigma, 1))
        curvature = sigma * model.diagonal / loss.weights.mean()
    elif model.loss is None:
        curvature = divide(jnp.mean(jnp.abs(model.pull(point.duals))), jnp.mean(jnp.abs(x)))
    else:
        curvature = curvatures(model, x)
    curvature = jnp.broadcast_to(curvature, x.shape)
    typical = divide(curvature.sum(), (curvature > 0).sum(dtype=x.dtype), 1.0)
    return jnp.where(curvature > 0, curvature, typical), sigma


def _bend(term: Shrinkage, x: Array) -> Array:
    """The curvature of each entry's group, across x."""
    assert term.groups is not None
    return term.groups.spread(divide(term.groups.strength, term.groups.norms(x)), x.ndim)


def _opened_groups(model: Model, x: Array, curvature: Array) -> Array | None:
    """The entries of the groups whose columns are too unlike to share a step, and are not 0."""
    if not model.shrinks or (groups := model.shrinkage.groups) is None:
        return None
    shared, bend = model.term._level(curvature), _bend(model.shrinkage, x)
    weak = (_KEPT * curvature < shared) & (bend > 0) & (bend < _KEPT * shared)
    return jnp.broadcast_to(groups.spread(groups.sum(weak.astype(x.dtype)), x.ndim) > 0, x.shape)


def _opened_face(term: Shrinkage, x: Array, opened: Array) -> Face:
    """`Term._face`, with the norms of those groups in the smooth part."""
    groups = term.groups
    assert groups is not None
    moved, held = groups.sum(opened.astype(x.dtype)) > 0, term.held(x)
    smooth, rest = (
        groups.replace(strength=jnp.where(m, groups.strength, 0)) for m in (moved, ~moved)
    )
    return Shrinkage(groups=smooth)._penalty, term.replace(groups=rest, blocked=held)


def _step_sizes(
    model: Model, point: Point, terms: list[Term], curvature: Array, unlike: Any, opened: Any
) -> Any:
    """Step sizes that give the blocks of the system a like size, and keep its kinks well apart."""
    x = point.x
    for piece in model.pieces if model.linear and not isinstance(model.fit.X, Identity) else ():
        # Entries that are tied together move as stiffly as the stiffest of them.
        K = piece.operator
        tied = jnp.abs(K(x)) <= epsilon(x) ** 0.5 * K._row_sizes(x)
        curvature = jnp.maximum(curvature, K._flattened(curvature, tied))
    if model.pieces and model.term._entrywise and not model.term._differentiable:
        # A long step along a large force would swallow a small entry, and with it its side.
        least = divide(epsilon(x) ** 0.5 * jnp.abs(model.pull(point.duals)), jnp.abs(x))
        curvature = jnp.where(unlike, jnp.maximum(curvature, least), curvature)
    ridge = model.shrinkage.ridge if model.shrinks else None
    if opened is not None:
        ridge = jnp.where(opened, _bend(model.shrinkage, x), 0) + (0 if ridge is None else ridge)
    if ridge is not None:
        # J − J² loses a ridge's curvature unless the step suits it. Between kinks that is all.
        most = jnp.inf if model.smooth else jnp.where(ridge > 0, _KEPT * ridge, jnp.inf)
        curvature = jnp.clip(curvature, ridge, most)
    tau = 1 / terms[0]._level(curvature)
    tau = _power_of_four(tau) if model.pieces or not model.smooth else tau

    def dual_step(piece: Piece, term: Term, u: Array) -> Array:
        K = piece.operator
        balanced = term._level(K._row_sizes(jnp.sqrt(tau) * jnp.ones_like(x)) ** 2)
        balanced = 1 / jnp.where(balanced > 0, balanced, geometric_mean(balanced))
        # A large dual would swallow a small image, and with it the side of the kink.
        sizes = K._row_sizes(x)
        own = piece.term._level(sizes) + epsilon(x) ** 0.5 * sizes.mean()
        apart = divide(
            jnp.mean(jnp.abs(u)), jnp.where(unlike, jnp.minimum(own, sizes.mean()), sizes.mean())
        )
        return _power_of_four(
            jnp.maximum(balanced, jnp.where(unlike | piece.term._entrywise, apart, 0))
        )

    return tau, tuple(map(dual_step, model.pieces, terms[1:], point.duals))


def _power_of_four(steps: Array) -> Array:
    """A power of 4 near each, so that a change of units leaves the zeros of J − J² exact."""
    return jnp.ldexp(jnp.ones_like(steps), jnp.frexp(steps)[1] // 2 * 2)


def _anchors(model: Model, active: ActiveSet, curvature: Array, unlike: Any) -> tuple[Any, ...]:
    """For each term of x itself that has a `_local` form, a point on its face and a subgradient.

    A prox step finds one near any solver's answer, but a shared step is blind to the weaker of
    unlike columns. Only solvers that end on the face converge on those.
    """
    point, pieces = active.point, (Piece(model.term), *model.pieces)
    wanted = [
        p.operator._tight and p.operator._selects and p.term.supports(Can.LOCAL) for p in pieces
    ]
    if not any(wanted):
        return (None,) * len(pieces)

    def anchor(piece: Piece, u: Array) -> tuple[Array, Array]:
        image, own = piece.operator(point.x), piece.operator(curvature)
        level = piece.term._level(own)
        near = piece.term.prox(image + u / level, 1 / level)
        itself = active.on_face | unlike & jnp.any(level != own)
        # Only the steps of x allow for the curvature of a face.
        return jnp.where(itself, image, near), u if piece is pieces[0] else jnp.zeros_like(u)

    duals = (-model.subgradient(point) - model.pull(point.duals), *point.duals)
    each = zip(pieces, duals, wanted, strict=True)
    return tuple(anchor(piece, u) if local else None for piece, u, local in each)
