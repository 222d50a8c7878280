"""How a solver's steps are grouped into rounds, each of which ends with a certificate."""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from jax import Array

from etajax._core.chunks import lanes_within_budget
from etajax._core.pytree import Node, static
from etajax._model.certificate import Certificate
from etajax._model.normal_form import Model, Point

_VECTORS = 24  # that a solver and a certificate hold, of the size of x and of y


class Round(NamedTuple):
    """What the loop asks of one round."""

    strengths: Array  # a window of neighbours on the path
    budgets: Array  # the most steps that each may take
    start: Point  # the last point, of the first strength or of the one before
    best: Point  # the best so far at the first strength, unless the round is `fresh`
    tol: Array  # the error to aim for
    error: Array  # about the least so far at that strength; inf if the round is `fresh`
    number: Array  # of the earlier rounds at that strength
    stalls: Array  # how many of those, in a row, have made no progress
    last: Array  # whether it is the last, for want of progress
    live: Array  # false for a lane of a `vmap` that has ended, and must go on all the same

    @property
    def fresh(self) -> Array:
        """Whether this is the first round at that strength."""
        return self.number == 0


class Findings(NamedTuple):
    """What a solver knows beside its point."""

    info: Any = None  # for `Solution.info`
    sides: Any = None  # for each piece and the loss, the side of every kink: see `Barrier.sides`
    sure: Any = None  # whether the point shows the active set; None if the solver cannot tell
    step_size: Any = None  # see `Point._step_size`


class Footprint(NamedTuple):
    """How many lanes of a `vmap` should run side by side."""

    entries: float  # about how many numbers one of them holds
    cached: int | None  # the most that one CPU's cache has room for, if that is a limit


class Schedule(Node):
    """A prepared solver, and its way to advance on a window of `width` strengths."""

    solver: Any
    width: int = static(default=1)

    #: Whether a round may end at a worse point than the last, so that the loop keeps the best.
    wanders: ClassVar[bool] = False
    #: Whether a round is so costly that it must halve the error to count as progress. Otherwise any
    #: fall in the error counts, and any change in the objective.
    must_halve: ClassVar[bool] = False

    if TYPE_CHECKING:

        def first(self, model: Model, start: Point) -> Any:
            """The state before the first round."""

        def advance(self, model: Model, state: Any, round_: Round) -> tuple[Any, Point, Array]:
            """The next state and, for each strength, a point and the steps taken."""

    def review(
        self, model: Model, state: Any, round_: Round, seen: Certificate, finished: Array
    ) -> Any:
        """Learn from a round's certificates. Its first `finished` strengths have ended."""
        return state

    @property
    def patience(self) -> int:
        """Rounds in a row with no progress, before a strength counts as stalled."""
        return self.solver._patience

    def findings(self, model: Model, state: Any) -> Findings:
        """Those of the last round."""
        return Findings()

    def footprint(self, model: Model, strengths: int) -> Footprint:
        """In lockstep, paths wait for the slowest, and their matrices fall out of the cache."""
        return Footprint(vectors(model) * self.width, 1 if strengths > 1 else None)


class Handover(Schedule):
    """A schedule that may give up, and leave the rest to another."""

    if TYPE_CHECKING:

        def gives_up(self, steps: Array, stalls: Array) -> Array: ...
        def successor(self, model: Model, strengths: int) -> Schedule: ...


def vectors(model: Model) -> int:
    """About how many numbers the vectors of one strength take."""
    return _VECTORS * (model.origin.size + (model.fit.y.size if model.linear else 0))


def widest_window(model: Model) -> int:
    """The most strengths whose vectors fit the memory budget."""
    return lanes_within_budget(vectors(model), model.origin)
