"""Rows compile side by side, and are then timed in turns. A crash or a hang costs one row."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Lock
from typing import Any

from benchmarks.device.measure import TIMED, Turn, measure
from benchmarks.device.parts import Row

PREPARING, TIMING = 0.5, 0.9  # the shares of the time by which these have ended
Record = Callable[[str, dict[str, Any]], None]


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

    def take(self, turn: Turn, record: Record) -> None:
        """Record each report, until the row has been timed."""
        deadline = time.monotonic() + turn.seconds
        if self.ready and self.process.is_alive():
            self.pipe.send(turn)
        while self.ready and TIMED not in self.result:
            record(self.row.name, self.result)
            self.ready = self.heard(deadline, "in its turn")
        record(self.row.name, self.result)

    def await_verdict(self, deadline: float, record: Record) -> None:
        while self.ready:
            self.ready = self.heard(deadline, "while being judged")
            record(self.row.name, self.result)


def run_part(rows: list[Row], whole: Turn, jobs: int, record: Record) -> None:
    """Measure the rows in the time of `whole`. What one leaves of its share goes to the others."""
    start, limit, lock = time.monotonic(), whole.seconds, Lock()

    def locked(name: str, result: dict[str, Any]) -> None:
        with lock:
            record(name, result)

    with ThreadPoolExecutor(jobs) as pool:
        workers = list(pool.map(lambda row: Worker(row, start + PREPARING * limit), rows))
    with ThreadPoolExecutor(len(rows)) as pool:
        verdicts = []
        for i, worker in enumerate(workers):
            # Most rows take far less than their share, so one may take three times as much.
            shares = max(sum(other.ready for other in workers[i:]) + 2, 3) / 3
            seconds = (start + TIMING * limit - time.monotonic()) / shares
            worker.take(whole._replace(seconds=seconds), locked)
            verdicts.append(pool.submit(worker.await_verdict, start + limit, locked))
        for verdict in verdicts:
            verdict.result()
