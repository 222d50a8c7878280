"""Relaxed majorization-minimization."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, inner, norm
from etajax._core.control import while_loop
from etajax._core.pytree import select
from etajax._core.term import Fault
from etajax._model.normal_form import Model, Point
from etajax._model.stationarity import Reference
from etajax.solvers._mm.majoriser import check_surrogate
from etajax.solvers._smooth.line_search import rounding
from etajax.surrogates._base import Surrogate, distance

_MAX_DOUBLINGS = 60  # of ρ, which span float64's digits
_MARGIN = 1.2  # above the least ρ that would have done, so that the next step likely holds too


class _Trial(NamedTuple):
    point: Point
    stiffness: Array  # for the next trial or step
    holds: Array
    trials: Array


def next_stiffness(rho: Array, needed: Array) -> Array:
    """The ρ to try after a trial at `rho`, whose bound would have held from `needed` on."""
    least, most = select(needed <= rho, (rho / 2, rho), (2 * rho, 10 * rho))
    return jnp.clip(_MARGIN * needed, least, most)


class Relaxed(Surrogate):
    """g(x) + (ρ/2)‖x − a‖², for a g that touches the loss at a and has its slopes, but is no bound.

    ρ grows until the sum lies above the loss at its own minimiser, which is all that descent needs,
    and shrinks again from step to step (Xu, Lin, Zhao and Zha, 2016).

    Args:
        surrogate: g, such as a `Quadratic` with a Gauss-Newton matrix. Its `minimise` is used if it
            takes a keyword `stiffness`, and then must include the term with ρ = `stiffness`.
    """

    surrogate: Surrogate

    def __post_init__(self) -> None:
        check_surrogate(self.surrogate)
        if type(self.surrogate)._step is not Surrogate._step:
            name = type(self.surrogate).__name__
            raise TypeError(f"`surrogate` {name} sets its own step, and cannot be relaxed.")

    @property
    def _local(self) -> bool:
        return True

    def _lacks(self, model: Model, stiffened: bool = False) -> str | None:
        return self.surrogate._lacks(model, True)

    def _hides_kinks(self) -> bool:
        return self.surrogate._hides_kinks()

    def _faults(self) -> list[Fault]:
        return self.surrogate._faults()

    def _lifted(self, like: Any) -> Self:
        return self.replace(surrogate=self.surrogate._lifted(like))

    def _prepare(self, model: Model) -> Self:
        return self.replace(surrogate=self.surrogate._prepare(model))

    def _start(self, model: Model, start: Point) -> tuple[Point, Any]:
        x, gradient = start.x, model.gradient(start.x)
        stiffness = model.curvature(x, gradient)
        if not self.surrogate.smooth:
            # A secant across a kink is 1/√eps too steep, and with such a ρ every point looks
            # stationary. The first step may be as long as x, or as it takes to use up the loss.
            length = jnp.maximum(norm(x), divide(abs(model.value(x)), norm(gradient)))
            gentle = divide(norm(gradient), length)
            stiffness = jnp.clip(gentle, epsilon(x) ** 0.5 * stiffness, stiffness)
        # The floor keeps ρ within a few trials of any value that it may need later.
        return self.surrogate._start(model, start)[0], (stiffness, epsilon(x) * stiffness)

    def _build(self, model: Model, x: Array) -> Any:
        return self.surrogate._build(model, x)

    def _value(self, model: Model, v: Array, built: Any) -> Array:
        return self.surrogate._value(model, v, built)

    def _residual(self, model: Model, point: Point, reference: Reference) -> Array | None:
        return self.surrogate._residual(model, point, reference)

    def _step(self, model: Model, point: Point, memory: Any) -> tuple[Point, Any]:
        built, (stiffness, floor) = self._build(model, point.x), memory

        def trial(last: _Trial) -> _Trial:
            rho = last.stiffness
            new = self.surrogate._minimise(model, point, built, rho)
            needed = self._needed(model, built, point.x, new.x, rho)
            return _Trial(new, next_stiffness(rho, needed), needed <= rho, last.trials + 1)

        first = _Trial(point, stiffness, jnp.asarray(False), jnp.int32(0))
        end = while_loop(lambda t: ~t.holds & (t.trials < _MAX_DOUBLINGS), trial, first)
        return end.point, (jnp.maximum(end.stiffness, floor), floor)

    def _needed(self, model: Model, built: Any, x: Array, new: Array, rho: Array) -> Array:
        """The least ρ for which the bound holds at `new`; `rho` if there is no telling."""

        def shortfall(v: Array) -> Array:
            return model.value(v) - self._value(model, v, built)

        value, move, fallback = model.value(new), distance(model, new, x), rho
        if self.surrogate.smooth:
            # Near the end the values agree to rounding, and only the gradients can tell.
            secant = divide(inner(jax.grad(shortfall)(new), new - x), move)
            fallback = jnp.where(move > (4 * epsilon(x)) ** 2 * inner(x, x), secant, rho)
        short = shortfall(new)
        needed = jnp.where(abs(short) > rounding(model, value), divide(2 * short, move), fallback)
        return jnp.where(jnp.isfinite(short) & jnp.isfinite(needed), needed, jnp.inf)
