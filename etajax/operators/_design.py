"""Design matrices: reading one, standardising it, and giving it an intercept."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from etajax._core.arrays import column, divide, epsilon, matmul, summed
from etajax._core.chunks import in_any_sharing_lane
from etajax._core.closures import is_array
from etajax._core.input import as_numbers, on_device, read
from etajax._core.operator import Identity, Operator
from etajax._core.pairs import as_pairs, from_pairs, is_complex
from etajax._core.pytree import cast, static
from etajax._linalg.pattern import Pattern
from etajax.operators._base import Dense, InParts, Patterned, Standardised
from etajax.operators._held import Held, is_worth_holding
from etajax.operators._sparse import Sparse, is_sparse

# An array counts as sparse if it has so many entries, and at most this share of them is not zero.
_LEAST_PATTERNED, _MOST_FILLED = 2**12, 0.15


def is_foreign(X: Any) -> bool:
    """Whether X is an operator of SciPy's, PyLops' or lineax's."""
    kinds = ("matvec", "rmatvec"), ("mv", "in_structure")
    return not isinstance(X, Operator) and any(all(hasattr(X, n) for n in names) for names in kinds)


def read_map(X: Any, name: str, real: bool = True) -> Any:
    """Read what `read_operator` takes, and leave it on the host until its dtype is settled."""
    if is_foreign(X):
        raise TypeError(
            f"`{name}` is another library's operator. Pass `operators.as_operator({name})`, with "
            "the shape of x if that is an image."
        )
    if not (X is None or isinstance(X, Operator) or is_sparse(X)):
        return read(X, name, real)
    if real and (X._complex if isinstance(X, Operator) else is_complex(X)):
        read(1j, name)
    return X


def map_dtypes(X: Any) -> list[Any]:
    """The dtypes of the numbers in what `read_map` returns."""
    if X is None or isinstance(X, Operator):
        return [
            jnp.result_type(leaf)
            for leaf in jax.tree.leaves(X)
            if is_array(leaf) or isinstance(leaf, float)
        ]
    return [X.dtype]


def read_operator(X: Any, name: str, dtype: Any = None, real: bool = True) -> Operator:
    """Read an array, a sparse matrix, an operator, or None for the identity."""
    if (X := read_map(X, name, real)) is None:
        return Identity()
    if isinstance(X, Operator):
        return X
    if is_sparse(X) and X.shape[0]:
        return Sparse.read(X, name, dtype)
    if is_sparse(X):
        X = np.zeros(X.shape, X.dtype)
    if X.ndim != 2:
        hint = f" For one feature, pass `{name}[:, None]`." if X.ndim == 1 else ""
        raise ValueError(f"`{name}` must be 2-D, but has shape {X.shape}.{hint}")
    return Dense(as_numbers(X, name, dtype))


def read_with_pattern(X: Any, name: str, dtype: Any = None, real: bool = True) -> Operator:
    """`read_operator`, for a matrix of a program. It remembers where a concrete one has zeros."""
    operator = read_operator(X := read_map(X, name, real), name, dtype, real)
    if scipy.sparse.issparse(X) and isinstance(operator, Sparse):
        X = scipy.sparse.csc_array(X, copy=True)
        X.sum_duplicates()
        columns = np.repeat(np.arange(X.shape[1]), np.diff(X.indptr))
        return operator.replace(pattern=Pattern(X.shape, X.indices, columns))
    large = isinstance(X, np.ndarray) and X.size >= _LEAST_PATTERNED
    if large and np.count_nonzero(X) <= _MOST_FILLED * X.size:
        operator._set(_pattern=Pattern(X.shape, *np.nonzero(X)))
    return operator


def with_patterns(tree: Any) -> Any:
    """`tree`, with what its dense matrices remember of their zeros as a part of its structure."""

    def remembers(node: Any) -> bool:
        return type(node) is Dense and node._pattern is not None

    def patterned(node: Any) -> Any:
        return Patterned(node.matrix, node._pattern) if remembers(node) else node

    known = any(map(remembers, jax.tree.leaves(tree, is_leaf=remembers)))
    return jax.tree.map(patterned, tree, is_leaf=remembers) if known else tree


