"""What the primal-dual methods and ADMM share: their terms, and restarted Halpern iteration."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import divide
from .._model import Model
from .._pytree import select
from ..operators._base import Operator

# Restart when the residual has fallen this far; or this far, and then risen; or when the run has
# taken this share of all steps. The figures are those of Applegate and others (2021).
_SUFFICIENT, _NECESSARY, _LONG = 0.2, 0.8, 0.36
_LEAST_RUN = 5


class Split(NamedTuple):
    """h(Kx), by the prox of h and of its conjugate."""

    operator: Operator
    prox: Callable[[Array, Array], Array]
    conjugate_prox: Callable[[Array, Array], Array]


def piece_splits(model: Model) -> list[Split]:
    """The model's pieces."""
    return [Split(p.operator, p.term.prox, p.term.conjugate_prox) for p in model.pieces]


def loss_split(model: Model) -> Split:
    """A loss of a prediction."""

    def prox(z: Array, step: Array) -> Array:
        return model.loss._prox(z, step * model.loss.weights)

    return Split(model.loss.X, prox, lambda u, step: u - step * prox(u / step, 1 / step))


def splittable(model: Model) -> tuple[bool, str]:
    """The condition that every splitting method puts on the terms."""
    fine = all(term.convex and term.supports("prox") for term in model.terms)
    return fine, "convex terms that each have a prox"


def has_loss_prox(model: Model) -> bool:
    """Whether the loss is convex, and has a prox in its prediction."""
    return model.linear and model.loss.convex and hasattr(model.loss, "_prox")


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


def rebalanced(weight: Array, dual_move: Array, primal_move: Array) -> Array:
    """The primal weight, moved halfway to the ratio at which both parts travel alike."""
    change = jnp.sqrt(divide(dual_move, weight * primal_move, jnp.where(dual_move > 0, jnp.inf, 1)))
    return weight * jnp.clip(change, 0.25, 4)
