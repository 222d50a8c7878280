"""What all losses share."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
from jax import Array

from etajax._core.pytree import Node
from etajax._core.term import Fault


class Loss(Node):
    """The base of all losses."""

    #: Whether the loss is convex, has a continuous gradient, and has a constant Hessian.
    convex: ClassVar[bool] = True
    smooth: ClassVar[bool] = True
    _quadratic: ClassVar[bool] = False
    #: Whether it is the root of twice `Squared`.
    _root_of_squares: ClassVar[bool] = False
    #: A bound on the second derivative in the prediction, if there is one.
    _max_curvature: ClassVar[float | None] = None
    #: Whether it has a `_prox` in the prediction.
    _has_prox: ClassVar[bool] = False
    #: Whether its conjugate is known away from its gradients, so that a gap can be repaired.
    _has_conjugate: ClassVar[bool] = False
    #: Whether a gap must do with gradients at other points, and with the loss's infimum.
    _by_gradients: ClassVar[bool] = False
    #: Whether it is infinite for some predictions, which its prox alone must keep out of.
    _has_domain: ClassVar[bool] = False
    #: Whether it may be far steeper at the origin than at the solution, or not even finite.
    _steep: ClassVar[bool] = False
    #: Whether it stands in for the user's loss, from which it is within its `_uncertainty`.
    _approximate: ClassVar[bool] = False
    #: Whether it is linear in x.
    _flat: ClassVar[bool] = False
    #: Whether it is a loss of x itself that has a smooth conjugate, by `_tilted`.
    _strictly_convex: ClassVar[bool] = False

    if TYPE_CHECKING:

        def value(self, x: Any) -> Array: ...

        # For a loss of x itself that `_has_conjugate`, and so is quadratic.
        def _hessian_times(self, v: Array) -> Array: ...
        def _hessian_diagonal(self, x: Array) -> Array: ...

        # For one that is `_strictly_convex`.
        def _inverse_hessian_times(self, x: Array, v: Array) -> Array: ...
        def _inverse_hessian_diagonal(self, x: Array) -> Array: ...

        def _tilted(self, force: Array, easing: Any) -> tuple[Array, Array]:
            """The minimiser and minimum of the loss plus ⟨force, x⟩, with its domain eased."""

        def _sparsified(self, x: Array, near: Array, zero: Array) -> Array:
            """A point of the domain like `near`, with those zeros; or else x."""

    def _origin(self) -> Array | None:
        """The natural start, if 0 is outside the domain."""
        return None

    @property
    def _least_height(self) -> float:
        """A size of the loss that holds at any solution, if it has no units."""
        return 0.0

    @property
    def _certifiable(self) -> bool:
        """Whether enough is known of a convex loss for a duality gap."""
        return True

    def _finite_at(self, x: Array) -> Self:
        """The prepared loss, told of a point in its domain."""
        return self

    def _hides_kinks(self) -> bool:
        """Whether it has kinks that the derivative rule cannot see."""
        return False

    def _diagnosis(self, x: Any) -> str | None:
        """What a solver that has ended short of x's tolerance has done, if the loss can tell."""
        return None

    def _faults(self) -> list[Fault]:
        """Checks on values, which may be traced."""
        return []

    def _gradient_sizes(self, x: Array) -> Any:
        """The size of the numbers that cancel in each entry of the gradient, if that is known."""
        return 0.0

    def _variable(self) -> jax.ShapeDtypeStruct | None:
        """The shape and dtype of x, if the loss fixes them."""
        return None

    def _lifted(self, like: Any, fill: Callable[[Any], Any]) -> Self:
        """The loss with its closures lifted. `fill` gives x the leaves that are not variables."""
        return self
