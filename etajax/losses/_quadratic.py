"""The objective of a quadratic or linear program."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import column, divide, epsilon, inner, materialise, probe
from etajax._core.input import as_array, read, working_dtype
from etajax._core.operator import Operator
from etajax._core.pytree import cast
from etajax._core.term import Fault, all_finite
from etajax._linalg.cholesky import is_semidefinite
from etajax._linalg.krylov import cg
from etajax.losses._loss import Loss
from etajax.operators._base import Dense
from etajax.operators._design import map_dtypes, read_map, read_with_pattern

_WRITTEN_OUT, _MAX_SEARCH = 512, 1000  # rows of a Q that is factorised, and else steps of CG


class Quadratic(Loss):
    """½xᵀQx + cᵀx. With `Q=None` it is linear.

    Args:
        Q: A positive semi-definite array, sparse matrix or operator, or None. Only its symmetric
            part counts. It is checked, a large sparse one or an operator by a random test.
        c: The linear term, which has the shape of x; or None.

    >>> import etajax as ex
    >>> cheapest = ex.Problem(ex.losses.Quadratic(None, [3.0, 1.0]), None, ex.constraints.Simplex())
    >>> ex.solve(cheapest).x.round(6).tolist()
    [0.0, 1.0]
    """

    Q: Any
    c: Any = None

    _quadratic = _has_conjugate = True

    def __post_init__(self) -> None:
        if self.Q is None and self.c is None:
            raise ValueError("Quadratic needs `Q` or `c`.")
        Q, c = read_map(self.Q, "Q"), None if self.c is None else read(self.c, "c")
        dtype = working_dtype(*map_dtypes(Q), *map_dtypes(c))
        Q = Q if Q is None else read_with_pattern(Q, "Q", dtype)
        c = jnp.zeros(Q.in_shape if Q else (), dtype) if c is None else as_array(c, "c", dtype)
        if not (c.ndim and c.size):
            raise ValueError(f"`c` needs an entry for each unknown, but has shape {c.shape}.")
        if Q is not None and not Q.in_shape == Q.out_shape == c.shape[: len(Q.in_shape)]:
            sides = Q.out_shape + Q.in_shape
            raise ValueError(f"`Q` has shape {sides}, which `c` of shape {c.shape} does not fit.")
        self._set(Q=Q, c=c)

    def value(self, x: Any) -> Array:
        """The loss at x."""
        x = as_array(x, "x", self.c.dtype)
        if x.shape != self.c.shape:
            raise ValueError(f"`x` has shape {x.shape}, but this loss takes {self.c.shape}.")
        return inner(x, self.c if self.Q is None else self.c + self._map(x) / 2)

    @property
    def _flat(self) -> bool:  # type: ignore[override]
        return self.Q is None

    @property
    def _map(self) -> Operator:
        return cast(self.Q, self.c.dtype)

    def _variable(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.c.shape, self.c.dtype)

    def _hessian_times(self, v: Array) -> Array:
        return jnp.zeros_like(v) if self.Q is None else (self._map(v) + self._map.adjoint(v)) / 2

    def _hessian_diagonal(self, x: Array) -> Array:
        if isinstance(self.Q, Dense):
            return column(jnp.diag(self.Q.matrix).astype(x.dtype), x.ndim) * jnp.ones_like(x)
        return self._gradient_sizes(jnp.ones_like(x))  # the columns' lengths stand in

    def _gradient_sizes(self, x: Array) -> Array:
        return jnp.zeros_like(x) if self.Q is None else jnp.sqrt(self._map._diagonal(x * x))

    def _faults(self) -> list[Fault]:
        faults = [all_finite(self, "`Q` or `c`")]
        if self.Q is not None:
            indefinite = lax.stop_gradient(self)._indefinite()
            faults.append((indefinite, "`Q` is not positive semi-definite."))
        return faults

    def _indefinite(self) -> Array:
        """Whether Q has an eigenvalue further below 0 than rounding would put one."""
        margin = epsilon(self.c) ** 0.5
        like = jnp.zeros(self.Q.in_shape or self.c.shape, self.c.dtype)
        if isinstance(self.Q, Dense) or like.size <= _WRITTEN_OUT:
            Q = self.Q.matrix if isinstance(self.Q, Dense) else materialise(self._map, like)
            return ~is_semidefinite(Q.astype(self.c.dtype))
        # From a random start, CG meets negative curvature before it can converge (Royer, O'Neill
        # and Wright, 2020). It then stops with its residual still large.
        sizes = self._hessian_diagonal(like)
        units, start = divide(1, jnp.sqrt(sizes)), probe(like.shape, like.dtype)
        end = cg(
            lambda v: units * self._hessian_times(units * v) + margin * v,
            jnp.where(sizes > 0, start, 0),
            rtol=margin,
            max_steps=_MAX_SEARCH,
        )
        return ~end.curved
