"""The base of operators, and those that only arrange the entries of an array."""

import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import probe
from etajax._core.closures import is_array
from etajax._core.faces import level_components
from etajax._core.input import as_numbers, working_dtype
from etajax._core.lanczos import top_eigenvalue
from etajax._core.pairs import as_pairs, from_pairs, is_complex
from etajax._core.pytree import Node, static

_PROBES = 8  # random vectors, from which a diagonal is estimated
_SMALL = 2**20  # entries of a matrix that is cheap to write out


class Operator(Node):
    """A linear map from arrays of `in_shape` to arrays of `out_shape`.

    A subclass defines both shapes, `__call__` and `adjoint`. Like a matrix, an operator acts on
    the leading axes of its argument, and carries any further axes along. If it is complex, its
    adjoint is the conjugate transpose.
    """

    if TYPE_CHECKING:

        @property
        def in_shape(self) -> tuple[int, ...]: ...
        @property
        def out_shape(self) -> tuple[int, ...]: ...
        def __call__(self, x: Array) -> Array: ...
        def adjoint(self, y: Array) -> Array: ...

        def _rows(self, start: Any, count: int) -> Array:
            """For one that is `_dense`: so many of its rows."""

        # For an operator that is `Sparse` or `Held`.
        def _listed(self, index: Array, count: Array) -> "Operator": ...

        def _only(self, kept: Array) -> "Operator":
            """For one that is `_listed`: the same, with zeros in place of the other columns."""

    def __matmul__(self, other: Any) -> Any:
        """The composition with another operator, which acts first; or the image of an array."""
        if not isinstance(other, Operator):
            x = as_numbers(other, "x")
            self._image_shape(x.shape)
            return self(x)
        shared = min(len(self.in_shape), len(other.out_shape))
        if self.in_shape[:shared] != other.out_shape[:shared]:
            raise ValueError(
                f"In `A @ B`, A takes shape {self.in_shape}, but B gives {other.out_shape}. "
                "`as_operator(A, shape)` changes the first."
            )
        return compose(self, other)

    def norm(self) -> Array:
        """A bound above the spectral norm, safe to take a step size from."""
        K, like = self._paired(), jnp.zeros(self.in_shape + (2,) * self._complex, self._dtype)
        return jnp.sqrt(top_eigenvalue(lambda v: K.adjoint(K(v)), like))

    @property
    def _complex(self) -> bool:
        """Whether the image of a real array is complex."""
        like = jax.ShapeDtypeStruct(self.in_shape, self._dtype)
        return is_complex(self) or is_complex(jax.eval_shape(type(self).__call__, self, like))

    @property
    def _of_reals(self) -> bool:
        """Whether it is complex, and yet reads only the real part of x."""
        return False

    def _paired(self) -> "Operator":
        """The operator on the pairs of complex arrays. A real one just carries their last axis."""
        return Paired(self) if self._complex else self

    def _image_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of the image of an x of `shape`. Raises if the operator does not take it."""
        if shape[: len(self.in_shape)] != self.in_shape:
            raise ValueError(f"`operator` takes shape {self.in_shape}, but x has shape {shape}.")
        return self.out_shape + shape[len(self.in_shape) :]

    @property
    def _dtype(self) -> Any:
        return working_dtype(
            *(
                jnp.result_type(a)
                for a in jax.tree.leaves(self)
                if is_array(a) or isinstance(a, float)
            )
        )

    @property
    def _selects(self) -> bool:
        """Whether each entry of the output is a copy of one of the input."""
        return False

    @property
    def _tight(self) -> bool:
        """Whether the rows are orthonormal, so that a term of them has a prox in x."""
        return False

    @property
    def _independent(self) -> bool:
        """Whether the rows that are not zero are known to be linearly independent."""
        return self._tight

    @property
    def _stored(self) -> int | None:
        """The number of entries, if they are stored one by one."""
        return None

    @property
    def _gatherable(self) -> bool:
        """Whether `_columns` is cheap."""
        small = math.prod(self.in_shape + self.out_shape) <= _SMALL
        return small and len(self.in_shape) == len(self.out_shape) == 1

    @property
    def _dense(self) -> bool:
        """Whether it stores every entry by rows, and so can centre its columns exactly."""
        return False

    @property
    def _matrix(self) -> Array | None:
        """The dense matrix, if the operator holds one."""
        return None

    @property
    def _chain(self) -> bool:
        """Whether it takes the differences of neighbours in a vector."""
        return False

    @property
    def _line(self) -> int | None:
        """The axis along which it takes the differences of neighbours, if that is all it does."""
        return None

    @property
    def _circulant(self) -> bool:
        """Whether it commutes with circular shifts."""
        return False

    def _spectrum(self) -> Array | None:
        """The eigenvalues of AᴴA, laid out as `fftn`'s frequencies, if it is diagonal in those."""
        return None

    def _entries(self) -> Any:
        """As a `Matrix` of entries, if their pattern is known when the program is traced."""
        return None

    def _edges(self) -> tuple[Array, Array] | None:
        """If it takes differences along a graph, the two nodes of each entry of the output."""
        return None

    def _bandwidth(self, shape: tuple[int, ...]) -> int | None:
        """That of AᵀA and of AAᵀ, on an x of `shape` laid out flat, if it is known."""
        return None

    def _row_bands(self, weights: Array) -> list[Array] | None:
        """The diagonals M[i, i − k] of M = A diag(weights) Aᵀ, flat, if a formula gives them."""
        return None

    def _flattened(self, x: Array, zero: Array) -> Array:
        """A point near x whose image is exactly 0 at the entries `zero`, if there is a way."""
        if (edges := self._edges()) is None:
            return x
        columns, ties = x.reshape(math.prod(self.in_shape), -1), zero.reshape(len(edges[0]), -1)
        level = jax.vmap(lambda x, tied: level_components(x, *edges, tied), 1, 1)
        return level(columns, ties).reshape(x.shape)

    def _columns(self, index: Array, dtype: Any) -> Array:
        """The chosen columns of an operator on vectors, as the *rows* of a dense matrix."""
        return self(jax.nn.one_hot(index, self.in_shape[0], dtype=dtype, axis=0)).T

    def _rough(self) -> "Operator":
        """The operator to two or three digits, if an accelerator is the faster for that."""
        return self

    def _tamed(self, seen: Array) -> "Operator":
        """The operator with nothing wild in the rows that are not `seen`: see `tamed`."""
        return self

    def _centred(self, weights: Array) -> tuple["Operator", Any]:
        """The operator less its columns' means, where that takes no room; and what was taken."""
        return self, 0.0

    def _unit_rows(self) -> tuple["Operator", Array | None]:
        """The operator with rows of length 1 or 0, if it stores them; and the lengths they had."""
        return self, None

    def _squares(self, like: Array) -> Array:
        """`_diagonal` for weights of 1, shaped as `like`."""
        return self._diagonal(jnp.ones_like(like))

    def _row_sizes(self, sizes: Array) -> Array:
        """About the length of each row, once the columns are multiplied by `sizes`."""
        if self._selects:
            return self(jnp.abs(sizes))
        probes = probe((_PROBES, *sizes.shape), sizes.dtype)
        return jnp.sqrt(jnp.mean(jax.vmap(lambda z: self(sizes * z))(probes) ** 2, 0))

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
    _complex = False

    def __call__(self, x: Array) -> Array:
        return x

    def adjoint(self, y: Array) -> Array:
        return y

    def norm(self) -> Array:
        return jnp.asarray(1.0)

    def _diagonal(self, weights: Array) -> Array:
        return weights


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
    def _complex(self) -> bool:
        return self.outer._complex or self.inner._complex

    @property
    def _of_reals(self) -> bool:
        return self.inner._of_reals or (self.outer._of_reals and not self.inner._complex)

    def _paired(self) -> Operator:
        outer, inner = self.outer._paired(), self.inner._paired()
        both = isinstance(outer, Paired) and isinstance(inner, Paired)
        return Paired(self) if both else Product(outer, inner)

    @property
    def _tight(self) -> bool:
        return self.outer._tight and self.inner._tight

    @property
    def _independent(self) -> bool:
        return self.outer._independent and self.inner._tight

    @property
    def _selects(self) -> bool:
        return self.outer._selects and self.inner._selects

    def _spectrum(self) -> Array | None:
        square = math.prod(self.outer.in_shape) == math.prod(self.outer.out_shape)
        if self.outer._tight and square:
            return self.inner._spectrum()
        outer, inner = self.outer._spectrum(), self.inner._spectrum()
        if outer is None or inner is None or not self.inner._circulant or outer.ndim != inner.ndim:
            return None
        return outer * inner

    def _diagonal(self, weights: Array) -> Array:
        return self.inner._diagonal(self.outer._diagonal(weights))  # exact if inner selects

    def _bandwidth(self, shape: tuple[int, ...]) -> int | None:
        if not isinstance(self.inner, Block):
            return None
        return self.outer._bandwidth(self.inner._image_shape(shape))

    def _row_bands(self, weights: Array) -> list[Array] | None:
        return self.outer._row_bands(self.inner(weights)) if isinstance(self.inner, Block) else None

    def _flattened(self, x: Array, zero: Array) -> Array:
        if not isinstance(self.inner, Block):
            return x
        part = self.outer._flattened(self.inner(x), zero)
        return jnp.where(self.inner.adjoint(jnp.ones_like(part)) > 0, self.inner.adjoint(part), x)


