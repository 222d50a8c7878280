"""Rows compile side by side, and are then timed in turns. A crash or a hang costs one row."""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from benchmarks.device.measure import measure
from benchmarks.device.parts import Row

PREPARING = 0.6  # of a part's time, at most


class Worker:
    """The process of one row, and what it has reported."""

    def __init__(self, row: Row, deadline: float) -> None:
        """Start it, and wait until it is ready, or has failed."""
        context = multiprocessing.get_context("spawn")
        self.row, self.result = row, {"title": str(row.workload)}
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=measure, args=(row, far_end), daemon=True)
        self.process.start()
        far_end.close()
        self.ready = self.heard(deadline, "while compiling")

    def heard(self, deadline: float, when: str) -> bool:
        """Whether another report has come in time. If not, the process is over."""
        if not self.pipe.poll(max(deadline - time.monotonic(), 0)):
            self.process.kill()
            self.process.join()
            self.result["failure"] = f"out of time {when}"
            return False
        try:
            self.result |= self.pipe.recv()
        except (EOFError, ConnectionResetError):
            self.process.join()
            if self.process.exitcode:
                self.result["failure"] = f"exit status {self.process.exitcode} {when}"
            return False
        return True

    def turn(self, seconds: float) -> Iterator[dict[str, Any]]:
        """The result so far, after each report and at the end."""
        deadline = time.monotonic() + seconds
        if self.ready and self.process.is_alive():
            self.pipe.send(seconds)
        while self.ready and self.heard(deadline, "in its turn"):
            yield self.result
        yield self.result


def run_part(
    rows: list[Row], limit: float, jobs: int, record: Callable[[str, dict[str, Any]], None]
) -> None:
    """Measure the rows within `limit` seconds. What one leaves of its time goes to the others."""
    start = time.monotonic()
    with ThreadPoolExecutor(jobs) as pool:
        workers = list(pool.map(lambda row: Worker(row, start + PREPARING * limit), rows))
    for i, worker in enumerate(workers):
        waiting = max(sum(other.ready for other in workers[i:]), 1)
        for result in worker.turn((start + limit - time.monotonic()) / waiting):
            record(worker.row.name, result)
