"""Measures one contender on one task, in a process of its own: `python -m benchmarks.worker JOB`.

This may run in a peer's environment, so it relies on NumPy, SciPy and threadpoolctl alone. It saves
after every step, because a run that overstays its limit ends the process.
"""

import json
import resource
import signal
import sys
import time
import warnings
from dataclasses import replace
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks import judges
from benchmarks.contenders import CONTENDERS
from benchmarks.contenders.base import Timed
from benchmarks.search import SLOW, Ladder, Rung
from benchmarks.task import Task

COMPILE_ALLOWANCE = 60.0


class Worker:
    def __init__(self, job: dict[str, Any]) -> None:
        self.job, self.contender = job, CONTENDERS[job["contender"]]
        self.task = replace(Task.load(Path(job["task"])), dtype=job["dtype"])
        self.solve = self.contender.prepare(self.task.cast())
        self.cold = True
        self.result: dict[str, Any] = {"tests": {}, **environment(self.contender.package)}

    def save(self, **fields: Any) -> None:
        self.result |= fields
        Path(self.job["result"]).write_text(json.dumps(self.result))

    def run(self, tol: float) -> tuple[float, Any]:
        allowance = COMPILE_ALLOWANCE * (self.cold and self.contender.compiles)
        self.cold = False
        # No Python handler: only the default action of SIGALRM can stop compiled code.
        signal.setitimer(signal.ITIMER_REAL, self.job["limit"] + allowance)
        start = time.perf_counter()
        answer = self.solve(tol)
        seconds = time.perf_counter() - start
        signal.setitimer(signal.ITIMER_REAL, 0)
        return (answer.seconds, answer.x) if isinstance(answer, Timed) else (seconds, answer)

    def answer(self) -> None:
        """Write the answer at the job's tolerance, as a candidate for the reference."""
        threadpool_limits(1, user_api="blas")  # Untimed, and safe from a busy machine.
        np.save(self.job["answer"], dense(self.run(self.job["tolerances"][0])[1]))

    def first_call(self) -> None:
        self.save(first_call=self.run(self.job["tolerances"][0])[0], **peak_memory())

    def search(self) -> None:
        job, task = self.job, self.task
        reference = np.load(job["reference"])["value"] if job["reference"] else None

        def judge(answer: Any) -> dict[str, float]:
            x = dense(answer)
            if task.kind == "regression" and x.ndim >= 2 and len(x) != len(task.lams):
                x = np.array(np.nan)  # The solver gave up part of the way down the path.
            return judges.errors(task, x, reference)

        loosest = job["tolerances"][0]
        first, answer = self.run(loosest)
        self.save(**peak_memory())  # Before the judge has allocated anything.
        warm = first if first >= SLOW and not self.contender.compiles else self.run(loosest)[0]
        self.save(one_off=max(first - warm, 0.0))
        if "device" not in self.result:
            warm = self.choose_threads(loosest, warm)
        rungs = {0: Rung(loosest, judge(answer), [warm])}
        ladder = Ladder(
            job["tolerances"], job["threshold"], self.run, judge, self.contender.compiles, rungs
        )
        for test in job["tests"]:
            rung = ladder.loosest(test, partial(self.give_up, test))
            if rung is None:
                self.result["tests"][test].setdefault("status", "never passes")
            else:
                seconds, repeats = ladder.warm_time(rung)
                outcome = {"tol": rung.tol, "error": rung.errors[test], "seconds": seconds}
                self.result["tests"][test] = {"status": "passed", "repeats": repeats, **outcome}
            self.save()

    def choose_threads(self, tol: float, threaded: float) -> float:
        """Keep a peer on one BLAS thread if that is faster, and return the better time.

        NumPy and SciPy each bring a pool of spinning threads, and on few cores the two can make a
        solver ten times slower.
        """
        limits = threadpool_limits(1, user_api="blas")
        single = self.run(tol)[0]
        if single > threaded:
            limits.restore_original_limits()
        self.save(single_blas_thread=single <= threaded)
        return min(single, threaded)

    def give_up(self, test: str, rung: Rung) -> bool:
        """Keep the nearest miss, and stop if even a miss is slower than a rival's pass."""
        best = self.result["tests"].get(test)
        if best is None or rung.errors[test] < best["error"]:
            miss = {"tol": rung.tol, "error": rung.errors[test], "seconds": min(rung.times)}
            self.result["tests"][test] = miss
        hopeless = min(rung.times) > self.job["patience"].get(test, np.inf)
        if hopeless:
            self.result["tests"][test]["status"] = "stopped, slower than another peer"
        self.save()
        return hopeless


def dense(answer: Any) -> np.ndarray:
    answer = np.asarray(answer.toarray() if sparse.issparse(answer) else answer)
    return answer.astype(np.result_type(answer, float))


def environment(package: str) -> dict[str, Any]:
    found: dict[str, Any] = {"versions": {}}
    packages = [package]
    if jax := sys.modules.get("jax"):
        device = jax.devices()[0]
        found["device"] = f"{device.platform} ({device.device_kind}, 1 of {jax.device_count()})"
        packages += ["jax", "jaxlib"]
    for name in (*packages, "numpy", "scipy"):
        try:
            found["versions"][name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found["versions"][name] = "(source tree)"
    return found


def peak_memory() -> dict[str, float]:
    """In MB: of the whole process, and of an accelerator if JAX is using one."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    # On Linux, getrusage would report the parent's peak where that is higher.
    peaks = [1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM")]
    unit = 1 if sys.platform == "darwin" else 1024
    host = peaks[0] if peaks else unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    found = {"memory": host / 1e6}
    if (jax := sys.modules.get("jax")) and (stats := jax.devices()[0].memory_stats()):
        found["device_memory"] = stats.get("peak_bytes_in_use", 0) / 1e6
    return found


def main() -> None:
    job = json.loads(sys.argv[1])
    warnings.simplefilter("ignore")  # Convergence is for the judge to rule on.
    try:
        worker = Worker(job)
    except ModuleNotFoundError as error:
        Path(job["result"]).write_text(json.dumps({"problem": f"not installed ({error.name})"}))
    else:
        getattr(worker, job["mode"])()


if __name__ == "__main__":
    main()
