"""What penalties and constraints have in common: capabilities, and a normal form."""

from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
from jax import Array

from ._input import as_array
from ._linalg import epsilon
from ._pytree import Node
from .operators._base import Block, Identity, Operator

Shape = tuple[int, ...]
Fault = tuple[Any, str]  # whether the input is bad, and the message if it is


class Term(Node):
    """A function g of the coefficients. Solvers ask it for capabilities, never for its class.

    Every term has `value(x)`. The optional methods are:

    - `prox(x, step)`: the minimiser of step · g(v) + ½‖v − x‖².
    - `dual_norm(u)`, for a norm: at most 1 exactly when g*(u) = 0.
    - `conjugate(u)`, for other convex terms: g*(u) = sup ⟨u, x⟩ − g(x).
    - `eta(x, smoothing)`: the η of the quadratic ½⟨v, v / η⟩ that bounds g above at x.
    - `lmo(gradient)`: a minimiser of ⟨gradient, v⟩ + g(v).
    - `residual(x, gradient)`: the least element of gradient + ∂g(x).
    """

    if TYPE_CHECKING:

        def value(self, x: Array) -> Array: ...
        def __getattr__(self, capability: str) -> Any: ...

    @property
    def convex(self) -> bool:
        """Whether g is convex. Only then does a duality gap certify a solution."""
        return True

    def supports(self, capability: str) -> bool:
        """Whether the optional method of that name works."""
        if capability == "_critical" and type(self)._critical is Term._critical:
            return self.supports("dual_norm")
        return hasattr(self, capability)

    def conjugate_prox(self, u: Any, step: Any = 1.0) -> Array:
        """The prox of step · g*, by Moreau's identity."""
        u = as_array(u, "u")
        return u - step * self.prox(u / step, 1 / step)

    def _pieces(self, shape: Shape) -> tuple["Piece", ...]:
        """The normal form for an x of `shape`: a sum of simple terms of linear maps of x."""
        return (Piece(self),)

    def _merged(self, other: "Term") -> "Term | None":
        """The sum with `other` as one term with a prox, if this term knows of one."""
        return None

    def _padded(self, shape: Shape) -> "Term":
        """The same term on an array with one more row, which it leaves free."""
        rows = Block(0, shape[0], (shape[0] + 1, *shape[1:]), shape)
        return Blocks((self,), (rows,))

    def _scaled(self, t: Array) -> Self:
        """t · g."""
        return self

    def _faults(self) -> list[Fault]:
        """Checks on values, which may be traced."""
        return []

    def _free(self, x: Array, u: Array) -> Array:
        """The entries of u that must be 0 for g*(u) to be finite, however u is scaled."""
        return jnp.zeros(x.shape, bool)

    def _violation(self, x: Array) -> Array:
        """The relative distance to the term's domain. `value` ignores that domain in a solve."""
        return jnp.zeros((), x.dtype)

    def _penalty(self, x: Array) -> Array:
        """The value, less any indicator of a constraint."""
        return self.value(x)

    def _envelope(self, x: Array, u: Array) -> Array:
        """A function whose derivative in g's parameters is the optimal value's, for u ∈ ∂g(x)."""
        return self._penalty(x)

    def _face(self, x: Array) -> tuple[Any, "Term"]:
        """Split g near x into a twice differentiable function, or None, and a term with a prox."""
        return None, self

    def _dual_face(self, x: Array) -> tuple[Any, "Term"]:
        """`_face` for a piece, whose argument has no exact zeros: a convex one keeps its prox."""
        return (None, self) if self.convex and self.supports("prox") else self._face(x)

    def _null(self, x: Array) -> "Term | None":
        """The constraint that holds the penalised entries at zero; None if that is all of them."""
        return None

    def _critical(self, x: Array, u: Array) -> Array:
        """The least t for which u is a subgradient of t · g at x, whose penalised entries are 0."""
        return self.dual_norm(u)


def has_conjugate(term: Term) -> bool:
    """Whether `term` can enter a duality gap."""
    return term.convex and (term.supports("conjugate") or term.supports("dual_norm"))


