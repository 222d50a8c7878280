"""Penalties. Each takes its strength first, and they add with `+`."""

from etajax._core.pytree import publish as _publish
from etajax.penalties._base import Penalty, Sum
from etajax.penalties._composed import Composed, GraphTV, TotalVariation
from etajax.penalties._concave import MCP, SCAD, Concave, LogSum, Lp
from etajax.penalties._custom import Custom, Subquadratic
from etajax.penalties._entropy import Entropy
from etajax.penalties._groups import Grouping, GroupL2
from etajax.penalties._norms import LInf, SquaredL1
from etajax.penalties._sorted import SLOPE
from etajax.penalties._sparse import L1, ElasticNet, Ridge
from etajax.penalties._spectral import Nuclear, Schatten

__all__ = [
    "L1",
    "MCP",
    "SCAD",
    "SLOPE",
    "Composed",
    "Concave",
    "Custom",
    "ElasticNet",
    "Entropy",
    "GraphTV",
    "GroupL2",
    "LInf",
    "LogSum",
    "Lp",
    "Nuclear",
    "Penalty",
    "Ridge",
    "Schatten",
    "SquaredL1",
    "Subquadratic",
    "TotalVariation",
]


_publish(__name__, Sum, Grouping)
