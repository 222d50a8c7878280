"""A problem that is one prox."""

import jax.numpy as jnp
from jax import Array

from etajax._core.pytree import stacked
from etajax._engine.protocol import Solver
from etajax._engine.schedule import Findings, Round, Schedule
from etajax._model.normal_form import Model, Point


class Prox(Solver):
    """The default for `Squared(None, y)` with terms that have one prox: that at y, and no steps."""

    _patience, _ends_on_face, _lanes = 1, True, 2**31
    max_steps = 50_000  # for what stands in on an accelerator

    def lacks(self, model: Model) -> str | None:
        fused = model.denoises and model.fused is not None
        return None if model.one_prox or fused else "a problem that is one prox"

    def _sequential(self, model: Model) -> bool:
        return model.fused is not None

    def _has_feasible_duals(self, model: Model) -> bool:
        """With no term of x itself, the loss's dual takes up whatever the piece's leaves over."""
        return model.bare

    def init(self, model: Model, start: Point) -> Point:
        y, step = model.fit.y, 1 / model.fit.weights.ravel()[0]
        if model.fused is None:
            return Point(model.term.prox(y, step))
        x, dual = model.fused.prox(y, step)
        return Point(x, (dual,))

    def step(self, model: Model, state: Point) -> Point:
        return state

    def report(self, model: Model, state: Point) -> Point:
        return state

    def _schedule(self, model: Model, strengths: int) -> Schedule:
        return _Direct(self)


class _Direct(Schedule):
    """Every round gives the same point, so nothing is carried from one to the next."""

    def first(self, model: Model, start: Point) -> None:
        return None

    def advance(self, model: Model, state: None, round_: Round) -> tuple[None, Point, Array]:
        point = self.solver.init(model.scaled(round_.strengths[0]), round_.start)
        return None, stacked(point), jnp.where(round_.fresh, 0, jnp.minimum(round_.budgets, 1))

    def findings(self, model: Model, state: None) -> Findings:
        return Findings(sure=True)
