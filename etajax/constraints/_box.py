"""Bounds on each coefficient."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from etajax._cones.base import Rows
from etajax._core.arrays import epsilon, finite
from etajax._core.input import as_array, per_row, working_dtype
from etajax._core.kink import wall
from etajax._core.operator import Identity
from etajax._core.pytree import cast
from etajax._core.term import Barriers, Fault, Piece, Shape, Term
from etajax._prox.shrinkage import Shrinkage
from etajax._prox.within import Within
from etajax.constraints._base import Constraint, at_most, no_bound_beyond


class NonNegative(Constraint):
    """x ≥ 0."""

    _is_conic = True

    def project(self, x: Any) -> Array:
        """The nearest point of the set."""
        return jnp.where((x := as_array(x, "x")) <= 0, 0, x)

    def _excluded_below(self, finite: Array) -> Any:
        return -1 - jnp.abs(finite).max()

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        return (Piece(Shrinkage(positive=jnp.asarray(True))),)

    def _moved(self, by: Any, shape: Shape) -> Constraint:
        return _Lowered(by)

    def _rows(self, shape: Shape, dtype: Any) -> list[Rows]:
        return [at_most(jnp.zeros(shape, dtype), Identity(), -1)]


class _Lowered(Constraint):
    """x ≥ −by, for a `by` of 0."""

    by: Array

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        return (Piece(Shrinkage(positive=jnp.asarray(True), leeway=self.by)),)

    def _rows(self, shape: Shape, dtype: Any) -> list[Rows]:
        return [at_most(self.by, Identity(), -1)]


class Box(Constraint):
    """lower ≤ x ≤ upper. Each bound is a scalar, one per row or one per entry.

    ±inf is no bound, and to a solve neither is ±1e20 or beyond.
    """

    lower: Any
    upper: Any

    _is_conic = True

    def __post_init__(self) -> None:
        self._set(lower=as_array(self.lower, "lower"), upper=as_array(self.upper, "upper"))

    def _moved(self, by: Any, shape: Shape) -> Constraint:
        lower, upper = self._bounds(by)
        return self.replace(lower=lower + by, upper=upper + by)

    def _excluded_below(self, finite: Array) -> Array:
        lower = self._bounds(finite)[0]
        return lower - jnp.abs(lower) - 1 - jnp.abs(finite).max()

    def _bounds(self, x: Array) -> tuple[Array, Array]:
        lower, upper = (
            (per_row(bound, x.shape, name, "x") if bound.ndim else bound).astype(x.dtype)
            for bound, name in ((self.lower, "lower"), (self.upper, "upper"))
        )
        return lower, upper

    @property
    def _entrywise(self) -> bool:
        return True

    def project(self, x: Any) -> Array:
        """The nearest point of the set."""
        lower, upper = self._bounds(x := as_array(x, "x"))
        return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))

    def lmo(self, gradient: Any) -> Array:
        """The point of the set that minimises ⟨gradient, v⟩; infinite if the set is open there."""
        lower, upper = self._bounds(gradient := as_array(gradient, "gradient"))
        nearest = self.project(jnp.zeros_like(gradient))
        return jnp.where(gradient > 0, lower, jnp.where(gradient < 0, upper, nearest))

    def _open(self, u: Array) -> Array:
        return jnp.isinf(self.lmo(-u))

    def _free(self, x: Array, u: Array) -> Array:
        lower, upper = self._bounds(x)
        return self._open(u) | ((jnp.isinf(lower) | jnp.isinf(upper)) & (lower < x) & (x < upper))

    def _envelope(self, x: Array, u: Array, old: Any) -> Array:
        return -self.conjugate(jnp.where(old._open(u), 0, u))

    def residual(self, x: Array, gradient: Array) -> Array:
        """The least element of gradient + the normal cone at x."""
        lower, upper = self._bounds(x)
        return jnp.where(
            ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0)), 0, gradient
        )

    def _barriers(self, like: Array) -> Barriers:
        lower, upper = (bound + jnp.zeros_like(like) for bound in self._bounds(like))
        walls = wall(upper, 1, lower == upper), wall(jnp.where(lower == upper, -jnp.inf, lower), -1)
        return tuple((part, Identity()) for part in walls)

    def _cone(self, x: Array) -> Term:
        lower, upper = self._bounds(x)
        near = epsilon(x) ** 0.5 * jnp.max(jnp.abs(x))
        zero = jnp.zeros_like(x)
        lower, upper = (
            jnp.where(x <= lower + near, zero, -jnp.inf),
            jnp.where(x >= upper - near, zero, jnp.inf),
        )
        return self.replace(lower=lower, upper=upper)

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        lower, upper = no_bound_beyond(self.lower, -1), no_bound_beyond(self.upper, 1)
        return (Piece(Within(Shrinkage(), self.replace(lower=lower, upper=upper))),)

    def _rows(self, shape: Shape, dtype: Any) -> list[Rows]:
        zeros = jnp.zeros(shape, dtype)
        lower, upper = (bound + zeros for bound in self._bounds(zeros))
        fixed = lower == upper
        below = at_most(jnp.where(fixed, jnp.inf, -lower), Identity(), -1)
        return [at_most(upper, Identity(), equal=fixed), below]

    def _stretched(self, scale: Array) -> Self:
        lower, upper = (
            jnp.where(jnp.isinf(bound), bound, finite(bound) * scale)
            for bound in self._bounds(scale)
        )
        return self.replace(lower=lower, upper=upper)

    def _merged(self, other: Term) -> Term | None:
        return Within(other, self) if isinstance(other, Shrinkage) and not other.groups else None

    def _faults(self) -> list[Fault]:
        lower, upper = cast(
            (self.lower.T, self.upper.T), working_dtype(self.lower.dtype, self.upper.dtype)
        )
        fine = jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))
        return [(~fine, "The Box is infeasible: `lower` exceeds `upper`, or a bound is NaN.")]


class Ceiling(Box):
    """A `Box` whose lower bound is known to be −inf, so that it costs nothing."""

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        return (Piece(Within(Shrinkage(), self)),)

    def _barriers(self, like: Array) -> Barriers:
        return super()._barriers(like)[:1]
