"""Losses of a linear prediction."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from etajax._core.arrays import column, divide, epsilon, finite, inner, summed, tamed
from etajax._core.input import as_array, as_numbers, nan_if_masked, per_row, read, working_dtype
from etajax._core.pairs import as_pairs, complex_dtype, from_pairs, is_complex
from etajax._core.pytree import cast, static
from etajax._core.term import Barriers, Fault, Shape
from etajax.losses._loss import Loss
from etajax.operators._base import Dense
from etajax.operators._design import (
    WithIntercept,
    has_bad_entries,
    in_precision,
    map_dtypes,
    observed_rows,
    read_design,
    read_map,
    standardised,
)
from etajax.operators._sparse import Sparse


class LinearLoss(Loss):
    """Σ wᵢ ℓ(zᵢ, yᵢ) at the prediction z = Xx + intercept + offset.

    A subclass gives ℓ entry by entry: `_value`, `_slope`, `_curvature` and, if it is convex,
    `_conjugate` and `_slopes`. Solvers see the loss as `_prepared` returns it, through the
    weighted methods below. Their z lacks the offset, which `_at` adds.
    """

    X: Any
    y: Any
    weights: Any = dataclasses.field(default=None, kw_only=True)
    intercept: bool = static(default=False, kw_only=True)
    reduction: str = static(default="mean", kw_only=True)
    offset: Any = dataclasses.field(default=None, kw_only=True)
    standardize: bool = static(default=False, kw_only=True)

    #: X's column names. They are no part of the pytree, so that new names do not recompile.
    _names: ClassVar[Any] = None
    _has_conjugate = True
    #: Whether ℓ depends on z − y alone, so that the intercept can absorb a shift of y.
    _translation: ClassVar[bool] = False
    #: Whether the Hessian in the prediction has entries off its diagonal.
    _coupled: ClassVar[bool] = False
    #: Whether a constant added to the whole prediction leaves ℓ as it is.
    _shift_free: ClassVar[bool] = False
    #: Whether the loss is a sum in which each row of the prediction enters alone.
    _sum_over_rows: ClassVar[bool] = True
    #: Whether a row is judged against the others, so that a few rows alone have no score.
    _has_risk_sets: ClassVar[bool] = False
    #: Whether ℓ can fall for ever. A sum over rows tells where by `_far_rise`.
    _has_asymptote: ClassVar[bool] = False
    #: Whether `_bound` does lie above ℓ.
    _majorises: ClassVar[bool] = True
    #: Whether ℓ has a meaning on complex numbers.
    _takes_complex: ClassVar[bool] = False

    if TYPE_CHECKING:

        def _value(self, z: Array) -> Array: ...
        def _slope(self, z: Array) -> Array: ...
        def _curvature(self, z: Array) -> Array: ...
        def _conjugate(self, u: Array) -> Array: ...
        def _prox(self, z: Array, step: Any) -> Array: ...
        def _uncertainty(self, x: Array, diagonal: Array, size: Array) -> Array: ...

        def _violation(self, z: Array) -> Array:
            """If it `_has_domain`: the relative distance to that, which `_value` may overlook."""

        def _far_rise(self, move: Array) -> Array:
            """Positive where ℓ grows far along `move`, and negative where it falls for ever."""

    def __post_init__(self) -> None:
        if self.reduction not in ("mean", "sum"):
            raise ValueError(f"`reduction` must be 'mean' or 'sum', not {self.reduction!r}.")
        for name in ("intercept", "standardize"):
            if (flag := getattr(self, name)) not in (True, False):
                raise TypeError(f"`{name}` must be True or False, not {flag!r}.")
            self._set(**{name: bool(flag)})
        if hasattr(self.X, "to_numpy") and hasattr(self.X, "columns"):
            self._set(_names=tuple(map(str, self.X.columns)))
        self._unmask()
        X, y = read_map(self.X, "X", real=False), read(self.y, "y", real=False)
        dtype = working_dtype(y.dtype, *map_dtypes(X))
        self._set(X=read_design(X, dtype), y=as_numbers(y, "y", dtype))
        for name, reader in (("weights", as_array), ("offset", as_numbers)):
            if getattr(self, name) is not None:
                value = reader(getattr(self, name), name, dtype)
                one_column = value.shape == (*y.shape[:1], 1) != y.shape
                self._set(**{name: value[..., 0] if one_column else value})
        if self._complex and not self._takes_complex:
            raise TypeError(
                f"`X`, `y` or `offset` is complex, and {type(self).__name__} has no meaning on "
                "complex numbers. Squared and losses of your own do."
            )
        if self._complex and not self._quadratic and (self.intercept or self.standardize):
            raise TypeError("With complex data, only Squared takes `intercept` and `standardize`.")
        if self.standardize and not isinstance(self.X, Dense | Sparse):
            raise TypeError("`standardize` needs an `X` that is an array or a sparse matrix.")
        self._coefficient_shape()

    def _unmask(self) -> None:
        """Masked targets get weight 0. Beside weights, other masked entries may be unobserved."""
        if np.ma.is_masked(y := self.y):
            weights = ~y.mask
            if self.weights is not None:
                given = as_array(self.weights, "weights")
                weights = jnp.where(weights, per_row(given, y.shape, "weights", "`y`"), 0)
            self._set(y=y.filled(0), weights=weights)
        if self.weights is not None:
            self._set(X=nan_if_masked(self.X), offset=nan_if_masked(self.offset))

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
        if self.offset is not None and self.offset.ndim:
            per_row(self.offset, shape, "offset", "`y`")
        return X.in_shape + shape[len(X.out_shape) :]

    @property
    def _complex(self) -> bool:
        """Whether the prediction is complex, and so x."""
        return is_complex((self.y, self.offset)) or self.X._complex

    @property
    def _dtype(self) -> Any:
        """The real dtype that it computes in."""
        return working_dtype(self.y.dtype)

    def _variable(self) -> jax.ShapeDtypeStruct:
        dtype = complex_dtype(self._dtype) if self._complex else self._dtype
        return jax.ShapeDtypeStruct(self._coefficient_shape(), dtype)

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

    def _prediction(self, x: Array, intercept: Array) -> Array:
        """Xx + intercept + offset, on the data as it was given."""
        X = in_precision(self.X, self._dtype)
        z = from_pairs(X._paired()(as_pairs(x))) if self._complex else X(x)
        z += jnp.broadcast_to(intercept, z.shape)
        return z if self.offset is None else z + column(self.offset, z.ndim).astype(z.dtype)

    def _predict(self, x: Any, intercept: Any) -> tuple[Self, Array]:
        like, loss = self._variable(), self._weighted()
        x = as_numbers(read(x, "x", real=not self._complex), "x", like.dtype)
        if x.shape != like.shape:
            raise ValueError(f"`x` has shape {x.shape}, but this loss takes {like.shape}.")
        z = from_pairs(loss.X._paired()(as_pairs(x))) if self._complex else loss.X(x)
        z += jnp.broadcast_to(jnp.asarray(intercept, z.dtype), z.shape)
        return loss, z if z.shape == loss.y.shape else as_pairs(z)

    def _in(self, dtype: Any) -> Self:
        """The loss, to be computed in that dtype. Its X stays as it is until `_weighted`."""
        return cast(self.replace(X=None), dtype).replace(X=self.X)

    def _weighted(self) -> Self:
        """The loss with explicit weights that hold the reduction, and nothing unobserved."""
        loss, X = self._in(self._dtype), in_precision(self.X, self._dtype)
        y, weights, offset = loss.y, loss.weights, loss.offset
        if self._complex:
            kind = complex_dtype(self._dtype)
            y = y.astype(kind) if self._translation else y
            offset = None if offset is None else offset.astype(kind)
        if offset is not None and offset.ndim:
            offset = per_row(offset, y.shape, "offset", "`y`")
        if weights is None:
            share = 1 / len(y) if self.reduction == "mean" else 1
            weights = column(jnp.full(len(y), share, self._dtype), y.ndim)
        else:
            weights = per_row(weights, y.shape, "weights", "`y`")
            y, X = tamed(y, weights != 0), X._tamed(observed_rows(weights, X))
            if offset is not None and offset.ndim:
                offset = tamed(offset, weights != 0)
            if self.reduction == "mean":
                weights = weights / (weights.mean() * len(y))
        loss = loss.replace(X=X, y=y, weights=weights)
        if offset is not None:
            loss = loss.replace(offset=finite(offset))
            if self._translation:
                loss = loss.replace(y=y - loss.offset, offset=None)
        return loss._encoded()

    def _at(self, z: Array) -> Array:
        return z if self.offset is None else z + self.offset

    def _standardised(self) -> tuple[Self, Array | None]:
        """`_weighted`, on columns of unit deviation if asked, and the deviations that they had."""
        loss = self._weighted()
        if not self.standardize:
            return loss, None
        X, deviations = standardised(loss.X, loss.weights)
        return loss.replace(X=X), deviations

    def _prepared(self, mixes: bool = False) -> tuple[Self, Array | None, Array | None]:
        """From a weighted loss, the one that solvers see, and the shifts of X's columns and y.

        An intercept becomes the last row of the variable. X `mixes` if it is complex, on pairs.
        """
        loss = self
        if not self.intercept:
            return loss, None, None
        X, shift = WithIntercept.centring(loss.X, loss.weights, mixes)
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
        if self.offset is not None:
            unknown = column(~jnp.isfinite(self.offset), seen.ndim)
            faults.append((jnp.any(seen & unknown), "`offset` holds NaN, inf or a masked entry."))
        if hasattr(self, "faults"):
            faults += self._weighted().faults()  # type: ignore[attr-defined]
        if self.weights is None:
            return faults
        if isinstance(self.X, Dense):
            bad_rows = column(has_bad_entries(self.X.matrix), seen.ndim)
            faults.append((jnp.any(seen & bad_rows), "`X` holds NaN, inf or a masked entry."))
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
        return summed(self._weigh(self._value(z)))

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

    def _barriers(self) -> Barriers:
        """The loss as barriers of the residual z − y, if it has kinks or jumps in its curvature."""
        return ()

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
        # No scaling mends a rounding error beside a bound of 0, and `_fenchel_gap` clips it.
        noise = jnp.abs(u) <= 4 * epsilon(u) * jnp.max(jnp.abs(u))
        return jnp.min(jnp.where(noise, 1, divide(jnp.clip(u, *slopes), u, 1.0)))

    def _young(self, z: Array, u: Array) -> Array:
        """ℓ(z) + ℓ*(u) − uz."""
        return self._value(z) + self._conjugate(u) - u * self._at(z)

    def _rounding(self, z: Array, theta: Array, reach: Array) -> Array:
        """The most that `_fenchel_gap` can grow if each entry of z is off by `reach`."""
        if self.smooth:
            slopes = jnp.abs(self._gradient(z) - theta) + self._hessian(z)[0] * reach
        else:
            slopes = jnp.maximum(
                self._gradient(z + reach) - theta, theta - self._gradient(z - reach)
            )
        return summed(slopes * reach)

    def _fenchel_gap(self, z: Array, theta: Array) -> Array:
        """f(z) + f*(θ) − ⟨θ, z⟩, for θ in the conjugate's domain."""
        u = divide(theta, self.weights)
        u = u if (slopes := self._slopes()) is None else jnp.clip(u, *slopes)
        return summed(self._weigh(self._young(z, u)))

    def _height(self, z: Array) -> Array:
        """The loss above its infimum, which is that gap at θ = 0."""
        return self._fenchel_gap(z, jnp.zeros_like(z))

    def _magnitude(self, z: Array) -> Array:
        """What a gap is relative to. Unlike `_height`, it need not bound anything."""
        return self._height(z)

    def _size(self, z: Array) -> Array:
        """The scale of the loss, given the prediction at the origin."""
        return self._height(z) if self.convex else self._total(z)

    def _envelope(self, z: Array, theta: Array, old: Any, old_z: Array) -> Array:
        """`Term._envelope` for a loss with kinks, where only θ knows the slope in the residual."""
        return self.replace(y=old.y)._total(old_z) + inner(theta, z - self.y)

    def _is_ray(self, x: Array, objective: Array) -> Any:
        """If it is `_approximate`: whether x shows that the user's objective falls for ever."""
        return jnp.asarray(False)

    def _best_constant(self) -> Array | None:
        """The best prediction that is the same for all rows, if it has a closed form."""
        return None
