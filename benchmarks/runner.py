"""Runs a case: builds its task, finds the reference, and starts a worker for each contender."""

import json
import os
import platform
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import references, results
from benchmarks.contenders import CONTENDERS
from benchmarks.judges import CERTIFIED
from benchmarks.objectives import OBJECTIVES
from benchmarks.results import Result
from benchmarks.workloads import Case

# A peer this many times slower than another of its family cannot set a ratio, so it is stopped.
HOPELESS = 1.5
# In seconds. Quicker runs than these never end a search, and are never cut short.
MIN_PATIENCE, MIN_LIMIT = 1.0, 2.0
# Who is asked for a reference answer, in order, and at which tolerance.
REFERENCE_SOLVERS = {
    "Clarabel": 1e-11,
    "skglm model": 1e-10,
    "sortedl1": 1e-9,
    "glum": 1e-6,
    "SPAMS trainDL": 1 / 200,
    "scikit-learn LARS": 0.0,
    "SPAMS": 0.0,
    "sparse_encode": 0.0,
    "etajax path": 1e-10,
    "etajax solve": 1e-10,
    "etajax leave_one_out": 1e-10,
    "etajax vmap": 1e-10,
    "soft-impute": 1e-9,
    "adelie": 1e-20,
    "celer": 1e-10,
    "celer fit": 1e-10,
    "scikit-learn CD": 1e-10,
    "scikit-learn fit": 1e-10,
    "skglm": 1e-11,
}
# Along a path that is judged by its objectives, those would take minutes.
PATH_REFERENCES = {"sortedl1": 1e-7, "adelie": 1e-13}


@dataclass(frozen=True)
class Settings:
    data: Path | None
    out: Path
    pythons: dict[str, Path]  # for the packages that need an environment of their own
    limit: float
    run: str  # When this invocation began; it tells results of different runs apart.


def run_case(case: Case, names: list[str], settings: Settings) -> None:
    results.folder(settings.out, case).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        runner = CaseRunner(case, settings, Path(scratch))
        for name in names:
            start = time.perf_counter()
            result = runner.measure(name)
            results.write(settings.out, case, result)
            outcomes = ", ".join(
                f"{test} " + (f"{o['seconds']:.3g} s" if o["status"] == "passed" else o["status"])
                for test, o in result["tests"].items()
            )
            print(f"  {name}: {outcomes} [{time.perf_counter() - start:.0f} s]", flush=True)


