"""The optimality condition as a fixed point, linearised at a solution. See `derivative`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from etajax._core.arrays import LinearMap, divide, epsilon
from etajax._core.control import varying
from etajax._core.operator import Identity
from etajax._core.term import Can, Piece, Term
from etajax._linalg.banded import MAX_BANDWIDTH, banded_solver, bands_of
from etajax._model.normal_form import Model, Point
from etajax._model.units import geometric_mean, measured_units, normalised
from etajax._prox.shrinkage import Shrinkage

_UNLIKE = 1e3  # roundings, by which the least curvature is then still above 0
_BLIND = 100  # roundings, which leave two digits
_ASTRAY = 0.02  # of the largest dual


class Condition:
    """The fixed-point map near a solution, on one vector, in units in which T = I."""

    def __init__(self, model: Model, point: Point, whole: Any = None) -> None:
        """`whole` holds the `tau` and `opened` of a larger problem's condition, at these rows."""
        self.model, self.point = model, point
        curvature, sigma = lax.stop_gradient(_curvature(model, point))
        #: Whether the columns are so unlike that a small eigenvalue need not be rounding error.
        self.fragile = curvature.min() < _UNLIKE * epsilon(curvature) * curvature.max()
        self.sides = lax.stop_gradient(_sides(model, point, curvature.mean(), self.fragile))
        self.opened = whole[1] if whole else lax.stop_gradient(_opened(model, point.x, curvature))
        terms = [term for _, term in self._faces(model)]
        shared = terms[0]._level(curvature) - terms[0]._level(0 * curvature)
        #: Whether a step that some entries must share leaves the curvature of one in rounding.
        self.blind = jnp.any(curvature < _BLIND * epsilon(curvature) * shared)
        tau, sigmas = lax.stop_gradient(
            _steps(model, point, terms, curvature, self.fragile, self.opened)
        )
        self.steps: Any = whole[0] if whole else tau, sigmas, sigma
        duals = tuple(
            u if smooth is None else u - jax.grad(smooth)(piece.operator(point.x))
            for (smooth, _), piece, u in zip(
                self._faces(model)[1:], model.pieces, point.duals, strict=True
            )
        )
        parts = (point.x, duals, point.slope)
        v, self.unravel = ravel_pytree(parts)
        filled = jax.tree.map(lambda a, t: jnp.broadcast_to(t, a.shape), parts, self.steps)
        self.unit = jnp.sqrt(ravel_pytree(filled)[0])
        self.v = v / self.unit
        self.signs = jnp.where(jnp.arange(v.size) < point.x.size, 1, -1).astype(v.dtype)
        field, A = jax.linearize(lambda v: self.field(model, v), varying(self.v))
        fixed, J = jax.linearize(lambda w: self.prox(model, w), self.v - field)
        #: Whether the dual of some groups does not point where they do, so that J is not known.
        self.lost = jnp.asarray(False)
        for piece, u, seen in zip(
            model.pieces, duals, self.unravel(fixed * self.unit)[1], strict=True
        ):
            if piece.term.supports(Can.DUAL_NORM) and not piece.term._entrywise:
                self.lost |= self.fragile & (jnp.abs(seen - u).max() > _ASTRAY * jnp.abs(u).max())
        self.A, self.J = lambda q: A(varying(q)), lambda q: J(varying(q))

    def take(self, index: Array) -> "Condition":
        """The condition on some rows of x, with the same steps. It needs working sets."""
        x = self.point.x
        whole = jax.tree.map(
            lambda a: jnp.broadcast_to(a, x.shape)[index], (self.steps[0], self.opened)
        )
        return Condition(self.model.take(index), Point(x[index]), whole)

    def _faces(self, model: Model) -> list[Any]:
        x = lax.stop_gradient(self.point.x)
        faces = [model.term._face(x), *(p.term._dual_face(p.operator(x)) for p in model.pieces)]
        if self.opened is not None:
            faces[0] = _opened_face(model.shrinkage, x, self.opened)
        each = zip(model.terms, faces, self.sides, strict=True)
        return [face if side is None else (None, term._local(*side)) for term, face, side in each]

    def field(self, model: Model, v: Array) -> Array:
        """S."""
        x, duals, slope = self.unravel(v * self.unit)
        force = model.gradient(x) if model.smooth else model.fit.X.adjoint(slope)
        force += model.pull(duals)
        operators = [lambda x: x, *(piece.operator for piece in model.pieces)]
        for (smooth, _), operator in zip(self._faces(model), operators, strict=True):
            if smooth is not None:
                force += jax.grad(lambda x, f=smooth, K=operator: f(K(x)))(x)
        images = tuple(-piece.operator(x) for piece in model.pieces)
        parts = force, images, None if model.smooth else -model.fit.X(x)
        return ravel_pytree(parts)[0] * self.unit

    def prox(self, model: Model, w: Array) -> Array:
        """The prox of the term, and of the conjugates of the rest."""
        x, duals, slope = self.unravel(w * self.unit)
        (_, term), *faces = self._faces(model)
        tau, sigmas, sigma = self.steps
        duals = tuple(
            face.conjugate_prox(u, s) for (_, face), u, s in zip(faces, duals, sigmas, strict=True)
        )
        if slope is not None:
            z, step = lax.stop_gradient(model.fit.X(self.point.x)), model.fit.weights / sigma
            slope = sigma * ((v := slope / sigma) - model.fit._face_prox(z, v, step))
        return ravel_pytree((term.prox(x, tau), duals, slope))[0] / self.unit

    def matvec(self, q: Array) -> Array:
        """The product with the symmetric matrix."""
        Jq = self.J(q)
        return self.signs * self.J(q - Jq + self.A(Jq))

    def preconditioner(self) -> LinearMap:
        """Roughly the inverse of the matrix's size: of its Schur complement, for the duals."""
        x, (tau, sigmas, _) = self.point.x, self.steps
        shares = self.unravel(self.J(jnp.ones_like(self.v)))[1]
        inverses = [
            _dual_inverse(piece, x, tau * jnp.ones_like(x), sigma, share)
            for piece, sigma, share in zip(self.model.pieces, sigmas, shares, strict=True)
        ]

        def apply(r: Array) -> Array:
            x, duals, slope = self.unravel(r)
            return ravel_pytree(
                (x, tuple(f(u) for f, u in zip(inverses, duals, strict=True)), slope)
            )[0]

        return apply


