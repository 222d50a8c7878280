"""Cox's proportional hazards model."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import divide
from etajax._core.input import as_array, check_choice
from etajax._core.pytree import internal, static
from etajax._core.term import Fault
from etajax._core.tracing import recent
from etajax._linalg.ranges import covering_sums
from etajax._linalg.recurrence import decayed_sums
from etajax.losses._custom import PredictionLoss
from etajax.losses._risk_sets import in_order, read_spans, read_strata
from etajax.operators._design import observed_rows


class Cox(PredictionLoss):
    """Minus the log partial likelihood of right-censored times, over n, in O(n log n).

    Args:
        X: An array, a sparse matrix or an operator.
        time: When each row's event happened, or when it was censored: numbers, dates or durations.
        event: 1 or True where it happened. It is kept as `y`.
        ties: "efron" or "breslow", for events at the same time.
        strata: A label for each row. Each stratum has risk sets and a baseline hazard of its own.
        start: When each row entered. It is at risk after that, and up to `time`.

    The other arguments are those of `Squared`. The baseline hazard takes the intercept's place.
    In the risk sets, `weights` count relative to their mean over the observed rows.
    """

    time: Array
    ties: str = static()
    _order: Array  # this and the next three: see `in_order`
    _last: Array
    _strata: Any = internal()
    _stops: Any = internal()
    start: Any = internal()
    _counts: Any = internal()  # `_terms`, once the weights are known

    _has_risk_sets = _has_asymptote = True
    _takes_complex = False

    def __init__(
        self,
        X: Any,
        time: Any,
        event: Any,
        *,
        ties: str = "efron",
        strata: Any = None,
        start: Any = None,
        weights: Any = None,
        reduction: str = "mean",
        offset: Any = None,
        standardize: bool = False,
    ) -> None:
        check_choice(ties, "ties", ("efron", "breslow"))
        # Times such as dates may need more digits than the dtype has, so they are sorted as given.
        given = read_spans(time, start)
        time = as_array(given[0], "time")
        self._set(start=None if start is None else as_array(given[1], "start", time.dtype))
        self._set(X=X, y=event, weights=weights, intercept=False, reduction=reduction, ties=ties)
        self._set(offset=offset, standardize=standardize, time=time, _counts=None)
        self.__post_init__()
        if self.y.ndim != 1 or time.shape != self.y.shape:
            raise ValueError(
                f"`time` and `event` must be vectors of one length, but have shapes {time.shape} "
                f"and {self.y.shape}."
            )
        found = in_order(*given, None if strata is None else read_strata(strata, time.shape))
        self._set(**dict(zip(("_order", "_last", "_strata", "_stops"), found, strict=True)))

    def total(self, z: Array) -> Array:
        """The loss at the log hazards z."""
        counts, events, own, share = self._counts or self._terms()
        z, risks, at_risk, _ = self._at_risk(z, counts)
        if self.ties == "efron":
            at_risk -= share * self._tied(events * risks)
        logs = jnp.log(jnp.where(events > 0, at_risk, 1))
        observed = (self.weights * self.y)[self._order]
        return jnp.sum(own * logs - observed * jnp.where(events > 0, z, 0))

    def _at_risk(self, z: Array, counts: Array) -> tuple[Array, Array, Array, Array]:
        """In order: each row's log risk and its risk; that of its risk set; and their log unit.

        The unit is about the largest risk of the set, so that none underflows.
        """
        z, strata = jnp.where(counts > 0, z[self._order], -jnp.inf), self._strata
        known, least = lax.stop_gradient(z), jnp.finfo(z.dtype).min
        if self._stops is not None:  # one unit has to serve a whole stratum
            labels = 0 * self._last if strata is None else strata
            peaks = jnp.maximum(jax.ops.segment_max(known, labels, len(z))[labels], least)
            risks = counts * jnp.exp(z - peaks)
            return z - peaks, risks, covering_sums(risks, self._stops)[self._last], peaks
        lift: Any = 0
        if strata is not None:  # which puts each stratum above the last
            lift = strata.astype(z.dtype) * (
                known.max() - known.min(where=counts > 0, initial=jnp.inf)
            )
        peaks = jnp.maximum((lax.cummax(known + lift) - lift)[self._last], least)
        risks, rises = counts * jnp.exp(z - peaks), jnp.roll(peaks, 1) - peaks
        decay = jnp.exp(
            jnp.minimum(rises, 0) if strata is None else jnp.where(self._opens(), -jnp.inf, rises)
        )
        return z - peaks, risks, decayed_sums(decay, risks)[self._last], peaks

    def _opens(self) -> Array:
        """In order: whether a row is the first of its stratum."""
        strata = 0 * self._last if self._strata is None else self._strata
        return jnp.pad(strata[1:] != strata[:-1], (1, 0), constant_values=True)

    def _exits(self) -> Array | None:
        """In order: the first row whose risk set no longer holds this one; None if all do."""
        if self._stops is not None or self._strata is None:
            return self._stops
        return jnp.searchsorted(self._strata, self._strata, "right").astype(jnp.int32)

    def baseline_hazard(self, x: Any) -> Array:
        """Breslow's cumulative hazard where X and the offset are 0, at each row's `time`.

        It is that of the row's stratum. A row with the prediction z survives to that time with the
        chance exp(−hazard · exp(z)).

        >>> import etajax as ex
        >>> loss = ex.losses.Cox([[0.0], [1.0]], time=[2.0, 1.0], event=[1, 1])
        >>> loss.baseline_hazard([0.0]).tolist()
        [1.5, 0.5]
        """
        x = as_array(x, "x", self._dtype)
        if x.shape != self._coefficient_shape():
            raise ValueError(
                f"`x` has shape {x.shape}, but this loss takes {self._coefficient_shape()}."
            )
        return _baseline_hazard(self, x)

    def infimum(self) -> Array:
        """The loss, were the events of each time to have all the risk."""
        counts, events, own, share = self._counts or self._terms()
        return jnp.sum(
            own * jnp.log(jnp.where(events > 0, (1 - share) * self._tied(counts * events), 1))
        )

    def curvature(self, z: Array) -> Array:
        """The expected number of events of each row, which lies above the Hessian."""
        return jnp.maximum(self.replace(offset=None)._gradient(z) + self.weights * self.y, 0)

    def _tied(self, a: Array) -> Array:
        """The sum over the rows with the same time."""
        return jax.ops.segment_sum(a, self._last, len(a), indices_are_sorted=True)[self._last]

    def _encoded(self) -> Self:
        # A column's mean cancels from the likelihood, and would only cost digits.
        X = self.X._centred(observed_rows(self.weights, self.X))[0]
        return self.replace(X=X, _counts=self._terms())

    def _terms(self) -> tuple[Array, Array, Array, Array]:
        """In order: relative weights; events; the weight of each's log; and the ties it omits."""
        weights = self.weights[self._order]
        seen = (weights > 0).astype(weights.dtype)
        counts, events = weights * (seen.sum() / weights.sum()), seen * self.y[self._order]
        if self.ties == "breslow":
            return counts, events, weights * events, jnp.zeros_like(events)
        number, ranks = self._tied(events), jnp.cumsum(events > 0, dtype=jnp.int32)
        later = (ranks[self._last] - ranks).astype(events.dtype)
        mean = divide(self._tied(weights * events), number)
        return counts, events, events * mean, events * divide(later, number)

    def faults(self) -> list[Fault]:
        """The checks on the times and the events."""
        seen = self.weights > 0
        entries = []
        if self.start is not None:
            late = jnp.any(seen & ~(self.start <= self.time))
            empty = (self._stops <= self._last) & (seen & (self.y == 1))[self._order]
            entries = [
                (late, "`start` holds NaN, or is after `time` in some row."),
                (
                    empty.any(),
                    "`start` equals `time` in a row with an event, which was never at risk.",
                ),
            ]
        return [
            (jnp.any(seen & ~jnp.isfinite(self.time)), "`time` holds NaN or inf."),
            *entries,
            (jnp.any(seen & (self.y != 0) & (self.y != 1)), "`event` must be 0/1 or booleans."),
            (~jnp.any(seen & (self.y == 1)), "`event` holds no event, so there is nothing to fit."),
        ]


@recent
def _baseline_hazard(loss: Cox, x: Array) -> Array:
    z, loss = loss._prediction(x, jnp.zeros((), x.dtype)), loss._weighted()
    counts, events, _, _ = loss._counts
    _, _, at_risk, peaks = loss._at_risk(z, counts)
    jumps = jnp.where(events > 0, counts * jnp.exp(-jnp.where(events > 0, peaks, 0)), 0)
    jumps = loss._tied(divide(jumps, at_risk))
    # From the first time to the last, with each time's jump at the first of its rows.
    jumps = jnp.where(loss._last == jnp.arange(len(z), dtype=jnp.int32), jumps, 0)
    goes_on = ~jnp.roll(loss._opens(), -1)
    sums = decayed_sums(goes_on[::-1].astype(z.dtype), jumps[::-1])[::-1]
    return jnp.zeros_like(z).at[loss._order].set(sums)
