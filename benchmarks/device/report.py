"""The results, as JSON and as tables. Each command adds its rows to those in the folder."""

import json
from pathlib import Path
from typing import Any

from benchmarks.device.parts import HOST, ROWS, Row

OVER_FISTA = 3  # the ratio to reach
Result = dict[str, Any]


def read(out: Path) -> dict[str, Result]:
    stored = out / "results.json"
    return json.loads(stored.read_text()) if stored.exists() else {}


def record(out: Path, name: str, result: Result) -> None:
    results = read(out) | {name: result}
    for file, text in (("results.json", json.dumps(results)), ("results.md", tables(results))):
        (out / "partial").write_text(text, encoding="utf-8")
        (out / "partial").replace(out / file)


def fault(row: Row, result: Result) -> str | None:
    """Why the row fails the command. A setting that gives no answer is a finding, not a fault."""
    if "right" not in (ours := result.get("etajax", {})):
        return None if row.setting else result.get("failure", "not judged")
    if not ours["right"]:
        return f"wrong, with an error of {ours['error']:.1e}"
    if ours["converged"] < 1:
        return f"{100 * (1 - ours['converged']):.2g} % of the solves did not converge"
    return None


def tables(results: dict[str, Result]) -> str:
    devices = sorted({result["device"] for result in results.values() if "device" in result})
    own = "First call (s) | Warm (s) | Peak memory (GB) | Error"
    main = [f"Workload | {own} | FISTA | scikit-learn | Remarks"]
    settings = [f"Workload | Setting | {own} | Time over the default's | Remarks"]
    for name, row in ROWS.items():
        if (result := results.get(name)) is None or row.setting == HOST:
            continue
        ours = result.get("etajax", {})
        remarks = "; ".join(
            dict.fromkeys(filter(None, [fault(row, result), result.get("failure")]))
        )
        if row.setting:
            slowdown = _ratio(ours, results.get(row.base, {}).get("etajax", {}))
            cells = [row.setting, *_figures(ours), slowdown]
        else:
            host = results.get(f"{name}/{HOST}", {}).get(HOST, {})
            aims = (result.get("fista", {}), OVER_FISTA), (host, row.over_scikit_learn)
            peers = (_peer(peer, ours, aim) for peer, aim in aims)
            cells = [*_figures(ours), *peers]
        (settings if row.setting else main).append(" | ".join([result["title"], *cells, remarks]))
    return "\n\n".join(["; ".join(devices), *(table(t) for t in (main, settings) if t[1:])]) + "\n"


def table(lines: list[str]) -> str:
    """In Markdown, from a header and rows whose cells are joined already."""
    rule = "|".join("---" for _ in lines[0].split(" | "))
    return "\n".join([f"| {lines[0]} |", f"|{rule}|", *(f"| {line} |" for line in lines[1:])])


def _figures(ours: Result) -> list[str]:
    units = {"first_call": 1, "warm": 1, "memory": 1e9, "error": 1}
    return [f"{ours[key] / unit:.3g}" if key in ours else "" for key, unit in units.items()]


def _ratio(above: Result, below: Result) -> str:
    return f"{above['warm'] / below['warm']:.3g}×" if "warm" in above and "warm" in below else ""


def _peer(peer: Result, ours: Result, aim: float | None) -> str:
    """Its time, and that over etajax's."""
    if not (ratio := _ratio(peer, ours)):
        return ""
    notes = [f"aim {aim}×"] if aim else []
    notes += (
        [f"from {100 * peer['share']:.2g} % of the solves"] if peer.get("share", 1) < 0.999 else []
    )
    notes += [] if peer.get("right", True) else [f"only to a gap of {peer['error']:.0e}"]
    return f"{peer['warm']:.3g} s, {ratio}" + (f" ({'; '.join(notes)})" if notes else "")