def _dual_inverse(piece: Piece, x: Array, tau: Array, sigma: Array, share: Array) -> LinearMap:
    """For a piece whose J is the diagonal `share`, if its term is a sum over entries."""
    K, width = piece.operator, piece.operator._bandwidth(x.shape)
    if not piece.term._entrywise:
        return lambda r: r
    root, lengths = jnp.sqrt(sigma) * share, sigma * K._row_sizes(jnp.sqrt(tau)) ** 2
    if width is None or width > MAX_BANDWIDTH:
        return lambda r: r / jnp.maximum(lengths * share**2, 1)
    rest = jnp.where((share == 0) | (lengths == 0), 1, share * (1 - share))
    bands = bands_of(lambda u: rest * u + root * K(tau * K.adjoint(root * u)), share, width)
    return banded_solver(bands)


def _curvature(model: Model, point: Point) -> tuple[Array, Array | None]:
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


def _opened(model: Model, x: Array, curvature: Array) -> Array | None:
    """The entries of the groups whose columns are too unlike to share a step, and are not 0."""
    if not model.term.supports(Can.WORKING_SET) or (groups := model.shrinkage.groups) is None:
        return None
    shared, bend = model.term._level(curvature), _bend(model.shrinkage, x)
    weak = (_UNLIKE * curvature < shared) & (bend > 0) & (bend < _UNLIKE * shared)
    return jnp.broadcast_to(groups.spread(groups.sum(weak.astype(x.dtype)), x.ndim) > 0, x.shape)


def _opened_face(term: Shrinkage, x: Array, opened: Array) -> tuple[Any, Term]:
    """`Term._face`, with the norms of those groups in the smooth part."""
    groups = term.groups
    assert groups is not None
    moved, held = groups.sum(opened.astype(x.dtype)) > 0, term.held(x)
    smooth, rest = (
        groups.replace(strength=jnp.where(m, groups.strength, 0)) for m in (moved, ~moved)
    )
    return Shrinkage(groups=smooth)._penalty, term.replace(groups=rest, blocked=held)


def _sides(model: Model, point: Point, curvature: Array, fragile: Array) -> list[Any]:
    """For each term of x itself that has a `_local` form, the arguments of that.

    A prox step finds one near any solver's answer, but is blind to the weaker of unlike columns.
    Only solvers that end on the face converge on those.
    """
    x, pieces = point.x, (Piece(model.term), *model.pieces)
    wanted = [
        p.operator._tight and p.operator._selects and p.term.supports(Can.LOCAL) for p in pieces
    ]
    if not any(wanted):
        return [None] * len(pieces)
    force = model.gradient(x) if model.smooth else model.fit.X.adjoint(point.slope)

    def side(piece: Piece, u: Array) -> tuple[Array, Array]:
        image = piece.operator(x)
        near = piece.term.prox(image + u / curvature, 1 / curvature)
        # Only the steps of x allow for the curvature of a face.
        return jnp.where(fragile, image, near), u if piece is pieces[0] else jnp.zeros_like(u)

    each = zip(pieces, (-force - model.pull(point.duals), *point.duals), wanted, strict=True)
    return [side(piece, u) if local else None for piece, u, local in each]


def _steps(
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
        most = jnp.inf if model.smooth else jnp.where(ridge > 0, _UNLIKE * ridge, jnp.inf)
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
