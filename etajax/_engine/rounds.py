"""What the loop drives: rounds of work, each ended by a certificate."""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.control import fori_loop, when
from etajax._core.pytree import Node, zeros_like_result
from etajax._engine.protocol import Solver
from etajax._model.certificate import Certificate
from etajax._model.normal_form import Model, Point


class Round(NamedTuple):
    """What the loop says before each round."""

    start: Point  # the last point, of this strength or of the one before
    fresh: Array  # whether this is the first round at this strength
    budgets: Array  # the most steps that may be taken, for each strength in the window
    tol: Array
    live: Array  # false for a lane of a `vmap` that has ended, and must go on all the same


class Schedule(Node):
    """A way to advance on a window of neighbouring strengths, a round at a time."""

    if TYPE_CHECKING:

        def _first_state(self, model: Model, start: Point) -> Any:
            """The state before the first round."""

        def _advance(
            self, model: Model, strengths: Array, state: Any, round_: Round
        ) -> tuple[Any, Point, Array]:
            """The next state and, for each strength, a point and the steps taken."""

        def _review(
            self, model: Model, strengths: Array, state: Any, seen: Certificate, finished: Array
        ) -> Any:
            """Learn from a round's certificates. Its first `finished` strengths have ended."""

    def _window(self, model: Model) -> int:
        """How many strengths a round works on."""
        return 1

    def _blank_info(self, model: Model, state: Any) -> Any:
        """The shapes of `Solution.info`."""
        return None

    def _gives_up(self, state: Any) -> Any:
        """Whether the work needs a part that `_trimmed` has left out."""
        return False

    def _trimmed(self, model: Model) -> Self | None:
        """A version that compiles faster but may give up, for an eager call to try first."""
        return None

    def _for_path(self, model: Model) -> Model:
        """A model that is cheaper to solve many times, and equal but for a few last digits."""
        return model

    def _chunk(self, model: Model, strengths: int) -> int | None:
        """How many lanes of a `vmap` a CPU should run together, if not all."""
        return None


class InBlocks(Schedule):
    """The schedule of a solver that is a state and a step: a block of steps a round."""

    solver: Solver

    def _first_state(self, model: Model, start: Point) -> Any:
        return zeros_like_result(self.solver.init, model, start)

    def _blank_info(self, model: Model, state: Any) -> Any:
        return jax.eval_shape(self.solver.report, model, state).info

    def _advance(
        self, model: Model, strengths: Array, state: Any, round_: Round
    ) -> tuple[Any, Point, Array]:
        solver, model = self.solver, model.scaled(strengths[0])
        state = when(round_.fresh, lambda _: solver.init(model, round_.start), state)
        # The first round only shows the start, which may be good enough.
        steps = jnp.where(round_.fresh, 0, jnp.minimum(solver._block, round_.budgets[0]))
        state = fori_loop(steps, lambda _, state: solver.step(model, state), state)
        point = model.sharpened(solver.report(model, state))
        return state, *jax.tree.map(lambda a: a[None], (point, steps))

    def _review(
        self, model: Model, strengths: Array, state: Any, seen: Certificate, finished: Array
    ) -> Any:
        return self.solver._observe(state, jax.tree.map(lambda a: a[0], seen))


def schedule_of(solver: Solver) -> Schedule:
    """The solver's own schedule, if it is one, and otherwise blocks of its steps."""
    return solver if isinstance(solver, Schedule) else InBlocks(solver)
