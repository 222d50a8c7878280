"""Constraints: closed convex sets that the coefficients must lie in."""

from etajax._core.pytree import publish as _publish
from etajax.constraints._affine import Affine
from etajax.constraints._balls import L1Ball, L2Ball, NuclearBall, Simplex
from etajax.constraints._base import Constraint, Intersection
from etajax.constraints._box import Box, NonNegative
from etajax.constraints._composed import Composed, Inequality
from etajax.constraints._cones import Cones, SecondOrderCone, Semidefinite

__all__ = [
    "Affine",
    "Box",
    "Composed",
    "Cones",
    "Constraint",
    "Inequality",
    "L1Ball",
    "L2Ball",
    "NonNegative",
    "NuclearBall",
    "SecondOrderCone",
    "Semidefinite",
    "Simplex",
]


_publish(__name__, Intersection)
