"""Norm balls and the simplex. Each constrains all entries of x together."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide, norm
from etajax._core.input import as_array, as_matrix, as_scalar
from etajax._core.term import Fault, Term
from etajax._linalg import spectral
from etajax._prox.shrinkage import Shrinkage
from etajax._prox.simplex import project_l1_ball, simplex_support, simplex_threshold
from etajax._prox.within import Within
from etajax.constraints._base import Constraint


def _vertex(scores: Array) -> Array:
    """1 at the first largest score, and 0 elsewhere."""
    chosen = jnp.arange(scores.size) == jnp.argmax(scores)
    return chosen.reshape(scores.shape).astype(scores.dtype)


def _size_fault(size: Any, name: str) -> list[Fault]:
    message = f"The constraint is infeasible or unbounded: `{name}` is negative, NaN or infinite."
    return [(~(jnp.isfinite(size) & (size >= 0)), message)]


class Simplex(Constraint):
    """x ≥ 0 and Σx = total."""

    total: Any = 1.0

    def __post_init__(self) -> None:
        self._set(total=as_scalar(self.total, "total"))

    def project(self, x: Any) -> Array:
        """The nearest point of the set."""
        x = as_array(x, "x")
        x = x - lax.stop_gradient(x.max())  # keeps the digits of `total` when x is large
        above = simplex_support(x, self.total)
        return jnp.where(above, x - simplex_threshold(x, above, self.total), 0)

    def lmo(self, gradient: Any) -> Array:
        """The vertex that minimises ⟨gradient, v⟩."""
        return self.total * _vertex(-as_array(gradient, "gradient"))

    def _away(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """The worst of the vertices that make up x, and its share."""
        chosen = _vertex(jnp.where(x > 0, gradient, -jnp.inf))
        return self.total * chosen, divide(jnp.sum(chosen * x), self.total)

    def _faults(self) -> list[Fault]:
        return _size_fault(self.total, "total")


class _Ball(Constraint):
    radius: Any

    def __post_init__(self) -> None:
        self._set(radius=as_scalar(self.radius, "radius"))

    def _faults(self) -> list[Fault]:
        return _size_fault(self.radius, "radius")


class L1Ball(_Ball):
    """‖x‖₁ ≤ radius."""

    def project(self, x: Any) -> Array:
        """The nearest point of the set."""
        return project_l1_ball(as_array(x, "x"), self.radius)

    def lmo(self, gradient: Any) -> Array:
        """The vertex that minimises ⟨gradient, v⟩."""
        gradient = as_array(gradient, "gradient")
        return -self.radius * jnp.sign(gradient) * _vertex(jnp.abs(gradient))

    def _away(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """The worst of the vertices that make up x, and its share. Inside, the centre is one."""
        scores = jnp.where(x != 0, gradient * jnp.sign(x), -jnp.inf)
        spare = 1 - divide(jnp.sum(jnp.abs(x)), self.radius)
        centre = (scores.max() < 0) & (spare > 16 * jnp.finfo(x.dtype).eps)
        chosen = jnp.where(centre, 0, _vertex(scores))
        share = divide(jnp.sum(chosen * jnp.abs(x)), self.radius)
        return self.radius * jnp.sign(x) * chosen, jnp.where(centre, spare, share)

    def _merged(self, other: Term) -> Term | None:
        return Within(other, self) if isinstance(other, Shrinkage) and not other.groups else None


class L2Ball(_Ball):
    """‖x‖₂ ≤ radius."""

    def project(self, x: Any) -> Array:
        """The nearest point of the set."""
        length = norm(x := as_array(x, "x"))
        return x * jnp.where(length >= self.radius, divide(self.radius, length), 1)

    def lmo(self, gradient: Any) -> Array:
        """The point of the set that minimises ⟨gradient, v⟩."""
        gradient = as_array(gradient, "gradient")
        return -self.radius * divide(gradient, norm(gradient))

    def _merged(self, other: Term) -> Term | None:
        return Within(other, self) if isinstance(other, Shrinkage) else None


class NuclearBall(_Ball):
    """The singular values of the matrix x sum to at most `radius`."""

    def project(self, x: Any) -> Array:
        """The nearest point of the set."""
        return spectral.tall(_project_nuclear)(as_matrix(x, "NuclearBall"), self.radius)

    def lmo(self, gradient: Any) -> Array:
        """The rank-one matrix that minimises ⟨gradient, v⟩, from the top singular pair alone."""
        return -self.radius * spectral.top_pair(as_matrix(gradient, "NuclearBall"))

    def conjugate(self, u: Array) -> Array:
        # Not from `lmo`, whose pair is approximate: a certificate must not be.
        return self.radius * spectral.spectral_norm(u)

    def _violation(self, x: Array) -> Array:
        return jnp.maximum(spectral.singular_values(x).sum() - self.radius, 0)


def _project_nuclear(x: Array, radius: Any) -> Array:
    values = spectral.singular_values(lax.stop_gradient(x))
    above = simplex_support(values, radius)
    tau = lax.stop_gradient(simplex_threshold(values, above, radius))
    # The same level again, in a form whose derivatives are right at repeated singular values.
    trace = jnp.trace(spectral.floored_root(x, jnp.maximum(tau, 0))[0])
    moving = (trace - radius) / above.sum().astype(x.dtype)
    return spectral.shrink(x, jnp.where(tau > 0, _with_tangent_of(tau, moving), 0))


@jax.custom_jvp
def _with_tangent_of(value: Array, other: Array) -> Array:
    """`value`, moving as `other` does. Where nothing is differentiated, `other` is dead code."""
    return value


@_with_tangent_of.defjvp
def _(primals: Any, tangents: Any) -> Any:
    return _with_tangent_of(*primals), tangents[1]
