"""What penalties and constraints have in common: capabilities, and a normal form."""

import enum
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import epsilon, infinite_where, norm, soft_threshold
from etajax._core.barrier import Barrier
from etajax._core.input import as_array
from etajax._core.kink import Kink
from etajax._core.operator import Identity, Operator, compose
from etajax._core.pairs import as_pairs, for_pairs
from etajax._core.pytree import Node, cast
from etajax._core.root import Root

Shape = tuple[int, ...]
Fault = tuple[Any, str]  # whether the input is bad, and the message if it is


Barriers = tuple[tuple[Barrier, Operator], ...]


class Can(enum.StrEnum):
    """What a term may be able to do. Each is the name of an optional method of `Term`."""

    PROX = "prox"
    DUAL_NORM = "dual_norm"
    CONJUGATE = "conjugate"
    ETA = "eta"
    LMO = "lmo"
    LOCAL = "_local"
    RESIDUAL = "residual"
    AWAY = "_away"
    BARRIER = "_barriers"
    CONE = "_cone"
    CRITICAL = "_critical"
    OPEN = "_open"
    TAKE = "_take"
    TANGENT = "_tangent"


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

    #: Whether the term is a constraint: 0 where it is finite.
    _hard: ClassVar[bool] = False
    #: Whether it is strictly convex and has an `lmo`, which is then smooth.
    strictly_convex: ClassVar[bool] = False
    #: Whether it sees only the size of each entry and grows with it, as it then does for a modulus.
    _of_moduli: ClassVar[bool] = False

    if TYPE_CHECKING:

        def value(self, x: Array) -> Array: ...
        def prox(self, x: Array, step: Any = 1.0) -> Array: ...
        def dual_norm(self, u: Array) -> Array: ...
        def conjugate(self, u: Array) -> Array: ...
        def eta(self, x: Array, smoothing: Any = 0.0) -> Array: ...
        def lmo(self, gradient: Array) -> Array: ...
        def equivalent(self) -> "Term": ...
        def residual(self, x: Array, gradient: Array) -> Array: ...

        def _away(self, x: Array, gradient: Array) -> tuple[Array, Array]:
            """The worst of the vertices that make up x, and its share."""

        def _cone(self, x: Array) -> "Term":
            """g's derivative at x, as a function of the direction, if g's kinks pass through x."""

        def _local(self, x: Array, u: Array) -> "Term":
            """g on the face that x lies on, with a prox that takes a step for each entry.

            Its `_level` adds the curvature that the subgradient u gives the face.
            """

        def _open(self, u: Array) -> Array:
            """The entries along which a set is unbounded in the direction u."""

        def _take(self, index: Array, rows: int) -> "Term":
            """g on the rows `index` of so many, with the rest at 0. An intercept's is last."""

        def _tangent(self, x: Array, smoothing: Any = 0.0) -> "Term":
            """The weighted ℓ1 or group norm that touches g at x, up to a constant."""

    @property
    def convex(self) -> bool:
        """Whether g is convex. Only then does a duality gap certify a solution."""
        return True

    def supports(self, capability: str) -> bool:
        """Whether the optional method of that name works."""
        if capability == Can.CRITICAL and type(self)._critical is Term._critical:
            return self.supports(Can.DUAL_NORM)
        if capability == Can.BARRIER and type(self)._barriers is Term._barriers:
            return hasattr(self, "equivalent")
        return hasattr(self, capability)

    def _barriers(self, like: Array) -> Barriers:
        """g as a sum of barriers, each of a linear map of an x like this one."""
        return tuple(
            (barrier, compose(within, piece.operator))
            for piece in cast(self.equivalent()._pieces(like.shape), like.dtype)
            for barrier, within in piece.term._barriers(piece.operator(like))
        )

    @property
    def _zero(self) -> bool:
        """Whether g is the zero function, whatever the values of the problem."""
        return False

    @property
    def _differentiable(self) -> bool:
        """Whether g is at most a ridge, so that a smooth solver takes it."""
        return False

    @property
    def _entrywise(self) -> bool:
        """Whether g is a sum over the entries, so that each can have its own step in `prox`."""
        return False

    @property
    def _uniform(self) -> bool:
        """Whether g is one function of each entry, the intercept aside, and is built in."""
        scalars = all(jnp.ndim(a) == 0 for a in jax.tree.leaves(self))
        return self._entrywise and scalars and all(map(self.supports, (Can.PROX, Can.BARRIER)))

    @property
    def _shrinks(self) -> bool:
        """Whether g prefers zero in each entry: setting some to zero keeps a point feasible."""
        return False

    @property
    def _convexity(self) -> Any:
        """A modulus of strong convexity."""
        return 0.0

    @property
    def _binds(self) -> bool:
        """Whether g is infinite anywhere."""
        return self._hard

    @property
    def _inequality(self) -> bool:
        """Whether g holds a constraint other than equations."""
        return self._hard

    def _level(self, a: Array) -> Array:
        """`a`, averaged over the entries that must share a step in `prox`."""
        return a if self._entrywise else jnp.mean(a)

    def _shared(self, steps: Array) -> Array:
        """Steps that are level already, as `prox` takes them: one number, unless it takes many."""
        return steps if jax.eval_shape(self._level, steps).ndim else steps.ravel()[0]

    def conjugate_prox(self, u: Any, step: Any = 1.0) -> Array:
        """The prox of step · g*, by Moreau's identity."""
        u = as_array(u, "u")
        v = u / step  # so that the derivative is exactly 0 where that of the prox is 1
        return step * (v - self.prox(v, 1 / step))

    def _pieces(self, shape: Shape) -> tuple["Piece", ...]:
        """The normal form for an x of `shape`: a sum of simple terms of linear maps of x."""
        return (Piece(self),)

    def _lifted(self, like: Any) -> Self:
        """The term with its closures lifted, for an x of the shape and dtype of `like`."""
        return self

    def _on_leaves(self, like: Any) -> Self:
        """The term for the leaves of a pytree like this one, laid end to end."""
        return self

    def _merged(self, other: "Term") -> "Term | None":
        """The sum with `other` as one term with a prox, if this term knows of one."""
        return None

    def _beside(self, piece: "Piece", shape: Shape) -> "Piece":
        """Another piece of an x of that shape, less what this term already implies."""
        return piece

    def _padded(self, shape: Shape) -> "Term | None":
        """The same term on an array with one more row, left free, if it has such a form."""
        return None

    def _paired(self, shape: Shape) -> "Term | None":
        """The same term on the pairs of a complex array, if it has a form of its own there."""
        return None

    def _stretched(self, scale: Array) -> "Term | None":
        """The constraint on x · scale that this one is on x, if it keeps its form."""
        return None

    def _scaled(self, t: Array) -> Self:
        """The term with its strength λ multiplied by t. That is t · g, if g is convex."""
        return self

    def _faults(self) -> list[Fault]:
        """Checks on values, which may be traced."""
        return self.faults()

    def faults(self) -> list[Fault]:
        """Checks on a subclass's own values: whether each is bad, and the message if it is."""
        return []

    def _relaxed(self, typical: Array) -> "Term":
        """A convex term that is like this one for entries of the `typical` sizes."""
        return self

    def _split_ridge(self) -> tuple["Term", Any]:
        """The term without a ridge that has been wrapped around it, and that ridge or None."""
        return self, None

    def _quadratic(self, at: Array, x: Array) -> Array:
        """½⟨x, x / η⟩, for the η of the point `at`."""
        return jnp.sum(self._root(at, jnp.zeros((), x.dtype)).solve(x) ** 2) / 2

    def _root(self, x: Array, smoothing: Array) -> "Root":
        """`eta`, in factored form."""
        eta = self.eta(x, smoothing)
        matrix = jnp.ndim(eta) == 2 and eta.shape != x.shape and eta.shape[0] == eta.shape[1] > 1
        return Root.of_matrix(eta, x) if matrix else Root.of(eta)

    def _free(self, x: Array, u: Array) -> Array:
        """The entries of u that must be 0 for g*(u) to be finite, however u is scaled."""
        return jnp.zeros(x.shape, bool)

    def _softened(self, u: Array, by: Array) -> Array:
        """u, with each entry moved by at most `by` in the direction that lowers g*(u)."""
        return soft_threshold(u, by)

    def _forbidden(self, u: Array) -> Array:
        """Those of `_free` that are so at any x: g is flat for ever along these entries of u."""
        return self._free(jnp.full_like(u, -jnp.inf), u)

    def _violation(self, x: Array) -> Array:
        """The distance to the term's domain, which `_penalty` ignores."""
        return jnp.zeros((), x.dtype)

    def _penalty(self, x: Array) -> Array:
        """The value, less any indicator of a constraint."""
        return self.value(x)

    def _height(self, x: Array) -> Array:
        """The size of `_penalty`, which errors are measured against."""
        return jnp.abs(self._penalty(x))

    def _envelope(self, x: Array, u: Array, old: Any) -> Array:
        """A function with the optimal value's derivative in g's parameters, for u ∈ ∂old(x)."""
        return self._penalty(x)

    def _face(self, x: Array) -> tuple[Any, "Term"]:
        """Split g near x into a twice differentiable function, or None, and a term with a prox."""
        return (None, self) if self.supports(Can.PROX) else self._smooth_face(x, x == 0)

    def _smooth_face(self, x: Array, zero: Array) -> tuple[Any, "Term"]:
        """g on the entries that are not `zero`, and the constraint that those stay so."""
        return lambda v: self._penalty(jnp.where(zero, 0, v)), Pinned(zero)

    def _dual_face(self, x: Array) -> tuple[Any, "Term"]:
        """`_face` for a piece, whose argument has no exact zeros: a convex one keeps its prox."""
        if self.convex and self.supports(Can.PROX):
            return None, self
        return self._smooth_face(x, jnp.abs(x) <= epsilon(x) ** 0.5 * jnp.max(jnp.abs(x)))

    def _null(self, x: Array) -> "Term | None":
        """The constraint that holds the penalised entries at zero; None if that is all of them."""
        return None

    def _critical(self, x: Array, u: Array) -> Array:
        """The least t for which u is a subgradient of t · g at x, whose penalised entries are 0."""
        return self.dual_norm(u)


