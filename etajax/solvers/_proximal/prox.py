"""A problem that is one prox."""

from etajax._engine.protocol import Solver
from etajax._model.normal_form import Model, Point


class Prox(Solver):
    """The default for `Squared(None, y)` with terms that have one prox: that at y, and no steps."""

    _block, _patience, _identifies, _lanes = 1, 1, True, 2**31
    max_steps = 50_000  # for what stands in on an accelerator

    def lacks(self, model: Model) -> str | None:
        fused = model.denoises and model.fused is not None
        return None if model.one_prox or fused else "a problem that is one prox"

    def _sequential(self, model: Model) -> bool:
        return model.fused is not None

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