def conjugate(term: Term, u: Array) -> Array:
    """g*(u), for a norm too."""
    if term.supports("conjugate"):
        return term.conjugate(u)
    return jnp.where(term.dual_norm(u) <= 1 + 8 * epsilon(u), 0, jnp.inf).astype(u.dtype)


class Origin(Term):
    """The constraint x = 0."""

    def value(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)

    conjugate = value

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        return jnp.zeros_like(x)


class Piece(Node):
    """term(operator(x))."""

    term: Term
    operator: Operator = Identity()

    @property
    def direct(self) -> bool:
        """Whether the term acts on x itself."""
        return isinstance(self.operator, Identity)


class Blocks(Term):
    """A sum of terms on disjoint blocks of x. What no block covers is free."""

    terms: tuple[Term, ...]
    blocks: tuple[Block, ...]

    @property
    def convex(self) -> bool:
        return all(term.convex for term in self.terms)

    def supports(self, capability: str) -> bool:
        each = [term.supports(capability) for term in self.terms]
        if capability in ("conjugate", "dual_norm"):
            return any(each) and all(map(has_conjugate, self.terms))
        return hasattr(self, capability) and all(each)

    def _each(self, fun: Any, *arrays: Array) -> list[Any]:
        pairs = zip(self.terms, self.blocks, strict=True)
        return [fun(term, *map(block, arrays)) for term, block in pairs]

    def _assemble(self, rest: Array, fun: Any, *arrays: Array) -> Array:
        for block, part in zip(self.blocks, self._each(fun, *arrays), strict=True):
            part = jnp.broadcast_to(part, block.out_shape).reshape(-1, *rest.shape[1:])
            rest = rest.at[block.start : block.stop].set(part)
        return rest

    def value(self, x: Array) -> Array:
        return sum(self._each(lambda g, x: g.value(x), x))

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        return self._assemble(x, lambda g, x: g.prox(x, step), x)

    def conjugate(self, u: Array) -> Array:
        return sum(self._each(conjugate, u))

    def dual_norm(self, u: Array) -> Array:
        norms = self._each(lambda g, u: g.dual_norm(u) if g.supports("dual_norm") else 0.0, u)
        return jnp.max(jnp.array(norms))

    def lmo(self, gradient: Array) -> Array:
        """The oracle on the blocks, and 0 in the free entries, where there is none."""
        return self._assemble(jnp.zeros_like(gradient), lambda g, d: g.lmo(d), gradient)

    def residual(self, x: Array, gradient: Array) -> Array:
        return self._assemble(gradient, lambda g, x, d: g.residual(x, d), x, gradient)

    def _null(self, x: Array) -> Term:
        nulls = self._each(lambda g, x: g._null(x), x)
        return self.replace(terms=tuple(null or Origin() for null in nulls))

    def _critical(self, x: Array, u: Array) -> Array:
        return jnp.max(jnp.array(self._each(lambda g, x, u: g._critical(x, u), x, u)))

    def _scaled(self, t: Array) -> Self:
        return self.replace(terms=tuple(term._scaled(t) for term in self.terms))

    def _free(self, x: Array, u: Array) -> Array:
        return self._assemble(jnp.ones(x.shape, bool), lambda g, x, u: g._free(x, u), x, u)

    def _violation(self, x: Array) -> Array:
        return jnp.max(jnp.array(self._each(lambda g, x: g._violation(x), x)))

    def _penalty(self, x: Array) -> Array:
        return sum(self._each(lambda g, x: g._penalty(x), x))

    def _envelope(self, x: Array, u: Array) -> Array:
        return sum(self._each(lambda g, x, u: g._envelope(x, u), x, u))

    def _face(self, x: Array) -> tuple[Any, Term]:
        functions, terms = zip(*self._each(lambda g, x: g._face(x), x), strict=True)
        smooth = [(f, block) for f, block in zip(functions, self.blocks, strict=True) if f]
        total = (lambda v: sum(f(block(v)) for f, block in smooth)) if smooth else None
        return total, self.replace(terms=terms)
