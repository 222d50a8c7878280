"""What the loop is asked for, and what it answers."""

from typing import Any, NamedTuple

from jax import Array

from etajax._core.pytree import Node, static
from etajax._engine.protocol import Solver
from etajax._engine.schedule import Findings
from etajax._engine.solution import History


class Choice(Node):
    """Which solvers run. `solvers/_choice.py` decides that.

    Attributes:
        solver: The one that starts.
        schedule: How it groups its steps into rounds, if not in its own way.
        successor: The one that takes over, once a strength has taken `limit` steps.
        stand_in: What an accelerator runs instead, if the solver's method is sequential.
        helper: The one that finds the active set for a derivative, if `solver` cannot.
        stationary: The one whose linearised step gives the derivative, if no system should.
        relaxation: What solves the convex relaxation, for a start.
    """

    solver: Solver
    schedule: Any = static(default=None)
    successor: Solver | None = None
    limit: int = static(default=0)
    stand_in: "Choice | None" = None
    helper: Solver | None = None
    stationary: Solver | None = None
    relaxation: "Choice | None" = None


class Options(Node):
    """How to solve.

    Attributes:
        tol: The error at which a solve has converged.
        aim: A smaller one, for which it goes on while it can. A derivative asks for that.
        history: The length of the record to keep, or 0.
        progress: The strengths that a bar counts, or 0 for no bar.
        loose: Whether `tol` leaves a few digits to trade for speed.
        nan_free: Whether a history ends in its last value, and not in NaN.
    """

    choice: Any
    tol: Any
    max_steps: Any
    history: int = static(default=0)
    progress: int = static(default=0)
    loose: bool = static(default=False)
    nan_free: bool = static(default=False)
    certify: bool | None = static(default=None)
    aim: Any = None


class Outcome(NamedTuple):
    """The figures of each strength."""

    objective: Array
    gap: Array
    error: Array
    status: Array
    steps: Array
    findings: Findings
    correlation: Array  # the dual of `model.term`
    history: History | None = None
