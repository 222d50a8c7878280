"""ℓ1, ridge and the elastic net."""

from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.input import as_array, as_scalar, per_row, working_dtype
from etajax._core.pytree import flatten, summary
from etajax._core.term import Fault, Piece, Shape
from etajax._prox.shrinkage import Shrinkage
from etajax.penalties._base import Compound


class Weighted(Compound):
    """A penalty with a strength `lam` and optional `weights`, which may be 0 or inf."""

    if TYPE_CHECKING:

        @property
        def lam(self) -> Any: ...
        @property
        def weights(self) -> Any: ...

    def __post_init__(self) -> None:
        self._set(lam=as_scalar(self.lam, "lam"))
        if self.weights is not None:
            self._set(weights=as_array(self.weights, "weights"))

    def _strengths(self, weights: Array | None) -> tuple[Any, Array | None]:
        """lam · weights, kept finite for the sake of derivatives, and where it is infinite."""
        if weights is None:
            return self.lam, None
        return self.lam * jnp.where(jnp.isinf(weights), 1, weights), jnp.isinf(weights)

    def _faults(self) -> list[Fault]:
        if self.weights is None:
            return super()._faults()
        message = f"The `weights` of {type(self).__name__} hold a negative number or NaN."
        each = [(~jnp.all(a >= 0), message) for a in jax.tree.leaves(self.weights)]
        return [*super()._faults(), *each]


class L1(Weighted):
    """λ Σ cⱼ|xⱼ|, the Lasso's penalty.

    Args:
        lam: The strength λ.
        weights: The cⱼ, one per row or per entry of x. 0 leaves a coefficient unpenalised, and
            inf holds it at zero. For an x that is a pytree, they may be one of the same structure,
            in which a number stands for a whole leaf or subtree.

    >>> from etajax import penalties
    >>> penalties.L1(0.75).prox([3.0, -1.0, 0.5]).tolist()
    [2.25, -0.25, 0.0]
    """

    lam: Any = 1.0
    weights: Any = None

    def __post_init__(self) -> None:
        try:
            super().__post_init__()
        except (TypeError, ValueError):
            if jax.tree_util.all_leaves([self.weights]) or self.weights is None:
                raise
            self._set(lam=as_scalar(self.lam, "lam"))
            self._set(weights=jax.tree.map(lambda a: as_array(a, "weights"), self.weights))

    def _on_leaves(self, like: Any) -> Self:
        flat = (sum(leaf.size for leaf in jax.tree.leaves(like)),)
        if isinstance(self.weights, Array) and (
            hasattr(like, "shape") or self.weights.shape == flat
        ):
            return self
        if self.weights is None:
            return self
        parts = _for_each_leaf(self.weights, like)
        if len(parts) == 1 and parts[0].ndim:
            return self.replace(weights=parts[0])
        dtype = working_dtype(*(part.dtype for part in parts))
        return self.replace(weights=jnp.concatenate([a.ravel().astype(dtype) for a in parts]))

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        if not isinstance(self.weights, Array | None):
            raise ValueError(
                f"`weights` is ragged or a pytree, but x is an array of shape {shape}."
            )
        weights = None if self.weights is None else per_row(self.weights, shape, "weights", "x")
        l1, blocked = self._strengths(weights)
        return (Piece(Shrinkage(l1=l1, blocked=blocked)),)


def _for_each_leaf(weights: Any, like: Any) -> list[Array]:
    """An array of weights in the shape of each leaf of `like`."""
    single = isinstance(weights, Array) and not weights.ndim
    if isinstance(like, jax.ShapeDtypeStruct):
        weights = as_array(weights, "weights")
        weights = weights if single else per_row(weights, like.shape, "weights", "its leaf of x")
        return [jnp.broadcast_to(weights, like.shape)]
    children, node = flatten(like, is_leaf=lambda child: child is not like)
    # A list of arrays of one shape has been read as one array.
    listed = isinstance(like, list | tuple) and isinstance(weights, list | tuple | Array)
    try:
        parts = (
            [weights] * len(children)
            if single
            else weights
            if listed
            else node.flatten_up_to(weights)
        )
        pairs = list(zip(parts, children, strict=True))
    except ValueError:
        raise ValueError(f"`weights` does not have the structure of x, {summary(like)}.") from None
    return [a for part, child in pairs for a in _for_each_leaf(part, child)]


class Ridge(Compound):
    """(λ/2)‖x‖²."""

    lam: Any = 1.0

    def __post_init__(self) -> None:
        self._set(lam=as_scalar(self.lam, "lam"))

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        return (Piece(Shrinkage(ridge=self.lam)),)


class ElasticNet(Weighted):
    """λ Σ cⱼ(l1_ratio · |xⱼ| + (1 − l1_ratio) · xⱼ²/2).

    The `weights` cⱼ are those of `L1`. They are glmnet's penalty factors, but are not rescaled.
    """

    lam: Any = 1.0
    l1_ratio: Any = 0.5
    weights: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(l1_ratio=as_scalar(self.l1_ratio, "l1_ratio"))

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        weights = None if self.weights is None else per_row(self.weights, shape, "weights", "x")
        lam, blocked = self._strengths(weights)
        return (Piece(Shrinkage(lam * self.l1_ratio, lam * (1 - self.l1_ratio), blocked=blocked)),)

    def _faults(self) -> list[Fault]:
        inside = jnp.logical_and(self.l1_ratio >= 0, self.l1_ratio <= 1)
        return [*super()._faults(), (~inside, "`l1_ratio` must lie between 0 and 1.")]
