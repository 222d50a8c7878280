"""What the harness needs to know about a solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from benchmarks.task import Task

# Takes a tolerance and returns the finished answer. This call, and nothing else, is timed.
Run = Callable[[float], Any]


class Timed(NamedTuple):
    """An answer from a solver that times itself, without the modelling around it."""

    seconds: float
    x: Any


@dataclass(frozen=True)
class Contender:
    """A solver for one kind of task.

    `prepare` imports the library and lays the data out as the library likes it. `tolerances` go
    from loose to tight. A ratio is taken to the fastest contender of a `family`. If a contender
    `compiles`, its first run at a tolerance never counts as warm.
    """

    name: str
    package: str
    family: str
    prepare: Callable[[Task], Run]
    tolerances: tuple[float, ...] = (0.0,)
    compiles: bool = False


def decades(loosest: int, tightest: int) -> tuple[float, ...]:
    return tuple(float(f"1e{exponent}") for exponent in range(loosest, tightest - 1, -1))


def start_jax(task: Task) -> Any:
    """JAX, set to the task's precision."""
    import jax

    jax.config.update("jax_enable_x64", task.dtype == "float64")
    return jax
