"""What the loop drives: rounds of work, each ended by a certificate."""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.chunks import lanes_within_budget
from etajax._core.control import when, while_loop
from etajax._core.platforms import on_cpu
from etajax._core.pytree import Node, zeros_like_result
from etajax._engine.protocol import Solver
from etajax._model.certificate import Certificate
from etajax._model.normal_form import Model, Point
from etajax._model.units import column_units, differ, may_rescale, measured_units, solver_units

_LANES = 16  # keep an accelerator busy, and are still long enough for warm starts to pay
_VECTORS = 24  # that a solver and a certificate hold, of the size of x and of y


class Round(NamedTuple):
    """What the loop says before each round."""

    start: Point  # the last point, of this strength or of the one before
    fresh: Array  # whether this is the first round at this strength
    budgets: Array  # the most steps that may be taken, for each strength in the window
    tol: Array
    live: Array  # false for a lane of a `vmap` that has ended, and must go on all the same
    last: Array  # whether the first strength ends with this round, for want of progress
    refine: bool = False  # whether a derivative will need the active set
    exact: Any = False  # the same as an array, for a schedule that `_pivots`


class Schedule(Node):
    """A way to advance on a window of neighbouring strengths, a round at a time."""

    #: Whether a converged point has the true active set, which a derivative needs.
    _finds_face: ClassVar[bool] = False
    #: Whether it ends on that set by the same steps as ever, if only they are `exact`.
    _pivots: ClassVar[bool] = False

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

    def _prepared(self, model: Model) -> "Schedule":
        """The schedule with whatever all strengths share."""
        return self

    def _is_exact(self, model: Model) -> bool:
        """Whether a refined solve tells the active set to rounding, with no further check."""
        return self._finds_face

    def _overlooks(self, model: Model, x: Array, seen: Certificate) -> Array:
        """Whether x lacks an entry whose absence costs the gap too little to show."""
        return jnp.asarray(False)

    def _accelerated(self, model: Model, strengths: int) -> "Schedule":
        """The schedule that takes this one's place on an accelerator."""
        return self

    def _lanes(self, strengths: int) -> int:
        """Into how many pieces an accelerator cuts a path by default."""
        return min(_LANES, strengths)

    def _window(self, model: Model) -> int:
        """How many strengths a round works on."""
        return 1

    def _blank_info(self, model: Model, state: Any) -> Any:
        """The shapes of `Solution.info`."""
        return None

    def _gives_up(self, state: Any) -> Any:
        """Whether the work needs the `_successor`, or a part that `_trimmed` has left out."""
        return False

    def _trimmed(self, model: Model) -> Self | None:
        """A version that compiles faster but may give up, for an eager call to try first."""
        return None

    def _for_path(self, model: Model) -> Model:
        """A model that is cheaper to solve many times, and equal but for a few last digits."""
        return model

    def _stepper(self) -> Solver | None:
        """The solver whose steps it takes, if it stands for one."""
        return self if isinstance(self, Solver) else None

    def _successor(self) -> "Schedule | None":
        """The schedule that takes over if this one gives up."""
        return None

    def _cached_lanes(self, model: Model, strengths: int) -> int | None:
        """How many lanes of a `vmap` one CPU should run together, if not as many as fit.

        In lockstep, lanes wait for the slowest, and their matrices fall out of the cache.
        """
        return 1 if strengths > 1 else None

    def _entries(self, model: Model, strengths: int) -> float:
        """About how many numbers one lane holds while it works."""
        size = model.origin.size + (model.fit.y.size if model.linear else 0)
        return _VECTORS * size * min(self._window(model), strengths)


def widest_window(model: Model) -> int:
    """The most strengths whose vectors fit the memory budget."""
    return lanes_within_budget(Schedule()._entries(model, 1), model.origin)


class _Blocks(NamedTuple):
    state: Any  # the solver's
    rounds: Array
    units: Any  # of a user's loss at a recent point
    used: Any  # the units that the solver works in
    still: Array  # whether the last round left x where it was


class InBlocks(Schedule):
    """The schedule of a solver that is a state and a step: a block of steps a round.

    A solver that `_rescales` sees the model in units that suit its columns. Those of a user's loss
    change with x, so they are measured again from time to time, and a large change restarts it.
    """

    solver: Solver
    units: Any = None

    def _prepared(self, model: Model) -> Schedule:
        # Whether to rescale is the choice of the user's solver: `prepare` may set a step size.
        units = None
        if self.solver._rescales() and may_rescale(model):
            units = solver_units(model, column_units(model) if model.linear else None)
        return self.replace(solver=self.solver.prepare(model.rescaled(units)), units=units)

    def _stepper(self) -> Solver | None:
        return super()._stepper() or self.solver

    def _first_state(self, model: Model, start: Point) -> _Blocks:
        state = zeros_like_result(self.solver.init, model.rescaled(self.units), start)
        units = None if model.linear or model.loss is None else jnp.ones_like(start.x)
        used = None if units is None else self.units
        return _Blocks(state, jnp.int32(0), units, used, jnp.asarray(False))

    def _blank_info(self, model: Model, state: _Blocks) -> Any:
        return jax.eval_shape(self.solver.report, model.rescaled(self.units), state.state).info

    def _advance(
        self, model: Model, strengths: Array, state: _Blocks, round_: Round
    ) -> tuple[_Blocks, Point, Array]:
        solver, model, start = self.solver, model.scaled(strengths[0]), round_.start
        rounds, restart = jnp.where(round_.fresh, 0, state.rounds + 1), round_.fresh
        units, used = state.units, state.used
        if units is not None:
            due = round_.live & (state.still | (rounds & (rounds - 1) == 0))
            units = when(due, lambda units: measured_units(model, start.x, units), units)
        if used is not None:
            restart |= due & differ(solver_units(model, units), used)
            used = jnp.where(restart, solver_units(model, units), used)
        scale = self.units if used is None else used
        seen = model.rescaled(scale)

        def begin(_: Any) -> Any:
            return solver.init(seen, start if scale is None else start.replace(x=start.x / scale))

        inner = when(restart, begin, state.state)
        # The first round only shows the start, which may be good enough.
        steps = jnp.where(round_.fresh, 0, jnp.minimum(solver._block, round_.budgets[0]))
        _, inner = while_loop(
            lambda carry: carry[0] < steps,
            lambda carry: (carry[0] + 1, solver.step(seen, carry[1])),
            (jnp.int32(0), inner if on_cpu() else solver._renewed(seen, inner)),
            solver._block,
        )
        point = solver.report(seen, inner).replace(_units=units)
        if scale is not None:
            step = None if point.step is None else point.step * scale**2
            point = point.replace(x=point.x * scale, step=step)
        point = model.sharpened(point)
        still = state.still if units is None else jnp.all(point.x == start.x) & (steps > 0)
        points = jax.tree.map(lambda a: a[None], point)
        return _Blocks(inner, rounds, units, used, still), points, steps[None]

    def _review(
        self, model: Model, strengths: Array, state: _Blocks, seen: Certificate, finished: Array
    ) -> _Blocks:
        first = jax.tree.map(lambda a: a[0], seen)
        return state._replace(state=self.solver._observe(state.state, first))


def schedule_of(solver: Solver) -> Schedule:
    """The solver's own schedule, if it is one, and otherwise blocks of its steps."""
    return solver if isinstance(solver, Schedule) else InBlocks(solver)
