"""Which solver takes which problem."""

from .._model import Model
from ._admm import ADMM
from ._base import Solver
from ._douglas_rachford import DouglasRachford
from ._eta_lbfgs import EtaLBFGS
from ._eta_newton import EtaNewton
from ._fista import FISTA
from ._frank_wolfe import FrankWolfe
from ._irls import IRLS
from ._lbfgs import LBFGS
from ._newton import Newton
from ._nonlinear_cg import NonlinearCG
from ._primal_dual import ChambollePock, VuCondat
from ._proximal_gradient import ProximalGradient
from ._reweighted_l1 import ReweightedL1
from ._subgradient import Subgradient

# The default is the first of these that takes the problem and suits it, or else just takes it.
SOLVERS: tuple[type[Solver], ...] = (
    EtaNewton,
    IRLS,
    ReweightedL1,
    LBFGS,
    DouglasRachford,
    FISTA,
    ADMM,
    ChambollePock,
    VuCondat,
    ProximalGradient,
    FrankWolfe,
    Subgradient,
    EtaLBFGS,
    Newton,
    NonlinearCG,
)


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
    return next((other for other in able if other._suits(model)), able[0])
