"""`FISTA` on working sets, for a penalty that zeroes most entries but couples them, as SLOPE."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide, epsilon
from etajax._core.capacities import FILL, MAX_COLUMNS, PROXIMAL, level_for, on_rung
from etajax._core.control import while_loop
from etajax._core.pytree import select, stacked
from etajax._core.term import Can
from etajax._engine.blocks import InBlocks
from etajax._engine.schedule import Findings, Round
from etajax._model.certificate import Certificate
from etajax._model.normal_form import Model, Point

_SUPPORT_PER_ROW = 3  # clusters let a support exceed n, though seldom so far
_MAX_ROUND = 1000  # steps
_ACCURACY = 0.3  # of the tolerance, for the steps' own residual
_FORCING = 1e-2  # of the last error, which is as far as a working set is worth solving


def capacities(model: Model) -> list[int]:
    """The sizes of the working sets, if they pay. All of x comes after them."""
    if not (model.gatherable and model.term.supports(Can.TAKE) and model.origin.ndim == 1):
        return []
    n, p = len(model.fit.y), len(model.origin)
    if p <= n:
        return []  # collinear columns may then need the solver that `FISTA` hands over to
    affordable = min(MAX_COLUMNS, model.fit.X._stored or n * p) // (2 * n)
    largest = min(max(_SUPPORT_PER_ROW * n, PROXIMAL.smallest), affordable)
    # A large working set saves too little beside all of x to be worth a third program.
    return PROXIMAL.up_to(largest)[:2] if largest >= PROXIMAL.smallest else []


class _State(NamedTuple):
    correlation: Array
    secant: tuple[Array, Array, Array]  # the last strength, and the x and strength before it


class OnWorkingSets(InBlocks):
    """A round solves on the support and on the columns that correlate most with the residual."""

    def first(self, model: Model, start: Point) -> Any:
        zero = jnp.zeros((), start.x.dtype)
        return _State(-model.gradient(start.x), (zero, start.x, zero))

    def findings(self, model: Model, state: Any) -> Findings:
        return Findings()

    def advance(self, model: Model, state: Any, round_: Round) -> tuple[Any, Point, Array]:
        model, x, features = (
            model.scaled(round_.strengths[0]),
            round_.start.x,
            model.layout.shape[0],
        )
        # The path is linear between its knots.
        t, (last, earlier, before) = round_.strengths[0], state.secant
        reach = jnp.where(round_.fresh & (before > 0), divide(t - last, last - before), 0)
        secant = select(round_.fresh, (t, x, last), state.secant)
        ahead = x + jnp.where(reach < 2, reach, 0) * (x - earlier)
        x = jnp.where((ahead * x > 0) & (round_.budgets[0] > 0), ahead, x)
        # Along a path the working set is mostly right at once, and so is worth solving to the end.
        error = jnp.where(round_.fresh & (last > 0), 0, jnp.fmin(round_.error, 1))
        aim = jnp.maximum(_ACCURACY * round_.tol, _FORCING * error)
        aim *= 0.1 ** round_.stalls.astype(x.dtype)
        budget = jnp.where(round_.live, jnp.minimum(round_.budgets[0], _MAX_ROUND), 0)
        sizes, units = capacities(model), jnp.asarray(self.units)
        level = level_for(jnp.sum(x != 0), [FILL * size for size in sizes])
        level = jnp.minimum(level + round_.stalls // 2, len(sizes))
        pulls = jnp.abs(state.correlation[:features])
        ranking = jnp.where(x[:features] != 0, 2, divide(pulls, pulls.max())).astype(jnp.float32)

        def on(size: int | None, _: Any) -> tuple[Array, Array]:
            if size is None:
                return self._solved(model, x, units, aim, budget)
            index = lax.top_k(ranking, size)[1]
            index = jnp.concatenate([index, jnp.arange(features, len(x), dtype=index.dtype)])
            w, steps = self._solved(model.take(index), x[index], units[index], aim, budget)
            return jnp.zeros_like(x).at[index].set(w, unique_indices=True), steps

        new, steps = on_rung(level, [*sizes, None], on, (x, jnp.int32(0)))
        return state._replace(secant=secant), stacked(Point(new)), steps[None]

    def _solved(self, model: Model, x: Array, units: Array, aim: Array, budget: Array) -> Any:
        """Steps, until one's move is small beside the gradient's."""
        solver, model = self.solver, model.rescaled(units)

        scale = aim * jnp.max(jnp.abs(model.gradient(x / units)) / units) * units

        def step(carry: Any) -> Any:
            before, steps, _ = carry
            s = solver.step(model, before)
            move = jnp.abs(s.at.x - solver._ahead(before)[0][0])
            return s, steps + 1, jnp.any(move > s.step * scale + 4 * epsilon(x) * jnp.abs(s.at.x))

        first = solver.init(model, Point(x / units)), jnp.int32(0), jnp.asarray(True)
        s, steps, _ = while_loop(lambda c: c[2] & (c[1] < budget), step, first)
        return s.at.x * units, steps

    def review(
        self, model: Model, state: Any, round_: Round, seen: Certificate, finished: Array
    ) -> Any:
        return state._replace(correlation=seen.correlation[0])
