"""`FISTA`, until it has cost what a method that factorises would, which then takes over.

Shapes cannot tell whether the columns are so unlike or so collinear that FISTA would crawl.
"""

from typing import Any

from jax import Array

from etajax._core.pytree import static
from etajax._engine.blocks import InBlocks, schedule_of
from etajax._engine.schedule import Handover, Schedule
from etajax._model.normal_form import Model


class Relay(InBlocks, Handover):
    """Blocks of one solver's steps, and after `limit` steps at one strength the solver `second`."""

    second: Any = None
    limit: int = static(default=0)

    @property
    def patience(self) -> int:
        return self.limit  # it hands over, and does not stall

    def gives_up(self, state: Any) -> Array:
        return state.blocks * self.solver._block >= self.limit

    def successor(self, model: Model, strengths: int) -> Schedule:
        return schedule_of(self.second, model, strengths, self.identify)
