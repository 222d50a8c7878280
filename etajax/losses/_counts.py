"""Poisson and multinomial regression. They have no quadratic bound, and enter by curvature."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlog1py, xlogy

from etajax._core.arrays import divide, epsilon
from etajax._core.control import fori_loop
from etajax._core.input import as_count, read
from etajax._core.pytree import static
from etajax._core.term import Fault
from etajax.losses._base import LinearLoss

_PROX_STEPS = 25  # of Newton's method, which reaches float64's digits from the start below


class Poisson(LinearLoss):
    """exp(z) − yz at the prediction z = Xx + intercept, for counts or rates y ≥ 0."""

    _majorises = False
    _has_prox = _has_asymptote = True

    def _value(self, z: Array) -> Array:
        return jnp.exp(self._at(z)) - self.y * self._at(z)

    def _slope(self, z: Array) -> Array:
        return self._curvature(z) - self.y

    def _curvature(self, z: Array) -> Array:
        return jnp.exp(self._at(z))

    def _prox(self, z: Array, step: Any) -> Array:
        # The condition v + step·exp(v) = target is convex, and this start lies above its root.
        target = self._at(z) + step * self.y
        first = jnp.minimum(target, jnp.log1p(divide(jnp.maximum(target, 0), step, jnp.inf)))

        def newton(_: int, v: Array) -> Array:
            rate = jnp.where(step > 0, step * jnp.exp(v), 0)
            return v - (v + rate - target) / (1 + rate)

        return fori_loop(_PROX_STEPS, newton, first) - self._at(jnp.zeros_like(z))

    def _slopes(self) -> tuple[Any, Any]:
        return -self.y, jnp.inf

    def _far_rise(self, move: Array) -> Array:
        return jnp.where(self.y > 0, jnp.abs(move), move)

    def _young(self, z: Array, u: Array) -> Array:
        # The divergence of the rate u + y from exp(z). Its parts are far larger than it is.
        z = self._at(z)
        rate, mean = u + self.y, jnp.exp(z)
        excess = divide(u - (mean - self.y), mean, 1.0)
        near = mean * (xlog1py(1 + excess, excess) - excess)
        return jnp.where(jnp.abs(excess) < 0.5, near, xlogy(rate, rate) - rate * (z + 1) + mean)

    def _best_constant(self) -> Array:
        return jnp.log(self._mean(self.y) / self._mean(self._curvature(jnp.zeros_like(self.y))))

    def _faults(self) -> list[Fault]:
        seen = self._observed()
        faults = [(jnp.any(seen & (self.y < 0)), "The counts `y` of Poisson must not be negative.")]
        if self.intercept:
            empty = ~jnp.all(jnp.any(seen & (self.y > 0), 0))
            faults.append((empty, "The counts `y` are all 0, so no intercept is best."))
        return [*super()._faults(), *faults]


class Multinomial(LinearLoss):
    """log Σₖ exp(zₖ) − z_y at the prediction z = Xx + intercept. x has a column for each class.

    `y` holds the labels 0 to k − 1, or a row of k class probabilities, such as one-hot. Traced
    labels need `classes=k`. `weights` are per row. The other arguments are those of `Squared`.
    """

    classes: int | None = static(default=None, kw_only=True)

    _majorises = False
    _max_curvature = 0.5
    _coupled = _shift_free = True
    _has_asymptote = True

    def __post_init__(self) -> None:
        self._unmask()
        y = read(self.y, "y")
        if y.ndim == 1:
            self._set(y=self._one_hot(y))
        elif y.ndim != 2 or y.shape[1] < 2:
            raise ValueError(f"`y` must hold labels, or a column per class, not shape {y.shape}.")
        super().__post_init__()
        if self.weights is not None and self.weights.ndim != 1:
            raise ValueError("The `weights` of Multinomial must be one per row.")

    def _one_hot(self, labels: Any) -> Any:
        classes = self.classes
        if classes is None:
            if isinstance(labels, jax.core.Tracer):
                raise ValueError("Traced labels `y` need the number of `classes`.")
            if labels.size and (first := np.nanmin(np.asarray(labels))) > 0:
                raise ValueError(
                    f"The labels `y` start from {first:g}, but classes are numbered from 0. "
                    f"Subtract {first:g}, or pass `classes` if the first ones are absent."
                )
            classes = max(int(np.nanmax(np.asarray(labels), initial=0)) + 1, 2)
        # A bad label gives a row of zeros, which `_faults` finds.
        return (
            labels[:, None]
            == np.arange(as_count(classes, "classes", least=2)).astype(
                labels.dtype if isinstance(labels, jax.Array) else int
            )[None]
        )

    def _value(self, z: Array) -> Array:
        return -self.y * jax.nn.log_softmax(self._at(z))

    def _slope(self, z: Array) -> Array:
        # The largest entry is minus the sum of the rest, which keeps its digits near certainty.
        slope = jax.nn.softmax(self._at(z)) - self.y
        top = jnp.arange(z.shape[1])[None] == jnp.argmax(self._at(z), 1, keepdims=True)
        return jnp.where(top, -jnp.sum(jnp.where(top, 0, slope), 1, keepdims=True), slope)

    def _curvature(self, z: Array) -> Array:
        p = jax.nn.softmax(self._at(z))
        return p * (1 - p)

    def _hessian(self, z: Array) -> tuple[Array, Callable[[Array], Array]]:
        p = jax.nn.softmax(self._at(z))

        def times(v: Array) -> Array:
            return self.weights * p * (v - jnp.sum(p * v, 1, keepdims=True))

        return self.weights * p * (1 - p), times

    def _reweighted(
        self, z: Array, smoothing: Any
    ) -> tuple[Array, Array, Callable[[Array], Array]]:
        return self._gradient(z), *self._hessian(z)

    def _balanced(self, z: Array, theta: Array) -> Array:
        p = jax.nn.softmax(self._at(z))
        total = jnp.diag(jnp.sum(self.weights * p, 0)) - (self.weights * p).T @ p
        # The Hessian is singular along the constant, to which the right-hand side is orthogonal.
        shift = jnp.linalg.solve(total + jnp.mean(jnp.diag(total)), theta.sum(0))
        return theta - self._hessian(z)[1](jnp.where(jnp.isfinite(shift), shift, 0)[None])

    def _slopes(self) -> tuple[Any, Any]:
        return -self.y, jnp.inf

    def _conjugate(self, u: Array) -> Array:
        return xlogy(u + self.y, u + self.y)

    def _far_rise(self, move: Array) -> Array:
        own = jnp.min(jnp.where(self.y > 0, move, jnp.inf), 1, keepdims=True)
        return jnp.where((self.y > 0) & (move == own), -epsilon(move) * jnp.abs(own), move - own)

    def _best_constant(self) -> Array | None:
        if self.offset is not None:
            return None
        logs = jnp.log(self._mean(self.y))
        return logs - logs.mean()

    def _faults(self) -> list[Fault]:
        seen = self._observed()
        off = jnp.abs(self.y.sum(1, keepdims=True) - 1) > epsilon(self.y) ** 0.4
        message = "The labels `y` of Multinomial must be 0 to k - 1, or rows of probabilities."
        faults = [(jnp.any(seen & (off | (self.y < 0))), message)]
        if self.intercept:
            absent = ~jnp.all(jnp.any(seen & (self.y > 0), 0))
            faults.append(
                (absent, "A class is absent from the labels `y`, so no intercept is best.")
            )
        return [*super()._faults(), *faults]

    def _encoded(self) -> "Multinomial":
        totals = self.y.sum(1, keepdims=True)
        return self.replace(y=divide(self.y, totals, 1 / self.y.shape[1]))
