"""Norm balls and the simplex. Each constrains all entries of x together, or each line of it."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from etajax._cones.base import Rows
from etajax._cones.linear import Linear
from etajax._cones.second_order import SecondOrder
from etajax._core.arrays import divide, epsilon, finite, sqrt
from etajax._core.input import (
    as_array,
    as_axes,
    as_matrix,
    as_numbers,
    as_scalar,
    axes_of,
    check_matrix,
)
from etajax._core.kink import Kink
from etajax._core.operator import Identity, Totals
from etajax._core.pairs import as_pairs, for_pairs
from etajax._core.pytree import static
from etajax._core.term import Barriers, Can, Fault, Shape, Term, all_finite
from etajax._core.weight import Axes
from etajax._linalg import spectral
from etajax._prox.local import Plane, Sphere
from etajax._prox.moduli import OnEmbedding
from etajax._prox.polytope import Budget
from etajax._prox.round import Ball
from etajax._prox.shrinkage import Shrinkage
from etajax._prox.simplex import project_l1_ball, simplex_support, simplex_threshold
from etajax._prox.with_total import prox_with_total
from etajax._prox.within import Within
from etajax.constraints._base import Constraint, at_most


def _vertex(scores: Array) -> Array:
    """1 at the first largest score, and 0 elsewhere."""
    chosen = jnp.arange(scores.size) == jnp.argmax(scores)
    return chosen.reshape(scores.shape).astype(scores.dtype)


def _size_fault(size: Any, name: str) -> list[Fault]:
    message = f"The constraint is infeasible or unbounded: `{name}` is negative, NaN or infinite."
    return [(~(jnp.isfinite(size) & (size >= 0)), message)]


class _OfVectors(Constraint):
    """A set of vectors. With `axis`, each line of x along that axis lies in a copy of it."""

    axis: Any = static(default=None, kw_only=True)

    _is_conic = True

    def __post_init__(self) -> None:
        as_axes(self.axis, "axis")
        self._set(axis=tuple(self.axis) if np.iterable(self.axis) else self.axis)

    def supports(self, capability: str) -> bool:
        return super().supports(capability) and (capability != Can.AWAY or self.axis is None)

    def _axes(self, x: Array) -> tuple[int, ...]:
        return axes_of(as_axes(self.axis, "axis"), x.shape, "axis")

    def _no_move(self, shape: Shape, dtype: Any) -> Any:
        axes = axes_of(as_axes(self.axis, "axis"), shape, "axis")
        return jnp.zeros([n for a, n in enumerate(shape) if a not in axes], dtype)

    def _lines(self, by: Array, shape: Shape) -> Array:
        """A number for each line, in a shape that broadcasts against x."""
        return jnp.expand_dims(by, axes_of(as_axes(self.axis, "axis"), shape, "axis"))

    def _members(self, shape: Shape) -> np.ndarray:
        """For each line, the places of its entries in the flattened x."""
        axes = axes_of(as_axes(self.axis, "axis"), shape, "axis")
        places = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), axes, range(-len(axes), 0))
        return places.reshape(-1, math.prod(shape[a] for a in axes))

    def _sums(self, shape: Shape) -> Any:
        """The matrix that adds up each line."""
        count, length = (members := self._members(shape)).shape
        places = np.arange(count).repeat(length), members.ravel()
        return scipy.sparse.csr_array((np.ones(members.size), places))

    def _by_line(self, size: Any, shape: Shape, dtype: Any) -> Array:
        """A total or a radius, for each line."""
        return jnp.broadcast_to(jnp.asarray(size, dtype).ravel(), len(self._members(shape)))

    def _each(self, fun: Callable[[Array], Array], x: Array) -> Array:
        for axis in reversed(range(x.ndim)):
            if axis not in self._axes(x):
                kept = sum(a < axis for a in self._axes(x))
                fun = jax.vmap(fun, kept, kept)
        return fun(x)


class Simplex(_OfVectors):
    """x ≥ 0 and Σx = total. With `axis=1`, that holds for each row."""

    total: Any = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(total=as_scalar(self.total, "total"))

    def project(self, x: Any) -> Array:
        """The nearest point of the set."""

        def project(x: Array) -> Array:
            x = x - lax.stop_gradient(x.max())  # keeps the digits of `total` when x is large
            # No entry so far down can be in the support, and a sum of masked ones would overflow.
            above = simplex_support(jnp.maximum(x, -2 * self.total), self.total)
            return jnp.where(above, x - simplex_threshold(x, above, self.total), 0)

        return self._each(project, as_array(x, "x"))

    def _projected_within(self, other: Term, x: Array) -> Array | None:
        if not (other._entrywise and other.supports(Can.PROX)):
            return None
        axes, total, zeros = self._axes(x), jnp.asarray(self.total, x.dtype), jnp.zeros_like(x)
        lower, upper = jnp.maximum(other.prox(zeros), 0), other.prox(zeros + total)
        x -= lax.stop_gradient(x.max(axes, keepdims=True))
        lowest = lax.stop_gradient(jnp.min(finite(x), axes, keepdims=True) - 2 * total)
        x = jnp.where(x == -jnp.inf, lowest, x)
        low, high = jnp.min(x - upper, axes, keepdims=True), jnp.max(x - lower, axes, keepdims=True)
        bracket = low - total, high + total

        def clip(v: Array) -> Array:
            return other.prox(jnp.where(v <= 0, 0, v))

        slack = 8 * x.size**0.5 * epsilon(x) * total
        least, most = (bound.sum(axes, keepdims=True) for bound in (lower, upper))
        feasible = (least <= total + slack) & (most >= total - slack) & jnp.all(upper >= 0)
        if not isinstance(feasible, jax.core.Tracer) and not feasible.all():
            raise ValueError("The constraint is infeasible: no x within its bounds has that total.")
        return jnp.where(feasible, prox_with_total(clip, x, total, axes, bracket), jnp.nan)

    def _excluded_below(self, finite: Array) -> Array:
        return -2 * (jnp.abs(finite).max() + jnp.asarray(self.total, finite.dtype))

    def lmo(self, gradient: Any) -> Array:
        """The vertex that minimises ⟨gradient, v⟩."""
        return self.total * self._each(_vertex, -as_array(gradient, "gradient"))

    def _away(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        chosen = _vertex(jnp.where(x > 0, gradient, -jnp.inf))
        return self.total * chosen, divide(jnp.sum(chosen * x), self.total)

    def _local(self, x: Array, u: Array) -> Term:
        return Plane(x == 0, jnp.sign(x), self.total, 0.0, Axes(self._axes(x)))

    def _moved(self, by: Any, shape: Shape) -> Constraint:
        return self.replace(total=self.total + self._lines(by, shape))

    def _softened(self, u: Array, by: Array) -> Array:
        return u - by

    def _barriers(self, like: Array) -> Barriers:
        total, sums = Kink(-jnp.inf, jnp.inf, self.total), Totals(self._axes(like), like.shape)
        return (Kink(-jnp.inf, 0.0), Identity()), (total, sums)

    def _rows(self, shape: Shape, dtype: Any) -> list[Rows]:
        totals = Rows(Linear(), self._sums(shape), self._by_line(self.total, shape, dtype), True)
        return [totals, at_most(jnp.zeros(shape, dtype), Identity(), -1)]

    def _faults(self) -> list[Fault]:
        return _size_fault(self.total, "total")


class _Ball(Constraint):
    radius: Any

    def __post_init__(self) -> None:
        self._set(radius=as_scalar(self.radius, "radius"))

    def _faults(self) -> list[Fault]:
        return _size_fault(self.radius, "radius")


class _VectorBall(_Ball, _OfVectors):
    def __post_init__(self) -> None:
        _Ball.__post_init__(self)
        _OfVectors.__post_init__(self)

    def _moved(self, by: Any, shape: Shape) -> Constraint:
        return self.replace(radius=self.radius + self._lines(by, shape))


class L1Ball(_VectorBall):
    """‖x‖₁ ≤ radius. With `axis=1`, that holds for each row."""

    _of_moduli = True

    def project(self, x: Any) -> Array:
        """The nearest point of the set."""
        return self._each(lambda x: project_l1_ball(x, self.radius), as_array(x, "x"))

    def lmo(self, gradient: Any) -> Array:
        """The vertex that minimises ⟨gradient, v⟩."""
        gradient = as_array(gradient, "gradient")
        return -self.radius * jnp.sign(gradient) * self._each(_vertex, jnp.abs(gradient))

    def _away(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        # Inside the ball, the centre is one of the vertices.
        scores = jnp.where(x != 0, gradient * jnp.sign(x), -jnp.inf)
        spare = 1 - divide(jnp.sum(jnp.abs(x)), self.radius)
        centre = (scores.max() < 0) & (spare > 16 * jnp.finfo(x.dtype).eps)
        chosen = jnp.where(centre, 0, _vertex(scores))
        share = divide(jnp.sum(chosen * jnp.abs(x)), self.radius)
        return self.radius * jnp.sign(x) * chosen, jnp.where(centre, spare, share)

    def _local(self, x: Array, u: Array) -> Term:
        lines = Axes(self._axes(x))
        binds = lines.sum(jnp.abs(x)) >= self.radius * (1 - epsilon(x) ** 0.6)
        return Plane(binds & (x == 0), jnp.where(binds, jnp.sign(x), 0), self.radius, 0.0, lines)

    def _barriers(self, like: Array) -> Barriers:
        return ((Budget(self.radius, 0.0, Axes(self._axes(like))), Identity()),)

    def _rows(self, shape: Shape, dtype: Any) -> list[Rows]:
        # ±x ≤ t, and each line of t sums to at most the radius.
        sums, identity = self._sums(shape), scipy.sparse.eye_array(size := math.prod(shape))
        S = scipy.sparse.vstack([identity, -identity, scipy.sparse.csr_array(sums.shape)])
        b = jnp.pad(self._by_line(self.radius, shape, dtype), (2 * size, 0))
        return [Rows(Linear(), S, b, T=scipy.sparse.vstack([-identity, -identity, sums]))]

    def _merged(self, other: Term) -> Term | None:
        return Within(other, self) if isinstance(other, Shrinkage) and not other.groups else None


class L2Ball(_VectorBall):
    """‖x − center‖₂ ≤ radius. With `axis=1`, that holds for each row.

    `center` is a scalar or broadcasts against x, and is 0 by default.
    """

    center: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.center is not None:
            self._set(center=as_numbers(self.center, "center"))

    def _centre(self, x: Array) -> Any:
        if self.center is None:
            return 0.0
        try:
            return jnp.broadcast_to(self.center.astype(x.dtype), x.shape)
        except ValueError:
            shape = self.center.shape
            raise ValueError(f"`center` has shape {shape}, but x has shape {x.shape}.") from None

    @property
    def _of_moduli(self) -> bool:  # type: ignore[override]
        return self.center is None

    def _paired(self, shape: Shape) -> Term:
        axes = axes_of(as_axes(self.axis, "axis"), shape, "axis")
        like = jnp.zeros(shape, jnp.result_type(float if self.center is None else self.center))
        center = None if self.center is None else as_pairs(self._centre(like))
        radius, axis = (
            for_pairs(self.radius),
            self.axis if self.axis is None else (*axes, len(shape)),
        )
        return self.replace(radius=radius, center=center, axis=axis)

    def _lengths(self, v: Array) -> Array:
        return sqrt(Axes(self._axes(v)).sum(v * v))

    def project(self, x: Any) -> Array:
        """The nearest point of the set."""
        centre = self._centre(x := as_array(x, "x"))
        lengths = self._lengths(x - centre)
        return jnp.where(
            lengths >= self.radius, centre + (x - centre) * divide(self.radius, lengths), x
        )

    def lmo(self, gradient: Any) -> Array:
        """The point of the set that minimises ⟨gradient, v⟩."""
        gradient = as_array(gradient, "gradient")
        return self._centre(gradient) - self.radius * divide(gradient, self._lengths(gradient))

    def _local(self, x: Array, u: Array) -> Term:
        bend = lax.stop_gradient(divide(self._lengths(u), self.radius))
        return Sphere(self._centre(x), self.radius, bend, Axes(self._axes(x)))

    def _zeros(self) -> Any:
        return (
            jnp.zeros_like(self.center)
            if self.center is not None and self.center.ndim and self.axis is None
            else None
        )

    def _barriers(self, like: Array) -> Barriers:
        # A ball of radius 0 has no inside, and is a set of equations.
        slope, centre = jnp.where(self.radius == 0, jnp.inf, 0 * self.radius), self._centre(like)
        ball = Ball(self.radius, Axes(self._axes(like)), centre)
        return (ball, Identity()), (Kink(-slope, slope, centre), Identity())

    def _rows(self, shape: Shape, dtype: Any) -> list[Rows]:
        # For each line, (radius, centre − x) lies in a second-order cone.
        count, length = (members := self._members(shape)).shape
        centre = (jnp.zeros(shape, dtype) + self._centre(jnp.zeros(shape, dtype))).ravel()
        b = jnp.hstack([self._by_line(self.radius, shape, dtype)[:, None], centre[members]])
        rows = np.arange(b.size).reshape(count, length + 1)[:, 1:]
        S = scipy.sparse.csr_array((np.ones(members.size), (rows.ravel(), members.ravel())))
        return [Rows(SecondOrder(length + 1), S, b.ravel())]

    def _merged(self, other: Term) -> Term | None:
        if not isinstance(other, Shrinkage) or self.center is not None:
            return None
        return Within(other, self) if self.axis is None or not other.groups else None

    def _faults(self) -> list[Fault]:
        return [*super()._faults(), all_finite(self.center, "`center`")]


class NuclearBall(_Ball):
    """The singular values of the matrix x sum to at most `radius`."""

    def project(self, x: Any) -> Array:
        """The nearest point of the set."""
        return spectral.tall(_project_nuclear)(as_matrix(x, "NuclearBall"), self.radius)

    def lmo(self, gradient: Any) -> Array:
        """The rank-one matrix that minimises ⟨gradient, v⟩, from the top singular pair alone."""
        return -self.radius * spectral.top_pair(as_matrix(gradient, "NuclearBall"))

    def _no_move(self, shape: Shape, dtype: Any) -> Any:
        return jnp.zeros((), dtype)

    def _moved(self, by: Any, shape: Shape) -> Constraint:
        return self.replace(radius=self.radius + by)

    def _paired(self, shape: Shape) -> Term:
        check_matrix(shape, "NuclearBall")
        return OnEmbedding(self.replace(radius=2 * self.radius))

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
    trace = jnp.trace(spectral.floored_root(x, jnp.maximum(tau, 0))[1])
    moving = (trace - radius) / above.sum().astype(x.dtype)
    return spectral.shrink(x, jnp.where(tau > 0, _with_tangent_of(tau, moving), 0))


@jax.custom_jvp
def _with_tangent_of(value: Array, other: Array) -> Array:
    """`value`, moving as `other` does. Where nothing is differentiated, `other` is dead code."""
    return value


@_with_tangent_of.defjvp
def _(primals: Any, tangents: Any) -> Any:
    return _with_tangent_of(*primals), tangents[1]
