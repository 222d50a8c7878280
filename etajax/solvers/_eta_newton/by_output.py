"""Several outputs that share a Gram matrix, and that the penalty does not couple."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax.solvers._eta_newton.pivoting import Pivoting
from etajax.solvers._eta_newton.subproblem import Improved, Quadratic


class ByOutput(NamedTuple):
    """`Pivoting` on each output in turn, which no collinearity slows down."""

    method: Pivoting
    exact: bool = True

    def begin(self, q: Quadratic) -> Any:
        """The first memory of each."""
        return _in_turn(lambda one, _: self.method.begin(one), q, None)

    def improve(self, q: Quadratic, memory: Any, stale: Array, budget: Array) -> Improved:
        """Minimise. The steps are those of the slowest output."""
        new = _in_turn(lambda one, own: self.method.improve(one, own, stale, budget), q, memory)
        return Improved(new.w.T, new.gradient.T, new.memory, new.steps.max())


def _in_turn(fun: Callable[[Quadratic, Any], Any], q: Quadratic, memory: Any) -> Any:
    def one_output(parts: Any) -> Any:
        (term, w, gradient, slack, diagonal), own = parts
        one = q._replace(term=term, w=w, gradient=gradient, slack=slack)
        return fun(one._replace(model=q.model.replace(diagonal=diagonal)), own)

    parts = q.term, q.w, q.gradient, q.slack, q.model.diagonal
    by_output = jax.tree.map(lambda a: jnp.broadcast_to(a, q.w.shape).T, parts)
    return lax.map(one_output, (by_output, memory))
