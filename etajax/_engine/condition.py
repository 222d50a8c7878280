"""The optimality condition as a fixed point, linearised at a solution. See `derivative`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from etajax._core.arrays import LinearMap, divide, epsilon, inner
from etajax._core.control import varying
from etajax._core.term import Can, Piece
from etajax._engine.steps import UNLIKE, loss_curvature, opened_face, opened_groups, step_sizes
from etajax._linalg.banded import MAX_BANDWIDTH, banded_solver, bands_of
from etajax._model.normal_form import Model, Point

_BLIND = 100  # roundings, which leave two digits
_ASTRAY = 0.02  # of the largest dual


class Condition:
    """The fixed-point map near a solution, on one vector, in units in which T = I."""

    def __init__(self, model: Model, point: Point, whole: Any = None) -> None:
        """`whole` holds the `tau` and `opened` of a larger problem's condition, at these rows."""
        self.model, self.point = model, point
        curvature, sigma = lax.stop_gradient(loss_curvature(model, point))
        #: Whether the columns are so unlike that a small eigenvalue need not be rounding error.
        self.fragile = curvature.min() < UNLIKE * epsilon(curvature) * curvature.max()
        self.sides = lax.stop_gradient(_sides(model, point, curvature, self.fragile))
        self.opened = (
            whole[1] if whole else lax.stop_gradient(opened_groups(model, point.x, curvature))
        )
        terms = [term for _, term in self._faces(model)]
        shared = terms[0]._level(curvature) - terms[0]._level(0 * curvature)
        #: Whether a step that some entries must share leaves the curvature of one in rounding.
        self.blind = jnp.any(curvature < _BLIND * epsilon(curvature) * shared)
        tau, sigmas = lax.stop_gradient(
            step_sizes(model, point, terms, curvature, self.fragile, self.opened)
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
            faces[0] = opened_face(model.shrinkage, x, self.opened)
        each = zip(model.terms, faces, self.sides, strict=True)
        return [face if side is None else (None, term._local(*side)) for term, face, side in each]

    def field(self, model: Model, v: Array) -> Array:
        """S."""
        x, duals, slope = self.unravel(v * self.unit)
        force = model.subgradient(Point(x, duals, slope)) + model.pull(duals)
        if model.linear and model.fit._shift_free and model.fit.intercept:
            force += self._anchoring(x)
        operators = [lambda x: x, *(piece.operator for piece in model.pieces)]
        for (smooth, _), operator in zip(self._faces(model), operators, strict=True):
            if smooth is not None:
                force += jax.grad(lambda x, f=smooth, K=operator: f(K(x)))(x)
        images = tuple(-piece.operator(x) for piece in model.pieces)
        parts = force, images, None if model.smooth else -model.fit.X(x)
        return ravel_pytree(parts)[0] * self.unit

    def _anchoring(self, x: Array) -> Array:
        """A force that holds the mean prediction still, where that is free to drift."""
        loss, at = lax.stop_gradient((self.model.fit, self.point.x))
        weights = loss._hessian(loss.X(at))[0].mean() * loss.weights / loss.weights.mean()
        weights *= jnp.ones_like(loss.y)
        return loss.X.adjoint(weights) * divide(inner(weights, loss.X(x - at)), weights.sum())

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


def _sides(model: Model, point: Point, curvature: Array, fragile: Array) -> list[Any]:
    """For each term of x itself that has a `_local` form, the arguments of that.

    A prox step finds one near any solver's answer, but a shared step is blind to the weaker of
    unlike columns. Only solvers that end on the face converge on those.
    """
    x, pieces = point.x, (Piece(model.term), *model.pieces)
    wanted = [
        p.operator._tight and p.operator._selects and p.term.supports(Can.LOCAL) for p in pieces
    ]
    if not any(wanted):
        return [None] * len(pieces)
    force = model.subgradient(point)

    def side(piece: Piece, u: Array) -> tuple[Array, Array]:
        image = piece.operator(x)
        own = piece.operator(curvature)
        level = piece.term._level(own)
        near = piece.term.prox(image + u / level, 1 / level)
        blind = fragile & jnp.any(level != own)
        blind |= False if point._on_face is None else point._on_face
        # Only the steps of x allow for the curvature of a face.
        return jnp.where(blind, image, near), u if piece is pieces[0] else jnp.zeros_like(u)

    each = zip(pieces, (-force - model.pull(point.duals), *point.duals), wanted, strict=True)
    return [side(piece, u) if local else None for piece, u, local in each]
