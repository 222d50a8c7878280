"""Which solver takes which problem."""

from etajax._engine.protocol import Solver
from etajax._model.normal_form import Model
from etajax.solvers._eta_newton.solver import EtaNewton
from etajax.solvers._interior_point.solver import EtaInteriorPoint
from etajax.solvers._proximal.fista import FISTA
from etajax.solvers._proximal.frank_wolfe import FrankWolfe
from etajax.solvers._proximal.prox import Prox
from etajax.solvers._proximal.proximal_gradient import ProximalGradient
from etajax.solvers._proximal.subgradient import Subgradient
from etajax.solvers._proximal.working_sets import capacities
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


# With so many rows and columns, FISTA mostly ends many times sooner than the primal-dual method.
_LEAST_SIDE = 100
# A whole primal-dual solve costs about as many of FISTA's steps as this times the shorter side.
_STEPS_PER_SIDE = 4
_STEPS_BEFORE_ADMM = 1000  # which well-scaled columns rarely need


def helper_of(model: Model, solver: Solver) -> Solver | None:
    """Another solver to ask for the active set, where that alone decides the derivative.

    On a loss with kinks or with no curvature, a point can be near-optimal and on another face. The
    duals of pieces come to rest short of theirs.
    """
    hidden = not model.smooth or model.loss is None or model.quadratic or bool(model.pieces)
    if solver._identifies or not hidden or (helper := EtaInteriorPoint()).lacks(model):
        return None
    return helper if helper._suits(model) else None


def choose(model: Model, solver: Solver | None) -> Solver:
    """The default solver for `model`, or `solver` if it can run. Else says which ones could."""
    if solver is not None and (lack := solver.lacks(model)) is None:
        return solver
    if solver is None and Prox().lacks(model) is None:
        return Prox()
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
    best = _best(model, able)
    return _fused_relay(model, best) or best


def stand_in(model: Model) -> Solver:
    """What an accelerator runs in place of a solver that is `_sequential`."""
    able = [kind() for kind in SOLVERS if kind().lacks(model) is None]
    return _best(model, [solver for solver in able if not solver._sequential(model)])


def _best(model: Model, able: list[Solver]) -> Solver:
    best = next((other for other in able if other._suits(model)), able[0])
    best = _relay(model, best) or best
    screens = isinstance(best, FISTA) and not model.shrinks and capacities(model)
    return best.replace(_screens=True) if screens else best


def _relay(model: Model, best: Solver) -> Solver | None:
    """`FISTA` with a successor, to take the place of the solver that suits best, if that pays."""
    if not model.linear or model.pieces or FISTA().lacks(model):
        return None
    if isinstance(best, FISTA):
        helps = not model.fit.X._tight and ADMM().lacks(model) is None and ADMM()._suits(model)
        return best.replace(_relay=(ADMM, _STEPS_BEFORE_ADMM)) if helps else None
    return _before_interior_point(model, best)


def _fused_relay(model: Model, best: Solver) -> Solver | None:
    """Likewise for total variation, unless the loss is banded too, which makes steps cheap."""
    if model.fused is None or not model.linear or model.fit.X._tight or FISTA().lacks(model):
        return None
    if isinstance(best, ADMM):
        return FISTA().replace(_relay=(ADMM, _STEPS_BEFORE_ADMM))
    return (
        _before_interior_point(model, best)
        if model.fit.X._stored is None and model.fit.X._gatherable
        else None
    )


def _before_interior_point(model: Model, best: Solver) -> Solver | None:
    side = min(model.fit.y.size, model.origin.size)
    if not isinstance(best, EtaInteriorPoint) or side <= _LEAST_SIDE:
        return None
    # FISTA starts from the projection of 0, where a loss such as Poisson's may overflow.
    if model.constrained and not model.has_lipschitz:
        return None
    return FISTA().replace(_relay=(EtaInteriorPoint, _STEPS_PER_SIDE * side))
