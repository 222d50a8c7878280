"""Non-negativity."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._input import as_array
from .._shrinkage import Shrinkage
from .._term import Piece, Shape
from ._base import Constraint


class NonNegative(Constraint):
    """x ≥ 0."""

    def project(self, x: Any) -> Array:
        """The nearest point of the set."""
        return jnp.where((x := as_array(x, "x")) <= 0, 0, x)

    def _pieces(self, shape: Shape) -> tuple[Piece, ...]:
        return (Piece(Shrinkage(positive=jnp.asarray(True))),)
