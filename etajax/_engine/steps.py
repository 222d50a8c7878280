"""The step sizes T of the optimality condition, which equilibrate its linear system."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide, epsilon
from etajax._core.term import Can, Piece, Term
from etajax._engine.active_set import ActiveSet
from etajax._model.normal_form import Model, Point
from etajax._model.units import curvatures, geometric_mean, kink_curvature
from etajax._prox.hessian import penalty_hessian
from etajax._prox.shrinkage import Shrinkage

_KEPT = 1e3  # three digits: those to keep of a small curvature beside a large one
# In epsilons: the least curvature beside that of a shared step, and the least size of a column
# beside the largest, at which the system still has two digits.
_SHARED_RANGE, _COLUMN_RANGE = 1e2, 1e4

Face = tuple[Any, Term]  # a twice differentiable function, or None; and a term with a prox


class Steps(NamedTuple):
    """All of a `Condition` that is chosen freely, and so has no derivative."""

    tau: Array  # of x
    sigmas: tuple[Array, ...]  # of the pieces' duals
    sigma: Array | None  # of the slope of a loss with kinks
    anchors: tuple[Any, ...]  # for each term that has a `_local` form, the arguments of that
    unresolved: Any  # whether the columns are further apart than the dtype can bear

    @classmethod
    def of(cls, model: Model, active: ActiveSet) -> "Steps":
        """Those at a solution."""
        model, active = lax.stop_gradient((model, active))
        point, eps = active.point, epsilon(active.point.x)
        curvature = _positive_curvatures(model, point)
        anchors = _anchors(model, active, curvature)
        (_, term), *others = faces(model, point.x, anchors)
        tau = _primal_steps(model, point.x, term, curvature)
        each = zip(model.pieces, others, point.duals, strict=True)
        sigmas = tuple(_dual_steps(piece, face[1], point.x, u, tau) for piece, face, u in each)
        sigma = None if model.smooth else _power_of_four(kink_curvature(model, point.x))

        # With a step for each entry and nothing else, the system is the same in any units.
        unresolved: Any = False
        if model.pieces or not (model.smooth and term._entrywise):
            shared = term._level(curvature) - term._level(0 * curvature)
            unresolved = jnp.any(curvature < _SHARED_RANGE * eps * shared)
            unresolved |= curvature.min() < (_COLUMN_RANGE * eps) ** 2 * curvature.max()
        return cls(tau, sigmas, sigma, anchors, unresolved)

    def take(self, index: Array, x: Array) -> "Steps":
        """Those of some rows of x, for a model with working sets."""
        return self._replace(tau=jnp.broadcast_to(self.tau, x.shape)[index])


def faces(model: Model, x: Array, anchors: tuple[Any, ...]) -> list[Face]:
    """Each term, as it is near x."""
    x = lax.stop_gradient(x)
    near = [_own_face(model, x), *(p.term._dual_face(p.operator(x)) for p in model.pieces)]
    each = zip(model.terms, near, anchors, strict=True)
    return [face if at is None else (None, term._local(*at)) for term, face, at in each]


def _own_face(model: Model, x: Array) -> Face:
    """Groups that are not 0 are smooth, and the others stay 0. So each entry has its own step."""
    if not model.shrinks or (term := model.shrinkage).groups is None:
        return model.term._face(x)
    return Shrinkage(groups=term.groups)._penalty, term.replace(groups=None, blocked=term.held(x))


def _positive_curvatures(model: Model, point: Point) -> Array:
    """That of the loss along each entry of x, with a typical one where there is none."""
    x = point.x
    if model.loss is None:
        curvature = divide(jnp.mean(jnp.abs(model.pull(point.duals))), jnp.mean(jnp.abs(x)))
    else:
        curvature = curvatures(model, x)
    curvature = jnp.broadcast_to(curvature, x.shape)
    typical = divide(curvature.sum(), (curvature > 0).sum(dtype=x.dtype), 1.0)
    return jnp.where(curvature > 0, curvature, typical)


def _primal_steps(model: Model, x: Array, term: Term, curvature: Array) -> Array:
    """The inverse of the curvature of the loss or, where that is the larger, of the penalty."""
    if model.shrinks and not model.shrinkage.replace(l1=None, positive=None, blocked=None)._zero:
        bend = penalty_hessian(model.shrinkage, x).diagonal
        # Between the kinks of a loss, the penalty has all the curvature that there is.
        most = jnp.inf if model.smooth else jnp.where(bend > 0, _KEPT * bend, jnp.inf)
        curvature = jnp.clip(curvature, bend, most)
    tau = 1 / term._level(curvature)
    return _power_of_four(tau) if model.pieces or not model.smooth else tau


def _dual_steps(piece: Piece, face: Term, x: Array, u: Array, tau: Array) -> Array:
    """The σ that gives the rows of √σ K √τ a length of 1."""
    K = piece.operator
    squares = face._level(K._row_sizes(jnp.sqrt(tau) * jnp.ones_like(x)) ** 2)
    sigma = 1 / jnp.where(squares > 0, squares, geometric_mean(squares))
    if piece.term._entrywise:
        # In u + σKx, a large u rounds Kx away and loses its sign. Raise σ.
        sigma = jnp.maximum(sigma, divide(jnp.mean(jnp.abs(u)), K._row_sizes(x).mean()))
    return _power_of_four(sigma)


def _power_of_four(steps: Array) -> Array:
    """A power of 4 near each, so that a change of units leaves the zeros of J − J² exact."""
    return jnp.ldexp(jnp.ones_like(steps), jnp.frexp(steps)[1] // 2 * 2)


def _anchors(model: Model, active: ActiveSet, curvature: Array) -> tuple[Any, ...]:
    """For each term of x itself that has a `_local` form, a point on its face and a subgradient.

    Unless x is known to be such a point, a prox step finds one.
    """
    point, pieces = active.point, (Piece(model.term), *model.pieces)
    wanted = [
        p.operator._tight and p.operator._selects and p.term.supports(Can.LOCAL) for p in pieces
    ]
    if not any(wanted):
        return (None,) * len(pieces)

    def anchor(piece: Piece, u: Array) -> tuple[Array, Array]:
        image, own = piece.operator(point.x), piece.operator(curvature)
        shared = piece.term._level(own)
        # A shared step is blind to a column that is far weaker. Only solvers that end on the face
        # converge there.
        itself = active.on_face | jnp.any(own < _KEPT * epsilon(own) * shared)
        near = jnp.where(itself, image, piece.term.prox(image + u / shared, 1 / shared))
        # Only the steps of x allow for the curvature of a face.
        return near, u if piece is pieces[0] else jnp.zeros_like(u)

    duals = (-model.subgradient(point) - model.pull(point.duals), *point.duals)
    each = zip(pieces, duals, wanted, strict=True)
    return tuple(anchor(piece, u) if local else None for piece, u, local in each)
