"""Surrogates for `solvers.MM`: functions that lie above the objective and touch it at a point."""

from ._base import Surrogate
from ._check import check
from ._jensen import Jensen
from ._quadratic import Lipschitz, Quadratic
from ._relaxed import Relaxed
from ._tangent import ConvexConcave, SingularValues
from ._variational import HalfQuadratic, Variational

__all__ = [
    "ConvexConcave",
    "HalfQuadratic",
    "Jensen",
    "Lipschitz",
    "Quadratic",
    "Relaxed",
    "SingularValues",
    "Surrogate",
    "Variational",
    "check",
]
