"""Which solver takes which problem."""

from etajax._core.platforms import on_cpu
from etajax._engine.options import Choice
from etajax._engine.protocol import Solver
from etajax._engine.system import MAX_DENSE
from etajax._model.normal_form import Model
from etajax._model.relaxation import relaxed
from etajax.solvers._dual.function import has_smooth_dual
from etajax.solvers._dual.solver import OnDual
from etajax.solvers._dual.system import DualStep
from etajax.solvers._eta_newton.solver import EtaNewton
from etajax.solvers._interior_point.solver import EtaInteriorPoint
from etajax.solvers._proximal.fista import FISTA
from etajax.solvers._proximal.frank_wolfe import FrankWolfe
from etajax.solvers._proximal.prox import Prox
from etajax.solvers._proximal.proximal_gradient import ProximalGradient
from etajax.solvers._proximal.subgradient import Subgradient
from etajax.solvers._proximal.working_sets import OnWorkingSets, capacities
from etajax.solvers._reweighting.eta_lbfgs import EtaLBFGS
from etajax.solvers._reweighting.irls import IRLS
from etajax.solvers._reweighting.reweighted_l1 import ReweightedL1
from etajax.solvers._smooth.lbfgs import LBFGS
from etajax.solvers._smooth.newton import Newton
from etajax.solvers._smooth.nonlinear_cg import NonlinearCG
from etajax.solvers._splitting.admm import ADMM
from etajax.solvers._splitting.douglas_rachford import DouglasRachford
from etajax.solvers._splitting.primal_dual import ChambollePock, VuCondat, _PrimalDual
from etajax.solvers._splitting.stationary import Stationary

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


def choose(model: Model, solver: Solver | None, cold: bool = False) -> Choice:
    """All the solvers that run, given the user's if there is one. `cold` says there is no start."""
    choice = default(model) if solver is None else Choice(_checked(model, solver))
    solver = choice.solver._variant(model)
    choice = choice.replace(solver=solver, helper=_helper(model, solver))
    if (choice.successor or not choice.helper) and _iterates_its_derivative(model, solver):
        choice = choice.replace(helper=None, stationary=Stationary.of(model))
    if isinstance(solver, OnDual):
        choice = choice.replace(helper=None, stationary=DualStep())
    if solver._sequential(model) and not on_cpu():
        others = _best(model, [other for other in _able(model) if not other._sequential(model)])
        choice = choice.replace(stand_in=others.replace(solver=others.solver._variant(model)))
    if cold and solver._relaxes and not model.convex and (convex := relaxed(model)).convex:
        choice = choice.replace(relaxation=choose(convex, None))
    return choice


def default(model: Model) -> Choice:
    """The solver that starts by default, and any that takes over from it."""
    if Prox().lacks(model) is None:
        return Choice(Prox())
    if has_smooth_dual(model):
        return Choice(Newton())
    if not (able := _able(model)):
        lacks = "".join(f"\n  {kind.__name__} needs {kind().lacks(model)}." for kind in SOLVERS)
        raise TypeError(f"No solver takes this problem.{lacks}")
    return _best(model, able)


def _able(model: Model) -> list[Solver]:
    return [kind() for kind in SOLVERS if kind().lacks(model) is None]


def _checked(model: Model, solver: Solver) -> Solver:
    if (lack := solver.lacks(model)) is None:
        return solver
    names = ", ".join(type(other).__name__ for other in _able(model)) or "none"
    raise TypeError(
        f"`solver` {type(solver).__name__} needs {lack}. Solvers that take this problem: {names}."
    )


def _best(model: Model, able: list[Solver]) -> Choice:
    """The first that suits. A first-order solver may go ahead of one that factorises."""
    best = next((other for other in able if other._suits(model)), able[0])
    factorises = isinstance(best, EtaInteriorPoint | ADMM)
    if factorises and _is_image(model) and not ChambollePock().lacks(model):
        return Choice(ChambollePock(), successor=best, limit=_STEPS_PER_SIDE * model.origin.size)
    if not (model.linear and any(isinstance(other, FISTA) for other in able)):
        return Choice(best)
    choice = _relay(model, best) or Choice(best)
    if isinstance(choice.solver, FISTA) and not model.shrinks and capacities(model) and on_cpu():
        return Choice(FISTA(), OnWorkingSets)
    return choice


def _is_image(model: Model) -> bool:
    """Whether x is a grid of many pixels, whose Newton matrix is dense though a step is cheap."""
    grid = model.graph is not None and not model.chain and model.origin.ndim > 1
    return grid and model.linear and not model.fit.X._dense and model.origin.size > MAX_DENSE


def _relay(model: Model, best: Solver) -> Choice | None:
    """`FISTA` with a successor, in place of the solver that suits best, if that pays."""
    X, side = model.fit.X, min(model.fit.y.size, model.origin.size)
    # Beside total variation, a banded loss makes the steps of the other solvers cheap.
    if model.pieces and (model.fused is None or X._tight):
        return None
    if isinstance(best, EtaInteriorPoint):
        banded = bool(model.pieces) and not (X._stored is None and X._gatherable)
        # FISTA starts from the projection of 0, where a loss such as Poisson's may overflow.
        overflows = model.constrained and not model.has_lipschitz
        if side <= _LEAST_SIDE or banded or overflows:
            return None
        return Choice(FISTA(), successor=best, limit=_STEPS_PER_SIDE * side)
    if isinstance(best, ADMM if model.pieces else FISTA) and not X._tight:
        helps = ADMM().lacks(model) is None and ADMM()._suits(model)
        return Choice(FISTA(), successor=ADMM(), limit=_STEPS_BEFORE_ADMM) if helps else None
    return None


def _helper(model: Model, solver: Solver) -> Solver | None:
    """Another solver to ask for the active set, where that alone decides the derivative.

    On a loss with kinks or with no curvature, a point can be near-optimal and on another face. The
    duals of pieces come to rest short of theirs.
    """
    hidden = not model.smooth or model.loss is None or model.quadratic or bool(model.pieces)
    if solver._ends_on_face or not hidden or (helper := EtaInteriorPoint()).lacks(model):
        return None
    return helper if helper._suits(model) else None


def _iterates_its_derivative(model: Model, solver: Solver) -> bool:
    """Whether this is a splitting method on a saddle point that is too large to factorise.

    A smooth loss with one term has a definite system, which MINRES solves at FISTA's rate.
    """
    splits = isinstance(solver, _PrimalDual | DouglasRachford | ADMM)
    saddle = bool(model.pieces) or (model.linear and model.fit.X._tight)
    return splits and saddle and model.origin.size > MAX_DENSE
