"""Constraints: closed convex sets that the coefficients must lie in."""

from ._affine import Affine
from ._balls import L1Ball, L2Ball, NuclearBall, Simplex
from ._base import Constraint
from ._box import Box, NonNegative

__all__ = [
    "Affine",
    "Box",
    "Constraint",
    "L1Ball",
    "L2Ball",
    "NonNegative",
    "NuclearBall",
    "Simplex",
]
