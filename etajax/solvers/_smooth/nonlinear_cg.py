"""Nonlinear conjugate gradients."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, inner
from etajax._core.input import as_scalar, check_choice
from etajax._core.pytree import static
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

_RULES = ("polak_ribiere", "hestenes_stiefel", "fletcher_reeves", "memoryless_bfgs")
_OVERLAP = 0.2  # Powell's bound on ⟨g′, g⟩/⟨g′, g′⟩, which is 0 on a quadratic


class _State(NamedTuple):
    at: Sample
    direction: Array
    first: Array  # the first trial of the next search
    search: Search | None


class NonlinearCG(SmoothSolver):
    """x′ = x + tp, p′ = −g′ + βp, where t meets the strong Wolfe conditions.

    With s = x′ − x and y = g′ − g, the rules are (Nocedal and Wright, 2006, chapters 5 and 7):

        "polak_ribiere"       β = ⟨g′, y⟩/⟨g, g⟩
        "hestenes_stiefel"    β = ⟨g′, y⟩/⟨p, y⟩
        "fletcher_reeves"     β = ⟨g′, g′⟩/⟨g, g⟩
        "memoryless_bfgs"     p′ = −(VᵀV + ssᵀ/⟨s, y⟩)g′,    V = I − ysᵀ/⟨s, y⟩

    With an exact search, all but Fletcher-Reeves take the same steps.

    Args:
        rule: One of the above.
        restart: Whether to return to −g′ when successive gradients are far from orthogonal
            (Powell, 1977). A direction that does not descend is always replaced.
        slope_tol: The share of its first slope at which a line search ends. 0 makes it exact.
    """

    rule: str = static(default="polak_ribiere")
    restart: bool = static(default=True)
    slope_tol: Any = 0.1

    max_steps = 50_000

    def __post_init__(self) -> None:
        check_choice(self.rule, "rule", _RULES)
        self._set(slope_tol=as_scalar(self.slope_tol, "slope_tol"))

    def _faults(self) -> list[Fault]:
        return slope_faults(self.slope_tol)

    def init(self, model: Model, start: Point) -> _State:
        at = Sample.of(model, start.x)
        first = 1 / model.curvature(at.x, model.gradient(at.x))
        return _State(at, -at.gradient, first, Search.none(at))

    def step(self, model: Model, state: _State) -> _State:
        at, p = state.at, state.direction
        evaluate, noise = functools.partial(Sample.of, model), rounding(model, at.value)
        search = line_search(evaluate, at, p, state.first, self.slope_tol, noise, state.search, 2)
        new, t = search.best
        g = new.gradient
        direction = self._direction(at.gradient, g, p, t)
        keep = (t > 0) & (inner(g, direction) < 0) & jnp.isfinite(inner(direction, direction))
        if self.restart:
            keep &= jnp.abs(inner(g, at.gradient)) < _OVERLAP * inner(g, g)
        direction = jnp.where(keep, direction, -g)
        # The next search starts from the minimum of a parabola with the curvature just seen.
        curvature = divide(inner(p, g - at.gradient), t * inner(p, p))
        first = divide(-inner(g, direction), curvature * inner(direction, direction))
        first = jnp.where((first > 0) & jnp.isfinite(first), first, state.first)
        return once_done(search, _State(new, direction, first, None), state)

    def _direction(self, old: Array, g: Array, p: Array, t: Array) -> Array:
        y = g - old
        if self.rule == "memoryless_bfgs":
            along = divide(inner(p, g), inner(p, y))
            v = g - along * y
            return -v + (divide(inner(y, v), inner(p, y)) - t * along) * p
        above = inner(g, g if self.rule == "fletcher_reeves" else y)
        below = inner(p, y) if self.rule == "hestenes_stiefel" else inner(old, old)
        return -g + divide(above, below) * p
