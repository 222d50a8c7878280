"""The primal-dual step as a fixed map, which a derivative linearises: see `_engine/piggyback`."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.control import varying
from etajax._core.lanczos import top_eigenvalue
from etajax._core.pytree import static
from etajax._model.normal_form import Model, Point
from etajax.solvers._splitting.primal_dual import _OverRelaxed, _PrimalDual
from etajax.solvers._splitting.splits import has_loss_prox

_RELAXATION, _WITH_GRADIENT = 1.8, 1.4  # of the 2 and the 1.5 that are the limits

State = tuple[Array, tuple[Array, ...]]  # x and the duals


class Stationary(_OverRelaxed):
    """Over-relaxed steps of one size, with no restarts. Douglas-Rachford and ADMM are such steps.

    A loss with no prox enters by its gradient, as in `VuCondat`.
    """

    _explicit: bool = static(default=False)  # type: ignore[misc]

    @classmethod
    def of(cls, model: Model) -> Self:
        """The form that suits the loss."""
        return cls().replace(_explicit=model.loss is not None and not has_loss_prox(model))

    def prepare(self, model: Model) -> Self:
        return _PrimalDual.prepare(self, model) if self._explicit else super().prepare(model)

    def init(self, model: Model, start: Point) -> Any:
        return super().init(model, start).carried

    def _plain_step(self, model: Model, state: State) -> State:
        (old, duals), weight = state, 1 / self.step_size
        force, lipschitz = jnp.zeros_like(old), 0 * weight
        if self._explicit:
            fixed, at = lax.stop_gradient((model, old))
            hessian = jax.linearize(fixed.gradient, varying(at))[1]
            force, lipschitz = model.gradient(old), top_eigenvalue(hessian, at)
        x = self._primal(model, old, force, duals, 1 / (weight + lipschitz))
        return x, self._dual(model, duals, 2 * x - old, weight)

    def step(self, model: Model, state: Any) -> Any:
        relaxation = _WITH_GRADIENT if self._explicit else _RELAXATION
        return jax.tree.map(
            lambda old, new: old + relaxation * (new - old), state, self._plain_step(model, state)
        )

    def report(self, model: Model, state: Any) -> Point:
        return self._point(model, *self._plain_step(model, state), 1 / self.step_size)
