"""Least squares."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import column, divide, summed
from etajax._core.pairs import as_pairs, is_complex
from etajax.losses._base import LinearLoss
from etajax.operators._design import IntoPairs


class Squared(LinearLoss):
    """½(z − y)² at the prediction z = Xx + intercept + offset.

    With `L1(lam)` this is scikit-learn's Lasso with `alpha=lam`. All losses of a prediction take
    these arguments. If X or y is complex, so is x, and the loss is ½|z − y|².

    Args:
        X: An array, a sparse matrix, an operator, or None for the identity.
        y: The targets. With k columns, x has k columns.
        weights: One per row or per entry of y. An entry of weight 0 is unobserved, and may be NaN.
        intercept: Whether to fit an intercept. It is never penalised or constrained.
        reduction: "mean" for the weighted mean over rows, or "sum".
        offset: A known part of the prediction: a scalar, one per row or one per entry of y.
        standardize: Whether the penalty sees x times each column's weighted standard deviation.
            x is still returned, and constrained, in X's units.
    """

    _quadratic = _has_prox = True
    _translation = _takes_complex = True
    _max_curvature = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.X._of_reals or self.intercept:
            return
        # A real model of complex data: the real and imaginary parts are two observations.
        X, weights = IntoPairs(self.X), self.weights
        y = X.paired(self.y)
        if self.offset is not None:
            y -= X.paired(jnp.broadcast_to(column(self.offset, self.y.ndim), self.y.shape))
        if weights is not None and weights.ndim > 1:
            weights = X.paired(lax.complex(weights, weights))
        self._set(X=X, y=y, weights=weights, offset=None)

    def _encoded(self) -> Self:
        if not is_complex(self.y):
            return self
        return self.replace(X=self.X._paired(), y=as_pairs(self.y), weights=self.weights[..., None])

    def _value(self, z: Array) -> Array:
        return (z - self.y) ** 2 / 2

    def _slope(self, z: Array) -> Array:
        return z - self.y

    def _curvature(self, z: Array) -> Array:
        return jnp.ones_like(self.weights)

    def _prox(self, z: Array, step: Any) -> Array:
        return (z + step * self.y) * (1 / (1 + step))

    def _fenchel_gap(self, z: Array, theta: Array) -> Array:
        # As one square, which is free of cancellation.
        return summed(self.weights * (z - self.y - theta * divide(1, self.weights)) ** 2) / 2

    def _best_constant(self) -> Array:
        return self._mean(self.y)
