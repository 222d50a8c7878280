"""A user's own loss."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from etajax._core.closures import HoldsFunctions, lift
from etajax._core.pytree import static
from etajax.losses._loss import Loss


class Smooth(Loss, HoldsFunctions):
    """Any differentiable `fun(x, *args)` of a pytree x. `solve` takes x's shape from `start`.

    Args:
        fun: Returns a scalar. It may close over data, traced or not.
        *args: Pytrees. Solutions are differentiable in their arrays, and in those that `fun`
            closes over.
        convex: A promise that `fun` is convex. With a bounded constraint or a ridge, solutions
            then carry a duality gap.
    """

    fun: Callable[..., Array] = static()
    args: tuple[Any, ...]
    convex: bool = static()  # type: ignore[misc]

    def __init__(self, fun: Callable[..., Array], *args: Any, convex: bool = False) -> None:
        if not callable(fun):
            raise TypeError(f"`fun` must be a function, not {type(fun).__name__}.")
        self._set(fun=fun, args=args, convex=convex)

    def value(self, x: Any) -> Array:
        """The loss at x."""
        value = real_valued(self.fun(x, *self.args), "fun")
        if value.ndim:
            raise ValueError(f"`fun` must return a scalar, but returns shape {value.shape}.")
        return value

    def _lifted(self, like: Any, fill: Callable[[Any], Any]) -> Self:
        return lift(
            self, self.args, None, fun=(lambda x, *args: self.fun(fill(x), *args), [(like,)])
        )


class OfCoefficients(Loss):
    """A loss of a prediction, of which solvers see no more than they do of `Smooth`."""

    loss: Any

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return self.loss.convex

    def value(self, x: Any) -> Array:
        return self.loss.value(x)


def real_valued(value: Any, name: str) -> Array:
    """What a user's function has returned as a loss."""
    if jnp.iscomplexobj(value := jnp.asarray(value)):
        raise TypeError(f"`{name}` returns a complex number, but a loss is real. Take its `.real`.")
    return value
