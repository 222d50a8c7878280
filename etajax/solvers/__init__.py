"""Solvers. `solve` picks one unless it is given one, and each works with no arguments."""

from .._model import Point
from ._admm import ADMM
from ._base import Solver
from ._douglas_rachford import DouglasRachford
from ._eta_lbfgs import EtaLBFGS
from ._eta_newton import EtaNewton
from ._fista import FISTA
from ._frank_wolfe import FrankWolfe
from ._irls import IRLS
from ._lbfgs import LBFGS
from ._mm import MM
from ._newton import Newton
from ._nonlinear_cg import NonlinearCG
from ._optax import Optax
from ._primal_dual import ChambollePock, VuCondat
from ._proximal_gradient import ProximalGradient
from ._reweighted_l1 import ReweightedL1
from ._subgradient import Subgradient

__all__ = [
    "ADMM",
    "FISTA",
    "IRLS",
    "LBFGS",
    "MM",
    "ChambollePock",
    "DouglasRachford",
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
