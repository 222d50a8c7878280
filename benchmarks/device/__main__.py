"""Measure etajax on a GPU, and judge every answer."""

import argparse
import functools
import itertools
import os
from pathlib import Path

import jax

from benchmarks.device import no_device, report
from benchmarks.device.measure import Turn
from benchmarks.device.parts import HOST, PARTS, ROWS
from benchmarks.device.turns import run_part


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    add, mode = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add(
        "names",
        nargs="*",
        help=f"parts ({' '.join(PARTS)}; default: all) or rows ({' '.join(ROWS)})",
    )
    add("--out", type=Path, help="default: build/device, or build/rehearsal")
    add("--limit", type=float, default=450.0, help="seconds for a part (default: %(default)s)")
    add("--jobs", type=int, default=os.cpu_count(), help="rows that compile side by side")
    add("--together", action="store_true", help="as one part, whose rows all compile at once")
    add("--profile", action="store_true", help="list each row's dearest kernels in results.json")
    mode("--rehearse", action="store_true", help="run the same programs on a CPU, on small sizes")
    mode("--compile-only", action="store_true", help="compile for an A100, which needs no device")
    args = parser.parse_args()
    if unknown := set(args.names) - {*PARTS, *ROWS}:
        parser.error(f"no part or row {min(unknown)!r}; choose from {' '.join([*PARTS, *ROWS])}")
    if args.limit <= 0 or args.jobs <= 0:
        parser.error("--limit and --jobs must be positive")
    args.out = args.out or Path("build/rehearsal" if args.rehearse else "build/device")
    return args


def main() -> None:
    args = parse()
    chosen = {row.name for name in args.names or PARTS for row in PARTS.get(name) or [ROWS[name]]}
    if args.compile_only:
        rows = [row for row in ROWS.values() if row.name in chosen and row.setting != HOST]
        return no_device.compile_rows(rows)
    # The rows of a part share the device, so none may reserve most of it.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if args.rehearse:
        os.environ["JAX_PLATFORMS"] = "cpu"
    elif jax.default_backend() == "cpu":
        raise SystemExit('JAX sees no GPU. Install "jax[cuda13]", or pass --rehearse.')

    args.out.mkdir(parents=True, exist_ok=True)
    pending, parts = set(chosen), []
    for part in [name for name in args.names if name in PARTS] + list(PARTS):
        parts.append([row for row in PARTS[part] if row.name in pending])
        pending -= {row.name for row in parts[-1]}
    whole = Turn(args.limit, args.profile)
    for rows in filter(None, [list(itertools.chain(*parts))] if args.together else parts):
        print(", ".join(row.name for row in rows), flush=True)
        rows = [row.rehearsed() if args.rehearse else row for row in rows]
        run_part(rows, whole, args.jobs, functools.partial(report.record, args.out))

    results = report.read(args.out)
    print(f"\n{report.tables(results)}\nWrote results.md and results.json in {args.out}")
    faults = [f"{n}: {why}" for n in sorted(chosen) if (why := report.fault(ROWS[n], results[n]))]
    if faults:
        raise SystemExit("\n".join(faults))


if __name__ == "__main__":
    main()
