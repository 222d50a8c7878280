"""The loosest tolerance that passes a test, found in few runs, and the warm time there."""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from benchmarks.judges import NEAR_OPTIMAL

# Repeat until this many seconds are spent, within these counts.
TIMING_BUDGET, MIN_REPEATS, MAX_REPEATS = 0.5, 3, 101
# A first run this slow is as good as warm, unless it compiles.
SLOW = 1.0


@dataclass
class Rung:
    tol: float
    errors: dict[str, float]
    times: list[float]


@dataclass
class Ladder:
    """Runs at a contender's tolerances, loosest first, shared by all tests.

    `run(tol)` gives the seconds taken and the answer, and `judge(answer)` its errors by test.
    `rungs` holds the runs made so far by index. If `compiles`, a rung's first run may be cold.
    """

    tolerances: list[float]
    threshold: float
    run: Callable[[float], tuple[float, Any]]
    judge: Callable[[Any], dict[str, float]]
    compiles: bool
    rungs: dict[int, Rung]

    def error(self, index: int, test: str) -> float:
        if index not in self.rungs:
            seconds, answer = self.run(self.tolerances[index])
            self.rungs[index] = Rung(self.tolerances[index], self.judge(answer), [seconds])
        return self.rungs[index].errors[test]

    def loosest(self, test: str, give_up: Callable[[Rung], bool]) -> Rung | None:
        """The passing rung whose looser neighbour fails, if there is one.

        `give_up` sees each failing rung, and can end the search.
        """
        last, index = len(self.tolerances) - 1, 0
        while (error := self.error(index, test)) > self.threshold:
            if give_up(self.rungs[index]) or index == last:
                return None
            # Skip the rungs that are out of reach: a gap gains at most about a digit a rung,
            # and an objective two. Runs that another test has paid for are never skipped.
            digits = math.log10(min(error, 1.0) / self.threshold)
            jump = max(1, int(digits / 2 if test == NEAR_OPTIMAL else digits))
            index = min(index + jump, last, *(known for known in self.rungs if known > index))
        while index > 0 and self.error(index - 1, test) <= self.threshold:
            index -= 1
        return self.rungs[index]

    def warm_time(self, rung: Rung) -> tuple[float, int]:
        """The median time at a rung, and the number of runs behind it."""
        while True:
            times = rung.times[1:] if self.compiles else rung.times
            enough = len(times) >= MIN_REPEATS and sum(times) >= TIMING_BUDGET
            if enough or len(times) >= MAX_REPEATS:
                return statistics.median(times), len(times)
            rung.times.append(self.run(rung.tol)[0])
