"""Results on disk, one JSON file for each contender in a case, and the ratios between them."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.contenders import CONTENDERS
from benchmarks.judges import NEAR_OPTIMAL
from benchmarks.workloads import FASTEST, Case, Target

Result = dict[str, Any]


def folder(out: Path, case: Case) -> Path:
    return out / "results" / _slug(f"{case.workload} {case.dataset} {case.title}")


def write(out: Path, case: Case, result: Result) -> None:
    path = folder(out, case) / f"{_slug(result['contender'])}.json"
    path.write_text(json.dumps(result, indent=1) + "\n")


def read(out: Path, case: Case) -> dict[str, Result]:
    """The case's results by contender, leaving out any that other data has superseded."""
    found = [json.loads(path.read_text()) for path in folder(out, case).glob("*.json")]
    found.sort(key=lambda result: result["run"])
    current = {r["contender"]: r for r in found if r["fingerprint"] == found[-1]["fingerprint"]}
    return {name: current[name] for name in case.subjects + case.peers if name in current}


def passed(result: Result, test: str) -> bool:
    return result["tests"][test]["status"] == "passed"


@dataclass(frozen=True)
class Ratio:
    """A peer's time over etajax's. If no peer passed, `value` is only a lower `bound`."""

    case: Case
    target: Target
    subject: str
    source: str
    peer: str = ""
    value: float | None = None
    bound: bool = False
    same_run: bool = True
    seconds: tuple[float, ...] = ()  # the peer's, and etajax's


def ratios(case: Case, results: dict[str, Result]) -> Iterator[Ratio]:
    source = next(iter(results.values()))["source"]

    def seconds(name: str, test: str) -> float | None:
        result = results[name]
        if case.first_call:
            return result.get("first_call")
        # A certified answer is near-optimal too, so it takes at least as long.
        easier = result["tests"].get(NEAR_OPTIMAL, {})
        return result["tests"][test].get("seconds", easier.get("seconds"))

    for subject in case.subjects:
        for target in case.targets:
            test = target.test
            timed = {name: time for name in results if (time := seconds(name, test))}
            rivals = [
                name
                for name in case.peers
                if name in timed and target.family in (FASTEST, CONTENDERS[name].family)
            ]
            if not rivals or subject not in timed or not passed(results[subject], test):
                yield Ratio(case, target, subject, source)
                continue
            passing = [name for name in rivals if passed(results[name], test)]
            peer = min(passing or rivals, key=timed.__getitem__)
            same_run = results[peer]["run"] == results[subject]["run"]
            value = timed[peer] / timed[subject]
            times = timed[peer], timed[subject]
            yield Ratio(case, target, subject, source, peer, value, not passing, same_run, times)


def _slug(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "-", text).strip("-")
