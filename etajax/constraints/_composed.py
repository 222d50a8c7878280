"""Constraints on a linear map of x."""

from typing import Any

import jax.numpy as jnp

from etajax._cones.base import Rows
from etajax._core.arrays import column, divide, epsilon, finite
from etajax._core.input import as_array, read, working_dtype
from etajax._core.operator import compose
from etajax._core.pairs import complex_dtype, is_complex
from etajax._core.term import Fault, Piece, Shape, all_finite, composed
from etajax._prox.shrinkage import Shrinkage
from etajax.constraints._base import (
    DATA_ROUNDING,
    Assembled,
    Constraint,
    OfRoundedData,
    at_most,
    no_bound_beyond,
)
from etajax.constraints._box import Ceiling
from etajax.operators._design import map_dtypes, read_map, read_with_pattern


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
        self._set(operator=read_with_pattern(self.operator, "operator", real=False))

    def _zeros(self) -> Any:
        K, image = self.operator, self.constraint._zeros()
        if not K.in_shape:
            return image
        image = jnp.zeros(K.out_shape, K._dtype) if image is None else image
        dtype = working_dtype(K._dtype, image.dtype)
        dtype = complex_dtype(dtype) if K._complex or is_complex(image) else dtype
        return jnp.zeros(K.in_shape + image.shape[len(K.out_shape) :], dtype)

    def _no_move(self, shape: Shape, dtype: Any) -> Any:
        return self.constraint._no_move(self.operator._image_shape(shape), dtype)

    def _moved(self, by: Any, shape: Shape) -> Constraint:
        image = self.operator._image_shape(shape)
        return self.replace(constraint=self.constraint._moved(by, image))

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        return composed(self.constraint, self.operator, shape)

    @property
    def _is_conic(self) -> bool:
        return self.constraint._is_conic and not self.operator._complex

    def _rows(self, shape: Shape, dtype: Any) -> list[Rows]:
        parts = self.constraint._rows(self.operator._image_shape(shape), dtype)
        return [rows._replace(K=compose(rows.K, self.operator)) for rows in parts]

    def _faults(self) -> list[Fault]:
        return [all_finite(self.operator, "`operator`"), *self.constraint._faults()]


class Inequality(Assembled, OfRoundedData):
    """Gx ≤ h. Solutions meet each row to within `tol`, relative to its length times that of x.

    Args:
        G: An array, a sparse matrix or an operator.
        h: A bound for each row, or one for all. inf, or 1e20 or more, leaves a row out.
    """

    G: Any
    h: Any

    _is_conic = True

    def __post_init__(self) -> None:
        G, h = read_map(self.G, "G"), read(self.h, "h")
        dtype = working_dtype(*([h.dtype] if h.ndim else []), *map_dtypes(G))
        self._set(G=read_with_pattern(G, "G", dtype), h=as_array(h, "h", dtype))
        if h.ndim and h.shape[: len(self.G.out_shape)] != self.G.out_shape:
            raise ValueError(f"`G` gives shape {self.G.out_shape}, but `h` has shape {h.shape}.")

    def _zeros(self) -> Any:
        shape = self.G.in_shape + self.h.shape[len(self.G.out_shape) :]
        return jnp.zeros(shape, self.h.dtype) if shape else None

    def _no_move(self, shape: Shape, dtype: Any) -> Any:
        return jnp.zeros(self.G._image_shape(shape), dtype)

    def _moved(self, by: Any, shape: Shape) -> Constraint:
        return self.replace(h=column(self.h, by.ndim).astype(by.dtype) + by)

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        G, h = self.G, self.h
        if shape[: len(G.in_shape)] != G.in_shape:
            raise ValueError(f"`G` takes shape {G.in_shape}, but x has shape {shape}.")
        if 0 in G.out_shape:
            return (Piece(Shrinkage()),)
        # Rows of one length are the same constraint, and share a first-order step.
        (G, lengths), h = G._unit_rows(), no_bound_beyond(h, 1)
        if lengths is not None:
            lengths, known = column(lengths.astype(h.dtype), max(h.ndim, 1)), finite(h)
            noise = DATA_ROUNDING + 16 * (self._data_epsilon or epsilon(h)) * jnp.max(
                jnp.abs(known)
            )
            idle = (h == jnp.inf) | (lengths == 0) & (h >= -noise)
            h = jnp.where(idle, jnp.inf, known * divide(1, lengths, 1.0))
        return composed(Ceiling(jnp.asarray(-jnp.inf, h.dtype), h), G, shape)

    def _rows(self, shape: Shape, dtype: Any) -> list[Rows]:
        if shape[: len(self.G.in_shape)] != self.G.in_shape:
            raise ValueError(f"`G` takes shape {self.G.in_shape}, but x has shape {shape}.")
        image = self.G._image_shape(shape)
        return [at_most(jnp.broadcast_to(column(self.h, len(image)), image), self.G)]

    def _faults(self) -> list[Fault]:
        message = "`h` holds NaN, or -inf, which is infeasible."
        return [all_finite(self.G, "`G`"), (~jnp.all(self.h > -jnp.inf), message)]
