"""Constraints: closed convex sets that the coefficients must lie in."""

from etajax._core.pytree import publish as _publish
from etajax.constraints._affine import Affine
from etajax.constraints._balls import L1Ball, L2Ball, NuclearBall, Simplex
from etajax.constraints._base import Constraint
from etajax.constraints._box import Box, NonNegative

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


_publish(__name__)
