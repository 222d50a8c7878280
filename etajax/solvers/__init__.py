"""Solvers. `solve` picks one unless it is given one, and each works with no arguments."""

from .._model import Point
from ._admm import ADMM, DouglasRachford
from ._base import Solver
from ._eta_newton import EtaNewton
from ._fista import FISTA
from ._frank_wolfe import FrankWolfe
from ._irls import IRLS
from ._primal_dual import ChambollePock, VuCondat
from ._proximal_gradient import ProximalGradient
from ._reweighted_l1 import ReweightedL1
from ._subgradient import Subgradient

__all__ = [
    "ADMM",
    "FISTA",
    "IRLS",
    "ChambollePock",
    "DouglasRachford",
    "EtaNewton",
    "FrankWolfe",
    "Point",
    "ProximalGradient",
    "ReweightedL1",
    "Solver",
    "Subgradient",
    "VuCondat",
]
