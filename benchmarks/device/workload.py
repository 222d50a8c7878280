"""What the command needs to know about a workload."""

import abc
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from benchmarks import judges
from benchmarks.task import Task

#: The default `tol` of a solve in float32. Every contender is asked for it, in either precision.
TOL = 1e-4

Shapes = tuple[tuple[int, ...], ...]


@dataclass
class Workload(abc.ABC):
    """Problems on generated data of n rows and p columns, in so many lanes."""

    n: int
    p: int = 1
    lanes: int = 1

    title: ClassVar[str]  # a template of the fields
    #: The error beyond which an answer is wrong: its own, and as much in what it is compared with.
    threshold: ClassVar[float] = 2 * TOL

    #: Whether `error` may ask for a second answer.
    needs_a_second: ClassVar[bool] = False

    def __str__(self) -> str:
        return self.title.format(**vars(self))

    @abc.abstractmethod
    def shapes(self) -> Shapes:
        """Those of `arrays`, so that compiling needs no data."""

    @abc.abstractmethod
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The data. It is rounded to float32, so that the judge sees the contenders' problem."""

    @abc.abstractmethod
    def etajax(self, tol: Any, *arrays: Any) -> tuple[Any, Any]:
        """The answer, and whether each solve has converged."""

    @abc.abstractmethod
    def error(self, answer: Any, second: Callable[[], Any]) -> float:
        """The worst error of an answer in float64. `second()` gives another solve's answer."""

    def prepare_judge(self) -> None:  # noqa: B027
        """Do whatever `error` needs the device for."""

    def fista(self) -> Callable[..., tuple[Any, Any]] | None:
        """A function like `etajax`, if plain batched FISTA applies."""
        return None

    def scikit_learn(self) -> Iterator[tuple[float, float, float]]:
        """For each solve on the host: its share of the work, its seconds and its gap."""
        return iter(())


def rounded(a: Any) -> np.ndarray:
    return np.asarray(a, np.float32).astype(float)


def suboptimality(
    tasks: Iterable[Task], answers: np.ndarray, second: Callable[[], np.ndarray]
) -> float:
    """A bound on the worst of them, relative to the objective at zero.

    The gap of a rescaled residual is loose, so a right answer may need the dual point of a second
    one. Weak duality makes that bound valid whoever has proposed the point.
    """
    errors = []
    for k, (task, x) in enumerate(zip(tasks, answers, strict=True)):
        error = judges.errors(task, x, None)[judges.CERTIFIED]
        if TOL < error < np.inf:
            dual = np.fmax(*(judges.bounds(task, point).dual for point in (x, second()[k])))
            error = judges.errors(task, x, dual)[judges.NEAR_OPTIMAL]
        errors.append(error)
    return float(np.max(errors))


def settings(tol: Any) -> dict[str, Any]:
    """etajax computes in the row's dtype, as the baseline does."""
    return {"tol": tol, "compute_dtype": tol.dtype}
