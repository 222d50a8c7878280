"""Surrogates of a function that is a minimum over an auxiliary variable."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import inner
from etajax._core.closures import HoldsFunctions, lift
from etajax._core.pytree import static
from etajax._core.term import Piece
from etajax._model.normal_form import Model, Point
from etajax.solvers import IRLS
from etajax.surrogates._base import Surrogate, check_function


class Variational(Surrogate, HoldsFunctions):
    """h(x, y*), for a loss f(x) = min over y of h(x, y), where y* attains that minimum at a.

    Args:
        joint: h, as `joint(x, y, *args)`. It must be smooth in x.
        argmin: `argmin(a, *args)` returns y*, which may be any pytree.
        *args: Pytrees of arrays.
    """

    joint: Callable[..., Array] = static()
    argmin: Callable[..., Any] = static()
    args: tuple[Any, ...]

    def __init__(self, joint: Callable[..., Array], argmin: Callable[..., Any], *args: Any) -> None:
        check_function(joint, "joint")
        check_function(argmin, "argmin")
        self._set(joint=joint, argmin=argmin, args=args)

    def build(self, loss: Callable[[Any], Array], at: Any) -> Any:
        """y*."""
        return self.argmin(at, *self.args)

    def value(self, x: Any, built: Any) -> Array:
        """The surrogate at x."""
        return self.joint(x, built, *self.args)

    def _lifted(self, like: Any) -> Self:
        dtype, argmin = jax.tree.leaves(like)[0].dtype, (self.argmin, [(like,)])
        first = lift(self, self.args, dtype, argmin=argmin)
        y = jax.eval_shape(lambda x: first.argmin(x, *first.args), like)
        return lift(self, self.args, dtype, argmin=argmin, joint=(self.joint, [(like, y)]))


class HalfQuadratic(Surrogate):
    """The variational surrogate in which y is the η of the problem's own loss and penalties.

    Its steps are those of `IRLS`. They descend on a smoothed objective, and `MM` reports only those
    that lower the true one.
    """

    _fixed_map = False

    def _lacks(self, model: Model, stiffened: bool = False) -> str | None:
        return IRLS().lacks(model)

    def _start(self, model: Model, start: Point) -> tuple[Point, Any]:
        state = IRLS().init(model, start)
        return IRLS().report(model, state), state

    def _step(self, model: Model, point: Point, memory: Any) -> tuple[Point, Any]:
        state = IRLS().step(model, memory)
        return IRLS().report(model, state), state

    def _build(self, model: Model, x: Array) -> Array:
        return x

    def _bound(self, model: Model, v: Array, built: Array) -> Array:
        total, zero = model.objective(built), jnp.zeros((), v.dtype)
        if model.linear:
            slope, _, times = model.fit._reweighted(model.fit.X(built), zero)
            move = model.fit.X(v - built)
            total += inner(slope + times(move) / 2, move)
        for piece in (p for p in (Piece(model.term), *model.pieces) if not p.term._hard):
            new, old = piece.operator(v), piece.operator(built)
            term, ridge = piece.term._split_ridge()
            root = term._root(old, zero)
            total += jnp.sum(root.solve(new) ** 2 - root.solve(old) ** 2) / 2
            total += 0 if ridge is None else jnp.sum(ridge * (new**2 - old**2)) / 2
        return total
