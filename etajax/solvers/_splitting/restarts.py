"""Restarted Halpern iteration, and the balance of primal and dual steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon, infinite_where
from etajax._core.pytree import select

# Restart when the residual has fallen this far; or this far, and then risen; or when the run has
# taken this share of all steps. The figures are those of cuPDLP.jl (Lu and Yang, 2023).
_SUFFICIENT, _NECESSARY, _LONG = 0.2, 0.8, 0.36
_LEAST_RUN = 5  # a shorter run says too little about how far each part travels
_BLUR = 30  # roundings
#: Rounds without progress before a stall. On a polyhedron, the gap can rest for thousands of steps.
PATIENCE = 200


class Anchor(NamedTuple):
    """The point of the last restart, and the residuals since."""

    point: Any
    run: Array
    steps: Array
    first: Array
    last: Array

    @classmethod
    def at(cls, point: Any, dtype: Any) -> "Anchor":
        """The first anchor."""
        zero = jnp.zeros((), dtype)
        return cls(point, zero, zero, zero, zero)

    def advance(
        self, z: Any, image: Any, residual: Array, relax: float
    ) -> tuple["Anchor", Any, Array]:
        """The iterate after z, for a map that sends z to `image`. Also says if it restarted.

        The map's iterates spiral slowly on polyhedral problems. Pulling them towards an anchor
        stops that, and moving the anchor makes the rate linear (Lu and Yang, 2024).
        """
        first = jnp.where(self.run == 0, residual, self.first)
        rising = (residual <= _NECESSARY * first) & (residual > self.last)
        restart = (residual <= _SUFFICIENT * first) | rising | (self.run >= _LONG * self.steps)
        restart &= self.run >= _LEAST_RUN
        pull = 1 / (self.run + 2)
        ahead = jax.tree.map(
            lambda a, z, t: pull * a + (1 - pull) * (z + relax * (t - z)), self.point, z, image
        )
        point, new = select(restart, (image, image), (self.point, ahead))
        run = jnp.where(restart, 0, self.run + 1)
        return Anchor(point, run, self.steps + 1, first, residual), new, restart


def blurred(move: Array, size: Array) -> Array:
    """The length of a move in something of that size, and no less than rounding makes it.

    A part that has come to rest would drive its step towards 0, where rounding stops it for good.
    """
    return move + _BLUR * epsilon(move) * size


def rebalanced(weight: Array, dual_move: Array, primal_move: Array) -> Array:
    """The primal weight, moved halfway to the ratio at which both parts travel alike."""
    change = jnp.sqrt(
        divide(dual_move, weight * primal_move, infinite_where(dual_move > 0, dual_move, 1.0))
    )
    return weight * jnp.clip(change, 0.25, 4)
