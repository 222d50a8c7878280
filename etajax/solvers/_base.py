"""The solver protocol."""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._certificate import Certificate
from .._control import fori_loop, when
from .._model import Model, Point
from .._pytree import Node, zeros_like_result
from .._term import Fault, positive


class Turn(NamedTuple):
    """What the loop tells a solver before each of its turns."""

    start: Point  # the last point, of this strength or of the one before
    fresh: Array  # whether this is the first turn at this strength
    budgets: Array  # the most steps that may be taken, for each strength in the window
    tol: Array
    live: Array  # false for a lane of a `vmap` that has ended, and must take its turns all the same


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

    if TYPE_CHECKING:

        def init(self, model: Model, start: Point) -> Any: ...
        def step(self, model: Model, state: Any) -> Any: ...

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

    def _hides_kinks(self) -> bool:
        """Whether the loss has kinks that the derivative rule cannot see."""
        return False

    def _check_choice(self, name: str, choices: tuple[Any, ...]) -> None:
        if getattr(self, name) not in choices:
            raise ValueError(f"`{name}` must be one of {choices}, not {getattr(self, name)!r}.")

    def _faults(self) -> list[Fault]:
        """Checks on the values of the solver's settings."""
        size = getattr(self, "step_size", None)
        return [] if size is None else [positive(size, "step_size")]

    # The rest is for a solver that manages its own turns, as `EtaNewton` does.

    def _for_path(self, model: Model) -> Model:
        """A model that is cheaper to solve many times, and equal but for a few last digits."""
        return model

    def _lanes_at_once(self, model: Model, strengths: int) -> int | None:
        """How many lanes of a `vmap` a CPU should run together, if not all."""
        return None

    def _lean(self, model: Model) -> Self | None:
        """A version that compiles faster but may give up, for an eager call to try first."""
        return None

    def _gives_up(self, state: Any) -> Any:
        return False

    def _window(self, model: Model) -> int:
        return 1

    def _first_state(self, model: Model, start: Point) -> Any:
        return zeros_like_result(self.init, model, start)

    def _blank_info(self, model: Model, state: Any) -> Any:
        return jax.eval_shape(self.report, model, state).info

    def _advance(
        self, model: Model, strengths: Array, state: Any, turn: Turn
    ) -> tuple[Any, Point, Array]:
        """Take a turn. Returns the state and, for each strength, a point and the steps taken."""
        model = model.scaled(strengths[0])
        state = when(turn.fresh, lambda _: self.init(model, turn.start), state)
        # The first turn only shows the start, which may be good enough.
        steps = jnp.where(turn.fresh, 0, jnp.minimum(self._block, turn.budgets[0]))
        state = fori_loop(steps, lambda _, state: self.step(model, state), state)
        return state, *jax.tree.map(
            lambda a: a[None], (model.sharpened(self.report(model, state)), steps)
        )

    def _observe(
        self, model: Model, strengths: Array, state: Any, seen: Certificate, finished: Array
    ) -> Any:
        """Learn from the certificates of a turn, in which the first `finished` strengths ended."""
        return state


def needs(*conditions: tuple[bool, str]) -> str | None:
    """For `Solver.lacks`: the descriptions of the conditions that fail."""
    return " and ".join(text for holds, text in conditions if not holds) or None
