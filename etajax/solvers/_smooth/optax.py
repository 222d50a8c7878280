"""Any optax optimiser, on the one loop."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from etajax._core.closures import HoldsFunctions, lift
from etajax._core.pytree import cast, internal, static
from etajax._model.normal_form import Model, Point
from etajax.solvers._smooth.line_search import Sample, SmoothSolver


class _State(NamedTuple):
    at: Sample
    optimizer: Any


class Optax(SmoothSolver, HoldsFunctions):
    """Run an optax optimiser on the full gradient, with `solve`'s stopping rule and derivatives.

    The optimiser sees x as the user's pytree, or the pair (x, intercept) if there is an intercept.
    It also gets the `value`, `grad` and `value_fn` that optax's line searches ask for.

    Args:
        optimizer: An `optax.GradientTransformation`. Its settings may be traced, and new ones do
            not recompile, unless it has a line search.
    """

    optimizer: Any = static()
    # In its place, once what it closes over has been lifted into `args`.
    _init: Any = internal(static=True)
    _update: Any = internal(static=True)
    args: Any = internal()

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

    def _lifted(self, like: Any) -> Self:
        dtype, searches = jax.tree.leaves(like)[0].dtype, []

        def init(params: Any) -> Any:
            return cast(self.optimizer.init(params), dtype)

        def value_fn(params: Any) -> Any:
            searches.append(True)
            return sum(jnp.sum(a) for a in jax.tree.leaves(params))

        def update(*inputs: Any) -> Any:
            return _updated(self.optimizer, *inputs, value_fn=value_fn)

        inputs = like, jax.eval_shape(init, like), like, jax.ShapeDtypeStruct((), dtype)
        lifted = lift(self, (), None, _init=(init, [(like,)]), _update=(update, [inputs]))
        if not searches:
            return lifted.replace(optimizer=None)
        # A line search calls the objective, so it can be traced only within the solve.
        constants = jax.make_jaxpr(lambda *inputs: update(*inputs))(*inputs).consts
        if any(isinstance(a, jax.core.Tracer) for a in constants):
            raise TypeError("The settings of an `optimizer` with a line search cannot be traced.")
        return self

    def init(self, model: Model, start: Point) -> _State:
        params = model.to_user(start.x)
        state = self._init(params, *self.args) if self._init else self.optimizer.init(params)
        return _State(Sample.of(model, start.x), cast(state, start.x.dtype))

    def step(self, model: Model, state: _State) -> _State:
        params = model.to_user(state.at.x)
        (gradient,) = jax.vjp(lambda p: model.from_user(p), params)[1](state.at.gradient)
        inputs = gradient, state.optimizer, params, state.at.value
        if self._update:
            params, optimizer = self._update(*inputs, *self.args)
        else:
            params, optimizer = _updated(
                self.optimizer, *inputs, value_fn=lambda p: model.objective(model.from_user(p))
            )
        x = model.from_user(params)
        return _State(Sample.of(model, x), cast(optimizer, x.dtype))


def _updated(optimizer: Any, *inputs: Any, value_fn: Any) -> Any:
    """The parameters and the optimiser's state after a step."""
    import optax  # slow to import, and most solves never need it

    grad, state, params, value = inputs
    update = optax.with_extra_args_support(optimizer).update
    with jax.numpy_dtype_promotion("standard"):  # optax mixes its counters with floats
        updates, state = update(grad, state, params, value=value, grad=grad, value_fn=value_fn)
        return optax.apply_updates(params, updates), state
