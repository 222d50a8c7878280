"""The solver protocol."""

from typing import TYPE_CHECKING, Any, ClassVar, Self

from etajax._core.pytree import Node
from etajax._core.term import Fault, positive
from etajax._engine.schedule import Schedule
from etajax._model.certificate import Certificate
from etajax._model.normal_form import Model, Point


class Solver(Node):
    """The base of all solvers. A subclass is a frozen dataclass and a pytree.

    It defines `lacks`, `init`, `step` and `report`, on the normal form of a problem. The one loop
    does the rest: stopping, status, history, paths and derivatives.
    """

    #: Steps between two certificates.
    _block: ClassVar[int] = 10
    #: The default of `max_steps`.
    max_steps: ClassVar[int] = 10_000
    #: Certificates in a row with no progress, before the solve counts as stalled.
    _patience: ClassVar[int] = 10
    #: Whether a problem that is not convex starts, by default, from its convex relaxation.
    _relaxes: ClassVar[bool] = False
    #: Whether it can end exactly on the active set, so that `polish` need not check that.
    _ends_on_face: ClassVar[bool] = False
    #: Whether it is a method of second order, which computes in float64 by default.
    _factorises: ClassVar[bool] = False
    #: Into how many pieces an accelerator cuts a path: enough to keep it busy, and still long
    #: enough for warm starts to pay.
    _lanes: ClassVar[int] = 16

    if TYPE_CHECKING:

        def init(self, model: Model, start: Point) -> Any:
            """The first state, at a feasible start."""

        def step(self, model: Model, state: Any) -> Any:
            """The next state."""

    def lacks(self, model: Model) -> str | None:
        """What this solver needs and the model does not have, such as "a smooth loss"."""
        return None

    def prepare(self, model: Model) -> Self:
        """Return the solver with whatever all strengths share, such as a factorisation.

        Unlike the state, this stays out of the loop's carry, which `vmap` copies for every lane.
        """
        return self

    def report(self, model: Model, state: Any) -> Point:
        """The point that the state stands for."""
        return Point(state.x)

    def _suits(self, model: Model) -> bool:
        """Whether this solver is a good default for a model that it takes."""
        return True

    def _reachable_tol(self, model: Model) -> float:
        """The least `tol` that it may be held to by default."""
        return 0.0

    def _variant(self, model: Model) -> "Solver":
        """The form of this method that suits the model."""
        return self

    def _has_feasible_duals(self, model: Model) -> bool:
        """Whether its dual points are so good that a certificate never has to repair one."""
        return False

    def _sequential(self, model: Model) -> bool:
        """Whether its method for this model is a CPU's, so that an accelerator runs another."""
        return False

    def _schedule(self, model: Model, strengths: int) -> Schedule | None:
        """How to group the steps into rounds, if not in blocks."""
        return None

    def _restated(self, model: Model) -> Model:
        """The same problem, of the same x, in the form that the solver works on."""
        return model

    def _condensed(self, model: Model, strengths: int) -> Model:
        """A model that is cheaper for so many strengths, and equal but for a few last digits."""
        return model

    def _largest_support(self, model: Model) -> int | None:
        """The most rows of x that it leaves non-zero on a CPU, if shapes alone tell."""
        return None

    def _hides_kinks(self) -> bool:
        """Whether the loss has kinks that the derivative rule cannot see."""
        return False

    def _lifted(self, like: Any) -> Self:
        """The solver with its closures lifted, for points like `like`, as the user sees them."""
        return self

    def _rescales(self) -> bool:
        """Whether to work in units in which the loss bends alike in every entry of x."""
        return False

    def _faults(self) -> list[Fault]:
        """Checks on the values of the solver's settings."""
        return []

    def _renewed(self, model: Model, state: Any) -> Any:
        """The state before a block on an accelerator, with the work that its steps put off."""
        return state

    def _observe(self, state: Any, seen: Certificate) -> Any:
        """The state, having learnt from the certificate of the point that it reported."""
        return state


class Stepped(Solver):
    """A solver whose `step_size` a user may set."""

    if TYPE_CHECKING:

        @property
        def step_size(self) -> Any: ...

    def _faults(self) -> list[Fault]:
        return [] if self.step_size is None else [positive(self.step_size, "step_size")]

    def _rescales(self) -> bool:
        return self.step_size is None  # which is in the user's units


def needs(*conditions: tuple[bool, str]) -> str | None:
    """For `Solver.lacks`: the descriptions of the conditions that fail."""
    return " and ".join(text for holds, text in conditions if not holds) or None