class CaseRunner:
    def __init__(self, case: Case, settings: Settings, scratch: Path) -> None:
        self.case, self.settings, self.scratch = case, settings, scratch
        self.task = case.build(case.dataset, settings.data)
        self.fingerprint = self.task.save(scratch / "task.npz")
        self.reference = None if case.tests == (CERTIFIED,) else self.find_reference()
        self.measured: dict[str, Result] = {}

    def find_reference(self) -> Path:
        path = results.folder(self.settings.out, self.case) / f"reference-{self.fingerprint}.npz"
        tolerance = references.SLACK * self.case.threshold
        if not path.exists() or np.load(path)["gap"] > tolerance:
            start = time.perf_counter()
            reference = references.compute(self.task, self.case.threshold, self.accurate_answers)
            np.savez(path, **reference._asdict())
            print(f"  reference: gap {reference.gap:.1e} [{time.perf_counter() - start:.0f} s]")
        return path

    def accurate_answers(self) -> Iterator[np.ndarray]:
        path = self.scratch / "answer.npy"
        if self.case.subjects == ("etajax default",):  # no peer comes that near in time
            self.work("etajax solve", "answer", [1e-6], 60, answer=str(path), dtype="float64")
            yield np.load(path)
            return
        along = self.task.kind in OBJECTIVES and len(self.task.lams) > 1
        for name, tol in (REFERENCE_SOLVERS | (PATH_REFERENCES if along else {})).items():
            # Where the best objective is the reference, it is a peer's.
            own = () if self.task.kind in OBJECTIVES else self.case.subjects
            if name in own + self.case.peers or (name, self.task.kind) == ("Clarabel", "quadratic"):
                limit = 3 * self.settings.limit
                outcome = self.work(name, "answer", [tol], limit, answer=str(path), dtype="float64")
                if "problem" not in outcome:
                    x = np.load(path)
                    if len(self.task.lams) in (1, len(x)):  # A solver may give up on a path.
                        yield x

    def measure(self, name: str) -> Result:
        case, contender = self.case, CONTENDERS[name]
        hardest, tolerances = case.tests[-1], list(contender.tolerances)
        if name == "etajax forward" and (grad := self.measured.get("etajax grad")):
            # No looser than the solve inside the gradient. That one is polished, and this one may
            # need a tighter tolerance to pass.
            inside = grad["tests"][hardest].get("tol", tolerances[0])
            tolerances = [tol for tol in tolerances if tol <= inside]
        patience = self.patience(contender.family)
        limit = min(self.settings.limit, max(MIN_LIMIT, patience.get(hardest, np.inf)))
        reference = self.reference and str(self.reference)
        result = self.work(
            name, "search", tolerances, limit, reference=reference, patience=patience
        )
        problem, tests = result.pop("problem", None), result.get("tests", {})
        result["tests"] = {test: {"status": problem, **tests.get(test, {})} for test in case.tests}

        passes = [outcome for outcome in result["tests"].values() if outcome["status"] == "passed"]
        if passes and case.first_call:
            # What etajax compiles can depend on the tolerance, so this takes a new process.
            fresh = self.work(name, "first_call", [passes[-1]["tol"]], limit)
            result |= {key: value for key, value in fresh.items() if key != "tests"}
        elif passes:
            result["first_call"] = result["one_off"] + passes[-1]["seconds"]

        self.measured[name] = result | {
            "workload": case.workload,
            "contender": name,
            "source": self.task.source,
            "fingerprint": self.fingerprint,
            "reference_gap": self.reference and float(np.load(self.reference)["gap"]),
            "run": self.settings.run,
            "hardware": hardware(),
        }
        return self.measured[name]

    def patience(self, family: str) -> dict[str, float]:
        """For each test, the time beyond which one more of this family is not worth pursuing."""
        rivals = [r for name, r in self.measured.items() if CONTENDERS[name].family == family]
        return {
            test: max(MIN_PATIENCE, HOPELESS * min(times))
            for test in self.case.tests
            if (times := [r["tests"][test]["seconds"] for r in rivals if results.passed(r, test)])
        }

    def work(
        self, name: str, mode: str, tolerances: list[float], limit: float, **extra: Any
    ) -> Result:
        """Run a worker. What went wrong, if anything, is under "problem"."""
        path = self.scratch / "result.json"
        path.write_text("{}")
        job = {
            "contender": name,
            "mode": mode,
            "task": str(self.scratch / "task.npz"),
            "result": str(path),
            "tolerances": tolerances,
            "limit": limit,
            "tests": self.case.tests,
            "threshold": self.case.threshold,
            "dtype": self.task.dtype,
            **extra,
        }
        separate = self.settings.pythons.get(CONTENDERS[name].package)
        python = separate if separate and separate.exists() else sys.executable
        process = subprocess.run(
            [python, "-m", "benchmarks.worker", json.dumps(job)],
            cwd=Path(__file__).parent.parent,
            # A cache of compiled programs would make a first call look warm.
            env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
            capture_output=True,
            text=True,
            check=False,
        )
        result = json.loads(path.read_text())
        if process.returncode == -signal.SIGALRM:
            result["problem"] = f"timed out at {limit:.3g} s"
        elif process.returncode:
            print(f"  {name} failed:\n{process.stderr[-3000:]}", file=sys.stderr)
            result["problem"] = "failed"
        return result


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    return (
        f"{models[0] if models else platform.processor()}, {cores} cores, {memory:.0f} GB, "
        f"{platform.system()} {platform.machine()}, Python {platform.python_version()}"
    )
