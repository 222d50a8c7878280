"""The operator protocol, and the operators that need no structure."""

import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._input import as_array, working_dtype
from .._linalg import matmul, probe, top_eigenvalue
from .._pytree import Node, static

_PROBES = _FOLD = 8
_SMALL = 2**20  # entries of a matrix that is cheap to write out


class Operator(Node):
    """A linear map from arrays of `in_shape` to arrays of `out_shape`.

    A subclass defines both shapes, `__call__` and `adjoint`. Like a matrix, an operator acts on
    the leading axes of its argument, and carries any further axes along.
    """

    if TYPE_CHECKING:

        @property
        def in_shape(self) -> tuple[int, ...]: ...
        @property
        def out_shape(self) -> tuple[int, ...]: ...
        def __call__(self, x: Array) -> Array: ...
        def adjoint(self, y: Array) -> Array: ...
        def __getattr__(self, capability: str) -> Any: ...

    def norm(self) -> Array:
        """A bound above the spectral norm, safe to take a step size from."""
        like = jnp.zeros(self.in_shape, self._dtype)
        return jnp.sqrt(top_eigenvalue(lambda v: self.adjoint(self(v)), like))

    @property
    def _dtype(self) -> Any:
        return working_dtype(*map(jnp.result_type, jax.tree.leaves(self)))

    @property
    def _selects(self) -> bool:
        """Whether each entry of the output is a copy of one of the input."""
        return False

    @property
    def _tight(self) -> bool:
        """Whether the rows are orthonormal, so that a term of them has a prox in x."""
        return False

    @property
    def _stored(self) -> int | None:
        """The number of entries, if they are stored one by one."""
        return None

    @property
    def _gatherable(self) -> bool:
        """Whether `_columns` is cheap."""
        small = math.prod(self.in_shape + self.out_shape) <= _SMALL
        return small and len(self.in_shape) == len(self.out_shape) == 1

    def _columns(self, index: Array, dtype: Any) -> Array:
        """The chosen columns of an operator on vectors, as the *rows* of a dense matrix."""
        return self(jax.nn.one_hot(index, self.in_shape[0], dtype=dtype, axis=0)).T

    def _squares(self, like: Array) -> Array:
        """`_diagonal` for weights of 1, shaped as `like`."""
        return self._diagonal(jnp.ones_like(like))

    def _diagonal(self, weights: Array) -> Array:
        """The diagonal of Aᵀ diag(weights) A. It is an estimate unless a subclass knows better."""
        shape = self.out_shape + weights.shape[len(self.out_shape) :]
        probes = jnp.sign(probe((_PROBES, *shape), weights.dtype))
        squares = lax.map(lambda v: self.adjoint(v * jnp.sqrt(weights)) ** 2, probes).mean(0)
        # Estimates that sampling noise alone can explain are replaced by their mean.
        mean = squares.mean()
        return jnp.where((squares > mean / 100) & (squares < mean * 8), mean, squares)


class Identity(Operator):
    """The identity, on arrays of any shape."""

    in_shape = out_shape = ()
    _tight = _selects = True

    def __call__(self, x: Array) -> Array:
        return x

    def adjoint(self, y: Array) -> Array:
        return y

    def norm(self) -> Array:
        return jnp.asarray(1.0)

    def _diagonal(self, weights: Array) -> Array:
        return weights


class Dense(Operator):
    """Multiplication by a matrix."""

    matrix: Array

    _gatherable = True

    def __post_init__(self) -> None:
        self._set(matrix=as_array(self.matrix, "matrix"))
        if self.matrix.ndim != 2:
            raise ValueError(f"`matrix` must be 2-D, but has shape {self.matrix.shape}.")

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.matrix.shape[1:]

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self.matrix.shape[:1]

    def __call__(self, x: Array) -> Array:
        return matmul(self.matrix, x)

    def adjoint(self, y: Array) -> Array:
        # With the matrix on the right, no backend transposes it.
        return jnp.moveaxis(matmul(jnp.moveaxis(y, 0, -1), self.matrix), -1, 0)

    def _columns(self, index: Array, dtype: Any) -> Array:
        return self.matrix[:, index].T

    def _diagonal(self, weights: Array) -> Array:
        return Dense(self.matrix**2).adjoint(weights)

    def _squares(self, like: Array) -> Array:
        # On CPU a reduction first writes out its whole input. Adding a few rows is fused instead.
        whole = len(self.matrix) // _FOLD * _FOLD
        blocks = self.matrix[:whole].reshape(-1, _FOLD, self.matrix.shape[1])
        folded: Any = sum(blocks[:, i] ** 2 for i in range(_FOLD))
        # Two rows make it a real matrix product, which nothing is fused into to slow it down.
        halves = jnp.arange(len(folded)) % 2 == jnp.arange(2)[:, None]
        return matmul(halves.astype(folded.dtype), folded).sum(0) + jnp.sum(
            self.matrix[whole:] ** 2, 0
        )


class ByColumns(Operator):
    """Multiplication by a matrix that is stored a column to a row, as a gather leaves it."""

    columns: Array

    _gatherable = True

    @property
    def matrix(self) -> Array:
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


class Product(Operator):
    """outer ∘ inner."""

    outer: Operator
    inner: Operator

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.inner.in_shape + self.outer.in_shape[len(self.inner.out_shape) :]

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self.outer.out_shape + self.inner.out_shape[len(self.outer.in_shape) :]

    def __call__(self, x: Array) -> Array:
        return self.outer(self.inner(x))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(y))

    def norm(self) -> Array:
        return self.outer.norm() * self.inner.norm()

    @property
    def _tight(self) -> bool:
        return self.outer._tight and self.inner._tight

    @property
    def _selects(self) -> bool:
        return self.outer._selects and self.inner._selects

    def _diagonal(self, weights: Array) -> Array:
        return self.inner._diagonal(self.outer._diagonal(weights))  # exact if inner selects


def compose(outer: Operator, inner: Operator) -> Operator:
    """outer ∘ inner, without wrapping an identity."""
    if isinstance(outer, Identity):
        return inner
    return outer if isinstance(inner, Identity) else Product(outer, inner)


class Block(Operator):
    """The rows `start:stop` of an array of `in_shape`, reshaped to `out_shape`."""

    start: int = static()
    stop: int = static()
    in_shape: tuple[int, ...] = static()
    out_shape: tuple[int, ...] = static()

    _tight = _selects = True

    def __call__(self, x: Array) -> Array:
        return x[self.start : self.stop].reshape(self.out_shape + x.shape[len(self.in_shape) :])

    def adjoint(self, y: Array) -> Array:
        rows = y.reshape(
            self.stop - self.start, *self.in_shape[1:], *y.shape[len(self.out_shape) :]
        )
        margins = [(self.start, self.in_shape[0] - self.stop)] + [(0, 0)] * (rows.ndim - 1)
        return jnp.pad(rows, margins)

    def _diagonal(self, weights: Array) -> Array:
        return self.adjoint(weights)

    def norm(self) -> Array:
        return jnp.asarray(1.0)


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
