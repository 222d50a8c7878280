"""Penalties of a linear map of x, total variation among them."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide, ratio, sqrt
from etajax._core.input import as_scalar
from etajax._core.operator import compose
from etajax._core.pytree import static
from etajax._core.term import Fault, Piece, Shape
from etajax._prox.shrinkage import Shrinkage
from etajax.operators._design import as_operator
from etajax.operators._differences import Differences, Incidence, read_edges
from etajax.penalties._base import Compound, Penalty, Simple, merge
from etajax.penalties._sparse import L1, Weighted


class Composed(Compound):
    """g(Kx), for a penalty g and an array, sparse matrix or operator K."""

    penalty: Penalty
    operator: Any

    def __post_init__(self) -> None:
        if not isinstance(self.penalty, Penalty):
            raise TypeError(f"`penalty` must be a penalty, not {type(self.penalty).__name__}.")
        self._set(operator=as_operator(self.operator, "operator"))

    @property
    def convex(self) -> bool:
        return self.penalty.convex

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        K = self.operator
        pieces = merge(self.penalty._pieces(K._image_shape(shape)))
        return tuple(Piece(piece.term, compose(piece.operator, K)) for piece in pieces)

    def _lifted(self, like: Any) -> Self:
        image = like.update(shape=self.operator._image_shape(like.shape))
        return self.replace(penalty=self.penalty._lifted(image))

    def _faults(self) -> list[Fault]:
        return self.penalty._faults()


class _Lengths(Simple):
    """λ Σ‖y[:, i]‖ over the vectors along the first axis."""

    def _lengths(self, y: Array) -> Array:
        # Slices fuse into their neighbours, where a reduction would be a pass of its own.
        return sqrt(jnp.asarray(sum(part**2 for part in y)))

    def value(self, x: Array) -> Array:
        return self.lam * jnp.sum(self._lengths(x))

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        return x - _Lengths(step * self.lam).conjugate_prox(x)

    def conjugate_prox(self, u: Any, step: Any = 1.0) -> Array:
        squares = sum(part**2 for part in u)
        inside = (squares < self.lam**2) | (squares == 0)
        return (
            u
            * jnp.where(
                inside, jnp.sign(self.lam), self.lam * lax.rsqrt(jnp.where(inside, 1, squares))
            )[None]
        )

    def dual_norm(self, u: Array) -> Array:
        return ratio(jnp.max(self._lengths(u)), self.lam)

    def eta(self, x: Array, smoothing: Any = 0.0) -> Array:
        eta = divide(jnp.hypot(self._lengths(x), smoothing), self.lam, jnp.inf)
        return jnp.broadcast_to(eta, x.shape)


class TotalVariation(Compound):
    """λ times the size of the forward differences along the axes of x, with no wrap-around.

    Args:
        lam: The strength λ.
        isotropic: Whether the differences at a point count by their Euclidean norm, rather than by
            the sum of their absolute values.
    """

    lam: Any = 1.0
    isotropic: bool = static(default=False)

    def __post_init__(self) -> None:
        self._set(lam=as_scalar(self.lam, "lam"))

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        term = _Lengths(self.lam) if self.isotropic and len(shape) > 1 else Shrinkage(l1=self.lam)
        return (Piece(term, Differences(shape)),)


class GraphTV(Weighted):
    """λ Σ d_ij|xᵢ − xⱼ| over the edges of a graph on the rows of x.

    Args:
        lam: The strength λ.
        edges: Integers of shape (m, 2).
        weights: The d_ij, 1 by default.
    """

    lam: Any
    edges: Any
    weights: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(edges=read_edges(self.edges))
        if self.weights is not None and self.weights.shape != self.edges.shape[:1]:
            raise ValueError(
                f"`weights` has shape {self.weights.shape}, but there are {len(self.edges)} edges."
            )

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        return Composed(L1(self.lam, self.weights), Incidence(self.edges, shape[0]))._pieces(shape)