def compose(outer: Operator, inner: Operator) -> Operator:
    """outer ∘ inner, without wrapping an identity."""
    if isinstance(outer, Identity):
        return inner
    return outer if isinstance(inner, Identity) else Product(outer, inner)


class Paired(Operator):
    """A complex operator, on pairs. It mixes their last axis, which its shapes do not count."""

    operator: Operator

    _complex = _gatherable = False

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.operator.in_shape

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self.operator.out_shape

    @property
    def _tight(self) -> bool:
        return self.operator._tight

    def __call__(self, x: Array) -> Array:
        return as_pairs(self.operator(from_pairs(x))).astype(x.dtype)

    def adjoint(self, y: Array) -> Array:
        return as_pairs(self.operator.adjoint(from_pairs(y))).astype(y.dtype)

    def norm(self) -> Array:
        return self.operator.norm()

    def _spectrum(self) -> Array | None:
        return self.operator._spectrum()

    def _diagonal(self, weights: Array) -> Array:
        if weights.ndim == len(self.out_shape):
            return self._diagonal(weights[..., None])[..., 0]
        both = super()._diagonal(jnp.broadcast_to(weights, (*weights.shape[:-1], 2)))
        return jnp.repeat(both.mean(-1, keepdims=True), weights.shape[-1], -1)


