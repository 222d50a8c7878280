"""Cox's proportional hazards model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from etajax._core.arrays import divide
from etajax._core.input import as_array, check_choice, read
from etajax._core.pytree import static
from etajax._core.term import Fault
from etajax.losses._custom import PredictionLoss

# Risk sets are summed at this many scales, so that one of low risks alone does not underflow.
_SCALES = 4


class Cox(PredictionLoss):
    """Minus the log partial likelihood of right-censored times, over n, in O(n log n).

    Args:
        X: An array, a sparse matrix or an operator.
        time: When each row's event happened, or when it was censored.
        event: 1 or True where it happened. It is kept as `y`.
        ties: "efron" or "breslow", for events at the same time.

    The other arguments are those of `Squared`. The baseline hazard takes the intercept's place.
    In the risk sets, `weights` count relative to their mean over the observed rows.
    """

    time: Array
    ties: str = static()
    _order: Array  # from the last time to the first
    _last: Array  # in that order, the last row with the same time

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
        # Times such as dates may need more digits than the dtype has, and their ranks do not.
        given, time = read(time, "time"), as_array(time, "time")
        ranks = given
        if isinstance(given, np.ndarray):
            ranks = np.unique(given, return_inverse=True)[1].astype(np.int32)
        self._set(X=X, y=event, weights=weights, intercept=False, reduction=reduction, ties=ties)
        self._set(offset=offset, standardize=standardize, time=time)
        self.__post_init__()
        if self.y.ndim != 1 or time.shape != self.y.shape:
            raise ValueError(
                f"`time` and `event` must be vectors of one length, but have shapes {time.shape} "
                f"and {self.y.shape}."
            )
        order, last = _sorted(ranks)
        self._set(_order=order, _last=last)

    def total(self, z: Array) -> Array:
        """The loss at the log hazards z."""
        z, (counts, events, own, share) = z[self._order], self._terms()
        z = jnp.where(counts > 0, z, -jnp.inf)
        # Each row's sums are shifted by about the largest z that is in them.
        peaks = lax.stop_gradient(lax.cummax(z))[self._last]
        width = 0.4 * jnp.log(jnp.finfo(z.dtype).max)
        level = jnp.clip(jnp.floor((peaks[-1] - peaks) / width), 0, _SCALES - 1)
        levels = jnp.arange(_SCALES, dtype=z.dtype)[:, None]
        below = z[None] - (peaks[-1] - levels * width)
        risks = counts[None] * jnp.exp(jnp.where(below < 1, below, -jnp.inf))

        def at_own_level(a: Array) -> Array:
            return jnp.sum(jnp.where(levels == level[None], a, 0), 0)

        at_risk = at_own_level(jnp.cumsum(risks, 1)[:, self._last])
        if self.ties == "efron":
            at_risk -= share * self._tied(events * at_own_level(risks))
        logs = jnp.log(jnp.where(events > 0, at_risk, 1))
        observed = (self.weights * self.y)[self._order]
        return jnp.sum(
            own * logs - observed * jnp.where(events > 0, z - peaks[-1] + level * width, 0)
        )

    def infimum(self) -> Array:
        """The loss, were the events of each time to have all the risk."""
        counts, events, own, share = self._terms()
        return jnp.sum(
            own * jnp.log(jnp.where(events > 0, (1 - share) * self._tied(counts * events), 1))
        )

    def curvature(self, z: Array) -> Array:
        """The expected number of events of each row, which lies above the Hessian."""
        return jnp.maximum(jax.grad(self.total)(z) + self.weights * self.y, 0)

    def _tied(self, a: Array) -> Array:
        """The sum over the rows with the same time."""
        return jax.ops.segment_sum(a, self._last, len(a), indices_are_sorted=True)[self._last]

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


@jax.jit
def _sorted(time: Array) -> tuple[Array, Array]:
    rising = jnp.argsort(time)
    firsts = jnp.searchsorted(time[rising], time[rising])
    return rising[::-1].astype(jnp.int32), (len(time) - 1 - firsts[::-1]).astype(jnp.int32)
