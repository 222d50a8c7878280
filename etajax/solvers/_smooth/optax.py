"""Any optax optimiser, on the one loop."""

from typing import Any, NamedTuple

import jax

from etajax._core.pytree import cast, static
from etajax._model.normal_form import Model, Point
from etajax.solvers._smooth.line_search import Sample, SmoothSolver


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

    def _rescales(self) -> bool:
        return False  # the optimiser sees the user's x

    def init(self, model: Model, start: Point) -> _State:
        state = self.optimizer.init(model.to_user(start.x))
        return _State(Sample.of(model, start.x), cast(state, start.x.dtype))

    def step(self, model: Model, state: _State) -> _State:
        import optax  # slow to import, and most solves never need it

        at = state.at
        params = model.to_user(at.x)
        (gradient,) = jax.vjp(lambda p: model.from_user(p), params)[1](at.gradient)
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its counters with floats
            updates, optimizer = optax.with_extra_args_support(self.optimizer).update(
                gradient,
                state.optimizer,
                params,
                value=at.value,
                grad=gradient,
                value_fn=lambda p: model.objective(model.from_user(p)),
            )
        x = model.from_user(optax.apply_updates(params, updates))
        return _State(Sample.of(model, x), cast(optimizer, x.dtype))
