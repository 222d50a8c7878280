"""Run etajax beside its peers at equal accuracy, and write a table and a figure."""

import argparse
from datetime import UTC, datetime
from pathlib import Path

from benchmarks import figure, results, table
from benchmarks.contenders import CONTENDERS
from benchmarks.runner import Settings, run_case
from benchmarks.workloads import CASES, DEFAULT_WORKLOADS, WORKLOADS


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add(
        "workloads",
        nargs="*",
        help=f"any of {' '.join(WORKLOADS)} (default: those of one letter; float32 too on a GPU)",
    )
    add("--data", type=Path, help="folder of .npz files (default: stand-ins of like shape)")
    add("--out", type=Path, default=Path("build/bench"), help="default: %(default)s")
    add("--only", nargs="+", metavar="CONTENDER", help="measure these contenders or packages")
    add("--dataset", nargs="+", metavar="NAME", help="measure on these data sets")
    add("--adelie-python", type=Path, default=Path(".venv-adelie/bin/python"), metavar="PYTHON")
    add("--imaging-python", type=Path, default=Path(".venv-imaging/bin/python"), metavar="PYTHON")
    add("--limit", type=float, default=20.0, help="seconds for one run (default: %(default)s)")
    add("--report", action="store_true", help="measure nothing: redraw from the kept results")
    args = parser.parse_args()
    for kind, given, known in (
        ("workload", args.workloads, set(WORKLOADS)),
        ("data set", args.dataset, {case.dataset for case in CASES}),
        ("contender", args.only, {*CONTENDERS, *(c.package for c in CONTENDERS.values())}),
    ):
        if unknown := set(given or ()) - known:
            parser.error(f"no {kind} {min(unknown)!r}; choose from {', '.join(sorted(known))}")
    if args.data and not args.data.is_dir():
        parser.error(f"--data: {args.data} is not a folder")
    if args.limit <= 0:
        parser.error("--limit must be positive")
    return args


def main() -> None:
    args = parse()
    run = datetime.now(UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
    # Not `resolve`: a virtual environment's Python is a link that must not be followed.
    adelie, imaging = args.adelie_python.absolute(), args.imaging_python.absolute()
    pythons = {"adelie": adelie, "scico": imaging, "sigpy": imaging}
    settings = Settings(args.data, args.out.absolute(), pythons, args.limit, run)
    workloads = () if args.report else args.workloads or DEFAULT_WORKLOADS
    for case in CASES:
        names = [
            name
            for name in case.subjects + case.peers
            if not args.only or {name, CONTENDERS[name].package} & set(args.only)
        ]
        wanted = case.workload in workloads and case.dataset in (args.dataset or [case.dataset])
        if wanted and names:
            print(f"{case.workload}: {case.title}, {case.dataset}", flush=True)
            run_case(case, names, settings)

    kept = {case: found for case in CASES if (found := results.read(args.out, case))}
    if not kept:
        raise SystemExit(f"No results in {args.out}: nothing matches the choices given.")
    ratios = [ratio for case, found in kept.items() for ratio in results.ratios(case, found)]
    (args.out / "results.md").write_text(table.report(kept, ratios), encoding="utf-8")
    figure.draw(ratios, args.out / "results.png")
    print(f"\n{table.ratio_table(ratios)}\n\nWrote results.md and results.png in {args.out}")


if __name__ == "__main__":
    main()
