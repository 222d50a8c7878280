"""The sorted ℓ1 norm."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax, ops
from jax.scipy.special import ndtri

from etajax._core.arrays import divide, epsilon, ratio
from etajax._core.control import when, while_loop
from etajax._core.input import as_array, as_scalar
from etajax._core.scalar import on_a_cpu_else
from etajax._core.term import Fault, Term
from etajax._prox.isotonic import falling_order, pooled
from etajax._prox.local import Clustered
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

    _of_moduli = True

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
        """The falling sequence that is nearest to the sorted |x| − step·λc, cut off at 0.

        `step` may have the shape of x.
        """
        x = as_array(x, "x")
        sizes, longest, masses = jnp.abs(x).ravel(), step, None
        if jnp.ndim(step):
            longest = lax.stop_gradient(jnp.max(step))
            masses = divide(longest, jnp.broadcast_to(step, x.shape), 1.0).ravel()
        pulls = longest * self._strengths(x)
        order, labels = _clusters(*lax.stop_gradient((sizes, masses, pulls)))
        levels = _levels(sizes[order], None if masses is None else masses[order], pulls, labels)
        shrunk = _unsorted(jnp.where(levels > 0, levels, 0), order).reshape(x.shape)
        # Zero is no kink if no strength is left for the entries that end there.
        free = jnp.all((levels > 0) | (pulls == 0))
        return jnp.where(free & (x == 0), x, jnp.sign(x) * shrunk)

    def _level(self, a: Array) -> Array:
        return a

    def _take(self, index: Array, rows: int) -> Term:
        if self.weights is None:
            ranks = np.arange(1, len(index) + 1)
            return self.replace(
                weights=jnp.asarray(
                    -scipy.special.ndtri(_RATE / 2 * ranks / rows), jnp.result_type(self.lam)
                )
            )
        return self.replace(weights=self.weights[: len(index)])

    def _local(self, x: Array, u: Array) -> Term:
        (sizes, order), pulls = _falling(x), self._strengths(x)
        ties = _runs(sizes[1:] != sizes[:-1])
        held = (sizes == 0) & (_over(ops.segment_max, pulls, ties) > 0)
        parts = (_unsorted(a, order).reshape(x.shape) for a in (_kinks(ties, pulls), pulls, held))
        return Clustered(jnp.where(x < 0, -1, jnp.ones_like(x)), *parts)

    def dual_norm(self, u: Array) -> Array:
        """The largest ratio of the k greatest |u| to the k first strengths."""
        strengths = self._strengths(u)
        # An entry below this is a smaller share of its strength than the first, so cannot count.
        floor = jnp.max(jnp.abs(u)) * divide(strengths[-1], strengths[0]) * (1 - 4 * epsilon(u))
        return jnp.max(ratio(jnp.cumsum(_falling(u, floor)[0]), jnp.cumsum(strengths)))

    def faults(self) -> list[Fault]:
        """The check on the weights."""
        if (c := self.weights) is None:
            return []
        c = c.ravel()
        fine = jnp.all(c[:-1] >= c[1:]) & (c[-1] >= 0) & (c[0] > 0) & jnp.isfinite(c[0])
        message = "The `weights` of SLOPE must not rise, be negative or all be 0."
        return [(~fine, message)]


def _falling(x: Array, floor: Any = 0.0) -> tuple[Array, Array]:
    """The magnitudes from the largest down to `floor`, then the others; and their places."""
    sizes = jnp.abs(x).ravel()
    order = _order(*lax.stop_gradient((sizes, jnp.asarray(floor, x.dtype))))
    return sizes[order], order


def _by_bits(sizes: Array, floor: Array) -> Array:
    # Numbers that are not negative are ordered as their bits are, which compare faster.
    keys = lax.bitcast_convert_type(sizes, f"int{8 * sizes.dtype.itemsize}")
    return jnp.argsort(-keys, stable=False).astype(jnp.int32)


_order = on_a_cpu_else(falling_order, _by_bits)


def _unsorted(values: Array, order: Array) -> Array:
    return jnp.zeros_like(values).at[order].set(values, unique_indices=True)


def _runs(breaks: Array) -> Array:
    """Labels that rise by 1 at each break between two neighbours."""
    return jnp.cumsum(jnp.pad(breaks, (1, 0)), dtype=jnp.int32)


def _over(reduce: Any, values: Array, labels: Array) -> Array:
    return reduce(values, labels, len(values), indices_are_sorted=True)[labels]


def _kinks(ties: Array, pulls: Array) -> Array:
    """The labels of the ties, less those between equal strengths, which are no kinks."""
    even = _over(ops.segment_max, pulls, ties) == _over(ops.segment_min, pulls, ties)
    return _runs((ties[1:] != ties[:-1]) | even[1:])


def _levels(sizes: Array, masses: Array | None, pulls: Array, labels: Array) -> Array:
    """Where each cluster comes to rest, if it holds together."""
    masses = jnp.ones_like(sizes) if masses is None else masses
    totals = _over(ops.segment_sum, jnp.stack([masses * sizes - pulls, masses], 1), labels)
    return divide(totals[:, 0], totals[:, 1])


def _split(sizes: Array, masses: Array | None, pulls: Array) -> tuple[Array, Array]:
    """The order of the prox's entries, and labels for those that hold together, if positive.

    Each round holds every cluster at one level, ranks its entries by their force on it, and splits
    off those that outweigh their pulls the most. So there are about log(clusters) rounds. With
    equal masses the ranks never change.
    """
    places = jnp.arange(len(sizes), dtype=jnp.int32)
    weights = jnp.ones_like(sizes) if masses is None else masses
    unequal = masses is not None and jnp.any(masses != masses[0])
    # A larger force is on the same side of every split, and would take the sums' digits.
    most = jnp.where(pulls[0] > 0, 2 * pulls[0], jnp.inf)

    def split(carry: Any) -> Any:
        (_, sizes, weights), labels, _ = carry
        levels = _levels(sizes, None if masses is None else weights, pulls, labels)

        def ranked(rows: Any) -> Any:
            return tuple(lax.sort((labels, weights * (levels - sizes), *rows), num_keys=2)[2:])

        _, sizes, weights = rows = carry[0] if masses is None else when(unequal, ranked, carry[0])
        sums = jnp.cumsum(jnp.clip(weights * (sizes - levels), -most, most) - pulls)
        inside = jnp.append(labels[1:] == labels[:-1], False) & (places < last)
        # What the earlier clusters leave in the sum is rounding error.
        rise = sums - jnp.pad(sums, (1, 0))[_over(ops.segment_min, places, labels)]
        noise = jnp.minimum(4 * epsilon(sizes) * jnp.abs(weights * sizes - pulls), most / 4)
        rise = jnp.where(inside & (rise > noise), rise, 0)
        cuts = (rise > 0) & (rise == _over(ops.segment_max, rise, labels))
        return rows, labels + _runs(cuts[:-1]), cuts.any()

    # The first split is at the level 0. All that is past it is one cluster, below 0.
    forces, order = _falling(weights * sizes)
    sums = jnp.cumsum(jnp.minimum(forces, most) - pulls)
    last = jnp.where(sums.max() > 0, jnp.argmax(sums).astype(jnp.int32), -1)
    labels = ((places > last) & (last >= 0)).astype(jnp.int32)
    first = (order, sizes[order], weights[order]), labels, jnp.asarray(True)
    (order, *_), labels, _ = while_loop(lambda carry: carry[2], split, first)
    return order, _kinks(labels, pulls)


def _pooled_or_split(sizes: Array, masses: Array | None, pulls: Array) -> tuple[Array, Array]:
    unequal = masses is not None and jnp.any(masses != masses[0])
    return when(unequal, lambda _: _split(sizes, masses, pulls), pooled(sizes, pulls))


_clusters = on_a_cpu_else(_pooled_or_split, _split)
