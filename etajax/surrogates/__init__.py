"""Surrogates for `solvers.MM`: functions that lie above the objective and touch it at a point."""

from etajax._core.pytree import publish as _publish
from etajax.surrogates._base import Surrogate
from etajax.surrogates._check import Report, check
from etajax.surrogates._jensen import Jensen
from etajax.surrogates._quadratic import Lipschitz, Quadratic
from etajax.surrogates._relaxed import Relaxed
from etajax.surrogates._tangent import ConvexConcave, SingularValues
from etajax.surrogates._variational import HalfQuadratic, Variational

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


_publish(__name__, Report)