def positive(value: Any, name: str) -> Fault:
    """The check that a setting is positive and finite."""
    return ~jnp.all(jnp.isfinite(value) & (value > 0)), f"`{name}` must be positive and finite."


def all_finite(tree: Any, name: str) -> Fault:
    """The check that no array in a tree holds NaN or inf."""
    floats = [a for a in jax.tree.leaves(tree) if jnp.issubdtype(jnp.result_type(a), jnp.inexact)]
    clean = jnp.all(jnp.array([True, *(jnp.isfinite(a).all() for a in floats)]))
    return ~clean, f"{name} holds NaN or inf."


class Pinned(Term):
    """The constraint that the entries `mask` equal `level`."""

    mask: Array
    level: Any = 0.0

    _hard = True

    @property
    def _inequality(self) -> bool:
        return False

    @property
    def _entrywise(self) -> bool:
        return True

    def _barriers(self, like: Array) -> Barriers:
        slope = infinite_where(self.mask, like)
        return ((Kink(-slope, slope, self.level), Identity()),)

    def _cone(self, x: Array) -> Term:
        return Pinned(self.mask)

    def _paired(self, shape: Shape) -> Term:
        return Pinned(for_pairs(self.mask), as_pairs(jnp.broadcast_to(self.level, shape)))

    def value(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        return jnp.where(self.mask, self.level, x)

    def conjugate(self, u: Array) -> Array:
        return jnp.sum(u * self.level)

    def _free(self, x: Array, u: Array) -> Array:
        return jnp.broadcast_to(~self.mask, x.shape)

    def _violation(self, x: Array) -> Array:
        return norm(self.prox(x) - x)

    def _envelope(self, x: Array, u: Array, old: Any) -> Array:
        return -self.conjugate(u)


class Piece(Node):
    """term(operator(x))."""

    term: Term
    operator: Operator = Identity()

    @property
    def direct(self) -> bool:
        """Whether the term acts on x itself."""
        return isinstance(self.operator, Identity)

    def prox(self, x: Array, step: Array) -> tuple[Array, Array]:
        """The prox in x, if the operator's rows are orthonormal, and the dual that it implies."""
        image = self.operator(x)
        nearer = self.term.prox(image, step)
        dual = (image - nearer) / step
        return nearer if self.direct else x + self.operator.adjoint(nearer - image), dual


def merge(pieces: tuple[Piece, ...]) -> tuple[Piece, ...]:
    """Join the terms on x itself, wherever a sum still has a prox."""
    done: list[Piece] = []
    for piece in pieces:
        for i, other in enumerate(done):
            if piece.direct and other.direct:
                joined = other.term._merged(piece.term) or piece.term._merged(other.term)
                if joined is not None:
                    done[i] = Piece(joined)
                    break
        else:
            done.append(piece)
    return tuple(done)


def composed(term: Term, operator: Operator, shape: Shape) -> tuple[Piece, ...]:
    """The normal form of term(operator(x)), for an x of `shape`."""
    pieces = merge(term._pieces(operator._image_shape(shape)))
    return tuple(Piece(piece.term, compose(piece.operator, operator)) for piece in pieces)
