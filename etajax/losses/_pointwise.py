"""Users' own losses that are a sum over the entries of the prediction."""

from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.arrays import divide, epsilon
from etajax._core.control import fori_loop, varying
from etajax._core.pytree import internal
from etajax.losses._base import LinearLoss

_FAR = 40.0  # a change in z that no data asks of a self-concordant loss


class PointwiseLoss(LinearLoss):
    """The base of smooth losses that are the mean of a function of each prediction and its target.

    A subclass is a frozen dataclass and a pytree. It takes the arguments of `Squared` and then its
    own fields, and defines `entries(z)`: the loss of each entry of `self.y`. It may also define:

    - `slope(z)` and `curvature(z)`, which JAX otherwise derives.
    - `best_constant()`: the best intercept when x is 0, or None if that has no closed form.
    - `self_concordant = True`, which gives solutions a duality gap. It promises that the infimum
      of each entry is 0, and that its third derivative is never larger in size than its second
      (Bach, 2010). Half the deviance of most families with a log link is so.

    A loss that is not convex sets `convex = False`, and gives a positive `curvature` to steer by.
    """

    _inside: Any = internal()  # a prediction at which the loss is finite

    self_concordant: ClassVar[bool] = False
    _majorises = False
    _takes_complex = _steep = True

    if TYPE_CHECKING:

        def entries(self, z: Array) -> Array: ...

    def slope(self, z: Array) -> Array:
        """The derivative of `entries`."""
        return jax.grad(lambda z: self.entries(z).sum())(varying(z))

    def curvature(self, z: Array) -> Array:
        """The derivative of `slope`."""
        curvature = jax.grad(lambda z: self.slope(z).sum())(varying(z))
        return jnp.maximum(curvature, 0) if self.convex else curvature

    def best_constant(self) -> Array | None:
        """The best intercept when x is 0, given `self.weights` and `self.offset`."""
        return None

    @property
    def _certifiable(self) -> bool:
        return self.self_concordant

    @property
    def _has_prox(self) -> bool:  # type: ignore[override]
        return self.convex

    @property
    def _has_asymptote(self) -> bool:  # type: ignore[override]
        return self.self_concordant

    def _finite_at(self, x: Array) -> Self:
        return self.replace(_inside=self.X(x))

    def _whole(self, z: Array) -> Array:
        return self._at(jnp.broadcast_to(z, self.y.shape))

    def _value(self, z: Array) -> Array:
        return self.entries(self._whole(z))

    def _slope(self, z: Array) -> Array:
        return self.slope(self._whole(z))

    def _curvature(self, z: Array) -> Array:
        return self.curvature(self._whole(z))

    def _best_constant(self) -> Array | None:
        return self.best_constant()

    def _far_rise(self, move: Array) -> Array:
        return move * jnp.sign(self.slope(_FAR * jnp.sign(move)))

    def _prox(self, z: Array, step: Any) -> Array:
        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            above = middle + step * self._slope(middle) > z
            if self._inside is not None:
                above = jnp.where(jnp.isfinite(self._value(middle)), above, middle > near)
            return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

        # The slope never falls, so the prox lies between any point of the domain, and z less a step
        # along the slope there.
        near = z
        if self._inside is not None:
            near = jnp.where(jnp.isfinite(self._value(z)), z, self._inside)
        far = z - jnp.where(step > 0, step * self._slope(near), 0)
        halvings = 2 * jnp.finfo(z.dtype).nmant
        return fori_loop(halvings, halve, (jnp.minimum(near, far), jnp.maximum(near, far)))[1]

    def _young(self, z: Array, u: Array) -> Array:
        """The lesser of two bounds: one near the slope, and one between that and 0."""
        value, slope, curvature = self._value(z), self._slope(z), self._curvature(z)
        miss = jnp.maximum(jnp.abs(u - slope) - 4 * epsilon(u) * jnp.abs(u), 0)
        near = jnp.where(miss <= curvature, divide(miss**2, curvature), jnp.inf)
        share = divide(u, slope, jnp.where(u == 0, u, -1))
        return jnp.minimum(
            near, jnp.where((share >= 0) & (share <= 1), (1 - share) * value, jnp.inf)
        )

    def _height(self, z: Array) -> Array:
        return jnp.sum(self._weigh(jnp.abs(self._value(z))))
