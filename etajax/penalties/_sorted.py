"""The sorted ℓ1 norm."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from etajax._core.arrays import divide, epsilon, ratio
from etajax._core.control import while_loop
from etajax._core.input import as_array, as_scalar
from etajax._core.term import Fault
from etajax.penalties._base import Penalty

_RATE = 0.1  # of false discoveries, for the default weights


class SLOPE(Penalty):
    """λ Σ cᵢ|x|₍ᵢ₎, with the largest entry first (Bogdan et al., 2015).

    Args:
        lam: The strength λ.
        weights: The cᵢ: one per entry of x, never rising, and not negative. By default they are
            Φ⁻¹(1 − 0.05·i/p), as in Benjamini and Hochberg's procedure at the rate 0.1.

    >>> from etajax import penalties
    >>> penalties.SLOPE(1.0, [2.0, 1.0, 1.0]).prox([-4.0, 0.5, 3.5]).tolist()
    [-2.25, 0.0, 2.25]
    """

    lam: Any = 1.0
    weights: Any = None

    def __post_init__(self) -> None:
        self._set(lam=as_scalar(self.lam, "lam"))
        if self.weights is not None:
            self._set(weights=as_array(self.weights, "weights"))

    def _strengths(self, x: Array) -> Array:
        if self.weights is None:
            return -self.lam * ndtri(_RATE / 2 * jnp.arange(1, x.size + 1, dtype=x.dtype) / x.size)
        if self.weights.shape != (x.size,):
            raise ValueError(
                f"`weights` has shape {self.weights.shape}, but x has {x.size} entries."
            )
        return self.lam * self.weights.astype(x.dtype)

    def value(self, x: Any) -> Array:
        """The penalty at x."""
        x = as_array(x, "x")
        return jnp.sum(self._strengths(x) * _falling(x)[0])

    def prox(self, x: Any, step: Any = 1.0) -> Array:
        """The falling sequence that is nearest to the sorted |x| − step·λc, cut off at 0."""
        sizes, order = _falling(x := as_array(x, "x"))
        excess = sizes - step * self._strengths(x)
        levels = _means(excess, _clusters(lax.stop_gradient(excess)))
        sizes = (
            jnp.zeros_like(sizes)
            .at[order]
            .set(jnp.where(levels > 0, levels, 0), unique_indices=True)
        )
        return jnp.sign(x) * sizes.reshape(x.shape)

    def dual_norm(self, u: Array) -> Array:
        """The largest ratio of the k greatest |u| to the k first strengths."""
        return jnp.max(ratio(jnp.cumsum(_falling(u)[0]), jnp.cumsum(self._strengths(u))))

    def faults(self) -> list[Fault]:
        """The check on the weights."""
        if (c := self.weights) is None:
            return []
        c = c.ravel()
        fine = jnp.all(c[:-1] >= c[1:]) & (c[-1] >= 0) & (c[0] > 0) & jnp.isfinite(c[0])
        message = "The `weights` of SLOPE must not rise, be negative or all be 0."
        return [(~fine, message)]


def _falling(x: Array) -> tuple[Array, Array]:
    """The magnitudes from the largest down, and their places."""
    sizes = jnp.abs(x).ravel()
    # Numbers that are not negative are ordered as their bits are, which compare faster.
    keys = lax.bitcast_convert_type(lax.stop_gradient(sizes), f"int{8 * x.dtype.itemsize}")
    order = jnp.argsort(-keys, stable=False)
    return sizes[order], order


def _means(values: Array, labels: Array) -> Array:
    both = jnp.stack([values, jnp.ones_like(values)], 1)
    totals = jax.ops.segment_sum(both, labels, len(values), indices_are_sorted=True)[labels]
    return divide(totals[:, 0], totals[:, 1])


def _clusters(values: Array) -> Array:
    """Labels for the flat pieces of the nearest falling sequence, wherever that is positive.

    Its running sum is the concave hull of theirs. Each round splits every piece where the running
    sum rises most above its chord, so there are about log(pieces) rounds.
    """
    size, noise = len(values), 4 * epsilon(values) * jnp.abs(values)

    def split(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels = carry[0]
        sums = jnp.cumsum(values - _means(values, labels))
        inside = jnp.append(labels[1:] == labels[:-1], False) & (places < last)
        # What the earlier pieces leave in the sum is rounding error.
        starts = jax.ops.segment_min(places, labels, size, indices_are_sorted=True)[labels]
        before = jnp.pad(sums, (1, 0))[starts]
        rise = jnp.where(inside & (sums - before > noise), sums - before, 0)
        peaks = jax.ops.segment_max(rise, labels, size, indices_are_sorted=True)[labels]
        cuts = (rise > 0) & (rise == peaks)
        return labels + jnp.cumsum(cuts, dtype=jnp.int32) - cuts.astype(jnp.int32), cuts.any()

    # Past the peak of the running sum, the hull falls: all of that is one piece, below 0.
    places, sums = jnp.arange(size, dtype=jnp.int32), jnp.cumsum(values)
    last = jnp.where(sums.max() > 0, jnp.argmax(sums).astype(jnp.int32), -1)
    first = (places > last).astype(jnp.int32) * (last >= 0).astype(jnp.int32), jnp.asarray(True)
    return while_loop(lambda carry: carry[1], split, first)[0]
