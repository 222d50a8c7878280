"""Limited-memory BFGS."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, inner
from etajax._core.input import as_count, as_scalar
from etajax._core.pytree import select, static
from etajax._core.term import Fault
from etajax._model.normal_form import Model, Point
from etajax.solvers._smooth.line_search import (
    Sample,
    Search,
    SmoothSolver,
    line_search,
    once_done,
    rounding,
    slope_faults,
)


class State(NamedTuple):
    at: Sample
    pairs: Any  # optax's state
    scale: Array  # the step along the gradient while there are no pairs
    empty: Array
    search: Search | None


class LBFGS(SmoothSolver):
    """x ← x − tH∇f(x), where H is the BFGS update of γI by the last few pairs (Δx, Δg).

    The product with H is optax's, and t meets the strong Wolfe conditions (Liu and Nocedal, 1989).

    Args:
        memory: The number of pairs.
        rescale: Whether γ is ⟨Δx, Δg⟩/⟨Δg, Δg⟩, or 1.
        slope_tol: The share of its first slope at which a line search ends. 0 makes it exact.
    """

    memory: int = static(default=10)
    rescale: bool = static(default=True)
    slope_tol: Any = 0.9

    _block = 5

    def __post_init__(self) -> None:
        self._set(memory=as_count(self.memory, "memory"))
        self._set(slope_tol=as_scalar(self.slope_tol, "slope_tol"))

    def _faults(self) -> list[Fault]:
        return slope_faults(self.slope_tol)

    def _suits(self, model: Model) -> bool:
        return not model.linear

    def init(self, model: Model, start: Point) -> State:
        at = Sample.of(model, start.x)
        return self._begin(at, 1 / model.curvature(at.x, model.gradient(at.x)))

    def step(self, model: Model, state: State) -> State:
        noise = rounding(model, state.at.value)
        return self._descend(functools.partial(Sample.of, model), state, noise)

    def _inverse_hessian(self) -> Any:
        import optax  # slow to import, and most solves never need it

        return optax.scale_by_lbfgs(self.memory, self.rescale)

    def _begin(self, at: Sample, scale: Array) -> State:
        """The state with no pairs."""
        with jax.enable_x64(at.x.dtype == jnp.float64):  # or optax keeps its weights in float64
            pairs = self._inverse_hessian().init(at.x)
        return State(at, pairs, scale, jnp.asarray(True), Search.none(at))

    def _descend(self, evaluate: Callable[[Array], Sample], state: State, noise: Array) -> State:
        """One step on any function."""
        at = state.at
        with jax.numpy_dtype_promotion("standard"):  # optax mixes the types of its counters
            scaled, pairs = self._inverse_hessian().update(at.gradient, state.pairs, at.x)
        direction = -jnp.where(state.empty, state.scale * at.gradient, scaled)
        # The first trial is mostly taken.
        search = line_search(evaluate, at, direction, 1.0, self.slope_tol, noise, state.search, 1)
        new, _ = search.best
        dx, dg = new.x - at.x, new.gradient - at.gradient
        scale = divide(inner(dx, dg), inner(dg, dg))
        # A pair without positive curvature, as a failed search leaves, would make H indefinite.
        taken = select(
            (scale > 0) & jnp.isfinite(scale),
            State(new, pairs, scale, jnp.asarray(False), Search.none(new)),
            self._begin(new, state.scale),
        )
        return once_done(search, taken, state)
