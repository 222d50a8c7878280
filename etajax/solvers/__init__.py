"""Solvers. `solve` picks one unless it is given one, and each works with no arguments."""

from etajax._core.pytree import publish as _publish
from etajax._engine.protocol import Solver
from etajax._model.normal_form import Point
from etajax.solvers._conic.solver import ConicInteriorPoint
from etajax.solvers._eta_newton.solver import EtaNewton
from etajax.solvers._interior_point.solver import EtaInteriorPoint
from etajax.solvers._mm.solver import MM
from etajax.solvers._proximal.fista import FISTA
from etajax.solvers._proximal.frank_wolfe import FrankWolfe
from etajax.solvers._proximal.proximal_gradient import ProximalGradient
from etajax.solvers._proximal.subgradient import Subgradient
from etajax.solvers._reweighting.eta_lbfgs import EtaLBFGS
from etajax.solvers._reweighting.irls import IRLS
from etajax.solvers._reweighting.reweighted_l1 import ReweightedL1
from etajax.solvers._smooth.lbfgs import LBFGS
from etajax.solvers._smooth.newton import Newton
from etajax.solvers._smooth.nonlinear_cg import NonlinearCG
from etajax.solvers._smooth.optax import Optax
from etajax.solvers._splitting.admm import ADMM
from etajax.solvers._splitting.douglas_rachford import DouglasRachford
from etajax.solvers._splitting.primal_dual import ChambollePock, VuCondat

__all__ = [
    "ADMM",
    "FISTA",
    "IRLS",
    "LBFGS",
    "MM",
    "ChambollePock",
    "ConicInteriorPoint",
    "DouglasRachford",
    "EtaInteriorPoint",
    "EtaLBFGS",
    "EtaNewton",
    "FrankWolfe",
    "Newton",
    "NonlinearCG",
    "Optax",
    "Point",
    "ProximalGradient",
    "ReweightedL1",
    "Solver",
    "Subgradient",
    "VuCondat",
]


_publish(__name__)
