"""Users' own losses of a prediction. JAX supplies their derivatives."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide, epsilon, probe
from etajax._core.closures import HoldsFunctions, lift
from etajax._core.control import varying
from etajax._core.input import working_dtype
from etajax._core.pairs import is_complex
from etajax._core.pytree import static
from etajax._core.term import Fault
from etajax._core.tracing import recent
from etajax.losses._base import LinearLoss
from etajax.losses._pointwise import PointwiseLoss
from etajax.losses._smooth import real_valued

_PROBES = 4  # random vectors, from which a Hessian's diagonal is estimated


class Pointwise(PointwiseLoss, HoldsFunctions):
    """The mean of `fun(z, y, *args)` over the entries of the prediction z.

    Args:
        fun: Acts entry by entry on arrays shaped as y. It may close over data.
        X, y: As for `Squared`, whose keyword arguments it takes too.
        *args: Pytrees. Solutions are differentiable in their arrays.
        conjugate: `conjugate(u, y, *args)`, the supremum of uz − fun(z, y, *args) over z. It gives
            solutions a duality gap.
        smooth: Whether `fun` has a continuous slope. If not, solutions have no derivative.
        convex: Whether `fun` is convex in z.

    >>> import etajax as ex, jax.numpy as jnp
    >>> loss = ex.losses.Pointwise(lambda z, y: jnp.cosh(z - y), None, [2.0], reduction="sum")
    >>> ex.solve(ex.Problem(loss, ex.penalties.L1(jnp.sinh(0.5)))).x.round(3).tolist()
    [1.5]
    """

    fun: Callable[..., Array] = static()  # type: ignore[misc]
    conjugate: Callable[..., Array] | None = static()  # type: ignore[misc]
    args: tuple[Any, ...]  # type: ignore[misc]
    smooth: bool = static()  # type: ignore[misc]
    convex: bool = static()  # type: ignore[misc]

    def __init__(
        self,
        fun: Callable[..., Array],
        X: Any,
        y: Any,
        *args: Any,
        conjugate: Callable[..., Array] | None = None,
        smooth: bool = True,
        convex: bool = True,
        weights: Any = None,
        intercept: bool = False,
        reduction: str = "mean",
        offset: Any = None,
        standardize: bool = False,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"`fun` must be a function, not {type(fun).__name__}.")
        if not (conjugate is None or callable(conjugate)):
            raise TypeError(f"`conjugate` must be a function, not {type(conjugate).__name__}.")
        if not (smooth or convex):
            raise ValueError("A Pointwise loss must be `smooth` or `convex`.")
        self._set(fun=fun, conjugate=conjugate, args=args, smooth=bool(smooth), convex=bool(convex))
        self._set(X=X, y=y, weights=weights, intercept=intercept, reduction=reduction)
        self._set(offset=offset, standardize=standardize, _inside=None)
        self.__post_init__()
        if self._complex and not smooth:
            raise TypeError("With complex data, a Pointwise loss must be `smooth`.")

    @property
    def _certifiable(self) -> bool:
        return self.conjugate is not None

    def _hides_kinks(self) -> bool:
        return not self.smooth

    def _lifted(self, like: Any, fill: Callable[[Any], Any]) -> Self:
        dtype = working_dtype(like.dtype)
        z = jax.ShapeDtypeStruct(self.y.shape, like.dtype)
        signature = [(z, z if is_complex(self.y) else z.update(dtype=dtype))]
        given = {"fun": self.fun, "conjugate": self.conjugate}
        functions = {name: (fun, signature) for name, fun in given.items() if fun is not None}
        return lift(self, self.args, dtype, **functions)

    def _call(self, name: str, z: Array) -> Array:
        values = real_valued(getattr(self, name)(z, self.y, *self.args), name).astype(self._dtype)
        if values.shape != z.shape:
            raise ValueError(
                f"`{name}` must return one value for each entry of y, of shape {z.shape}, but "
                f"returns shape {values.shape}."
            )
        return values

    def entries(self, z: Array) -> Array:
        """`fun` at the prediction z."""
        return self._call("fun", z)

    def slope(self, z: Array) -> Array:
        """Its derivative."""
        if self.smooth:
            # On a domain's edge, as in y·log z at y = z = 0, only the slope from inside exists.
            size = jnp.max(jnp.abs(lax.stop_gradient(self.y)))
            z += jnp.where(z == 0, epsilon(z) ** 1.5 * jnp.where(size > 0, size, 1), 0)
        return super().slope(z)

    def _height(self, z: Array) -> Array:
        return self._fenchel_gap(z, jnp.zeros_like(z))

    def _bound(self, z: Array, smoothing: Any) -> tuple[Array, Array]:
        # For a loss of the residual that grows slowly, this secant is the η-trick's weight.
        slope, residual = self._slope(z), self._at(z) - self.y
        secant = divide(jnp.abs(slope), jnp.hypot(residual, smoothing))
        return slope, self._curvature(z) if self.smooth and self.convex else secant

    def _metric(self, z: Array, theta: Array) -> tuple[Array, Callable[[Array], Array]]:
        if self.smooth:
            return self._hessian(z)
        # A slope is free to move where it lies strictly between those on both sides of a kink.
        reach, u = epsilon(z) ** 0.5 * jnp.max(jnp.abs(z)), divide(theta, self.weights)
        lower, upper = self._slope(z - reach), self._slope(z + reach)
        room = self.weights * jnp.maximum(
            divide((u - lower) * (upper - u), (upper - lower) ** 2), 0
        )
        return room, lambda v: room * v

    def _young(self, z: Array, u: Array) -> Array:
        if self.conjugate is None:
            return jnp.abs(self._value(z))  # a size, where there is no gap
        # Rounding must not push a slope out of the conjugate's domain.
        u = jnp.broadcast_to(u * (1 - 4 * epsilon(u)), z.shape)
        gaps = self._value(z) + self._call("conjugate", u) - u * self._at(z)
        return jnp.where(jnp.isnan(gaps), jnp.inf, gaps)

    def _faults(self) -> list[Fault]:
        if self.conjugate is None or not self.convex or self._complex:
            return super()._faults()
        loss, zero = self._weighted(), jnp.zeros_like(self.y)
        size, gap = (loss._fenchel_gap(zero, theta) for theta in (zero, loss._gradient(zero)))
        slack = epsilon(zero) ** 0.5 * (size + jnp.sum(loss._weigh(jnp.abs(loss._value(zero)))))
        message = "`conjugate` is not that of `fun` at z = 0, or is not finite at u = 0."
        return [*super()._faults(), (~(jnp.isfinite(size) & (jnp.abs(gap) <= slack)), message)]


class PredictionLoss(LinearLoss):
    """The base of smooth losses of the whole prediction, which need not be sums over its entries.

    A subclass is a frozen dataclass and a pytree. It takes the arguments of `Squared` and then its
    own fields, and defines `total(z)`. In there, `self.weights` is an array that broadcasts against
    z and holds the reduction, and a row of weight 0 must have no effect. It may also define:

    - `infimum()`: a bound below `total`, which gives solutions a duality gap.
    - `curvature(z)`: about the diagonal of the Hessian of `total`, which is otherwise estimated.

    A loss that is not convex sets `convex = False`.
    """

    _coupled = _by_gradients = _takes_complex = True
    _majorises = _sum_over_rows = False

    if TYPE_CHECKING:

        def total(self, z: Array) -> Array: ...
        def infimum(self) -> Array: ...

    def curvature(self, z: Array) -> Array:
        """About the diagonal of the Hessian of `total`."""
        times = jax.linearize(jax.grad(self.total), z)[1]
        signs = varying(jnp.sign(probe((_PROBES, *z.shape), z.dtype)))
        return jnp.sqrt(jnp.mean(jax.vmap(times)(signs) ** 2, 0))

    @property
    def _certifiable(self) -> bool:
        return hasattr(self, "infimum")

    @recent
    def _total(self, z: Array) -> Array:
        return self.total(self._at(z))

    @recent
    def _gradient(self, z: Array) -> Array:
        return jax.grad(self._total)(varying(z))

    def _hessian(self, z: Array) -> tuple[Array, Callable[[Array], Array]]:
        times = jax.linearize(self._gradient, varying(z))[1]
        return self._diagonal(z), lambda v: times(varying(v))

    @recent
    def _diagonal(self, z: Array) -> Array:
        return self.curvature(self._at(varying(z)))

    def _bound(self, z: Array, smoothing: Any) -> tuple[Array, Array]:
        return divide(self._gradient(z), self.weights), divide(self._hessian(z)[0], self.weights)

    def _reweighted(
        self, z: Array, smoothing: Any
    ) -> tuple[Array, Array, Callable[[Array], Array]]:
        return self._gradient(z), *self._hessian(z)

    def _height(self, z: Array) -> Array:
        return jnp.abs(self._total(z) - (self.infimum() if self._certifiable else 0))
