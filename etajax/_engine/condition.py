"""The optimality condition as a fixed point, linearised at a solution. See `derivative`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from etajax._core.arrays import LinearMap, divide, epsilon
from etajax._core.control import varying
from etajax._core.term import Piece
from etajax._linalg.banded import MAX_BANDWIDTH, banded_solver, bands_of
from etajax._model.normal_form import Model, Point
from etajax._model.units import geometric_mean, measured_units, normalised


class Condition:
    """The fixed-point map near a solution, on one vector, in units in which T = I."""

    def __init__(self, model: Model, point: Point) -> None:
        self.model, self.point = model, point
        self.steps = lax.stop_gradient(_steps(model, point))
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
        J = jax.linearize(lambda w: self.prox(model, w), self.v - field)[1]
        self.A, self.J = lambda q: A(varying(q)), lambda q: J(varying(q))

    def _faces(self, model: Model) -> list[Any]:
        x = lax.stop_gradient(self.point.x)
        return [model.term._face(x), *(p.term._dual_face(p.operator(x)) for p in model.pieces)]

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


def _steps(model: Model, point: Point) -> Any:
    """Step sizes that give the blocks of the system a like size, and keep its kinks well apart."""
    x, sigma = point.x, None
    if model.linear and model.smooth:
        weights = model.fit._hessian(model.fit.X(x))[0]
        curvature = model.diagonal * weights.mean() / model.fit.weights.mean()
    elif model.linear:
        loss, z = model.fit, model.fit.X(x)
        force, reach = loss.weights.mean() * jnp.mean(jnp.abs(loss._slope(z))), jnp.abs(z - loss.y)
        sigma = divide(force, jnp.mean(reach) + epsilon(z) ** 0.5 * jnp.mean(jnp.abs(z)))
        sigma = jnp.where(sigma > 0, sigma, 1)
        curvature = sigma * model.diagonal / loss.weights.mean()
    elif model.loss is None:
        curvature = divide(jnp.mean(jnp.abs(model.pull(point.duals))), jnp.mean(jnp.abs(x)))
    else:
        if model.quadratic:
            units = normalised(lax.rsqrt(model.loss._hessian_diagonal(x)))
        else:
            units = measured_units(model, x, jnp.ones_like(x))
        curvature = model.rescaled(units).curvature(x / units, units * model.gradient(x)) / units**2
    curvature = model.term._level(jnp.broadcast_to(curvature, x.shape))
    tau = 1 / jnp.where(curvature > 0, curvature, geometric_mean(curvature))

    def dual_step(piece: Piece, u: Array) -> Array:
        K, level = piece.operator, piece.term._level
        balanced = level(K._row_sizes(jnp.sqrt(tau) * jnp.ones_like(x)) ** 2)
        balanced = 1 / jnp.where(balanced > 0, balanced, geometric_mean(balanced))
        # A large dual would swallow a small image, and with it the side of the kink.
        apart = divide(jnp.mean(jnp.abs(u)), jnp.mean(K._row_sizes(x)))
        return jnp.maximum(balanced, apart) if piece.term._entrywise else balanced

    return tau, tuple(map(dual_step, model.pieces, point.duals)), sigma
