"""Solvers. `solve` picks one unless it is given one, and each works with no arguments."""

from .._model import Point
from ._base import Solver
from ._eta_newton import EtaNewton
from ._irls import IRLS

__all__ = ["IRLS", "EtaNewton", "Point", "Solver"]
