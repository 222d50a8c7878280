"""What `MM` asks of a surrogate. `etajax.surrogates` implements it."""

from typing import TYPE_CHECKING, Any, ClassVar, Self

from jax import Array

from etajax._core.pytree import Node
from etajax._core.term import Fault
from etajax._model.normal_form import Model, Point
from etajax._model.stationarity import Reference


class Majoriser(Node):
    """A surrogate, on the solvers' array."""

    #: Whether a step depends on little but x, so that steps can be extrapolated.
    _fixed_map: ClassVar[bool] = True

    if TYPE_CHECKING:

        def _check(self) -> None:
            """Raise if a subclass has left out a method."""

        def _hides_kinks(self) -> bool:
            """Whether the loss has kinks that only the surrogate knows of."""

        def _lacks(self, model: Model, stiffened: bool = False) -> str | None:
            """As `Solver.lacks`. `stiffened` says that `Relaxed` will add a quadratic."""

        def _start(self, model: Model, start: Point) -> tuple[Point, Any]:
            """The first point, with the fields that `_step` keeps up, and the first memory."""

        def _step(self, model: Model, point: Point, memory: Any) -> tuple[Point, Any]:
            """The minimiser of the surrogate at `point`, and the next memory."""

    def _faults(self) -> list[Fault]:
        """Checks on the values of the settings."""
        return []

    def _lifted(self, like: Any) -> Self:
        """As `Solver._lifted`."""
        return self

    def _prepare(self, model: Model) -> Self:
        """As `Solver.prepare`."""
        return self

    def _residual(self, model: Model, point: Point, reference: Reference) -> Array | None:
        """The stationarity measure, or None for the usual one."""
        return point.residual


def check_surrogate(surrogate: Any) -> None:
    """Raise unless this is a whole surrogate."""
    if not isinstance(surrogate, Majoriser):
        hint = f" Did you mean `{surrogate.__name__}(...)`?" if isinstance(surrogate, type) else ""
        raise TypeError(f"`surrogate` must be a `surrogates.Surrogate`, not {surrogate!r}.{hint}")
    surrogate._check()
