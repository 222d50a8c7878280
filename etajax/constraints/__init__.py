"""Constraints: closed convex sets that the coefficients must lie in."""

from ._base import Constraint
from ._orthant import NonNegative

__all__ = ["Constraint", "NonNegative"]
