"""Losses of a linear prediction."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import column, divide, finite
from etajax._core.barrier import Barrier
from etajax._core.input import as_array, per_row, read, working_dtype
from etajax._core.pytree import Node, cast, static
from etajax._core.term import Fault, Shape
from etajax.operators._base import Dense
from etajax.operators._design import WithIntercept, as_operator, map_dtypes, read_map


class Loss(Node):
    """The base of all losses."""

    #: Whether the loss is convex, has a continuous gradient, and has a constant Hessian.
    convex: ClassVar[bool] = True
    smooth: ClassVar[bool] = True
    _quadratic: ClassVar[bool] = False
    #: A bound on the second derivative in the prediction, if there is one.
    _max_curvature: ClassVar[float | None] = None
    #: Whether it has a `_prox` in the prediction.
    _has_prox: ClassVar[bool] = False
    #: Whether its conjugate is known away from its gradients, so that a gap can be repaired.
    _has_conjugate: ClassVar[bool] = False
    #: Whether it stands in for the user's loss, from which it is within its `_uncertainty`.
    _approximate: ClassVar[bool] = False

    if TYPE_CHECKING:

        def value(self, x: Any) -> Array: ...

        # For a loss of x itself that `_has_conjugate`, and so is quadratic.
        def _hessian_times(self, v: Array) -> Array: ...
        def _hessian_diagonal(self, x: Array) -> Array: ...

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


class LinearLoss(Loss):
    """Σ wᵢ ℓ(zᵢ, yᵢ) at the prediction z = Xx + intercept.

    A subclass gives ℓ entry by entry: `_value`, `_slope`, `_curvature` and, if it is convex,
    `_conjugate` and `_slopes`. Solvers see the loss as `_prepared` returns it, through the
    weighted methods below.
    """

    X: Any
    y: Any
    weights: Any = dataclasses.field(default=None, kw_only=True)
    intercept: bool = static(default=False, kw_only=True)
    reduction: str = static(default="mean", kw_only=True)

    _has_conjugate = True
    #: Whether ℓ depends on z − y alone, so that the intercept can absorb a shift of y.
    _translation: ClassVar[bool] = False
    #: Whether the Hessian in the prediction has entries off its diagonal.
    _coupled: ClassVar[bool] = False
    #: Whether ℓ can fall for ever, as `_far_rise` tells.
    _has_asymptote: ClassVar[bool] = False
    #: Whether `_bound` does lie above ℓ.
    _majorises: ClassVar[bool] = True

    if TYPE_CHECKING:

        def _value(self, z: Array) -> Array: ...
        def _slope(self, z: Array) -> Array: ...
        def _curvature(self, z: Array) -> Array: ...
        def _conjugate(self, u: Array) -> Array: ...
        def _prox(self, z: Array, step: Any) -> Array: ...
        def _uncertainty(self, x: Array, diagonal: Array, size: Array) -> Array: ...

        def _far_rise(self, move: Array) -> Array:
            """Positive where ℓ grows far along `move`, and negative where it falls for ever."""

    def __post_init__(self) -> None:
        if self.reduction not in ("mean", "sum"):
            raise ValueError(f"`reduction` must be 'mean' or 'sum', not {self.reduction!r}.")
        if self.intercept not in (True, False):
            raise TypeError(f"`intercept` must be True or False, not {self.intercept!r}.")
        X, y = read_map(self.X, "X"), read(self.y, "y")
        dtype = working_dtype(y.dtype, *map_dtypes(X))
        self._set(X=as_operator(X, "X", dtype), y=as_array(y, "y", dtype))
        self._set(intercept=bool(self.intercept))
        if self.weights is not None:
            self._set(weights=as_array(self.weights, "weights", dtype))
        self._coefficient_shape()

    def _coefficient_shape(self) -> Shape:
        """The shape of x. Raises if X, y and the weights do not fit together."""
        X, shape = self.X, self.y.shape
        if not shape:
            raise ValueError("`y` is a scalar; it needs one entry per row.")
        sides = X.out_shape + X.in_shape
        if 0 in shape + sides:
            raise ValueError(f"`X` or `y` has no rows or no columns: shapes {sides} and {shape}.")
        if shape[: len(X.out_shape)] != X.out_shape:
            hint = " Is `X` transposed?" if X.in_shape == shape[:1] else ""
            raise ValueError(
                f"`X` has shape {sides}, which `y` of shape {shape} does not fit.{hint}"
            )
        if self.intercept and max(len(X.in_shape), len(X.out_shape)) > 1:
            raise ValueError("`intercept` needs an `X` that maps vectors to vectors.")
        if self.weights is not None:
            per_row(self.weights, shape, "weights", "`y`")
        return X.in_shape + shape[len(X.out_shape) :]

    def _variable(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self._coefficient_shape(), self.y.dtype)

    def value(self, x: Any, intercept: Any = 0.0) -> Array:
        """The loss at the coefficients x."""
        loss, z = self._predict(x, intercept)
        return loss._total(z)

    def irls_weights(self, x: Any, intercept: Any = 0.0) -> Array:
        """The curvature 1/η, for each entry of y, of the quadratic that `IRLS` fits at x.

        A robust loss gives outliers a weight near 0.
        """
        loss, z = self._predict(x, intercept)
        return jnp.where(self._observed(), loss._bound(z, 0.0)[1], 0)

    def upper_bound(self, x: Any, at: Any) -> Array:
        """That quadratic, built at the coefficients `at`, evaluated at x. The intercept is 0."""
        if not self._majorises:
            raise TypeError(f"{type(self).__name__} enters by its curvature, which is no bound.")
        (loss, z), base = self._predict(x, 0.0), self._predict(at, 0.0)[1]
        slope, weight = loss._bound(base, 0.0)
        bend = jnp.where(z == base, 0, weight * (z - base) ** 2 / 2)
        return loss._total(base) + jnp.sum(loss._weigh(slope * (z - base) + bend))

    def _predict(self, x: Any, intercept: Any) -> tuple[Self, Array]:
        x, shape = as_array(x, "x", self.y.dtype), self._coefficient_shape()
        if x.shape != shape:
            raise ValueError(f"`x` has shape {x.shape}, but this loss takes {shape}.")
        loss = self._weighted()
        z = loss.X(x)
        return loss, z + jnp.broadcast_to(jnp.asarray(intercept, z.dtype), z.shape)

    def _weighted(self) -> Self:
        """The loss with explicit weights that hold the reduction, and nothing unobserved."""
        loss = cast(self, self.y.dtype)
        y, X, weights = loss.y, loss.X, loss.weights
        if weights is None:
            weights = column(jnp.ones(len(y), y.dtype), y.ndim)
        else:
            weights = per_row(weights, y.shape, "weights", "`y`")
            y = finite(y)
            X = Dense(finite(X.matrix)) if isinstance(X, Dense) else X
        if self.reduction == "mean":
            weights = weights / (weights.mean() * len(y))
        return loss.replace(X=X, y=y, weights=weights)._encoded()

    def _prepared(self) -> tuple[Self, Array | None, Array | None]:
        """The loss that solvers see, and the shifts taken from X's columns and from y.

        An intercept becomes the last row of the variable.
        """
        loss = self._weighted()
        if not self.intercept:
            return loss, None, None
        X, shift = WithIntercept.centring(loss.X, loss.weights)
        if not self._translation:
            return loss.replace(X=X), shift, None
        first = lax.stop_gradient(loss.y[:1])
        rest = lax.stop_gradient(loss._mean(loss.y - first))[None]
        return loss.replace(X=X, y=loss.y - first - rest), shift, (first + rest)[0]

    def _encoded(self) -> Self:
        """The loss with y in the form that `_value` reads."""
        return self

    def _observed(self) -> Array:
        if self.weights is None:
            return jnp.ones(self.y.shape, bool)
        seen = per_row(self.weights, self.y.shape, "weights", "`y`") != 0
        return jnp.broadcast_to(seen, self.y.shape)

    def _faults(self) -> list[Fault]:
        seen = self._observed()
        hint = " Give missing entries weight 0."
        faults = [(jnp.any(seen & ~jnp.isfinite(self.y)), "`y` holds NaN or inf." + hint)]
        if self.weights is None:
            return faults
        if isinstance(self.X, Dense):
            bad_rows = column(~jnp.isfinite(self.X.matrix).all(1), seen.ndim)
            faults.append((jnp.any(seen & bad_rows), "`X` holds NaN or inf."))
        fine = jnp.all(jnp.isfinite(self.weights) & (self.weights >= 0))
        return [
            (~fine, "The `weights` of the loss hold a negative number, NaN or inf."),
            (~jnp.any(seen), "The `weights` of the loss are all 0."),
            *faults,
        ]

    # The rest applies to a prepared loss. θ is a dual point: the weighted slope at the optimum.

    def _weight_shape(self) -> Shape:
        """The shape of the weights, filled out to cover X's output."""
        rank = len(self.X.out_shape)
        return self.y.shape[:rank] + self.weights.shape[rank:]

    def _mean(self, a: Array) -> Array:
        return divide(jnp.sum(self.weights * a, 0), self.weights.sum(0))

    def _weigh(self, a: Array) -> Array:
        # An unobserved entry may overflow, and 0 · inf must not spoil the sum.
        return self.weights * jnp.where((self.weights == 0) & ~jnp.isfinite(a), 0, a)

    def _total(self, z: Array) -> Array:
        return jnp.sum(self._weigh(self._value(z)))

    def _gradient(self, z: Array) -> Array:
        return self._weigh(self._slope(z))

    def _hessian(self, z: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The diagonal of the Hessian in z, and the product with the whole of it."""
        diagonal = self._weigh(self._curvature(z))
        return diagonal, lambda v: diagonal * v

    def _metric(self, z: Array, theta: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Like `_hessian`: how freely each entry of θ can move within the conjugate's domain."""
        return self._hessian(z)

    def _bound(self, z: Array, smoothing: Any) -> tuple[Array, Array]:
        """The slope and curvature of a quadratic above ℓ that touches it at z."""
        return self._slope(z), jnp.broadcast_to(self._curvature(z), z.shape)

    def _reweighted(
        self, z: Array, smoothing: Any
    ) -> tuple[Array, Array, Callable[[Array], Array]]:
        """`_bound` with the weights: the gradient, the Hessian's diagonal, and its product."""
        slope, weight = map(self._weigh, self._bound(z, smoothing))
        return slope, weight, lambda v: weight * v

    def _relaxed(self) -> "LinearLoss":
        """A convex loss of the same kind, whose solution is a good start for this one."""
        return self

    def _barrier(self) -> Barrier | None:
        """The loss as a barrier of the prediction, if it is piecewise linear or quadratic."""
        return None

    def _local_prox(self, z: Array, v: Array, step: Any) -> Array:
        """The prox at v of a convex function with ℓ's subgradients at z."""
        return self._prox(v, step)

    def _face_prox(self, z: Array, v: Array, step: Any) -> Array:
        """The prox at v of a function that has ℓ's curvature near z as well."""
        return self._prox(v, step)

    def _balanced(self, z: Array, theta: Array) -> Array:
        """θ, moved so that its columns sum to 0, as an intercept demands."""
        room = jnp.broadcast_to(self._metric(z, theta)[0], theta.shape)
        return theta - room * divide(theta.sum(0, keepdims=True), room.sum(0, keepdims=True))

    def _slopes(self) -> tuple[Any, Any] | None:
        """The least and greatest slope of ℓ, which bound its conjugate's domain, if any."""
        return None

    def _dual_scale(self, theta: Array) -> Array:
        """The largest s ≤ 1 for which sθ lies in the conjugate's domain."""
        if (slopes := self._slopes()) is None:
            return jnp.ones((), theta.dtype)
        u = divide(theta, self.weights)
        return jnp.min(divide(jnp.clip(u, *slopes), u, 1.0))

    def _young(self, z: Array, u: Array) -> Array:
        """ℓ(z) + ℓ*(u) − uz."""
        return self._value(z) + self._conjugate(u) - u * z

    def _rounding(self, z: Array, theta: Array, reach: Array) -> Array:
        """The most that `_fenchel_gap` can grow if each entry of z is off by `reach`."""
        if self.smooth:
            slopes = jnp.abs(self._gradient(z) - theta) + self._hessian(z)[0] * reach
        else:
            slopes = jnp.maximum(
                self._gradient(z + reach) - theta, theta - self._gradient(z - reach)
            )
        return jnp.sum(slopes * reach)

    def _fenchel_gap(self, z: Array, theta: Array) -> Array:
        """f(z) + f*(θ) − ⟨θ, z⟩, for θ in the conjugate's domain."""
        u = divide(theta, self.weights)
        u = u if (slopes := self._slopes()) is None else jnp.clip(u, *slopes)
        return jnp.sum(self._weigh(self._young(z, u)))

    def _best_constant(self) -> Array | None:
        """The best prediction that is the same for all rows, if it has a closed form."""
        return None
