"""Static sizes for a set whose size depends on the data, such as a support.

Arrays have fixed shapes, so the work on such a set is compiled for a few capacities, and the
smallest that is large enough runs. Each rung of such a ladder adds to the compile time.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from etajax._core.control import when

#: The share of a working set that the support may fill. The rest is for features that are to enter.
FILL = 0.75
#: The most entries in the dense columns of a working set.
MAX_COLUMNS = 2**25
_VECTOR = 8  # sizes are multiples of this, so that kernels vectorise


class Ladder(NamedTuple):
    """At most so many `rungs`, each `ratio` times the one below, and none under `smallest`."""

    ratio: float
    rungs: int
    smallest: int  # below which the launch of kernels takes most of the time

    def up_to(self, largest: int) -> list[int]:
        """The capacities, in rising order."""
        sizes = [largest]
        while sizes[0] >= self.ratio * self.smallest and len(sizes) < self.rungs:
            sizes.insert(0, whole_vectors(sizes[0] / self.ratio))
        return sizes


# The dearer the work on a rung is beside the rest of a solve, the closer the rungs are.
NEWTON = Ladder(ratio=4, rungs=3, smallest=48)  # `EtaNewton`'s working sets
NEWTON_REFACTORISED = Ladder(ratio=2, rungs=3, smallest=48)  # those that factorise at every step
PROXIMAL = Ladder(ratio=4, rungs=3, smallest=64)  # `FISTA`'s working sets
DERIVATIVE = Ladder(ratio=6, rungs=2, smallest=32)  # the support in a derivative's dense system
LEVERAGE = Ladder(ratio=2, rungs=4, smallest=16)  # the support in `leave_one_out`


def whole_vectors(size: float) -> int:
    """The size, rounded down to a multiple of a vector register's."""
    return _VECTOR * int(size // _VECTOR)


def level_for(count: Array, limits: Sequence[float]) -> Array:
    """The place of the first limit that `count` does not exceed, or else the number of limits."""
    return sum(((count > int(limit)).astype(jnp.int32) for limit in limits), jnp.int32(0))


def on_rung(level: Array, rungs: Sequence[Any], fun: Callable[..., Any], result: Any) -> Any:
    """`fun(rungs[level], result)`, or `result` if there is no such rung.

    Under `vmap`, a rung runs only if some lane needs it.
    """
    for i, rung in enumerate(rungs):
        result = when(level == i, functools.partial(fun, rung), result)
    return result
