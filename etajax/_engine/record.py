"""What the loop remembers of the strength in hand: its stall counter, and how good its best is."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.arrays import epsilon
from etajax._engine.schedule import Schedule
from etajax._model.certificate import Certificate
from etajax._model.normal_form import Model

# Past `tol`, a solve goes on for at most this many times the rounds that it has taken, and a few.
_EXTRA_FACTOR, _EXTRA_ROUNDS = 8, 3
_DUE_BITS = 4  # a repair is due at the rounds whose number has at most so many significant bits


class Record(NamedTuple):
    """Its figures after the last round."""

    steps: Array
    rounds: Array
    stalls: Array  # rounds in a row with no progress
    progress: Array  # `Certificate.progress`, as of the last round that made some
    objective: Array
    merit: Array  # of the stored point
    passed_at: Array  # the round that first met `tol`, or −1
    waited: Array  # rounds since the residuals met it

    @classmethod
    def blank(cls, dtype: Any) -> "Record":
        """That of a strength which has not begun."""
        zero, inf = jnp.int32(0), jnp.full((), jnp.inf, dtype)
        return cls(zero, zero, zero, inf, inf, inf, zero - 1, zero)

    def after(
        self, model: Model, schedule: Schedule, tol: Array, seen: Certificate, steps: Array
    ) -> "Record":
        """With one more round, which did not end the strength."""
        improved = seen.progress < (0.5 if schedule.must_halve else 0.99) * self.progress
        advanced = improved
        if not schedule.must_halve:
            size = jnp.abs(seen.objective)
            rounding = jnp.sqrt(size) * jnp.sqrt(jnp.maximum(size, model.size))
            rounding *= max(16 * epsilon(size), model.precision)
            advanced |= jnp.abs(seen.objective - self.objective) > rounding
        advanced = advanced & (steps > self.steps) | (self.rounds == 0)
        return self._replace(
            steps=steps,
            rounds=self.rounds + 1,
            stalls=jnp.where(advanced, 0, self.stalls + 1),
            progress=jnp.where(improved, seen.progress, self.progress),
            objective=seen.objective,
            passed_at=jnp.where(~self.passed & (seen.error <= tol), self.rounds, self.passed_at),
            waited=self.waited + ((self.waited > 0) | (seen.merit <= tol)).astype(jnp.int32),
        )

    @property
    def passed(self) -> Array:
        """Whether some round has met `tol`."""
        return self.passed_at >= 0

    @property
    def overdue(self) -> Array:
        """Whether it has gone on past `tol` for long enough."""
        return self.passed & (self.rounds >= _EXTRA_FACTOR * (self.passed_at + _EXTRA_ROUNDS))

    @property
    def repair_is_due(self) -> Array:
        """A repair that fails can cost many rounds, so a long solve tries one ever more rarely."""
        low_bits = jnp.maximum(32 - lax.clz(self.rounds) - _DUE_BITS, 0)
        return self.rounds & ((1 << low_bits) - 1) == 0

    def has_stalled(self, patience: int) -> Array:
        """Whether neither so many rounds nor the last half of them have made any progress."""
        return self.stalls >= jnp.maximum(patience, self.rounds >> 1)
