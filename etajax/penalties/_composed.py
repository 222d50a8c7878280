"""Penalties of a linear map of x, total variation among them."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide, ratio, sqrt
from etajax._core.barrier import Axes
from etajax._core.input import as_axes, as_count, as_scalar
from etajax._core.operator import Identity
from etajax._core.pytree import static
from etajax._core.term import Barriers, Fault, Piece, Shape, composed
from etajax._prox.round import GroupNorm
from etajax._prox.shrinkage import Shrinkage
from etajax.operators._design import as_operator
from etajax.operators._differences import Differences, Incidence, read_edges
from etajax.penalties._base import Compound, Penalty, Simple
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
        return composed(self.penalty, self.operator, shape)

    def _lifted(self, like: Any) -> Self:
        image = like.update(shape=self.operator._image_shape(like.shape))
        return self.replace(penalty=self.penalty._lifted(image))

    def _faults(self) -> list[Fault]:
        return self.penalty._faults()


class _Lengths(Simple):
    """λ times the sum of the lengths of the vectors along the first axis and the axes `coupled`."""

    coupled: tuple[int, ...] = static(default=())

    def _squares(self, y: Array) -> Array:
        # Slices fuse into their neighbours, where a reduction would be a pass of its own.
        return jnp.sum(jnp.asarray(sum(part**2 for part in y))[None], self.coupled, keepdims=True)

    def value(self, x: Array) -> Array:
        return self.lam * jnp.sum(sqrt(self._squares(x)))

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        return x - self.replace(lam=step * self.lam).conjugate_prox(x)

    def conjugate_prox(self, u: Any, step: Any = 1.0) -> Array:
        squares, bound = self._squares(u), self.lam**2
        inside = (squares < bound) | (squares == 0)
        # XLA may take this test twice, rounded differently, so both sides must agree on the sphere.
        shrink = self.lam * lax.rsqrt(jnp.where(inside, jnp.where(bound > 0, bound, 1), squares))
        return u * jnp.where(inside, jnp.sign(self.lam), shrink)

    def dual_norm(self, u: Array) -> Array:
        return ratio(sqrt(jnp.max(self._squares(u))), self.lam)

    def eta(self, x: Array, smoothing: Any = 0.0) -> Array:
        eta = divide(jnp.hypot(sqrt(self._squares(x)), smoothing), self.lam, jnp.inf)
        return jnp.broadcast_to(eta, x.shape)

    def _barriers(self, like: Array) -> Barriers:
        return ((GroupNorm(self.lam, Axes((0, *self.coupled))), Identity()),)


class TotalVariation(Compound):
    """λ times the size of the forward differences along the axes of x, with no wrap-around.

    Args:
        lam: The strength λ.
        isotropic: Whether the differences at a point count by their Euclidean norm, rather than by
            the sum of their absolute values. That norm runs over the axes left out of `axes` too.
        axes: The axis or axes to difference; by default, all. For a colour image, `(0, 1)`.
        order: How often to difference along each. 2 is trend filtering, with linear pieces.
    """

    lam: Any = 1.0
    isotropic: bool = static(default=False)
    axes: Any = static(default=None, kw_only=True)
    order: int = static(default=1, kw_only=True)

    def __post_init__(self) -> None:
        self._set(lam=as_scalar(self.lam, "lam"), axes=as_axes(self.axes, "axes"))
        self._set(order=as_count(self.order, "order"))

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        operator = Differences(shape, axes=self.axes, order=self.order)
        coupled = tuple(a + 1 for a in range(len(shape)) if a not in operator._axes)
        isotropic = self.isotropic and len(shape) > 1
        return (
            Piece(_Lengths(self.lam, coupled) if isotropic else Shrinkage(l1=self.lam), operator),
        )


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
