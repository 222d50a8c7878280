"""The Markdown report: ratios first, then every measurement behind them."""

from collections.abc import Iterable, Iterator

from benchmarks.datasets import STAND_IN
from benchmarks.results import Ratio, Result
from benchmarks.workloads import Case

Kept = dict[Case, dict[str, Result]]

METHOD = """\
- A ratio is the time of the fastest peer of a family over etajax's, so above 1 etajax is faster.
  "CD" is coordinate descent. With "≥" no peer passed, and the time is that of its nearest miss.
- Accuracy is judged in NumPy at the worst point of a path, relative to the objective at zero.
  **Certified**: the duality gap from the rescaled residual. **Near-optimal**: the objective above a
  dual bound on the optimum. Both must be at most 1e-6, or 1e-4 in float32. Denoising must be within
  1e-4 of the optimum, and a gradient within 1e-6 of the closed form, each relative to that value.
- Each contender runs at the loosest power of ten of its own tolerance that passes. A peer is
  stopped early once it takes 1.5 times as long as another of its family needs to pass.
- A peer outside JAX runs with one BLAS thread or with all, whichever is faster for it, and adelie
  also on two threads of its own. Converting the input to its own format is timed for no one.
- Warm time is the median of the runs counted in brackets, with the data already on the device.
- First call is at the stricter test passed, imports excluded. For K it is timed in a new
  process. For other rows it is the warm time plus the extra time that the first call
  of the contender's process took, at its loosest tolerance.
- Peak memory is that of the whole process after its first call, imports and data included."""


def report(kept: Kept, ratios: list[Ratio]) -> str:
    every = [result for found in kept.values() for result in found.values()]
    runs = sorted({result["run"] for result in every})
    parts = ["# Benchmarks", _setting(every, runs)]
    if len(runs) > 1:
        parts.append("**Rows come from different runs.** A ratio marked † compares two of them.")
    if any(result["source"] == STAND_IN for result in every):
        parts.append(f"**A {STAND_IN} is generated data** of the named set's shape, not that set.")
    if ratios:
        measured = sorted((r for r in ratios if r.value), key=lambda ratio: ratio.value)
        parts += ["## Ratios", ratio_table(ratios), "## The worst", ratio_table(measured[:10])]
    if growth := list(_growth_rows(kept)):
        header = ["Case", "Compared with", "Warm time", "First call", "Peak memory"]
        parts += ["## Growth at ten times the size", _markdown(header, growth)]
    header = ["Case", "Contender", "Test", "Tolerance", "Accuracy", "Warm (s)", "First call (s)"]
    rows = _measurement_rows(kept, runs)
    parts += ["## Measurements", _markdown([*header, "Peak (MB)", "Run"], rows)]
    return "\n\n".join([*parts, "## Method", METHOD]) + "\n"


def ratio_table(ratios: list[Ratio]) -> str:
    rows = (
        [
            label(ratio.case, ratio.source, ratio.subject),
            ratio.target.test,
            ratio.peer,
            ratio_text(ratio),
            *([f"{seconds:.3g}" for seconds in ratio.seconds] or ["", ""]),
        ]
        for ratio in ratios
    )
    return _markdown(["Case", "Test", "Against", "Ratio", "Peer (s)", "etajax (s)"], rows)


def label(case: Case, source: str, subject: str = "") -> str:
    text = f"{case.workload}: {case.title}, {case.dataset}"
    text += "" if source == "real" else f" ({source})"
    return f"{text}, {subject}" if subject and len(case.subjects) > 1 else text


def ratio_text(ratio: Ratio) -> str:
    if ratio.value is None:
        return "not measured"
    digits = f"{ratio.value:.3g}" if ratio.value < 100 else f"{ratio.value:.0f}"
    return f"{'≥ ' if ratio.bound else ''}{digits}×{'' if ratio.same_run else ' †'}"


def _measurement_rows(kept: Kept, runs: list[str]) -> Iterator[list[str]]:
    for case, found in kept.items():
        title = label(case, next(iter(found.values()))["source"])
        for name, result in found.items():
            first = f"{result['first_call']:.3g}" if "first_call" in result else ""
            shared = [first, _memory(case, result), str(runs.index(result["run"]) + 1)]
            for test, outcome in reversed(result["tests"].items()):
                yield [title, name, test, *_outcome(outcome), *shared]
                title, name, shared = "", "", ["", "", ""]


def _outcome(outcome: Result) -> list[str]:
    if "tol" not in outcome:
        return ["", "", outcome["status"]]
    time = f"{outcome['seconds']:.3g}"
    if outcome["status"] == "passed":
        time += f" [{outcome['repeats']}]"
    else:
        time = f"{outcome['status']}; nearest miss took {time}"
    return [f"{outcome['tol']:.0e}" if outcome["tol"] else "none", f"{outcome['error']:.1e}", time]


def _memory(case: Case, result: Result) -> str:
    if "memory" not in result:
        return ""
    text = f"{result['memory']:.0f}"
    if case.memory_limit and result["contender"] in case.subjects:
        within = result["memory"] < case.memory_limit
        text += f" ({'under' if within else '**over**'} {case.memory_limit:.0f})"
    if "device_memory" in result:
        text += f" + {result['device_memory']:.0f} on the device"
    return text


def _growth_rows(kept: Kept) -> Iterator[list[str]]:
    for case, found in kept.items():
        if case.baseline not in kept:
            continue
        large, small = found[case.subjects[0]], kept[case.baseline][case.subjects[0]]
        if "first_call" in large and "first_call" in small:
            after, before = (
                (result["tests"][case.tests[0]]["seconds"], result["first_call"], result["memory"])
                for result in (large, small)
            )
            yield [
                label(case, large["source"]),
                label(case.baseline, small["source"]),
                *(f"{a / b:.2f}×" for a, b in zip(after, before, strict=True)),
            ]


def _setting(every: list[Result], runs: list[str]) -> str:
    def distinct(values: Iterable[str]) -> str:
        return "; ".join(sorted(set(values))) or "none"

    versions = (" ".join(item) for r in every for item in r.get("versions", {}).items())
    lines = [
        f"- Hardware: {distinct(r['hardware'] for r in every)}",
        f"- JAX device: {distinct(r['device'] for r in every if 'device' in r)}. "
        "Peers other than jaxopt always run on the CPU.",
        f"- Versions: {distinct(versions)}",
        "- Runs: " + "; ".join(f"{number}. {run}" for number, run in enumerate(runs, 1)),
    ]
    gaps: dict[str, float] = {}
    for r in every:
        if r["reference_gap"] is not None:
            gaps[r["workload"]] = max(r["reference_gap"], gaps.get(r["workload"], 0.0))
    if gaps:
        listed = "; ".join(f"{workload} {gap:.0e}" for workload, gap in gaps.items())
        lines.append(f"- Largest duality gap of a reference: {listed}")
    return "\n".join(lines)


def _markdown(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
