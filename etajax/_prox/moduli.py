"""Terms of a complex x, which solvers see as pairs: each is a real term of a view of those."""

from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import sqrt
from etajax._core.operator import Lift, Product
from etajax._core.pairs import is_complex, times_i
from etajax._core.term import Can, Piece, Shape, Term

_KEPT = (Can.PROX, Can.DUAL_NORM, Can.CONJUGATE, Can.CRITICAL, Can.CONE)


def on_pairs(term: Term, shape: Shape) -> Term | None:
    """The term on the pairs of a complex array of `shape`; None if it has no meaning there."""
    return term._paired(shape) or (OnModuli(term) if term._of_moduli else None)


def paired_piece(piece: Piece, shape: Shape, complex_x: bool, owner: Any) -> Piece:
    """A piece of the term `owner` in real numbers, for an x of `shape` that may be complex."""
    K = piece.operator
    if not (complex_x or is_complex(piece.term) or (not piece.direct and K._complex)):
        return piece
    if (term := on_pairs(piece.term, K._image_shape(shape))) is None:
        raise TypeError(
            f"{owner!r} has no meaning on complex numbers. If x is real, state the problem in "
            "real ones, with the real and imaginary parts of the data stacked."
        )
    return Piece(term, K._paired() if complex_x else Product(K._paired(), Lift(shape)))


class _OfView(Term):
    """g(view(x)), whose conjugate is g*(dual view(u))."""

    term: Term

    if TYPE_CHECKING:

        def _view(self, x: Array) -> Array: ...

    def _dual_view(self, u: Array) -> Array:
        return self._view(u)

    @property
    def convex(self) -> bool:
        return self.term.convex

    @property
    def _binds(self) -> bool:
        return self.term._binds

    @property
    def _inequality(self) -> bool:
        return self.term._inequality

    def supports(self, capability: str) -> bool:
        return capability in _KEPT and self.term.supports(capability)

    def value(self, x: Array) -> Array:
        return self.term.value(self._view(x))

    def _penalty(self, x: Array) -> Array:
        return self.term._penalty(self._view(x))

    def _violation(self, x: Array) -> Array:
        return self.term._violation(self._view(x))

    def dual_norm(self, u: Array) -> Array:
        return self.term.dual_norm(self._dual_view(u))

    def conjugate(self, u: Array) -> Array:
        return self.term.conjugate(self._dual_view(u))

    def _critical(self, x: Array, u: Array) -> Array:
        return self.term._critical(self._view(x), self._dual_view(u))

    def _envelope(self, x: Array, u: Array, old: Any) -> Array:
        return self.term._envelope(self._view(x), self._dual_view(u), old.term)

    def _cone(self, x: Array) -> Self:
        return self.replace(term=self.term._cone(self._view(x)))

    def _scaled(self, t: Array) -> Self:
        return self.replace(term=self.term._scaled(t))

    def _relaxed(self, typical: Array) -> Self:
        return self.replace(term=self.term._relaxed(self._view(typical)))


class OnModuli(_OfView):
    """g(|x|), for a g that grows with the size of each entry. Its prox keeps the phases."""

    def _view(self, x: Array) -> Array:
        return sqrt(x[..., 0] ** 2 + x[..., 1] ** 2)

    @property
    def _shrinks(self) -> bool:
        return self.term._shrinks

    def _along(self, fun: Any, x: Array, step: Any) -> Array:
        # At 0 there is no phase, and the factor is its limit.
        moduli = self._view(x)
        moduli = jnp.where(moduli == 0, jnp.finfo(x.dtype).tiny ** 0.25, moduli)
        return x * (fun(moduli, step[..., 0] if jnp.ndim(step) else step) / moduli)[..., None]

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        return self._along(self.term.prox, x, step)

    def conjugate_prox(self, u: Any, step: Any = 1.0) -> Array:
        return self._along(self.term.conjugate_prox, u, step)

    def _level(self, a: Array) -> Array:
        level = self.term._level(a.mean(-1))
        return jnp.broadcast_to(level[..., None], a.shape) if level.ndim else level

    def _free(self, x: Array, u: Array) -> Array:
        return jnp.broadcast_to(self.term._free(self._view(x), self._view(u))[..., None], x.shape)

    def _null(self, x: Array) -> Term | None:
        null = self.term._null(self._view(x))
        return null and on_pairs(null, x.shape[:-1])

    def _face(self, x: Array) -> tuple[Any, Term]:
        smooth, term = self.term._face(self._view(x))
        return smooth and (lambda v: smooth(self._view(v))), self.replace(term=term)


class OnEmbedding(_OfView):
    """g([[A, −B], [B, A]]) for x = A + iB. That matrix has each singular value of x twice."""

    def _view(self, x: Array) -> Array:
        blocks = jnp.stack([x, times_i(x)])
        return blocks.transpose(3, 1, 0, 2).reshape(2 * x.shape[0], 2 * x.shape[1])

    def _dual_view(self, u: Array) -> Array:
        return self._view(u) / 2

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        blocks = self.term.prox(self._view(x), 2 * step).reshape(2, x.shape[0], 2, x.shape[1])
        first, second = blocks.transpose(2, 1, 3, 0)
        return (first - times_i(second)) / 2  # the mean keeps the derivative symmetric

    def _free(self, x: Array, u: Array) -> Array:
        return self.term._free(x, u)
