"""Which solver takes which problem."""

from .._model import Model
from ._base import Solver
from ._eta_newton import EtaNewton
from ._irls import IRLS

# The best first: the default is the first of these that takes the problem.
SOLVERS: tuple[type[Solver], ...] = (EtaNewton, IRLS)


def choose(model: Model, solver: Solver | None) -> Solver:
    """The default solver for `model`, or `solver` if it can run. Else says which ones could."""
    if solver is not None and (lack := solver.lacks(model)) is None:
        return solver
    able = [kind() for kind in SOLVERS if kind().lacks(model) is None]
    if solver is not None:
        names = ", ".join(type(other).__name__ for other in able) or "none"
        raise TypeError(
            f"`solver` {type(solver).__name__} needs {lack}. Solvers that take this problem: "
            f"{names}."
        )
    if not able:
        lacks = "".join(f"\n  {kind.__name__} needs {kind().lacks(model)}." for kind in SOLVERS)
        raise TypeError(f"No solver takes this problem.{lacks}")
    return able[0]
