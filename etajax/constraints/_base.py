"""The constraint protocol."""

import functools
import itertools
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import scipy.sparse
from jax import Array, lax

from etajax._cones.base import Rows
from etajax._cones.linear import Linear
from etajax._core.arrays import divide, epsilon, infinite_where, inner, norm
from etajax._core.derived import conjugate
from etajax._core.input import as_array, working_dtype
from etajax._core.operator import Operator
from etajax._core.pytree import cast, static, summary
from etajax._core.term import Can, Fault, Piece, Shape, Term, merge
from etajax._core.variables import taking_pytrees
from etajax._linalg.pattern import Matrix

_NO_BOUND = 1e20
#: What arithmetic in double precision leaves of a right-hand side that should be 0.
DATA_ROUNDING = 16 * 2.0**-52


class Constraint(Term):
    """The base of all constraints: the indicator of a closed convex set.

    A subclass is a frozen dataclass and a pytree, with a method `project(x)`. A bounded set adds
    `lmo(gradient)`, the point of the set that minimises ⟨gradient, v⟩, which gives solutions a
    duality gap and lets `FrankWolfe` run. `equivalent()`, the same set in terms of etajax's own
    constraints, lets `EtaInteriorPoint` run. Constraints intersect with `&`.
    """

    _hard = True

    if TYPE_CHECKING:

        def project(self, x: Any) -> Array: ...

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in {"value", "project"} & vars(cls).keys():
            setattr(cls, name, taking_pytrees(getattr(cls, name)))

    @property
    def _is_conic(self) -> bool:
        """Whether `_rows` works."""
        return hasattr(self, "equivalent") and self.equivalent()._is_conic  # type: ignore[attr-defined]

    def _rows(self, shape: Shape, dtype: Any) -> list[Rows]:
        """The set as rows of a cone program, for an x of that shape."""
        return cast(self.equivalent(), dtype)._rows(shape, dtype)  # type: ignore[attr-defined]

    def _zeros(self) -> Any:
        """An x of the right shape, if the constraint fixes one."""
        return None

    def _excluded_below(self, finite: Array) -> Any:
        """A number whose projection beside these is that of −inf; or −inf, if none is known."""
        return -jnp.inf

    def _projected_within(self, other: Term, x: Array) -> Array | None:
        """The projection on the part of this set that lies in another, if that is known."""
        return None

    def _no_move(self, shape: Shape, dtype: Any) -> Any:
        """Zeros in the shape of the multipliers, for an x of `shape`."""
        return jnp.zeros(shape, dtype)

    def _moved(self, by: Any, shape: Shape) -> "Constraint":
        """The constraint with its bound raised `by` so much, as far as `_envelope` can tell."""
        return Shifted(self, by)

    def supports(self, capability: str) -> bool:
        if capability == Can.CONJUGATE and type(self).conjugate is Constraint.conjugate:
            return self.supports(Can.LMO)
        return super().supports(capability)

    @taking_pytrees
    def value(self, x: Any) -> Array:
        """0 inside the set, to within rounding, and inf outside."""
        x = as_array(x, "x")
        inside = self._violation(x) <= 100 * epsilon(x) * norm(x)
        return infinite_where(~inside, x)

    def prox(self, x: Any, step: Any = 1.0) -> Array:
        """The projection, whatever the step."""
        return self.project(x)

    def conjugate(self, u: Array) -> Array:
        """The support function, sup ⟨u, x⟩ over the set."""
        return inner(u, self.lmo(-u))

    def __and__(self, other: "Constraint") -> "Constraint":
        if not isinstance(other, Constraint):
            return NotImplemented
        return Intersection((*self._factors(), *other._factors()))

    def _factors(self) -> tuple["Constraint", ...]:
        return (self,)

    def _penalty(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)

    def _violation(self, x: Array) -> Array:
        return norm(x - self.project(x))

    def _envelope(self, x: Array, u: Array, old: Any) -> Array:
        if self.supports(Can.CONJUGATE):
            return -conjugate(self, u)
        # x is the projection of every point on its normal u, and only moves along u count.
        reach = lax.stop_gradient(divide(jnp.where(x.any(), norm(x), 1), norm(u)))
        return -inner(u, self.project(x + reach * u))


