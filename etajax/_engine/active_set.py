"""The active set of a solution: what `polish` finds, and what a derivative reads."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, sqrt
from etajax._core.kink import Kink
from etajax._core.operator import Identity
from etajax._core.pytree import Node, static
from etajax._core.term import Barriers
from etajax._model.normal_form import Point
from etajax._prox.round import GroupNorm


class Iteration(Node):
    """A solver that is a fixed map at this `step_size`, and a bound on the solve's `error`."""

    solver: Any
    step_size: Array
    error: Array


class ActiveSet(Node):
    """A solution, and the kinks that it lies on.

    Attributes:
        point: The solution and its duals. Those kinks of `model.term` are active that hold x at
            exactly zero or at a bound.
        sides: For each piece, and last for the loss, a mask for each of its barriers: see
            `Barrier.sides`. Where there is None, a prox step from the point tells the sides.
        on_face: Whether x itself shows the face of a term that couples its entries.
        sure: False if the search for the set has failed.
        largest: The most rows that the support can have, if shapes alone tell.
        iteration: What stands in for the set in a large first-order solve: see `piggyback`.
    """

    point: Point
    sides: Any = None
    on_face: Any = False
    sure: Any = True
    largest: int | None = static(default=None)
    iteration: Iteration | None = None


def has_sides(barriers: Barriers) -> bool:
    """Whether a term is no more than kinks in its entries and one norm of groups of them."""
    plain = all(isinstance(b, Kink | GroupNorm) and isinstance(K, Identity) for b, K in barriers)
    return bool(barriers) and plain and sum(isinstance(b, GroupNorm) for b, _ in barriers) <= 1


def dual_prox(barriers: Barriers, sides: tuple[Array, ...]) -> Callable[[Array, Any], Array]:
    """The prox of the conjugate of a term that `has_sides`, which stays on these sides."""
    kinks = [(b, side) for (b, _), side in zip(barriers, sides, strict=True) if isinstance(b, Kink)]
    norms = [(b, s) for (b, _), s in zip(barriers, sides, strict=True) if isinstance(b, GroupNorm)]

    def prox(v: Array, step: Any) -> Array:
        u = sum((kink.slope(side) for kink, side in kinks), jnp.zeros_like(v))
        pinned = jnp.zeros(v.shape, bool)
        for kink, side in kinks:
            if kink.softness is None:
                u, pinned = jnp.where(side == 0, v - step * kink.offset, u), pinned | (side == 0)
        free = u
        for norm, side in norms:
            rest = v - u
            share = divide(norm.radius, sqrt(norm.groups.sum(rest * rest)))
            free += rest * norm.groups.spread(jnp.where(side == 0, 1, share), v.ndim)
        soft = [jnp.where(s == 0, 1 / k.softness, 0) for k, s in kinks if k.softness is not None]
        if soft:
            free += (v - free) * (sum(soft) / (step + sum(soft)))
        return jnp.where(pinned, u, free) if norms or soft else u

    return prox
