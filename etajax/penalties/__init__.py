"""Penalties. Each takes its strength first, and they add with `+`."""

from ._base import Penalty
from ._composed import Composed, GraphTV, TotalVariation
from ._concave import MCP, SCAD, LogSum, Lp
from ._custom import Custom, Subquadratic
from ._groups import GroupL2
from ._norms import LInf, SquaredL1
from ._sparse import L1, ElasticNet, Ridge
from ._spectral import Nuclear, Schatten

__all__ = [
    "L1",
    "MCP",
    "SCAD",
    "Composed",
    "Custom",
    "ElasticNet",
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
