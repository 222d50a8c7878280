"""Design matrices: reading one, standardising it, and giving it an intercept."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import column, divide, epsilon
from etajax._core.closures import is_array
from etajax._core.input import as_array, read
from etajax._core.operator import Identity, Operator
from etajax.operators._base import Dense
from etajax.operators._sparse import Sparse, is_sparse


def read_map(X: Any, name: str) -> Any:
    """Read what `as_operator` takes, and leave it on the host until its dtype is settled."""
    return X if X is None or isinstance(X, Operator) or is_sparse(X) else read(X, name)


def map_dtypes(X: Any) -> list[Any]:
    """The dtypes of the numbers in what `read_map` returns."""
    if X is None or isinstance(X, Operator):
        return [
            jnp.result_type(leaf)
            for leaf in jax.tree.leaves(X)
            if is_array(leaf) or isinstance(leaf, float)
        ]
    return [X.dtype]


def as_operator(X: Any, name: str, dtype: Any = None) -> Operator:
    """Read an array, a sparse matrix, an operator, or None for the identity."""
    if X is None:
        return Identity()
    if isinstance(X, Operator):
        return X
    if is_sparse(X):
        return Sparse.read(X, name, dtype)
    X = read(X, name)
    if X.ndim != 2:
        hint = f" For one feature, pass `{name}[:, None]`." if X.ndim == 1 else ""
        raise ValueError(f"`{name}` must be 2-D, but has shape {X.shape}.{hint}")
    return Dense(as_array(X, name, dtype))


def standardised(X: Any, weights: Array) -> tuple[Operator, Array]:
    """X over the weighted deviation of each column, and those. A constant column has 1."""
    rows = weights.reshape(len(weights), -1).sum(1)
    share = divide(rows, rows.sum())
    mean, eps = X.adjoint(share), epsilon(share)
    if isinstance(X, Dense):
        centred = Dense(X.matrix - mean[None])
        variance, noise = (
            centred._diagonal(share) - centred.adjoint(share) ** 2,
            (8 * eps * mean) ** 2,
        )
    else:
        variance, noise = X._diagonal(share) - mean**2, 64 * eps * mean**2
    deviation = jnp.sqrt(jnp.where(variance > noise, variance, 1))
    return Dense(X.matrix / deviation[None]) if isinstance(X, Dense) else X._over(
        deviation
    ), deviation


class WithIntercept(Operator):
    """v ↦ X v[:-1] − meanᵀv[:-1] + height · v[-1]: a design with a constant last column.

    Centring decouples that column from the others, and `height` gives it their size, so one step
    length suits them all.
    """

    X: Operator
    mean: Array  # still to be subtracted from the columns of X
    height: Array

    @classmethod
    def centring(cls, X: Operator, weights: Array) -> tuple["WithIntercept", Array]:
        """Return the design, and all that has been subtracted from each column."""
        rows = lax.stop_gradient(weights.reshape(len(weights), -1).sum(1))
        share = divide(rows, rows.sum())
        if isinstance(X, Dense):
            # Subtracting for real keeps float32 accurate when the means dwarf the spread. Going
            # through the first row makes a constant column exactly zero. Ignoring the weights
            # lets the folds of a cross-validation share the one copy.
            first = lax.stop_gradient(X.matrix[:1])
            rest = lax.stop_gradient(X.matrix - first).mean(0, keepdims=True)
            X, shift = Dense(X.matrix - first - rest), (first + rest)[0]
            mean = jnp.zeros_like(shift)
        elif isinstance(X, Identity):
            shift = mean = jnp.zeros_like(share)
        else:
            shift = mean = lax.stop_gradient(X.adjoint(share))
        height = jnp.sqrt(lax.stop_gradient(X)._squares(share).mean() / len(share))
        return cls(X, mean, jnp.where(height > 0, height, 1)), shift

    @property
    def in_shape(self) -> tuple[int, ...]:
        return (len(self.mean) + 1,)

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self.X.out_shape or self.mean.shape

    @property
    def _gatherable(self) -> bool:
        return self.X._gatherable

    @property
    def _stored(self) -> int | None:
        return self.X._stored

    def _entries(self, chosen: Array) -> Array:
        return self.X._entries(chosen[:-1])

    def _restricted(self, index: Array, entries: int) -> tuple[Operator, Array]:
        X, whole = self.X._restricted(index, entries)
        mean = jnp.where(whole, self.mean[index], 0)
        return WithIntercept(X, mean, self.height), jnp.append(whole, True)

    def __call__(self, v: Array) -> Array:
        x = v[:-1]
        offset = self.height * v[-1:] - jnp.sum(column(self.mean, x.ndim) * x, 0, keepdims=True)
        return self.X(x) + offset

    def adjoint(self, y: Array) -> Array:
        total = y.sum(0, keepdims=True)
        features = self.X.adjoint(y) - column(self.mean, y.ndim) * total
        return jnp.concatenate([features, self.height * total])

    def _columns(self, index: Array, dtype: Any) -> Array:
        features = self.X._columns(index, dtype) - self.mean[index][:, None]
        return jnp.where((index == len(self.mean))[:, None], self.height, features)

    def _squares(self, like: Array) -> Array:
        if not isinstance(self.X, Dense):
            return super()._squares(like)
        return jnp.append(self.X._squares(like), self.height**2 * len(like))

    def _diagonal(self, weights: Array) -> Array:
        total, mean = weights.sum(0, keepdims=True), column(self.mean, weights.ndim)
        squares = self.X._diagonal(weights)
        if not isinstance(self.X, Dense):
            centred = squares - 2 * mean * self.X.adjoint(weights) + mean**2 * total
            # Below this floor the difference is cancellation noise, or an estimate's error.
            squares = jnp.maximum(centred, 1e-3 * squares)
        return jnp.concatenate([squares, self.height**2 * total])
