"""Any optax optimiser, on the one loop."""

from typing import Any, NamedTuple

import jax
from jax import Array

from .._model import Model, Point
from .._pytree import cast, static
from ._line_search import Sample, SmoothSolver


class _State(NamedTuple):
    at: Sample
    optimizer: Any


class Optax(SmoothSolver):
    """Run an optax optimiser on the full gradient, with `solve`'s stopping rule and derivatives.

    The optimiser sees x as the user's pytree, or the pair (x, intercept) if there is an intercept.
    It also gets the `value`, `grad` and `value_fn` that optax's line searches ask for.

    Args:
        optimizer: An `optax.GradientTransformation`. A new one recompiles, so build it once.
    """

    optimizer: Any = static()

    max_steps = 100_000
    _patience = 100  # a schedule may hold the step at zero for a while

    def __post_init__(self) -> None:
        if not all(callable(getattr(self.optimizer, name, None)) for name in ("init", "update")):
            raise TypeError(
                "`optimizer` must be an optax GradientTransformation, such as `optax.adam(0.1)`, "
                f"not {type(self.optimizer).__name__}."
            )

    def init(self, model: Model, start: Point) -> _State:
        state = self.optimizer.init(to_user(model, start.x))
        return _State(Sample.of(model, start.x), cast(state, start.x.dtype))

    def step(self, model: Model, state: _State) -> _State:
        import optax  # slow to import, and most solves never need it

        at = state.at
        params = to_user(model, at.x)
        (gradient,) = jax.vjp(lambda p: from_user(model, p), params)[1](at.gradient)
        updates, optimizer = optax.with_extra_args_support(self.optimizer).update(
            gradient,
            state.optimizer,
            params,
            value=at.value,
            grad=gradient,
            value_fn=lambda p: model.objective(from_user(model, p)),
        )
        x = from_user(model, optax.apply_updates(params, updates))
        return _State(Sample.of(model, x), cast(optimizer, x.dtype))


def to_user(model: Model, v: Array) -> Any:
    """The variable as a user's code sees it: x or, with an intercept, the pair (x, intercept)."""
    layout = model.layout
    return layout.unpack(v) if layout.height is None else (layout.unpack(v), layout.intercept(v))


def from_user(model: Model, x: Any) -> Array:
    """The inverse of `to_user`."""
    layout = model.layout
    return (layout.pack(x) if layout.height is None else layout.pack(*x)).astype(model.origin.dtype)
