"""What the loop is asked for, and what it answers."""

from typing import Any, NamedTuple

from jax import Array

from etajax._core.pytree import Node, static
from etajax._engine.protocol import Solver
from etajax._engine.schedule import Findings
from etajax._engine.solution import History


class Options(Node):
    """How to solve. `history` is the length of the record to keep, or 0."""

    solver: Solver
    tol: Any
    max_steps: Any
    history: int = static(default=0)
    progress: int = static(default=0)  # the strengths that a bar counts, or 0 for no bar
    loose: bool = static(default=False)  # whether `tol` leaves a few digits to trade for speed
    nan_free: bool = static(default=False)  # whether a history ends in its last value, not in NaN
    certify: bool | None = static(default=None)
    relaxation: Solver | None = None  # solves the convex relaxation, for a start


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
