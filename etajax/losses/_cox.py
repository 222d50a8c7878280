"""Cox's proportional hazards model."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from etajax._core.arrays import divide
from etajax._core.input import as_array, check_choice, read_times
from etajax._core.pytree import internal, static
from etajax._core.term import Fault
from etajax._linalg.recurrence import decayed_sums
from etajax.losses._custom import PredictionLoss
from etajax.operators._design import observed_rows


class Cox(PredictionLoss):
    """Minus the log partial likelihood of right-censored times, over n, in O(n log n).

    Args:
        X: An array, a sparse matrix or an operator.
        time: When each row's event happened, or when it was censored: numbers, dates or durations.
        event: 1 or True where it happened. It is kept as `y`.
        ties: "efron" or "breslow", for events at the same time.

    The other arguments are those of `Squared`. The baseline hazard takes the intercept's place.
    In the risk sets, `weights` count relative to their mean over the observed rows.
    """

    time: Array
    ties: str = static()
    _order: Array  # from the last time to the first
    _last: Array  # in that order, the last row with the same time
    _counts: Any = internal()  # `_terms`, once the weights are known

    _has_risk_sets = True
    _takes_complex = False

    def __init__(
        self,
        X: Any,
        time: Any,
        event: Any,
        *,
        ties: str = "efron",
        weights: Any = None,
        reduction: str = "mean",
        offset: Any = None,
        standardize: bool = False,
    ) -> None:
        check_choice(ties, "ties", ("efron", "breslow"))
        # Times such as dates may need more digits than the dtype has, so they are sorted as given.
        given = read_times(time, "time")
        time = as_array(given, "time")
        self._set(X=X, y=event, weights=weights, intercept=False, reduction=reduction, ties=ties)
        self._set(offset=offset, standardize=standardize, time=time, _counts=None)
        self.__post_init__()
        if self.y.ndim != 1 or time.shape != self.y.shape:
            raise ValueError(
                f"`time` and `event` must be vectors of one length, but have shapes {time.shape} "
                f"and {self.y.shape}."
            )
        order, last = _sorted(given)
        self._set(_order=order, _last=last)

    def total(self, z: Array) -> Array:
        """The loss at the log hazards z."""
        z, (counts, events, own, share) = z[self._order], self._counts or self._terms()
        z = jnp.where(counts > 0, z, -jnp.inf)
        # Each risk set is summed in units of its largest risk, so that none underflows.
        peaks = lax.cummax(lax.stop_gradient(z))[self._last]
        peaks = jnp.maximum(peaks, jnp.finfo(z.dtype).min)
        risks = counts * jnp.exp(z - peaks)
        at_risk = decayed_sums(jnp.exp(jnp.minimum(jnp.roll(peaks, 1) - peaks, 0)), risks)[
            self._last
        ]
        if self.ties == "efron":
            at_risk -= share * self._tied(events * risks)
        logs = jnp.log(jnp.where(events > 0, at_risk, 1))
        observed = (self.weights * self.y)[self._order]
        return jnp.sum(own * logs - observed * jnp.where(events > 0, z - peaks, 0))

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
        return [
            (jnp.any(seen & ~jnp.isfinite(self.time)), "`time` holds NaN or inf."),
            (jnp.any(seen & (self.y != 0) & (self.y != 1)), "`event` must be 0/1 or booleans."),
            (~jnp.any(seen & (self.y == 1)), "`event` holds no event, so there is nothing to fit."),
        ]


def _sorted(time: Any) -> tuple[Array, Array]:
    xp: Any = jnp if isinstance(time, jax.core.Tracer) else np
    rising = xp.argsort(time := xp.asarray(time), stable=True)
    firsts = xp.searchsorted(time[rising], time[rising])
    return jax.device_put(
        (rising[::-1].astype("int32"), (len(time) - 1 - firsts[::-1]).astype("int32"))
    )
