"""Dense matrices, and selections of rows and columns."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import column, divide, matmul, tamed
from etajax._core.input import as_numbers
from etajax._core.lanczos import top_eigenvalue
from etajax._core.operator import Operator
from etajax._core.pairs import is_complex, times_i
from etajax._core.pytree import static
from etajax._linalg.pattern import Matrix, Pattern
from etajax.operators._rounded import InHalfPrecision

_FOLD = 8  # rows that one fused kernel adds up


class Dense(Operator):
    """Multiplication by a matrix."""

    matrix: Array

    _gatherable = _dense = True
    #: Its non-zeros, if they are few. That is no part of the pytree, and so is never out of date.
    _pattern: ClassVar[Pattern | None] = None

    def __post_init__(self) -> None:
        self._set(matrix=as_numbers(self.matrix, "matrix"))
        if self.matrix.ndim != 2:
            raise ValueError(f"`matrix` must be 2-D, but has shape {self.matrix.shape}.")

    @classmethod
    def _unconverted(cls, matrix: Array) -> "Dense":
        """That of a matrix of any real dtype."""
        return object.__new__(cls).replace(matrix=matrix)

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.matrix.shape[1:]

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self.matrix.shape[:1]

    @property
    def _matrix(self) -> Array:
        return self.matrix

    @property
    def _complex(self) -> bool:
        return is_complex(self.matrix)

    def _paired(self) -> Operator:
        return InParts(Dense(self.matrix.real), Dense(self.matrix.imag)) if self._complex else self

    def __call__(self, x: Array) -> Array:
        return matmul(self._floats(x), x)

    def adjoint(self, y: Array) -> Array:
        # With the matrix on the right, no backend transposes it.
        return jnp.moveaxis(matmul(jnp.moveaxis(y, 0, -1), self._floats(y).conj()), -1, 0)

    def _floats(self, like: Array) -> Array:
        """The matrix, which a loss keeps in the dtype that it came in, however narrow."""
        narrow = self.matrix.dtype.itemsize < 4 or self.matrix.dtype.kind in "iu"
        return self.matrix.astype(jnp.result_type(like)) if narrow else self.matrix

    def _rows(self, start: Any, count: int) -> Array:
        return lax.dynamic_slice_in_dim(self.matrix, start, count)

    def _rough(self) -> Operator:
        return InHalfPrecision.of(self.matrix)

    def _columns(self, index: Array, dtype: Any) -> Array:
        return self.matrix[:, index].T

    def _diagonal(self, weights: Array) -> Array:
        return Dense(self.matrix**2).adjoint(weights)

    def _tamed(self, seen: Array) -> "Dense":
        return Dense(tamed(self.matrix, seen[:, None]))

    def _centred(self, weights: Array) -> tuple["Dense", Array]:
        # Going through the first row makes a constant column exactly zero.
        matrix, weights = lax.stop_gradient((self.matrix, weights.astype(self.matrix.dtype)))
        first = matrix[:1]
        rest = Dense(matrix - first).adjoint(divide(weights, weights.sum()))[None]
        return Dense(self.matrix - first - rest), (first + rest)[0]

    def _unit_rows(self) -> tuple["Dense", Array]:
        lengths = jnp.linalg.norm(lax.stop_gradient(self.matrix), axis=1)
        return Dense(self.matrix * divide(1, lengths, 1.0)[:, None]), lengths

    def _squares(self, like: Array) -> Array:
        # On CPU a reduction first writes out its whole input. Adding a few rows is fused instead.
        whole = len(self.matrix) // _FOLD * _FOLD
        blocks = self.matrix[:whole].reshape(-1, _FOLD, self.matrix.shape[1])
        folded: Any = sum(blocks[:, i] ** 2 for i in range(_FOLD))
        # Two rows make it a real matrix product, which nothing is fused into to slow it down.
        halves = jnp.arange(len(folded))[None] % 2 == jnp.arange(2)[:, None]
        return matmul(halves.astype(folded.dtype), folded).sum(0) + jnp.sum(
            self.matrix[whole:] ** 2, 0
        )


class Patterned(Dense):
    """A matrix that is known to be zero outside a pattern."""

    pattern: Pattern = static()

    def _entries(self) -> Matrix:
        return Matrix(self.matrix[self.pattern.rows, self.pattern.columns], self.pattern)


class InParts(Operator):
    """The dense or sparse matrix `real` + i · `imag`, on pairs."""

    real: Any
    imag: Any

    _complex = _gatherable = False

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.real.in_shape

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self.real.out_shape

    def __call__(self, x: Array) -> Array:
        return self.real(x) + times_i(self.imag(x))

    def adjoint(self, y: Array) -> Array:
        return self.real.adjoint(y) - times_i(self.imag.adjoint(y))

    def norm(self) -> Array:
        like = jnp.zeros((*self.in_shape, 2), self._dtype)
        return jnp.sqrt(top_eigenvalue(lambda v: self.adjoint(self(v)), like))

    def _diagonal(self, weights: Array) -> Array:
        return self.real._diagonal(weights) + self.imag._diagonal(weights)

    def _centred(self, weights: Array) -> tuple["InParts", Array]:
        parts, shifts = zip(self.real._centred(weights), self.imag._centred(weights), strict=True)
        return InParts(*parts), lax.complex(*shifts)


class ByColumns(Operator):
    """Multiplication by a matrix that is stored a column to a row, as a gather leaves it."""

    columns: Array

    _gatherable = True

    @property
    def _matrix(self) -> Array:
        return self.columns.T

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.columns.shape[:1]

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self.columns.shape[1:]

    def __call__(self, x: Array) -> Array:
        return Dense(self.columns).adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return matmul(self.columns, y)

    def _columns(self, index: Array, dtype: Any) -> Array:
        return self.columns[index]

    def _diagonal(self, weights: Array) -> Array:
        return matmul(self.columns**2, weights)


class Columns(Operator):
    """Some distinct columns of an operator, left where they are."""

    operator: Operator
    index: Array

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.index.shape

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self.operator.out_shape

    def __call__(self, x: Array) -> Array:
        return self.operator(Gather(self.index, self.operator.in_shape[0]).adjoint(x))

    def adjoint(self, y: Array) -> Array:
        return self.operator.adjoint(y)[self.index]


class Gather(Operator):
    """The rows `index` of an array with `rows` rows. An index may repeat."""

    index: Array
    rows: int = static()

    _selects = True

    @property
    def in_shape(self) -> tuple[int, ...]:
        return (self.rows,)

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self.index.shape

    def __call__(self, x: Array) -> Array:
        return x[self.index]

    def adjoint(self, y: Array) -> Array:
        return jax.ops.segment_sum(y, self.index, self.rows)

    def norm(self) -> Array:
        return jnp.sqrt(self.adjoint(jnp.ones(self.out_shape)).max())

    def _diagonal(self, weights: Array) -> Array:
        return self.adjoint(weights)


class ScaledColumns(Operator):
    """An operator, with each column multiplied by its entry of `units`."""

    operator: Operator
    units: Array

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.units.shape

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self.operator._image_shape(self.units.shape)

    @property
    def _complex(self) -> bool:
        return self.operator._complex

    def _paired(self) -> Operator:
        return self.replace(operator=self.operator._paired())

    def __call__(self, x: Array) -> Array:
        return self.operator(column(self.units, x.ndim) * x)

    def adjoint(self, y: Array) -> Array:
        back = self.operator.adjoint(y)
        return column(self.units, back.ndim) * back

    def _diagonal(self, weights: Array) -> Array:
        diagonal = self.operator._diagonal(weights)
        return column(self.units, diagonal.ndim) ** 2 * diagonal


class Standardised(ScaledColumns):
    """A stored matrix with scaled columns. Lanes of a `vmap` that differ in scale share it."""

    @property
    def _gatherable(self) -> bool:
        return self.operator._gatherable

    @property
    def _dense(self) -> bool:
        return self.operator._dense

    @property
    def _stored(self) -> int | None:
        return self.operator._stored

    def _columns(self, index: Array, dtype: Any) -> Array:
        return self.units[index][:, None] * self.operator._columns(index, dtype)

    def _rows(self, start: Any, count: int) -> Array:
        return self.operator._rows(start, count) * self.units[None]

    def _listed(self, index: Array, count: Array) -> Operator:
        listed: Any = self.operator._listed(index, count)
        if self._dense:
            return Standardised(listed, self.units[index])
        return listed.replace(values=listed.values * self.units[index][listed.owners][:, None])

    def _rough(self) -> Operator:
        return ScaledColumns(self.operator._rough(), self.units)

    def _squares(self, like: Array) -> Array:
        squares = self.operator._squares(like)
        return column(self.units, squares.ndim) ** 2 * squares

    def _centred(self, weights: Array) -> tuple[Operator, Array]:
        centred, shift = self.operator._centred(weights)
        return self.replace(operator=centred), shift * self.units.astype(shift.dtype)
