"""What `cross_validate` can judge held-out rows by, in place of the loss."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from etajax._core.closures import HoldsFunctions, lift
from etajax._core.input import per_row
from etajax._core.pytree import Node, static
from etajax._linalg.ranges import weight_below
from etajax.losses._base import LinearLoss
from etajax.losses._counts import Multinomial
from etajax.losses._cox import Cox
from etajax.losses._logistic import Binary


class Named(Node):
    """One minus a score of `NAMES`."""

    name: str = static()

    def __call__(self, loss: LinearLoss, z: Array, weights: Array) -> Array:
        return 1 - NAMES[self.name][0](loss, z, weights)


class Own(HoldsFunctions):
    """A user's function of predictions, targets and weights."""

    fun: Callable[..., Array] = static()
    args: tuple[Any, ...] = ()

    def __call__(self, loss: LinearLoss, z: Array, weights: Array) -> Array:
        y = jnp.where(loss._observed(), loss.y, 0)
        value = jnp.asarray(self.fun(z, y, weights, *self.args), loss._dtype)
        if value.ndim:
            raise ValueError(f"`score` must return a scalar, but returns shape {value.shape}.")
        return value


class HostScore(NamedTuple):
    """A score that JAX cannot trace: a function from each fold's x and intercept to `losses`."""

    losses: Callable[[Any, Any], Any]


def read_score(score: Any, loss: LinearLoss) -> Named | Own | None:
    """The argument `score`, as a pytree that closes over nothing."""
    if score is None:
        return None
    if callable(score):
        kinds = loss._variable().dtype, loss.y.dtype, loss._dtype
        signature = tuple(jax.ShapeDtypeStruct(loss.y.shape, kind) for kind in kinds)
        try:
            return lift(Own(score), (), None, fun=(score, [signature]))
        except jax.errors.JAXTypeError as error:
            raise TypeError("`score` is traced, so it must use `jax.numpy`, not NumPy.") from error
    if not isinstance(score, str) or score not in NAMES:
        raise ValueError(f"`score` must be one of {tuple(NAMES)} or a function, not {score!r}.")
    if not isinstance(loss, NAMES[score][1]):
        raise TypeError(f"`score` {score!r} needs {NAMES[score][2]}, not {type(loss).__name__}.")
    return Named(score)


def scored(
    score: Named | Own, whole: LinearLoss, counts: Array, x: Array, intercept: Array
) -> Array:
    """The score of a fit, with each row counted so many times."""
    weights = jnp.broadcast_to(per_row(counts, whole.y.shape, "folds", "`y`"), whole.y.shape)
    weights = weights.astype(whole._dtype)
    if whole.weights is not None:
        weights *= per_row(whole.weights, whole.y.shape, "weights", "`y`")
    return score(whole, jnp.where(whole._observed(), whole._prediction(x, intercept), 0), weights)


def _positives(loss: LinearLoss) -> Array:
    """The chance that each entry is of the positive class."""
    return jnp.where(loss._observed(), jnp.maximum(loss.y, 0), 0)


def accuracy(loss: LinearLoss, z: Array, weights: Array) -> Array:
    """The share of the weight whose class has the highest prediction."""
    chances = _positives(loss)
    if isinstance(loss, Multinomial):
        right = jnp.take_along_axis(weights * chances, z.argmax(1, keepdims=True), 1)
        return right.sum() / weights[:, 0].sum()
    return jnp.sum(weights * jnp.where(z > 0, chances, 1 - chances)) / weights.sum()


def auc(loss: LinearLoss, z: Array, weights: Array) -> Array:
    """The area under the ROC curve. Of several classes or outputs, its mean over them."""

    def area(z: Array, positive: Array, negative: Array) -> Array:
        order = jnp.argsort(z)
        below = jnp.pad(jnp.cumsum(negative[order]), (1, 0))
        sides = (below[jnp.searchsorted(z[order], z, side)] for side in ("left", "right"))
        return jnp.sum(positive * sum(sides)) / (2 * positive.sum() * negative.sum())

    z = jax.nn.log_softmax(z) if isinstance(loss, Multinomial) else z
    parts = z, weights * _positives(loss), weights * (1 - _positives(loss))
    return jax.vmap(area, 1)(*(a.reshape(len(a), -1) for a in parts)).mean()


def concordance(loss: Any, z: Array, weights: Array) -> Array:
    """Harrell's C: the share of the pairs in a risk set whose event has the higher prediction.

    A pair counts by the product of its weights, and a tie in z by half. Events at one time are no
    pair.
    """
    z, weights = z[loss._order], weights[loss._order]
    events, ranks = loss.y[loss._order] == 1, jnp.searchsorted(jnp.sort(z), z).astype(jnp.int32)
    # A row joins at its time, before the events of that time if it is censored.
    joins = 3 * loss._last + 1 + events.astype(jnp.int32)
    keys, signed, items = joins, weights, ranks
    if (stops := loss._exits()) is not None:
        keys = jnp.concatenate([joins, jnp.maximum(3 * stops, joins)])
        signed, items = jnp.concatenate([weights, -weights]), jnp.tile(ranks, 2)
    order = jnp.argsort(keys)
    reach = jnp.searchsorted(keys[order], joins).astype(jnp.int32)
    below, equal = weight_below(items[order], signed[order], reach, ranks)
    pairs, own = jnp.pad(jnp.cumsum(signed[order]), (1, 0))[reach], jnp.where(events, weights, 0)
    return jnp.sum(own * (below + equal / 2)) / jnp.sum(own * pairs)


_CLASSES = (Binary, Multinomial), "Logistic, Hinge or Multinomial"
NAMES: dict[str, tuple[Any, Any, str]] = {
    "accuracy": (accuracy, *_CLASSES),
    "auc": (auc, *_CLASSES),
    "concordance": (concordance, Cox, "Cox"),
}
