"""What a solve returns."""

import enum
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from etajax._core.pytree import Node, internal, summary


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` holds these as integers."""

    CONVERGED = 0
    """`error <= tol`."""
    MAX_STEPS = 1
    """The solver ran out of steps."""
    STALLED = 2
    """Rounding errors allow no more progress."""
    INVALID = 3
    """The problem holds a NaN, a negative strength or the like. The solution is NaN."""
    INFEASIBLE = 4
    """No x meets all the constraints. The solution is NaN."""
    UNBOUNDED = 5
    """The objective falls without bound. The solution is NaN."""


class ConvergenceWarning(UserWarning):
    """A solve ended before reaching its tolerance."""


class History(Node):
    """Entry k holds the figure after k steps. Past the last step, entries are NaN."""

    objective: Array
    gap: Array
    error: Array


class Solution(Node):
    """The result of `solve`, or of `path`, which gives each field a leading axis. A pytree.

    Attributes:
        x: The coefficients.
        intercept: The intercept; zero if none was asked for.
        objective: The loss plus the penalty.
        gap: A bound above `objective` minus the optimum; inf if the problem has no certificate.
        error: What `tol` is compared with: the gap relative to the objective or, without a tight
            gap, the relative residual of the optimality conditions.
        converged: Whether `error <= tol`.
        status: A `Status`, as an integer.
        steps: The number of the solver's steps.
        history: With `history=True`, the `objective`, `gap` and `error` after each step.
        lams: The strengths of a path; None after `solve`.
        info: The solver's own figures, if it has any, such as the residuals of `ADMM`.
    """

    x: Any
    intercept: Array
    objective: Array
    gap: Array
    error: Array
    converged: Array
    status: Array
    steps: Array
    history: History | None = None
    lams: Array | None = None
    info: dict[str, Array] | None = None
    _duals: Any = internal()  # for warm starts and `multipliers`
    _multipliers: Any = internal()  # of a program, which has them at no cost

    #: The names of a data frame's columns. They are no part of the pytree.
    _names: ClassVar[Any] = None

    #: False for a pickle from before `multipliers`, whose duals are in another basis.
    _has_multipliers: ClassVar[bool] = True

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_has_multipliers": self._has_multipliers}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_has_multipliers": False} | state)

    def __repr__(self) -> str:
        leaves = jax.tree.leaves((self.x, self.status))
        if not all(isinstance(a, jax.Array | np.ndarray) for a in leaves) or any(
            isinstance(a, jax.core.Tracer) for a in leaves
        ):
            return super().__repr__()
        status = np.asarray(self.status)
        counts = {s.name: int(np.sum(status == s)) for s in Status if np.any(status == s)}
        ended = ", ".join(f"{n} {name}" if status.ndim else name for name, n in counts.items())
        nonzeros = sum(
            np.count_nonzero(np.reshape(a, (*status.shape, -1)), -1) for a in leaves[:-1]
        )
        rows = {"x": f"{summary(self.x)}, {_span(nonzeros)} non-zero"}
        if self._names is not None and np.shape(self.x)[status.ndim :][:1] == (len(self._names),):
            rows["largest"] = _largest(np.asarray(self.x), self._names, status.ndim)
        if self.lams is not None:
            rows["lams"] = _span(self.lams)
        if np.any(np.asarray(self.intercept) != 0):
            rows["intercept"] = _span(self.intercept)
        rows["objective"] = _span(self.objective)
        rows["gap"] = f"{_span(self.gap, 2)} (error {_span(self.error, 2)})"
        lines = [f"  {name:<10} {text}" for name, text in rows.items()]
        return "\n".join([f"Solution: {ended} after {_span(self.steps)} steps", *lines])


def _largest(x: np.ndarray, names: Any, axis: int, count: int = 5) -> str:
    """The features with the largest coefficients, and for each its largest."""
    rows = np.nan_to_num(np.moveaxis(x, axis, 0).reshape(len(names), -1))
    peaks = rows[np.arange(len(rows)), np.abs(rows).argmax(1)]
    ranked = np.argsort(-np.abs(peaks), kind="stable")[: np.count_nonzero(peaks)]
    shown = [f"{names[j]} {peaks[j]:.3g}" for j in ranked[:count]]
    return ", ".join(shown + ["..."] * (len(ranked) > count)) or "none"


def _span(values: Any, digits: int = 6) -> str:
    least, most = (f"{v:.{digits}g}" for v in (np.min(values), np.max(values)))
    return least if least == most else f"{least} to {most}"
