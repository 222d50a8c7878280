"""Second-order, semidefinite and exponential cones."""

import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from etajax._cones.base import Cone, Rows
from etajax._cones.exponential import Exponential
from etajax._cones.linear import Linear
from etajax._cones.product import Product
from etajax._cones.second_order import SecondOrder
from etajax._cones.semidefinite import PositiveSemidefinite, positive_part
from etajax._core.input import as_array, as_count, as_matrix, read, working_dtype
from etajax._core.pytree import static
from etajax._core.term import Fault, Piece, Shape, all_finite, composed
from etajax.constraints._base import Assembled, Constraint, Shifted, no_bound_beyond
from etajax.operators._base import Dense
from etajax.operators._design import map_dtypes, read_map, read_with_pattern


class Cones(Assembled):
    """b − Ax lies in a product of cones, which take its rows in the order of the arguments.

    That is SCS's order, and its scaling.

    Args:
        A: An array, a sparse matrix or an operator, on a vector x.
        b: An entry for each row. In a non-negative row, inf leaves the row out.
        zero: The number of equations.
        nonnegative: The number of inequalities.
        second_order: The length of each cone ‖v[1:]‖ ≤ v[0].
        semidefinite: The order k of each matrix. Its k(k + 1)/2 rows are its lower triangle, column
            by column, with the entries off the diagonal multiplied by √2.
        exponential: The number of cones v[1]·exp(v[0]/v[1]) ≤ v[2], of three rows each.

    >>> import etajax as ex
    >>> disc = ex.constraints.Cones([[0.0, 0], [-1, 0], [0, -1]], [5.0, 0, 0], second_order=[3])
    >>> ex.solve(ex.Problem(ex.losses.Quadratic(None, [3.0, 4.0]), None, disc)).x.round(4).tolist()
    [-3.0, -4.0]
    """

    A: Any
    b: Any
    zero: int = static(default=0, kw_only=True)
    nonnegative: int = static(default=0, kw_only=True)
    second_order: tuple[int, ...] = static(default=(), kw_only=True)
    semidefinite: tuple[int, ...] = static(default=(), kw_only=True)
    exponential: int = static(default=0, kw_only=True)

    _is_conic = True

    def __post_init__(self) -> None:
        for name in ("zero", "nonnegative", "exponential"):
            self._set(**{name: as_count(getattr(self, name), name, 0)})
        for name in ("second_order", "semidefinite"):
            if not np.iterable(sizes := getattr(self, name)):
                raise TypeError(f"`{name}` takes the size of each cone, such as [{sizes}].")
            self._set(**{name: tuple(as_count(size, name) for size in sizes)})
        A, b = read_map(self.A, "A"), read(self.b, "b")
        dtype = working_dtype(b.dtype, *map_dtypes(A))
        self._set(A=read_with_pattern(A, "A", dtype), b=as_array(b, "b", dtype))
        rows = sum(cone.dimension * count for cone, count in self._product.counts)
        if b.shape != (rows,) or self.A.out_shape not in ((rows,), ()):
            raise ValueError(
                f"The cones have {rows} rows in all, but `A` gives shape {self.A.out_shape} and "
                f"`b` has shape {b.shape}."
            )

    @property
    def _product(self) -> Product:
        curved: list[Cone] = [SecondOrder(size) for size in self.second_order]
        curved += map(PositiveSemidefinite.of_order, self.semidefinite)
        counts = [(cone, len(list(run))) for cone, run in itertools.groupby(curved)]
        counts = [
            (Linear(), self.zero + self.nonnegative),
            *counts,
            (Exponential(), self.exponential),
        ]
        return Product(tuple(counts))

    def _zeros(self) -> Any:
        return jnp.zeros(self.A.in_shape or self.b.shape, self.b.dtype)

    def _no_move(self, shape: Shape, dtype: Any) -> Any:
        return jnp.zeros(self.b.shape, dtype)

    def _moved(self, by: Any, shape: Shape) -> Constraint:
        return self.replace(b=self.b + by.astype(self.b.dtype))

    def _check(self, shape: Shape) -> None:
        if shape != (wanted := self.A.in_shape or self.b.shape):
            raise ValueError(f"`A` takes shape {wanted}, but x has shape {shape}.")

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        self._check(shape)
        return composed(_BelowInCones(self.b, self._product, self.zero), self.A, shape)

    def _rows(self, shape: Shape, dtype: Any) -> list[Rows]:
        self._check(shape)
        identity, parts, top = scipy.sparse.eye_array(len(self.b), format="csr"), [], 0
        for cone, count in self._product.counts:
            end = top + cone.dimension * count
            equations = np.arange(top, end) < self.zero
            parts.append(Rows(cone, identity[top:end], self.b[top:end], equations, self.A))
            top = end
        return parts

    def _faults(self) -> list[Fault]:
        rows = np.arange(len(self.b)) - self.zero
        open_above = (rows >= 0) & (rows < self.nonnegative) & (self.b == jnp.inf)
        return [all_finite(self.A, "`A`"), all_finite(jnp.where(open_above, 0, self.b), "`b`")]


