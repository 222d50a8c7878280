"""The penalty protocol, and sums of penalties."""

import functools
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from etajax._core.derived import conjugate
from etajax._core.input import as_array, as_numbers, as_scalar, working_dtype
from etajax._core.pairs import as_pairs, from_pairs, is_complex
from etajax._core.pytree import cast, summary
from etajax._core.term import Can, Fault, Piece, Shape, Term, merge
from etajax._core.variables import taking_pytrees
from etajax._prox.chain import Fused
from etajax._prox.moduli import paired_piece
from etajax._prox.shrinkage import Shrinkage


class Penalty(Term):
    """The base of all penalties. A subclass is a frozen dataclass and a pytree.

    It has a strength `lam`, in which it is linear, a method `value(x)`, and any of:

    - `prox(x, step)`: the minimiser of step · g(v) + ½‖v − x‖².
    - `dual_norm(u)` for a norm, scaled so that g*(u) = 0 where it is at most 1, or else
      `conjugate(u)`. Either gives solutions a duality gap.
    - `eta(x, smoothing)`: the η of the quadratic ½⟨v, v / η⟩ that bounds g above at x. It is
      shaped as x, or is a square matrix that acts on all entries of x or on its rows.
    - `equivalent()`: the same penalty as a sum of etajax's own, for `EtaInteriorPoint`.

    A penalty that is not convex sets `convex = False`.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in {"value", "prox"} & vars(cls).keys():
            setattr(cls, name, taking_pytrees(getattr(cls, name)))

    def __add__(self, other: "Penalty") -> "Penalty":
        if not isinstance(other, Penalty):
            return NotImplemented
        return Sum((*self._summands(), *other._summands()))

    def __radd__(self, other: Any) -> "Penalty":
        # The built-in `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def upper_bound(self, x: Any, at: Any) -> Array:
        """The variational form: the quadratic with the η of the point `at`, evaluated at x.

        It lies above the penalty and touches it at `at`, which must not have η = 0.
        """
        x, at = as_array(x, "x"), as_array(at, "at")
        total = self.value(at)
        for piece in cast(self._pieces(x.shape), x.dtype):
            base = piece.operator(at)
            total += piece.term._quadratic(base, piece.operator(x))
            total -= piece.term._quadratic(base, base)
        return total

    def _summands(self) -> tuple["Penalty", ...]:
        return (self,)

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        if hasattr(self, "equivalent") and not self.supports(Can.PROX):
            return self.equivalent()._pieces(shape)
        return super()._pieces(shape)

    def _scaled(self, t: Array) -> Self:
        if not hasattr(self, "lam"):
            raise TypeError(f"The penalty {type(self).__name__} needs a field `lam`, its strength.")
        return self.replace(lam=t * self.lam)

    def _free(self, x: Array, u: Array) -> Array:
        return jnp.broadcast_to(jnp.asarray(getattr(self, "lam", 1.0)) == 0, x.shape)

    def supports(self, capability: str) -> bool:
        if capability == Can.CONE:
            return self.convex and self.supports(Can.DUAL_NORM)
        return super().supports(capability)

    def _cone(self, x: Array) -> Term:
        return self  # a norm is its own derivative at zero

    def _faults(self) -> list[Fault]:
        lam = getattr(self, "lam", 1.0)
        bad = ~jnp.all(jnp.isfinite(lam) & (lam >= 0))
        message = f"The strength `lam` of {type(self).__name__} is negative, NaN or infinite."
        return [(bad, message), *self.faults()]


class Simple(Penalty):
    """A penalty that is its own normal form, and has just a strength."""

    lam: Any = 1.0

    def __post_init__(self) -> None:
        self._set(lam=as_scalar(self.lam, "lam"))


class Compound(Penalty):
    """A penalty defined by its normal form, `_pieces`, from which it takes its methods."""

    def _lower(self, x: Array) -> tuple[Piece, ...]:
        return cast(merge(self._pieces(x.shape)), working_dtype(x.dtype))

    def _in_reals(self, x: Array) -> tuple[list[Piece], Array]:
        pieces = [paired_piece(p, x.shape, is_complex(x), self) for p in self._lower(x)]
        return pieces, as_pairs(x) if is_complex(x) else x

    def _single(self, x: Any, capability: str) -> tuple[Term, Array]:
        (first, *rest), x = self._in_reals(as_numbers(x, "x"))
        if rest or not first.direct:
            raise TypeError(
                f"{self!r} has no {capability} in closed form. `solve` takes it all the same; "
                "its prox at v is the solution with the loss Squared(None, v, reduction='sum')."
            )
        return first.term, x

    def value(self, x: Any) -> Array:
        """The penalty at x."""
        pieces, x = self._in_reals(as_numbers(x, "x"))
        return functools.reduce(jnp.add, [p.term.value(p.operator(x)) for p in pieces])

    def prox(self, x: Any, step: Any = 1.0) -> Array:
        """The minimiser of step · g(v) + ½‖v − x‖²."""
        if is_complex(x := as_numbers(x, "x")):
            term, x = self._single(x, Can.PROX)
            return from_pairs(term.prox(x, jnp.asarray(step, x.dtype)))
        *rest, last = sorted(self._lower(x), key=lambda piece: not piece.direct)
        alone = len(rest) <= 1 and all(piece.direct for piece in rest) and not jnp.ndim(step)
        if alone and (fused := Fused.of(rest[0].term if rest else Shrinkage(), (last,))):
            return fused.smooth_prox(x, jnp.asarray(step, x.dtype))
        term, x = self._single(x, Can.PROX)
        return term.prox(x, jnp.asarray(step, x.dtype))

    def conjugate(self, u: Any) -> Array:
        """g*(u) = sup ⟨u, x⟩ − g(x)."""
        return conjugate(*self._single(u, Can.CONJUGATE))

    def eta(self, x: Any, smoothing: Any = 0.0) -> Any:
        """The η of the quadratic ½⟨v, v / η⟩ that bounds the penalty above at x.

        For a term of Kx, η has the shape of Kx. A sum of such terms gives a tuple.
        """
        x = as_array(x, "x")
        etas = tuple(p.term.eta(p.operator(x), smoothing) for p in self._lower(x))
        return etas[0] if len(etas) == 1 else etas


class Sum(Compound):
    """What `+` makes of penalties."""

    terms: tuple[Penalty, ...]

    def __repr__(self) -> str:
        return " + ".join(map(summary, self.terms))

    @property
    def convex(self) -> bool:
        return all(term.convex for term in self.terms)

    def _summands(self) -> tuple[Penalty, ...]:
        return self.terms

    def _lifted(self, like: Any) -> Self:
        return self.replace(terms=tuple(term._lifted(like) for term in self.terms))

    def _on_leaves(self, like: Any) -> Self:
        return self.replace(terms=tuple(term._on_leaves(like) for term in self.terms))

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        pieces = tuple(piece for term in self.terms for piece in term._pieces(shape))
        # The shrinkages go first: they all merge, and other terms then meet their sum.
        return tuple(sorted(pieces, key=lambda piece: not isinstance(piece.term, Shrinkage)))

    def _faults(self) -> list[Fault]:
        return [fault for term in self.terms for fault in term._faults()]
