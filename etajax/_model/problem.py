"""The problem, as a user states it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from etajax._core.arrays import finite
from etajax._core.input import working_dtype
from etajax._core.operator import Identity
from etajax._core.pairs import complex_dtype, is_complex
from etajax._core.pytree import Node, cast
from etajax._core.term import Fault
from etajax._model.leafwise import Leafwise, is_tree_of
from etajax.constraints._base import Constraint, OfRoundedData
from etajax.losses._base import LinearLoss
from etajax.losses._loss import Loss
from etajax.losses._squared import Squared
from etajax.penalties._base import Penalty


class Problem(Node):
    """Minimise loss(x) + penalty(x) over the x that meet the constraint. A pytree.

    Args:
        loss: One of `etajax.losses`, or None.
        penalty: One of `etajax.penalties`, a sum of them, or None. With `losses.Smooth`, it may
            be a pytree of penalties and Nones that is a prefix of x.
        constraint: One of `etajax.constraints`, or None; or a pytree, as for the penalty.
    """

    loss: Any
    penalty: Any = None
    constraint: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.loss, Loss | None):
            raise TypeError(_misplaced("loss", self.loss, "losses"))
        for name, kind, module in (
            ("penalty", Penalty, "penalties"),
            ("constraint", Constraint, "constraints"),
        ):
            term = getattr(self, name)
            if isinstance(term, kind | Leafwise | None):
                continue
            if not is_tree_of(term, kind):
                raise TypeError(_misplaced(name, term, module))
            self._set(**{name: Leafwise(term)})
        if self.loss is None and self.constraint is None:
            raise ValueError("A problem with no `loss` needs a `constraint`.")

    def _stated_loss(self) -> Any:
        """The loss. In a projection, a score of −inf gives way to one that is low enough."""
        loss = self.loss
        plain = isinstance(loss, Squared) and isinstance(loss.X, Identity) and not loss._complex
        if not (plain and self.penalty is None and isinstance(self.constraint, Constraint)):
            return loss
        if loss.intercept or loss.weights is not None or loss.offset is not None:
            return loss
        low = lax.stop_gradient(self.constraint._excluded_below(finite(loss.y)))
        return loss.replace(y=jnp.where(loss.y == -jnp.inf, low, loss.y))

    def _in(self, dtype: Any) -> "Problem":
        """The problem, to be computed in that dtype."""

        def converts_itself(node: Any) -> bool:
            return isinstance(node, LinearLoss | OfRoundedData)

        def converted(node: Any) -> Any:
            return node._in(dtype) if converts_itself(node) else cast(node, dtype)

        return jax.tree.map(converted, self, is_leaf=converts_itself)

    def _faults(self) -> list[Fault]:
        parts = (self._stated_loss(), self.penalty, self.constraint)
        return [fault for part in parts if part is not None for fault in part._faults()]


def _misplaced(name: str, value: Any, module: str) -> str:
    hint = ""
    if isinstance(value, type):
        hint = f" Did you mean `{value.__name__}(...)`?"
    elif isinstance(value, Constraint):
        hint = " Pass it as `constraint=`."
    elif name == "loss" and callable(value):
        hint = " Wrap a function in `losses.Smooth`."
    return f"`{name}` must come from `etajax.{module}`, but is {type(value).__name__}.{hint}"


def check_problem(problem: Any) -> None:
    """Raise unless this is a `Problem`."""
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a Problem, not {type(problem).__name__}.")


def variable_like(problem: Problem, start: Any) -> Any:
    """The shapes and dtype of x, as a pytree of `jax.ShapeDtypeStruct`."""
    if problem.loss is not None and (like := problem.loss._variable()) is not None:
        return like
    if start is None and problem.loss is None and isinstance(problem.constraint, Constraint):
        start = jax.eval_shape(problem.constraint._zeros)
    if start is None:
        raise ValueError("`start` is needed: nothing else in this problem gives the shape of x.")
    dtype = working_dtype(*(leaf.dtype for leaf in jax.tree.leaves(start)))
    kinds = {False: dtype, True: complex_dtype(dtype)}
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, kinds[is_complex(a)]), start)
