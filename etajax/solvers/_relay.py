"""The default for a smooth fit whose terms have one prox, where a factorisation is affordable."""

from typing import Any, Self

from etajax._core.pytree import static
from etajax._engine.protocol import Solver
from etajax._engine.rounds import InBlocks, Schedule
from etajax._model.normal_form import Model
from etajax.solvers._interior_point.solver import EtaInteriorPoint
from etajax.solvers._proximal.fista import FISTA
from etajax.solvers._splitting.admm import ADMM

# With so many rows and columns, FISTA mostly ends many times sooner than the primal-dual method.
_LEAST_SIDE = 100
# A whole primal-dual solve costs about as many of FISTA's steps as this times the shorter side.
_STEPS_PER_SIDE = 4
_STEPS_BEFORE_ADMM = 1000  # which well-scaled columns rarely need


class Relay(InBlocks, Solver):
    """`FISTA`, until it has cost what a method that factorises would, which then takes over.

    Shapes cannot tell whether the columns are so unlike or so collinear that FISTA would crawl.
    """

    successor: Any = None
    limit: int = static(default=0)

    max_steps = FISTA.max_steps

    @classmethod
    def of(cls, model: Model, best: Solver) -> Self | None:
        """The relay to take the place of the solver that suits `model` best, if one would pay."""
        if not model.linear or model.pieces or FISTA().lacks(model):
            return None
        if isinstance(best, FISTA):
            helps = not model.fit.X._tight and ADMM().lacks(model) is None and ADMM()._suits(model)
            return cls(FISTA(), None, InBlocks(ADMM()), _STEPS_BEFORE_ADMM) if helps else None
        side = min(model.fit.y.size, model.origin.size)
        if not isinstance(best, EtaInteriorPoint) or side <= _LEAST_SIDE:
            return None
        # FISTA starts from the projection of 0, where a loss such as Poisson's may overflow.
        if model.constrained and not model.has_lipschitz:
            return None
        return cls(FISTA(), None, best, _STEPS_PER_SIDE * side)

    @property
    def _patience(self) -> int:  # type: ignore[override]
        return self.limit  # it hands over, and does not stall

    def _successor(self) -> Schedule | None:
        return self.successor

    def _gives_up(self, state: Any) -> Any:
        return state.rounds * self._block >= self.limit

    def _trimmed(self, model: Model) -> Self:
        return self.replace(successor=None)
