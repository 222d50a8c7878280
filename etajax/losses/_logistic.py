"""Losses of two classes: logistic regression and support vector machines."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import entr

from etajax._core.arrays import divide
from etajax._core.control import fori_loop
from etajax._core.pytree import internal, static
from etajax._core.term import Fault
from etajax.losses._base import LinearLoss
from etajax.losses._residual import Absolute

_PROX_STEPS = 25  # of Newton's method, which gains at least 1 in z with each until it is near


class Binary(LinearLoss):
    """A loss of labels 0/1, −1/+1 or booleans, which it sees as −1/+1."""

    #: Whether a label may lie between 0 and 1.
    _proportions: ClassVar[bool] = False

    def _encoded(self) -> Self:
        return self.replace(y=jnp.where(self.y < 0, -1, 2 * self.y - 1))

    def _faults(self) -> list[Fault]:
        seen = self._observed()
        one, low, minus = (seen & (self.y == label) for label in (1, 0, -1))
        low |= seen & (self.y > 0) & (self.y < 1) & self._proportions
        bad = jnp.any(seen & ~(one | low | minus)) | (low.any() & minus.any())
        message = f"The labels `y` of {type(self).__name__} must be 0/1, -1/+1 or booleans"
        message += ", or proportions with their trials as `weights`." if self._proportions else "."
        return [*super()._faults(), (bad, message)]


class Hinge(Binary, Absolute):
    """max(0, 1 − yz) at the prediction z = Xx + intercept. With `Ridge`, a support vector machine.

    The labels y are 0/1, −1/+1 or booleans. The other arguments are those of `Squared`.
    """

    _translation = False

    def _slopes(self) -> tuple[Any, Any]:
        # As a loss of z − y, it is flat on the far side of the label.
        labels = jnp.sign(self._at(self.y))
        return jnp.minimum(-labels, 0), jnp.maximum(-labels, 0)

    def _encoded(self) -> Self:
        loss = super()._encoded()
        return loss if self.offset is None else loss.replace(y=loss.y - self.offset)


class Logistic(Binary):
    """log(1 + exp(−yz)) at the prediction z = Xx + intercept.

    The labels y are 0/1, −1/+1 or booleans. A y between 0 and 1 is a proportion of successes,
    whose trials go in `weights`.

    `curvature` is what `IRLS` weighs the rows by: "bound" for Jaakkola and Jordan's tanh(z/2)/(2z);
    "uniform" for ¼, a looser bound; or "newton" for the second derivative, which is no bound. The
    other arguments are those of `Squared`.
    """

    curvature: str = static(default="bound", kw_only=True)
    _least: Any = internal()  # the infimum, once the weights are known

    _max_curvature = 0.25
    _has_prox = _has_asymptote = _proportions = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.curvature not in ("bound", "uniform", "newton"):
            raise ValueError(
                f"`curvature` must be bound, uniform or newton, not {self.curvature!r}."
            )

    @property
    def _majorises(self) -> bool:  # type: ignore[override]
        return self.curvature != "newton"

    def _bound(self, z: Array, smoothing: Any) -> tuple[Array, Array]:
        if self.curvature == "newton":
            return super()._bound(z, smoothing)
        z_bound = self._at(z) if self.curvature == "bound" else jnp.zeros_like(z)
        return self._slope(z), divide(jnp.tanh(z_bound / 2), 2 * z_bound, 0.25)

    def _prox(self, z: Array, step: Any) -> Array:
        # Between 0 and the root, the optimality condition bends towards Newton's iterates.
        def newton(_: int, v: Array) -> Array:
            return v - (v - z + step * self._slope(v)) / (1 + step * self._curvature(v))

        return fori_loop(_PROX_STEPS, newton, -self._at(jnp.zeros_like(z)))

    def _faults(self) -> list[Fault]:
        positive, negative = (self._observed() & side for side in (self.y > 0, self.y < 1))
        single = ~jnp.all(positive.any(0) & negative.any(0)) & self.intercept
        message = "The labels `y` hold one class only: no intercept is best."
        return [*super()._faults(), (single, message)]

    def _encoded(self) -> Self:
        loss = super()._encoded()
        y, weights = lax.stop_gradient((loss.y, loss.weights))
        chances = jnp.stack([1 + y, 1 - y]) / 2
        return loss.replace(_least=jnp.sum(weights[None] * entr(jnp.clip(chances, 0, 1))))

    def _sides(self, z: Array) -> tuple[Array, Array, Array]:
        """The predicted label; its margin; and the share of y that has the other label."""
        side = jnp.where(self._at(z) > 0, 1, -jnp.ones_like(z))
        return side, side * self._at(z), (1 - side * self.y) / 2

    def _value(self, z: Array) -> Array:
        _, margin, missed = self._sides(z)
        return jnp.log1p(jnp.exp(-margin)) + missed * margin

    def _slope(self, z: Array) -> Array:
        side, margin, missed = self._sides(z)
        return side * (missed - jax.nn.sigmoid(-margin))

    def _curvature(self, z: Array) -> Array:
        return jax.nn.sigmoid(self._at(z)) * jax.nn.sigmoid(-self._at(z))

    def _far_rise(self, move: Array) -> Array:
        return jnp.where(jnp.abs(self.y) < 1, jnp.abs(move), -self.y * move)

    def _slopes(self) -> tuple[Any, Any]:
        return -(1 + self.y) / 2, (1 - self.y) / 2

    def _young(self, z: Array, u: Array) -> Array:
        # A bound above the divergence of u's chance q of a miss from the predicted one. It takes
        # log t ≤ t − 1, which costs little near the end, and spares two logarithms.
        side, margin, missed = self._sides(z)
        q = jnp.clip(missed - side * u, 0, 1)
        miss, hit, most = jax.nn.sigmoid(-margin), jax.nn.sigmoid(margin), margin + 1
        ratios = divide(q - miss, miss, jnp.inf), divide(miss - q, hit, jnp.inf)
        return q * jnp.minimum(ratios[0], most) + (1 - q) * jnp.minimum(ratios[1], most)

    def _height(self, z: Array) -> Array:
        return jnp.maximum(self._total(z) - self._least, 0)

    def _best_constant(self) -> Array | None:
        if self.offset is not None:
            return None
        return jnp.log(self._mean((1 + self.y) / 2) / self._mean((1 - self.y) / 2))
