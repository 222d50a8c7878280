"""What a term gives the interior-point method: its η, and a barrier for its dual.

A barrier stands for a term of some r = Kx. Beside the dual u it keeps complementary pairs of
positive numbers, a slack s and its multiplier a. Newton's equations for them reduce to

    Δu = pull + Δr / η,

so that the step in x is a weighted least-squares problem.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.pytree import Node
from etajax._core.weight import Weight


class Duals(NamedTuple):
    """A barrier's variables, or a step in them. A pair that is absent has s = 0 and a = 1."""

    u: Array
    slacks: tuple[Array, ...]
    multipliers: tuple[Array, ...]
    free: Any = None  # any others


class Linearised(NamedTuple):
    """Newton's equations of one barrier."""

    pull: Array  # Δu, if Δr were 0
    finish: Callable[[Array, Array], Duals]  # the whole step, given Δr and Δu


class Barrier(Node):
    """A convex term of r, in the form that the interior-point method works on.

    `floor` is added to η, entry by entry. It keeps 1/η within what rounding can bear, and acts as
    a proximal term on u, so it moves no solution.
    """

    if TYPE_CHECKING:

        def start(self, r: Array, mu: Array, size: Array) -> Duals:
            """Variables whose products are about μ, for entries of r of about this `size`."""

        def weight(self, at: Duals, floor: Array) -> Weight:
            """1/η."""

        def linearise(
            self, at: Duals, r: Array, floor: Array, wanted: tuple[Array, ...], ahead: Duals
        ) -> Linearised:
            """The step that changes the products as `wanted`, allowing for the step `ahead`."""

        def sides(self, vanishing: tuple[Array, ...], r: Array) -> Array:
            """0 on a kink, and off it 1 or −1 for its side. Only kinks and norms have this."""

        def recession(self, move: Array) -> tuple[Array, Array]:
            """The term's slope far along `move`, and the entries that leave its domain there."""

    def pairs(self, r: Array) -> Array:
        """How many pairs are present."""
        slacks = self.start(r, jnp.ones((), r.dtype), jnp.ones_like(r)).slacks
        return jnp.asarray(sum(jnp.sum(s > 0, dtype=r.dtype) for s in slacks))

    def dual_range(self) -> Any:
        """The range of each entry of u."""
        return jnp.inf

    def dual_size(self, at: Duals) -> Any:
        """About the largest that each entry of u will be."""
        return jnp.abs(at.u)

    def distances(self, r: Array) -> tuple[Any, Any]:
        """For each entry, how far r is outside the term's domain, and how far from its edge."""
        return 0.0, 0.0

    def equations(self) -> Any:
        """The entries that must equal a given value, and so have no pair."""
        return False

    def consistent(self, at: Duals) -> Duals:
        """The variables after a step, with any drift between them put right."""
        return at

    def nonlinear_gap(self, at: Duals) -> Any:
        """What the gap exceeds Σ s·a by, while a nonlinear equation for a multiplier is unmet."""
        return 0.0

    def inverse_step_limit(self, step: Duals) -> Any:
        """The reciprocal of the longest step for which the linearisation is of any use."""
        return 0.0

    def ray(self, u: Array) -> tuple[Array, Any]:
        """The part y of u along which the dual is unbounded, and sup ⟨y, r⟩ over the domain."""
        return jnp.zeros_like(u), 0.0

    def face(self, vanishing: tuple[Array, ...], r: Array) -> tuple[Any, Any]:
        """The entries of r that lie on a kink, and its place, given which slacks tend to 0."""
        return False, 0.0
