"""Multiple kernel learning."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from etajax import losses, penalties
from etajax._api.path import path
from etajax._api.solve import solve
from etajax._core.arrays import column, divide, epsilon, least, matmul, sqrt
from etajax._core.input import as_array
from etajax._core.pytree import Node
from etajax._engine.solution import Solution
from etajax._linalg.cholesky import cholesky
from etajax._model.problem import Problem

_JITTER = 4  # epsilons of its trace, which let a singular kernel matrix be factorised


class KernelFit(Node):
    """The result of `multiple_kernel_learning`. A pytree. A path gives each field a leading axis.

    Attributes:
        eta: The weight of each kernel. They sum to 1, unless no kernel is used and all are 0.
        coefficients: The aₖ, with a row per kernel.
        solution: That of the group Lasso behind it, with the intercept, the gap and the status.
    """

    eta: Array
    coefficients: Array
    solution: Solution

    def predict(self, kernels: Any) -> Array:
        """Σ Kₖaₖ + intercept, for a stack of kernels between new points and the training points."""
        kernels, rank = as_array(kernels, "kernels", self.eta.dtype), self.eta.ndim - 1
        wanted = self.coefficients.shape[rank : rank + 2]
        if kernels.ndim != 3 or kernels.shape[::2] != wanted:
            raise ValueError(
                f"`kernels` has shape {kernels.shape}, but must be "
                f"({wanted[0]}, new points, {wanted[1]})."
            )

        def one(a: Array, intercept: Array) -> Array:
            return jax.vmap(matmul)(kernels, a).sum(0) + intercept[None]

        for _ in range(rank):
            one = jax.vmap(one)
        return one(self.coefficients, self.solution.intercept)


def multiple_kernel_learning(
    kernels: Any,
    y: Any,
    lam: Any = None,
    *,
    loss: Callable[..., Any] = losses.Squared,
    weights: Any = None,
    intercept: bool = False,
    **options: Any,
) -> KernelFit:
    """Minimise loss(Σ fₖ) + λ Σ‖fₖ‖, with each fₖ = Kₖaₖ in the space of its own kernel.

    By the η-trick, (Σ‖fₖ‖)² is the least Σ‖fₖ‖²/ηₖ over the simplex. So the solution is that of the
    one kernel Σ ηₖKₖ, with η learnt too (Bach, Lanckriet and Jordan, 2004). It is found as a group
    Lasso on the kernels' Cholesky factors, and is differentiable in every array.

    Args:
        kernels: A stack of m positive semi-definite n × n matrices.
        y: The targets or labels.
        lam: λ; or a vector, for a path; or None, for a path that starts at `lambda_max`.
        loss: A class from `etajax.losses`, such as `Logistic` or `Hinge`.
        weights, intercept: As for `losses.Squared`.
        **options: Those of `solve` or of `path`.
    """
    kernels = as_array(kernels, "kernels")
    if kernels.ndim != 3 or kernels.shape[1] != kernels.shape[2] or not kernels.size:
        raise ValueError(
            f"`kernels` must be a stack of square matrices, not of shape {kernels.shape}."
        )
    n, (factors, sound) = kernels.shape[1], _factorised(kernels)
    if not isinstance(sound, jax.core.Tracer) and not sound.all():
        raise ValueError(f"`kernels[{np.argmin(sound)}]` is not symmetric positive semi-definite.")
    fit = loss(jnp.hstack(factors), y, weights=weights, intercept=intercept)
    if lam is None or np.ndim(lam):
        solution = path(Problem(fit, penalties.GroupL2(1.0, n)), lam, **options)
        eta, coefficients = jax.vmap(_read, (None, 0))(factors, solution.x)
    else:
        solution = solve(Problem(fit, penalties.GroupL2(lam, n)), **options)
        eta, coefficients = _read(factors, solution.x)
    return KernelFit(eta, coefficients, solution)


@jax.jit
def _factorised(kernels: Array) -> tuple[Array, Array]:
    """The factors, which are NaN for a matrix that is no kernel, and whether each is one."""
    eps, traces = epsilon(kernels), column(jnp.trace(kernels, axis1=1, axis2=2), 3)
    jitter = jnp.where(traces == 0, least(kernels), _JITTER * eps * traces)
    factors = cholesky(
        (kernels + kernels.mT) / 2 + jitter * jnp.eye(kernels.shape[1], dtype=kernels.dtype)[None]
    )
    skew = jnp.abs(kernels - kernels.mT) > eps**0.5 * jnp.abs(kernels).max((1, 2), keepdims=True)
    sound = jnp.isfinite(factors).all((1, 2)) & ~skew.any((1, 2))
    return jnp.where(column(sound, 3), factors, jnp.nan), sound


@jax.jit
def _read(factors: Array, x: Array) -> tuple[Array, Array]:
    """η and the coefficients, from those of the factors' columns."""
    groups = x.reshape(*factors.shape[:2], -1)
    norms = sqrt(jnp.sum(groups**2, (1, 2)))
    a = jax.lax.linalg.triangular_solve(
        factors, groups, left_side=True, lower=True, transpose_a=True
    )
    return divide(norms, norms.sum()), a.reshape(*factors.shape[:2], *x.shape[1:])
