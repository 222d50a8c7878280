"""Which solver takes which problem."""

from etajax._engine.protocol import Solver
from etajax._model.normal_form import Model
from etajax.solvers._eta_newton.solver import EtaNewton
from etajax.solvers._interior_point.solver import EtaInteriorPoint
from etajax.solvers._proximal.fista import FISTA
from etajax.solvers._proximal.frank_wolfe import FrankWolfe
from etajax.solvers._proximal.proximal_gradient import ProximalGradient
from etajax.solvers._proximal.subgradient import Subgradient
from etajax.solvers._relay import Relay
from etajax.solvers._reweighting.eta_lbfgs import EtaLBFGS
from etajax.solvers._reweighting.irls import IRLS
from etajax.solvers._reweighting.reweighted_l1 import ReweightedL1
from etajax.solvers._smooth.lbfgs import LBFGS
from etajax.solvers._smooth.newton import Newton
from etajax.solvers._smooth.nonlinear_cg import NonlinearCG
from etajax.solvers._splitting.admm import ADMM
from etajax.solvers._splitting.douglas_rachford import DouglasRachford
from etajax.solvers._splitting.primal_dual import ChambollePock, VuCondat

# The default is the first of these that takes the problem and suits it, or else just takes it.
SOLVERS: tuple[type[Solver], ...] = (
    EtaNewton,
    EtaInteriorPoint,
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


def face_finder(model: Model) -> Solver | None:
    """The solver to ask for the active set, where that alone decides the derivative.

    On a loss with kinks or with no curvature, a point can be near-optimal and on another face. The
    duals of pieces come to rest short of theirs.
    """
    hidden = not model.smooth or model.loss is None or model.quadratic or bool(model.pieces)
    solver = EtaInteriorPoint()
    return solver if hidden and solver.lacks(model) is None and solver._suits(model) else None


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
    best = next((other for other in able if other._suits(model)), able[0])
    return Relay.of(model, best) or best
