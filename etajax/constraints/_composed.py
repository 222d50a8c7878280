"""Constraints on a linear map of x."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from etajax._core.arrays import column, divide
from etajax._core.input import as_array, read, working_dtype
from etajax._core.term import Fault, Piece, Shape, all_finite, composed
from etajax.constraints._base import Assembled, Constraint
from etajax.constraints._box import Ceiling
from etajax.operators._base import Dense
from etajax.operators._design import as_operator, map_dtypes, read_map


class Composed(Assembled):
    """Kx lies in a set, for an array, sparse matrix or operator K.

    `Composed(L2Ball(s, center=b), A)` is ‖Ax − b‖ ≤ s, and `Composed(NonNegative(),
    Differences(n))` makes x rise. Solutions meet it to within `tol`, relative to ‖K‖‖x‖.
    """

    constraint: Constraint
    operator: Any

    def __post_init__(self) -> None:
        if not isinstance(self.constraint, Constraint):
            kind = type(self.constraint).__name__
            raise TypeError(f"`constraint` must be a constraint, not {kind}.")
        self._set(operator=as_operator(self.operator, "operator"))

    def _zeros(self) -> Any:
        K, image = self.operator, self.constraint._zeros()
        if not K.in_shape:
            return image
        if image is None:
            return jnp.zeros(K.in_shape, K._dtype)
        return jnp.zeros(
            K.in_shape + image.shape[len(K.out_shape) :], working_dtype(K._dtype, image.dtype)
        )

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        return composed(self.constraint, self.operator, shape)

    def _faults(self) -> list[Fault]:
        return [all_finite(self.operator, "`operator`"), *self.constraint._faults()]


class Inequality(Assembled):
    """Gx ≤ h. Solutions meet each row to within `tol`, relative to its length times that of x.

    Args:
        G: An array, a sparse matrix or an operator.
        h: A bound for each row, or one for all. inf leaves a row out.
    """

    G: Any
    h: Any

    def __post_init__(self) -> None:
        G, h = read_map(self.G, "G"), read(self.h, "h")
        dtype = working_dtype(*([h.dtype] if h.ndim else []), *map_dtypes(G))
        self._set(G=as_operator(G, "G", dtype), h=as_array(h, "h", dtype))
        if h.ndim and h.shape[: len(self.G.out_shape)] != self.G.out_shape:
            raise ValueError(f"`G` gives shape {self.G.out_shape}, but `h` has shape {h.shape}.")

    def _zeros(self) -> Any:
        shape = self.G.in_shape + self.h.shape[len(self.G.out_shape) :]
        return jnp.zeros(shape, self.h.dtype) if shape else None

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        G, h = self.G, self.h
        if shape[: len(G.in_shape)] != G.in_shape:
            raise ValueError(f"`G` takes shape {G.in_shape}, but x has shape {shape}.")
        if isinstance(G, Dense):
            # Rows of one length are the same constraint, and share a first-order step.
            shrink = divide(1, lax.stop_gradient(jnp.linalg.norm(G.matrix, axis=1)), 1.0)
            G = Dense(G.matrix * shrink[:, None])
            h = jnp.where(jnp.isinf(h), h, jnp.where(jnp.isinf(h), 0, h) * column(shrink, h.ndim))
        return composed(Ceiling(jnp.asarray(-jnp.inf, h.dtype), h), G, shape)

    def _faults(self) -> list[Fault]:
        message = "`h` holds NaN, or -inf, which is infeasible."
        return [all_finite(self.G, "`G`"), (~jnp.all(self.h > -jnp.inf), message)]
