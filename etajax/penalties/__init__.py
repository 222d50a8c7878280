"""Penalties. Each takes its strength first, and they add with `+`."""

from ._base import Penalty
from ._groups import GroupL2
from ._sparse import L1, ElasticNet, Ridge

__all__ = ["L1", "ElasticNet", "GroupL2", "Penalty", "Ridge"]
