"""The Gaussian likelihood of a precision matrix."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import epsilon, inner
from etajax._core.input import as_array
from etajax._core.term import Fault, all_finite
from etajax._linalg.cholesky import cholesky, factorise, is_semidefinite
from etajax.losses._loss import Loss


class LogDet(Loss):
    """tr(SX) − log det X, on symmetric positive definite X. With `L1`, it is the graphical Lasso.

    S is a covariance matrix, which may be singular. The penalty sees every entry of X, so each pair
    counts twice, and `weights` of 0 leave the diagonal free.

    >>> import etajax as ex
    >>> loss = ex.losses.LogDet([[1.0, 0.5], [0.5, 1.0]])
    >>> penalty = ex.penalties.L1(0.5, [[0, 1], [1, 0]])
    >>> ex.solve(ex.Problem(loss, penalty)).x.round(6).tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """

    S: Any

    _steep = _strictly_convex = True

    def __post_init__(self) -> None:
        self._set(S=(S := as_array(self.S, "S")))
        if S.ndim != 2 or S.shape[0] != S.shape[1] or not S.size:
            raise ValueError(f"`S` must be a square matrix, but has shape {S.shape}.")

    def value(self, x: Any) -> Array:
        """The loss at the symmetric part of x; inf unless that is positive definite."""
        x = as_array(x, "x", self.S.dtype)
        if x.shape != self.S.shape:
            raise ValueError(f"`x` has shape {x.shape}, but this loss takes {self.S.shape}.")
        x = _symmetric(x)
        return inner(self.S, x) - _log_det(cholesky(x))

    def _variable(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.S.shape, self.S.dtype)

    def _origin(self) -> Array:
        return jnp.diag(1 / jnp.diag(lax.stop_gradient(self.S)))

    @property
    def _least_height(self) -> float:
        return len(self.S)  # the objective plus log det X, at a solution

    def _tilted(self, force: Array, easing: Any) -> tuple[Array, Array]:
        covariance = _symmetric(self.S + force) + easing * jnp.diag(jnp.diag(self.S))
        root, inverse_root = factorise(covariance, jnp.eye(len(force), dtype=force.dtype))
        return _symmetric(inverse_root.T @ inverse_root), len(force) + _log_det(root)

    def _inverse_hessian_times(self, x: Array, v: Array) -> Array:
        return x @ _symmetric(v) @ x

    def _inverse_hessian_diagonal(self, x: Array) -> Array:
        return jnp.outer(jnp.diag(x), jnp.diag(x))

    def _sparsified(self, x: Array, near: Array, zero: Array) -> Array:
        sparse = jnp.where(zero | zero.T, 0, _symmetric(near))
        return jnp.where(jnp.isfinite(self.value(lax.stop_gradient(sparse))), sparse, x)

    def _faults(self) -> list[Fault]:
        S = lax.stop_gradient(self.S)
        sizes = jnp.sqrt(jnp.abs(jnp.diag(S)))
        skew = jnp.abs(S - S.T) > epsilon(S) ** 0.5 * jnp.outer(sizes, sizes)
        return [
            all_finite(self, "`S`"),
            (skew.any(), "`S` is not symmetric."),
            (~is_semidefinite(S), "`S` is not positive semi-definite."),
            (jnp.any(sizes == 0), "`S` has a 0 on its diagonal: drop the constant variables."),
        ]


def _symmetric(a: Array) -> Array:
    return (a + a.T) / 2


def _log_det(factor: Array) -> Array:
    """That of a matrix with this Cholesky factor; −inf if it has none."""
    total = 2 * jnp.sum(jnp.log(jnp.diag(factor)))
    return jnp.where(jnp.isnan(total), -jnp.inf, total)
