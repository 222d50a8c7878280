"""The proximal gradient step on the dual, linearised: for Newton's method and for derivatives.

In units in which the steps are 1, the map u ↦ prox(u + Kx(u)) has the Jacobian J(I − A), where J is
that of the prox and A is minus the Hessian of D. Both are symmetric. So (I − J + JA) d = b has the
solution d = b + Jq, with the positive semi-definite system

    (J − J² + JAJ) q = J(b − Ab).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from etajax._core.arrays import LinearMap, epsilon, materialise
from etajax._core.control import varying
from etajax._engine.protocol import Solver
from etajax._linalg.cholesky import definite, least_shifted_inverse
from etajax._linalg.krylov import cg
from etajax._linalg.minres import solve_matrix_free
from etajax._model.normal_form import Model, Point
from etajax.solvers._dual.function import Duals, Minimum, proxes

_MAX_DENSE = 512  # duals, whose system is factorised
_MAX_ENTRIES = 2**23  # of the vectors that it is written out from
_MAX_CG_STEPS = 500  # a truncated direction still ascends


class System:
    """J and A on one vector, with a `damping` added to A."""

    def __init__(self, model: Model, at: Minimum, steps: Duals, damping: Any = 0.0) -> None:
        self.model, self.damping, self.response = model, damping, at.response(model)
        ahead = at.ahead(model, steps)
        self.roots = jax.tree.map(lambda v, step: jnp.sqrt(step) * jnp.ones_like(v), ahead, steps)
        flat, self.unravel = ravel_pytree(ahead)
        self.dense = flat.size <= _MAX_DENSE and flat.size * at.x.size <= _MAX_ENTRIES
        self.prox, self._J = jax.linearize(lambda v: proxes(model, v, steps), varying(ahead))

    def pack(self, duals: Duals) -> Array:
        """The vector for a change in the duals."""
        return ravel_pytree(jax.tree.map(jnp.divide, duals, self.roots))[0]

    def unpack(self, v: Array) -> Duals:
        """The inverse of `pack`."""
        return jax.tree.map(jnp.multiply, self.unravel(v), self.roots)

    def J(self, v: Array) -> Array:
        return self.pack(self._J(varying(self.unpack(v))))

    def A(self, v: Array) -> Array:
        move = self.response(self.model.pull(self.unpack(v)))
        images = (r * p.operator(move) for p, r in zip(self.model.pieces, self.roots, strict=True))
        return ravel_pytree(tuple(images))[0] + self.damping * v

    def solve(self, b: Array, method: Callable[[LinearMap, Array], Array]) -> Array:
        """d, by a method for the symmetric system."""

        def matvec(q: Array) -> Array:
            Jq = self.J(q)
            return self.J(q - Jq + self.A(Jq))

        return b + self.J(method(matvec, self.J(b - self.A(b))))

    def direction(self, b: Array, rtol: Array) -> Array:
        """d, to about that relative residual."""

        def roughly(matvec: LinearMap, rhs: Array) -> Array:
            return cg(matvec, rhs, rtol=rtol, max_steps=_MAX_CG_STEPS).x

        return self.solve(b, _by_cholesky if self.dense else roughly)


def _by_cholesky(matvec: LinearMap, rhs: Array) -> Array:
    """Redundant constraints leave the matrix singular. A shift, refined away, allows for that."""
    matrix = materialise(matvec, rhs)
    inverse = least_shifted_inverse(definite(matrix, epsilon(rhs) ** 0.75))
    first = inverse(rhs)
    return first + inverse(rhs - matrix @ first)


class DualStep(Solver):
    """The step as a fixed map, which a derivative linearises: see `_engine/piggyback`."""

    _factorises = True

    def init(self, model: Model, start: Point) -> Duals:
        return start.duals

    def step(self, model: Model, duals: Duals) -> Duals:
        at, steps = _at(model, duals)
        return proxes(model, at.ahead(model, steps), steps)

    def report(self, model: Model, duals: Duals) -> Point:
        at, steps = _at(model, duals)
        return at.point(model, steps)

    def inverses(self, model: Model, duals: Duals) -> tuple[Any, Any]:
        """The solves with I less the step's Jacobian, and with the transpose of that."""

        def solved(system: System, b: Array) -> Array:
            return system.solve(b, _by_cholesky if system.dense else solve_matrix_free)

        def forwards(_: Any, push: Duals) -> Duals:
            system = System(model, *_at(model, duals))
            return system.unpack(solved(system, system.pack(push)))

        def backwards(_: Any, pull: Duals) -> Duals:
            system = System(model, *_at(model, duals))
            c = ravel_pytree(jax.tree.map(jnp.multiply, pull, system.roots))[0]
            d = solved(system, system.J(c))
            return jax.tree.map(jnp.divide, system.unravel(c + d - system.A(d)), system.roots)

        return forwards, backwards


def _at(model: Model, duals: Duals) -> tuple[Minimum, Duals]:
    at = Minimum.at(model, duals, jnp.zeros((), model.origin.dtype))
    return at, lax.stop_gradient(at).steps(lax.stop_gradient(model))