class Shifted(Constraint):
    """A set, moved as a whole."""

    set: Constraint
    by: Array

    def project(self, x: Any) -> Array:
        return self.by + self.set.project(x - self.by)

    def _envelope(self, x: Array, u: Array, old: Any) -> Array:
        return -inner(u, self.by)

    def _rows(self, shape: Shape, dtype: Any) -> list[Rows]:
        def moved(rows: Rows) -> Rows:
            return rows._replace(b=rows.b + Matrix.of_scipy(rows.S, dtype)(rows.K(self.by).ravel()))

        return list(map(moved, self.set._rows(shape, dtype)))


def at_most(bound: Array, K: Operator, sign: int = 1, equal: Any = False) -> Rows:
    """The rows sign · Kx ≤ bound, of which those that are `equal` are equations."""
    S, equal = sign * scipy.sparse.eye_array(bound.size), jnp.broadcast_to(equal, bound.shape)
    return Rows(Linear(), S, bound.ravel(), equal.ravel(), K)


def no_bound_beyond(bound: Array, side: int) -> Array:
    """An upper or a lower bound, with inf for the numbers by which files and solvers mean none."""
    return jnp.where(side * bound >= _NO_BOUND, side * jnp.inf, bound)


class Assembled(Constraint):
    """A constraint defined by its normal form, `_pieces`."""

    def _lower(self, x: Array) -> tuple[Piece, ...]:
        return cast(merge(self._pieces(x.shape)), x.dtype)

    def project(self, x: Any) -> Array:
        """The nearest point of the set, if that has a closed form."""
        first, *rest = self._lower(x := as_array(x, "x"))
        if len(rest) == 1 and first.direct and rest[0].direct:
            for one, other in itertools.permutations((first.term, rest[0].term)):
                found = one._projected_within(other, x) if isinstance(one, Constraint) else None
                if found is not None:
                    return found
        if rest or not first.operator._tight:
            raise TypeError(
                f"{self!r} has no projection in closed form. `solve` takes it all the same; "
                "the projection of v is the solution with the loss Squared(None, v)."
            )
        return first.prox(x, jnp.ones((), x.dtype))[0]

    def _violation(self, x: Array) -> Array:
        distances = (
            divide(p.term._violation(p.operator(x)), p.operator.norm().astype(x.dtype), 0.0)
            for p in self._lower(x)
        )
        return functools.reduce(jnp.add, distances)


class Intersection(Assembled):
    """What `&` makes of constraints."""

    sets: tuple[Constraint, ...]

    def __repr__(self) -> str:
        return " & ".join(map(summary, self.sets))

    def _factors(self) -> tuple[Constraint, ...]:
        return self.sets

    def _zeros(self) -> Any:
        return next((x for part in self.sets if (x := part._zeros()) is not None), None)

    def _no_move(self, shape: Shape, dtype: Any) -> Any:
        return [part._no_move(shape, dtype) for part in self.sets]

    def _moved(self, by: Any, shape: Shape) -> Constraint:
        return Intersection(tuple(s._moved(b, shape) for s, b in zip(self.sets, by, strict=True)))

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        return tuple(piece for part in self.sets for piece in part._pieces(shape))

    @property
    def _is_conic(self) -> bool:
        return all(part._is_conic for part in self.sets)

    def _rows(self, shape: Shape, dtype: Any) -> list[Rows]:
        return [rows for part in self.sets for rows in part._rows(shape, dtype)]

    def _faults(self) -> list[Fault]:
        return [fault for part in self.sets for fault in part._faults()]


class OfRoundedData(Constraint):
    """A constraint that judges its data by the digits which that came with."""

    # That of the data, if it has since been converted.
    _data_epsilon: Any = static(init=False, default_factory=lambda: None)

    def _in(self, dtype: Any) -> Self:
        """The constraint, to be computed in that dtype."""
        given = working_dtype(*(jnp.result_type(a) for a in jax.tree.leaves(self)))
        return cast(self, dtype).replace(_data_epsilon=float(jnp.finfo(given).eps))
