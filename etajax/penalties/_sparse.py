"""ℓ1, ridge and the elastic net."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from etajax._core.input import as_array, as_scalar, per_row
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
        return [*super()._faults(), (~jnp.all(self.weights >= 0), message)]


class L1(Weighted):
    """λ Σ cⱼ|xⱼ|, the Lasso's penalty.

    Args:
        lam: The strength λ.
        weights: The cⱼ, one per row or per entry of x. 0 leaves a coefficient unpenalised, and
            inf holds it at zero.

    >>> from etajax import penalties
    >>> penalties.L1(0.75).prox([3.0, -1.0, 0.5]).tolist()
    [2.25, -0.25, 0.0]
    """

    lam: Any = 1.0
    weights: Any = None

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        weights = None if self.weights is None else per_row(self.weights, shape, "weights", "x")
        l1, blocked = self._strengths(weights)
        return (Piece(Shrinkage(l1=l1, blocked=blocked)),)


class Ridge(Compound):
    """(λ/2)‖x‖²."""

    lam: Any = 1.0

    def __post_init__(self) -> None:
        self._set(lam=as_scalar(self.lam, "lam"))

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        return (Piece(Shrinkage(ridge=self.lam)),)


class ElasticNet(Compound):
    """λ · l1_ratio · ‖x‖₁ + (λ/2)(1 − l1_ratio)‖x‖², as in scikit-learn."""

    lam: Any = 1.0
    l1_ratio: Any = 0.5

    def __post_init__(self) -> None:
        self._set(lam=as_scalar(self.lam, "lam"), l1_ratio=as_scalar(self.l1_ratio, "l1_ratio"))

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        return (Piece(Shrinkage(self.lam * self.l1_ratio, self.lam * (1 - self.l1_ratio))),)

    def _faults(self) -> list[Fault]:
        inside = jnp.logical_and(self.l1_ratio >= 0, self.l1_ratio <= 1)
        return [*super()._faults(), (~inside, "`l1_ratio` must lie between 0 and 1.")]