def read_design(X: Any, dtype: Any) -> Operator:
    """`read_operator`, for a loss. An array that is narrower than `dtype` stays so."""
    X = read_map(X, "X", real=False)
    array = isinstance(X, np.ndarray | jax.Array) and X.ndim == 2 and X.dtype.kind != "c"
    if not (array and X.dtype.itemsize < np.dtype(dtype).itemsize):
        return read_operator(X, "X", dtype, real=False)
    return Dense._unconverted(on_device(X, X.dtype))


def in_precision(X: Operator, dtype: Any) -> Operator:
    """A design whose products are in that dtype. A large matrix is not copied for that."""
    if type(X) is not Dense or X._complex:
        return cast(X, dtype)
    if is_worth_holding(X.matrix):
        return Held(X.matrix, np.dtype(dtype))
    return X.replace(matrix=X.matrix.astype(dtype))


def has_bad_entries(matrix: Array) -> Array:
    """For each row, whether it holds NaN or inf. Unlike a reduction, a product needs no copy."""
    if not jnp.issubdtype(matrix.dtype, jnp.inexact):
        return jnp.zeros(len(matrix), bool)
    zeros = lax.optimization_barrier(jnp.zeros(matrix.shape[1], matrix.dtype))
    return jnp.isnan(matmul(lax.stop_gradient(matrix), zeros))


def standardised(X: Any, weights: Array) -> tuple[Operator, Array]:
    """X over the weighted deviation of each column, and those. A constant column has 1."""
    rows = weights.reshape(len(weights), -1).sum(1)
    parts = (X.real, X.imag) if isinstance(X, InParts) else (X,)
    variance = sum(_variances(part, rows) for part in parts)
    deviation = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    return Standardised(X, 1 / deviation), deviation


def _variances(X: Operator, weights: Array) -> Array:
    (centred, shift), share = X._centred(observed_rows(weights, X)), divide(weights, weights.sum())
    mean, eps = centred.adjoint(share), epsilon(share)
    variance = centred._diagonal(share) - mean**2
    noise = (8 * eps * shift) ** 2 + eps**0.75 * mean**2
    return jnp.where(variance > noise, variance, 0)


def observed_rows(weights: Array, X: Any) -> Array:
    """The rows with any weight.

    Lanes of a `vmap` that share X, as folds do, get the rows that any of them weighs. So they go on
    sharing whatever is made of X.
    """
    seen = (weights != 0).reshape(len(weights), -1).any(1)
    X = X.operator if isinstance(X, Standardised) else X
    return in_any_sharing_lane(seen, X)


class IntoPairs(Operator):
    """A map from real to complex arrays, as a real one whose output ends in an axis of pairs."""

    operator: Operator

    _complex = False

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.operator.in_shape

    @property
    def out_shape(self) -> tuple[int, ...]:
        return (*self.operator.out_shape, 2)

    def paired(self, z: Array) -> Array:
        """The pairs of an output, before any axes that it carries along."""
        return jnp.moveaxis(as_pairs(z), -1, len(self.operator.out_shape))

    def __call__(self, x: Array) -> Array:
        return self.paired(self.operator(x))

    def adjoint(self, y: Array) -> Array:
        pairs = jnp.moveaxis(y, len(self.operator.out_shape), -1)
        return self.operator.adjoint(from_pairs(pairs)).real


