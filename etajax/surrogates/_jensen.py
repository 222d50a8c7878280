"""The surrogate that separates the coordinates of a linear form."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon
from etajax._core.closures import HoldsFunctions, lift
from etajax._core.control import while_loop
from etajax._core.input import as_array
from etajax._core.pytree import select, static
from etajax._engine.protocol import needs
from etajax._model.normal_form import Model, Point
from etajax.surrogates._base import Surrogate, check_function

_MAX_SECANT_STEPS = 30  # a cap only: a few reach the accuracy below
_MOVE_RTOL = 1e-3  # of each coordinate's move


class _Split(NamedTuple):
    at: Array
    z: Array  # the linear forms there
    columns: Array  # Aᵀ
    reach: Array  # Aᵢⱼ/wᵢⱼ, transposed likewise


class Jensen(Surrogate, HoldsFunctions):
    """For Σᵢ fᵢ(⟨Aᵢ, x⟩) with convex fᵢ, Jensen's inequality with wᵢⱼ = |Aᵢⱼ|/‖Aᵢ‖₁ gives

        Σᵢ Σⱼ wᵢⱼ fᵢ(⟨Aᵢ, a⟩ + (Aᵢⱼ/wᵢⱼ)(xⱼ − aⱼ))

    That is a sum over the coordinates, so all are updated at once, with no linear solve. The bound
    is tightest when each row of A has few non-zeros.

    Args:
        fun: `fun(z, *args)` returns the fᵢ(zᵢ), as a vector. By default f and A are those of the
            problem's loss of a prediction.
        A: The matrix of the linear forms.
        *args: Pytrees of arrays.
    """

    fun: Any = static()
    A: Any
    args: tuple[Any, ...]

    def __init__(self, fun: Callable[..., Array] | None = None, A: Any = None, *args: Any) -> None:
        if fun is not None or A is not None:
            check_function(fun, "fun")
            A = as_array(A, "A")
            if A.ndim != 2:
                raise ValueError(f"`A` must be 2-D, but has shape {A.shape}.")
        self._set(fun=fun, A=A, args=args)

    def _lifted(self, like: Any) -> Self:
        if self.fun is None:
            return self
        z = jax.ShapeDtypeStruct(self.A.shape[:1], jax.tree.leaves(like)[0].dtype)
        return lift(self, self.args, jax.tree.leaves(like)[0].dtype, fun=(self.fun, [(z,)]))

    def _lacks(self, model: Model, stiffened: bool = False) -> str | None:
        if self.fun is None:
            fits = model.linear and model.fit.convex and model.fit.X._gatherable
            fits = fits and model.fit._sum_over_rows
            what = "a convex loss of one output with a matrix `X`, or Jensen's `fun` and `A`"
            fits = fits and model.origin.ndim == 1
        else:
            fits = model.origin.shape == self.A.shape[1:]
            what = f"a vector x with one entry for each of the {self.A.shape[1]} columns of `A`"
        return needs((fits, what)) or super()._lacks(model, stiffened)

    def _summands(self, model: Model, z: Array) -> Array:
        if self.fun is None:
            return model.fit._weigh(model.fit._value(z))
        values = jnp.asarray(self.fun(z, *self.args), z.dtype)
        if values.shape != z.shape:
            raise ValueError(f"`fun` must return one value per row of `A`, not {values.shape}.")
        return values

    def _build(self, model: Model, x: Array) -> _Split:
        if self.fun is None:
            columns = model.fit.X._columns(jnp.arange(len(x)), x.dtype)
        else:
            columns = self.A.T.astype(x.dtype)
        return _Split(x, x @ columns, columns, jnp.sign(columns) * jnp.abs(columns).sum(0)[None])

    def _changes(self, model: Model, v: Array, built: _Split) -> Array:
        """Each coordinate's part of the surrogate, less its value at the point."""
        moved = built.z[None] + built.reach * (v - built.at)[:, None]
        rises = (
            jax.vmap(lambda z: self._summands(model, z))(moved)
            - self._summands(model, built.z)[None]
        )
        return jnp.sum(divide(built.columns, built.reach) * rises, 1)

    def _value(self, model: Model, v: Array, built: _Split) -> Array:
        return self._summands(model, built.z).sum() + self._changes(model, v, built).sum()

    def _minimise(self, model: Model, start: Point, built: Any, stiffness: Array | None) -> Point:
        if stiffness is not None or model.pieces or not model.term._entrywise:
            return super()._minimise(model, start, built, stiffness)
        x, slopes = start.x, jax.grad(lambda v: self._changes(model, v, built).sum())

        def secant_step(carry: Any) -> Any:
            v, slope, step, _, count = carry
            new = model.term.prox(v - step * slope, step)
            new_slope = slopes(new)
            bend = divide(new_slope - slope, new - v)
            # A convex function descends if its slope changed by no more than the step assumed.
            descends = bend * step <= 1
            aim = jnp.where(bend > 0, (1 - _MOVE_RTOL) / bend, jnp.where(descends, jnp.inf, 0))
            step = jnp.where(new == v, step, jnp.clip(aim, step / 10, step * 10))
            moving = jnp.abs(new - v) > _MOVE_RTOL * jnp.abs(v - x) + epsilon(v) * jnp.abs(v)
            return *select(descends, (new, new_slope), (v, slope)), step, moving.any(), count + 1

        slope, bend = jax.jvp(slopes, (x,), (jnp.ones_like(x),))
        step = (1 - _MOVE_RTOL) / jnp.where(bend > 0, bend, model.curvature(x, slope))
        first = (x, slope, step, jnp.asarray(True), jnp.int32(0))
        end = while_loop(lambda c: c[3] & (c[4] < _MAX_SECANT_STEPS), secant_step, first)
        return start.replace(x=end[0])
