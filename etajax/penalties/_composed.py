"""Penalties of a linear map of x, total variation among them."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import column, divide, ratio, sqrt
from etajax._core.input import as_array, as_axes, as_count, as_scalar, axes_of
from etajax._core.operator import Identity, Operator, Product
from etajax._core.pairs import for_pairs
from etajax._core.pytree import static
from etajax._core.term import Barriers, Fault, Piece, Shape, Term, composed, positive
from etajax._core.weight import Axes
from etajax._prox.round import GroupNorm
from etajax._prox.shrinkage import Shrinkage
from etajax.operators._base import ScaledColumns
from etajax.operators._design import read_operator
from etajax.operators._differences import Differences, Incidence, read_edges
from etajax.penalties._base import Compound, Penalty, Simple
from etajax.penalties._sparse import L1, Weighted

_FEW_CHANNELS = 4


class Composed(Compound):
    """g(Kx), for a penalty g and an array, sparse matrix or operator K."""

    penalty: Penalty
    operator: Any

    def __post_init__(self) -> None:
        if not isinstance(self.penalty, Penalty):
            raise TypeError(f"`penalty` must be a penalty, not {type(self.penalty).__name__}.")
        self._set(operator=read_operator(self.operator, "operator", real=False))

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
    """Σ λ · length, of the vectors along the first axis and the axes `coupled`. λ may vary."""

    coupled: tuple[int, ...] = static(default=())

    def _squares(self, y: Array) -> Array:
        # Slices fuse into their neighbours, where a reduction would be a pass of its own.
        total: Any = jnp.asarray(sum(part**2 for part in y))[None]
        for axis in self.coupled:
            if (n := total.shape[axis]) <= _FEW_CHANNELS:
                total = sum(lax.slice_in_dim(total, i, i + 1, axis=axis) for i in range(n))
            else:  # jaxlib 0.10.1 can crash on a CPU if it fuses this sum with a reshape
                total = jnp.expand_dims(lax.optimization_barrier(total.sum(axis)), axis)
        return total

    def value(self, x: Array) -> Array:
        return jnp.sum(self.lam * sqrt(self._squares(x)))

    def prox(self, x: Array, step: Any = 1.0) -> Array:
        return x - self.replace(lam=step * self.lam).conjugate_prox(x)

    def conjugate_prox(self, u: Any, step: Any = 1.0) -> Array:
        squares, bound = self._squares(u), self.lam**2
        inside = (squares < bound) | (squares == 0)
        # XLA may take this test twice, rounded differently, so both sides must agree on the sphere.
        shrink = self.lam * lax.rsqrt(jnp.where(inside, jnp.where(bound > 0, bound, 1), squares))
        return u * jnp.where(inside, jnp.sign(self.lam), shrink)

    def dual_norm(self, u: Array) -> Array:
        squares = self._squares(u)
        return jnp.max(ratio(sqrt(squares if jnp.ndim(self.lam) else squares.max()), self.lam))

    def eta(self, x: Array, smoothing: Any = 0.0) -> Array:
        eta = divide(jnp.hypot(sqrt(self._squares(x)), smoothing), self.lam, jnp.inf)
        return jnp.broadcast_to(eta, x.shape)

    def _paired(self, shape: Shape) -> Term:
        return self.replace(lam=for_pairs(self.lam), coupled=(*self.coupled, len(shape)))

    def _barriers(self, like: Array) -> Barriers:
        return ((GroupNorm(self.lam, Axes((0, *self.coupled))), Identity()),)


class TotalVariation(Compound):
    """λ times the size of the forward differences along the axes of x, with no wrap-around.

    Args:
        lam: The strength λ.
        isotropic: Whether the differences at a point count by their Euclidean norm, rather than by
            the sum of their absolute values. That norm runs over the axes left out of `axes` too,
            but for `batch_axes`.
        axes: The axis or axes to difference; by default, all but `batch_axes`. For a colour image,
            `(0, 1)`.
        order: How often to difference along each. 2 is trend filtering, with linear pieces.
        weights: One for each point, by which its forward differences count. They have the axes of
            x that are differenced; or those and `batch_axes`; or, unless some are coupled, all.
        spacing: The distance between neighbours: a number, or one for each of `axes`.
        batch_axes: Axes that are neither differenced nor coupled, as along a stack of images.
    """

    lam: Any = 1.0
    isotropic: bool = static(default=False)
    axes: Any = static(default=None, kw_only=True)
    order: int = static(default=1, kw_only=True)
    weights: Any = dataclasses.field(default=None, kw_only=True)
    spacing: Any = dataclasses.field(default=None, kw_only=True)
    batch_axes: Any = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._set(lam=as_scalar(self.lam, "lam"), axes=as_axes(self.axes, "axes"))
        self._set(order=as_count(self.order, "order"))
        self._set(batch_axes=as_axes(self.batch_axes, "batch_axes"))
        for name in ("weights", "spacing"):
            if getattr(self, name) is not None:
                self._set(**{name: as_array(getattr(self, name), name)})

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        batch = axes_of(self.batch_axes or (), shape, "batch_axes")
        rest = tuple(a for a in range(len(shape)) if a not in batch)
        axes = axes_of(self.axes or rest, shape, "axes")
        if not axes or set(axes) & set(batch):
            raise ValueError("`batch_axes` must leave some axis, and share none with `axes`.")
        operator: Operator = Differences(shape, axes=axes, order=self.order)
        coupled, lam = tuple(a for a in rest if a not in axes), self.lam
        isotropic = self.isotropic and len(rest) > 1
        if self.weights is not None:
            weights = self._spread(shape, axes, batch, coupled if isotropic else ())
            lam = jnp.asarray(lam, weights.dtype) * weights[None]
        if self.spacing is not None:
            if self.spacing.shape not in ((), (len(axes),)):
                raise ValueError(
                    f"`spacing` has shape {self.spacing.shape}, but {len(axes)} axes are "
                    "differenced."
                )
            factors = jnp.broadcast_to(self.spacing**-self.order, len(axes))
            if isotropic and self.spacing.ndim:
                operator = Product(ScaledColumns(Identity(), factors), operator)
            else:
                factors = column(factors, len(shape) + 1) if self.spacing.ndim else factors[0]
                lam = lam * factors.astype(jnp.result_type(lam))
        term = _Lengths(1.0, tuple(a + 1 for a in coupled)).replace(lam=lam)
        return (Piece(term if isotropic else Shrinkage(l1=lam), operator),)

    def _spread(self, shape: Shape, axes: Shape, batch: Shape, coupled: Shape) -> Array:
        """The weights, with as many axes as x."""
        uncoupled = tuple(a for a in range(len(shape)) if a not in coupled)
        choices = [sorted(own) for own in (uncoupled, axes + batch, axes)]
        for own in choices:
            if self.weights.shape == tuple(shape[a] for a in own):
                return self.weights.reshape([n if a in own else 1 for a, n in enumerate(shape)])
        shapes = " or ".join(dict.fromkeys(str(tuple(shape[a] for a in own)) for own in choices))
        raise ValueError(f"`weights` has shape {self.weights.shape}, but must have {shapes}.")

    def faults(self) -> list[Fault]:
        """The checks on the weights and the spacing."""
        faults = [] if self.spacing is None else [positive(self.spacing, "spacing")]
        if self.weights is None:
            return faults
        fine = jnp.all(jnp.isfinite(self.weights) & (self.weights >= 0))
        return [
            *faults,
            (~fine, "The `weights` of TotalVariation must be finite, and not negative."),
        ]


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