class _BelowInCones(Constraint):
    """The r with b − r in those cones, of which the first rows are equations."""

    b: Array
    cones: Product = static()
    zero: int = static()

    def project(self, r: Any) -> Array:
        absent = self.cones.linear & (no_bound_beyond(self.b, 1) == jnp.inf)
        b, equations = jnp.where(absent, 0, self.b), np.arange(len(self.b)) < self.zero
        return jnp.where(absent, r, b - jnp.where(equations, 0, self.cones.project(b - r)))


class SecondOrderCone(Assembled):
    """‖Ax + b‖ ≤ c·x + d, for a vector x. With a leading axis on all four, several such cones.

    Args:
        A: A matrix.
        b: An entry for each of its rows, or one for all.
        c: An entry for each of its columns, or one for all.
        d: A number.
    """

    A: Any
    b: Any
    c: Any
    d: Any

    _is_conic = True

    def __post_init__(self) -> None:
        A = self.A.toarray() if scipy.sparse.issparse(self.A) else self.A
        given = {name: read(A if name == "A" else getattr(self, name), name) for name in "Abcd"}
        dtype = working_dtype(*(a.dtype for a in given.values() if a.ndim))
        if (A := given["A"]).ndim not in (2, 3) or not A.size:
            raise ValueError(f"`A` must be a matrix or a stack of them, not of shape {A.shape}.")
        shapes = A.shape, A.shape[:-1], (*A.shape[:-2], A.shape[-1]), A.shape[:-2]
        for (name, value), shape in zip(given.items(), shapes, strict=True):
            if value.shape not in ((), shape):
                raise ValueError(f"`{name}` has shape {value.shape}, where `A` asks for {shape}.")
            self._set(**{name: jnp.broadcast_to(as_array(value, name, dtype), shape)})

    def _cones(self) -> Cones:
        A = -jnp.concatenate([self.c[..., None, :], self.A], -2)
        b = jnp.concatenate([self.d[..., None], self.b], -1)
        matrix = Dense(A.reshape(b.size, -1))
        return Cones(matrix, b.ravel(), second_order=b.shape[-1:] * self.d.size)

    def _zeros(self) -> Any:
        return jnp.zeros(self.A.shape[-1], self.A.dtype)

    def _no_move(self, shape: Shape, dtype: Any) -> Any:
        return jnp.zeros(self.d.shape, dtype)

    def _moved(self, by: Any, shape: Shape) -> Constraint:
        return self.replace(d=self.d + by.astype(self.d.dtype))

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        return self._cones()._pieces(shape)

    def _rows(self, shape: Shape, dtype: Any) -> list[Rows]:
        return self._cones()._rows(shape, dtype)

    def _faults(self) -> list[Fault]:
        return [all_finite(self, "The SecondOrderCone")]


class Semidefinite(Constraint):
    """The square matrix x is symmetric and positive semidefinite.

    >>> import etajax as ex
    >>> ex.constraints.Semidefinite().project([[0.0, 2.0], [2.0, 0.0]]).round(6).tolist()
    [[1.0, 1.0], [1.0, 1.0]]
    """

    _is_conic = True

    def project(self, x: Any) -> Array:
        """The nearest point of the set."""
        _check_square((x := as_matrix(x, "Semidefinite")).shape)
        return positive_part(x)

    def _moved(self, by: Any, shape: Shape) -> Constraint:
        return Shifted(self, -by)

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        _check_square(shape)
        return (Piece(self),)

    def _rows(self, shape: Shape, dtype: Any) -> list[Rows]:
        _check_square(shape)
        cone = PositiveSemidefinite.of_order(order := shape[0])
        rows, columns, factors = cone.triangle()
        identity = scipy.sparse.eye_array(math.prod(shape), format="csr")
        lower, upper = identity[order * rows + columns], identity[order * columns + rows]
        symmetric = scipy.sparse.diags_array(factors / 2) @ (lower + upper)
        skew = (lower - upper)[np.flatnonzero(rows != columns)]
        return [
            Rows(Linear(), skew, jnp.zeros(skew.shape[0], dtype), True),
            Rows(cone, -symmetric, jnp.zeros(cone.dimension, dtype)),
        ]


def _check_square(shape: Shape) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"Semidefinite needs a square matrix, but has got shape {shape}.")
