"""Penalties made from a user's functions."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide, inner, ratio
from etajax._core.closures import HoldsFunctions, lift
from etajax._core.control import fori_loop
from etajax._core.input import as_array, as_scalar
from etajax._core.pytree import static
from etajax._core.term import Can, Term
from etajax.penalties._base import Penalty

_DUAL_STEPS = 200  # ℓ1 and disjoint groups need two; near a tie, other norms gain slowly


class Custom(Penalty, HoldsFunctions):
    """λ · value(x, *args), given with its prox.

    Solutions have a stationarity residual. For a duality gap, subclass `Penalty` instead.

    Args:
        lam: The strength λ.
        value: Returns a scalar.
        prox: `prox(x, step, *args)` minimises step · value(v, *args) + ½‖v − x‖².
        *args: Arrays, in which solutions are differentiable.
        convex: Whether `value` is convex, which the splitting solvers need.
    """

    lam: Any
    value_fun: Callable[..., Array] = static()
    prox_fun: Callable[..., Array] = static()
    args: tuple[Any, ...]
    is_convex: bool = static()

    def __init__(
        self,
        lam: Any,
        value: Callable[..., Array],
        prox: Callable[..., Array],
        *args: Any,
        convex: bool = True,
    ) -> None:
        self._set(lam=as_scalar(lam, "lam"), value_fun=value, prox_fun=prox, args=args)
        self._set(is_convex=convex)

    @property
    def convex(self) -> bool:
        return self.is_convex

    def value(self, x: Any) -> Array:
        """The penalty at x."""
        return self.lam * self.value_fun(as_array(x, "x"), *self.args)

    def prox(self, x: Any, step: Any = 1.0) -> Array:
        """The minimiser of step · g(v) + ½‖v − x‖²."""
        return self.prox_fun(as_array(x, "x"), step * self.lam, *self.args)

    def _lifted(self, like: Any) -> Self:
        # `surrogates.SingularValues` reads a spectral penalty's slope off a 1 × 1 matrix.
        single = [(like.update(shape=(1, 1)),)] * (like.ndim == 2 and not self.convex)
        value = self.value_fun, [(like,), *single]
        prox = self.prox_fun, [(like, like.update(shape=()))]
        return lift(self, self.args, like.dtype, value_fun=value, prox_fun=prox)


class Subquadratic(Penalty, HoldsFunctions):
    """λ · fun(|x|, *args), for any function that is increasing and concave in the squares x².

    Such a function is a minimum of quadratics, and autodiff gives its η = |x| / (λ ∇fun). `fun`
    returns a scalar, or an array that is then summed. Solutions have a stationarity residual. With
    `norm=True`, a promise that `fun` is a norm, they have a duality gap, and paths a `lambda_max`.

    >>> import jax.numpy as jnp
    >>> from etajax import penalties
    >>> penalties.Subquadratic(1.0, jnp.log1p).eta([1.0, -2.0]).round(6).tolist()
    [2.0, 6.0]
    """

    lam: Any
    fun: Callable[..., Array] = static()
    args: tuple[Any, ...]
    norm: bool = static(default=False)

    def __init__(self, lam: Any, fun: Callable[..., Array], *args: Any, norm: bool = False) -> None:
        if not callable(fun):
            raise TypeError(f"`fun` must be a function, not {type(fun).__name__}.")
        self._set(lam=as_scalar(lam, "lam"), fun=fun, args=args, norm=bool(norm))

    @property
    def convex(self) -> bool:
        return self.norm

    def supports(self, capability: str) -> bool:
        return self.norm if capability == Can.DUAL_NORM else super().supports(capability)

    def dual_norm(self, u: Array) -> Array:
        """A bound above the dual norm, which the iteration x ← η(x)·|u| makes tight.

        Any gradient of a norm has dual norm 1, so the largest ratio of |u| to one is a bound.
        """
        fixed, sizes = lax.stop_gradient((self, jnp.abs(u)))

        def tighten(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x, bound = carry
            ratios = ratio(sizes, jax.grad(fixed.value)(x))
            grown = x * ratios
            x = jnp.fmax(grown / grown.max(), jnp.finfo(u.dtype).tiny ** 0.4)
            return x, jnp.fmin(bound, ratios.max())

        first = jnp.ones_like(u), jnp.full((), jnp.inf, u.dtype)
        x, bound = fori_loop(_DUAL_STEPS, tighten, first)
        attained = divide(inner(x, jnp.abs(u)), self.value(x))  # which has the derivative
        return bound + (attained - lax.stop_gradient(attained))

    def value(self, x: Any) -> Array:
        """The penalty at x."""
        return self.lam * jnp.sum(self.fun(jnp.abs(as_array(x, "x")), *self.args))

    def eta(self, x: Any, smoothing: Any = 0.0) -> Array:
        """The η of the quadratic ½⟨v, v / η⟩ that bounds the penalty above at x."""
        x = as_array(x, "x")
        sizes = jnp.maximum(jnp.hypot(x, smoothing), jnp.finfo(x.dtype).tiny ** 0.4)
        return divide(sizes, jax.grad(self.value)(sizes), jnp.inf)

    def _lifted(self, like: Any) -> Self:
        return lift(self, self.args, like.dtype, fun=(self.fun, [(like,)]))

    def _face(self, x: Array) -> tuple[Any, Term]:
        return self._dual_face(x)

    def _smooth_face(self, x: Array, zero: Array) -> tuple[Any, Term]:
        # `fun` may have no derivative at 0 itself.
        tiny, (_, pinned) = jnp.finfo(x.dtype).tiny ** 0.25, super()._smooth_face(x, zero)
        return lambda v: self.value(jnp.where(zero, tiny, v)), pinned
