"""The optimality condition as a fixed point, linearised at a solution. See `derivative`."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from etajax._core.arrays import LinearMap, divide, inner
from etajax._core.control import varying
from etajax._core.term import Piece
from etajax._engine.active_set import ActiveSet, dual_prox
from etajax._engine.steps import Face, Steps, faces
from etajax._linalg.banded import MAX_BANDWIDTH, banded_solver, row_bands
from etajax._model.normal_form import Model, Point


class Condition:
    """The fixed-point map near a solution, on one vector, in units in which T = I."""

    def __init__(self, model: Model, active: ActiveSet, steps: Steps) -> None:
        self.model, self.point, self.steps = model, active.point, steps
        self.sides = active.sides or (None,) * (len(model.pieces) + 1)
        x = self.point.x
        each = zip(self._faces(model)[1:], model.pieces, self.point.duals, strict=True)
        duals = tuple(u if f is None else u - jax.grad(f)(p.operator(x)) for (f, _), p, u in each)
        parts = (x, duals, self.point.slope)
        v, self.unravel = ravel_pytree(parts)
        filled = jax.tree.map(lambda a, t: jnp.broadcast_to(t, a.shape), parts, tuple(steps[:3]))
        self.unit = jnp.sqrt(ravel_pytree(filled)[0])
        self.v = v / self.unit
        self.signs = jnp.where(jnp.arange(v.size) < x.size, 1, -1).astype(v.dtype)
        field, A = jax.linearize(lambda v: self.field(model, v), varying(self.v))
        _, J = jax.linearize(lambda w: self.prox(model, w), self.v - field)
        self.A, self.J = lambda q: A(varying(q)), lambda q: J(varying(q))

    def _faces(self, model: Model) -> list[Face]:
        return faces(model, self.point.x, self.steps.anchors)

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
        (_, term), *near = self._faces(model)
        (tau, sigmas, sigma), at = self.steps[:3], lax.stop_gradient(self.point.x)
        proxes = [
            face.conjugate_prox if sides is None else dual_prox(p.term._barriers(u), sides)
            for (_, face), p, u, sides in zip(
                near, model.pieces, duals, self.sides[:-1], strict=True
            )
        ]
        duals = tuple(prox(u, s) for prox, u, s in zip(proxes, duals, sigmas, strict=True))
        if self.sides[-1] is not None:
            slope = dual_prox(model.fit._barriers(), self.sides[-1])(
                slope - sigma * model.fit.y, sigma
            )
        elif slope is not None:
            z, step = lax.stop_gradient(model.fit.X(at)), model.fit.weights / sigma
            slope = sigma * ((v := slope / sigma) - model.fit._face_prox(z, v, step))
        return ravel_pytree((term.prox(x, tau), duals, slope))[0] / self.unit

    def matvec(self, q: Array) -> Array:
        """The product with the symmetric matrix."""
        Jq = self.J(q)
        return self.signs * self.J(q - Jq + self.A(Jq))

    def preconditioner(self) -> LinearMap:
        """Roughly the inverse of the matrix's size: of its Schur complement, for the duals."""
        x, (tau, sigmas) = self.point.x, self.steps[:2]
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
    return banded_solver(row_bands(K, tau, root, rest, width))