class WithIntercept(Operator):
    """v ↦ X v[:-1] − meanᵀv[:-1] + height · v[-1]: a design with a constant last column.

    Centring decouples that column from the others, and `height` gives it their size, so one step
    length suits them all.
    """

    X: Operator
    mean: Array | None  # still to be subtracted from the columns of X, if anything is
    height: Array
    features: int = static()

    _complex = False

    @classmethod
    def centring(
        cls, X: Operator, weights: Array, mixes: bool = False
    ) -> tuple["WithIntercept", Array]:
        """Return the design, and all that has been subtracted from each column.

        An X that `mixes` the parts of pairs is centred only as far as it can do that itself.
        """
        rows = lax.stop_gradient(weights.reshape(len(weights), -1).sum(1))
        share = divide(rows, rows.sum())
        # Subtracting from the entries keeps all digits, even if the means dwarf the spread.
        X, shift = X._centred(observed_rows(weights, X))
        mean = None
        if isinstance(X, Identity):
            shift = jnp.zeros_like(share)
        elif mixes:
            shift = jnp.broadcast_to(shift, X.in_shape)
        elif not X._dense:
            mean = lax.stop_gradient(X.adjoint(share))
            shift += mean
        height = jnp.sqrt(lax.stop_gradient(X)._squares(share).mean() / len(share))
        return cls(X, mean, jnp.where(height > 0, height, 1), len(shift)), shift

    @property
    def in_shape(self) -> tuple[int, ...]:
        return (self.features + 1,)

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self.X.out_shape or (self.features,)

    @property
    def _gatherable(self) -> bool:
        return self.X._gatherable

    @property
    def _stored(self) -> int | None:
        return self.X._stored

    @property
    def _dense(self) -> bool:
        return self.X._dense

    def _rows(self, start: Any, count: int) -> Array:
        return jnp.pad(self.X._rows(start, count), ((0, 0), (0, 1)), constant_values=self.height)

    def _listed(self, index: Array, count: Array) -> Operator:
        used = jnp.arange(len(index), dtype=jnp.int32) < count
        mean = None if self.mean is None else jnp.where(used, self.mean[index], 0)
        return WithIntercept(self.X._listed(index, count), mean, self.height, len(index))

    def _only(self, kept: Array) -> Operator:
        assert self.mean is not None
        return self.replace(X=self.X._only(kept[:-1]), mean=jnp.where(kept[:-1], self.mean, 0))

    def _rough(self) -> Operator:
        if not isinstance(self.X, Dense):
            return self.replace(X=self.X._rough())
        # As a column like the others, it costs a product no kernels of its own.
        constant = jnp.full((len(self.X.matrix), 1), self.height)
        return Dense(jnp.hstack([self.X.matrix, constant]))._rough()

    def __call__(self, v: Array) -> Array:
        x, offset = v[:-1], self.height * v[-1:]
        if self.mean is not None:
            offset -= jnp.sum(column(self.mean, x.ndim) * x, 0, keepdims=True)
        return self.X(x) + offset

    def adjoint(self, y: Array) -> Array:
        total, features = _total(y), self.X.adjoint(y)
        if self.mean is not None:
            features -= column(self.mean, y.ndim) * total
        return jnp.concatenate([features, self.height * total])

    def _columns(self, index: Array, dtype: Any) -> Array:
        features = self.X._columns(index, dtype)
        if self.mean is not None:
            features -= self.mean[index][:, None]
        return jnp.where((index == self.features)[:, None], self.height, features)

    def _squares(self, like: Array) -> Array:
        if not self._dense:
            return super()._squares(like)
        return jnp.append(self.X._squares(like), self.height**2 * len(like))

    def _diagonal(self, weights: Array) -> Array:
        total, squares = _total(weights), self.X._diagonal(weights)
        if self.mean is not None:
            mean = column(self.mean, weights.ndim)
            centred = squares - 2 * mean * self.X.adjoint(weights) + mean**2 * total
            # Below this floor the difference is cancellation noise, or an estimate's error.
            squares = jnp.maximum(centred, 1e-3 * squares)
        return jnp.concatenate([squares, self.height**2 * total])


def _total(y: Array) -> Array:
    return summed(y)[None] if y.ndim == 1 else y.sum(0, keepdims=True)