class Lift(Operator):
    """From a real array to its pairs."""

    in_shape: tuple[int, ...] = static()

    _complex = False

    @property
    def out_shape(self) -> tuple[int, ...]:
        return (*self.in_shape, 2)

    def __call__(self, x: Array) -> Array:
        return as_pairs(x)

    def adjoint(self, y: Array) -> Array:
        return y[..., 0]

    def norm(self) -> Array:
        return jnp.asarray(1.0)

    def _diagonal(self, weights: Array) -> Array:
        return weights[..., 0]


class Block(Operator):
    """The rows `start:stop` of an array of `in_shape`, reshaped to `out_shape`."""

    start: int = static()
    stop: int = static()
    in_shape: tuple[int, ...] = static()
    out_shape: tuple[int, ...] = static()

    _tight = _selects = True
    _complex = False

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


class Totals(Operator):
    """The sums of an array of `in_shape` along `axes`, which are kept with length 1."""

    axes: tuple[int, ...] = static()
    in_shape: tuple[int, ...] = static()

    @property
    def out_shape(self) -> tuple[int, ...]:
        return tuple(1 if a in self.axes else n for a, n in enumerate(self.in_shape))

    def __call__(self, x: Array) -> Array:
        return jnp.sum(x, self.axes, keepdims=True)

    def adjoint(self, y: Array) -> Array:
        return jnp.broadcast_to(y, self.in_shape)

    def _diagonal(self, weights: Array) -> Array:
        return self.adjoint(weights)
