"""The figure: each ratio as a bar from parity, beside the ratio to reach."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from benchmarks.results import Ratio
from benchmarks.table import label, ratio_text

# Blue and orange stay apart for colour-blind readers.
COLOURS = {"met": "#0072b2", "missed": "#e69f00"}
NEUTRAL = "#999999"
GOAL = {"marker": "|", "color": "black", "markersize": 13, "markeredgewidth": 2, "linestyle": ""}


def draw(ratios: list[Ratio], path: Path) -> None:
    figure = Figure(figsize=(11, 1.8 + 0.26 * len(ratios)), layout="constrained")
    axes = figure.subplots()
    for row, ratio in enumerate(ratios):
        value, goal = ratio.value or 1.0, ratio.target.ratio
        axes.barh(row, value - 1, left=1, height=0.65, color=COLOURS.get(ratio.verdict, NEUTRAL))
        if goal:
            axes.plot(goal, row, **GOAL)
        text = ratio_text(ratio) or ratio.verdict
        axes.text(1.01, row, text, va="center", fontsize=8, transform=axes.get_yaxis_transform())
    names = [
        f"{label(r.case, r.source, r.subject)} | {r.target.test}, against {r.target.family}"
        for r in ratios
    ]
    shown = [1.0, *(x for ratio in ratios for x in (ratio.value, ratio.target.ratio) if x)]
    axes.set_yticks(range(len(ratios)), names, fontsize=8)
    axes.set(xscale="log", xlim=(min(shown) / 2, max(shown) * 2), ylim=(len(ratios), -1))
    axes.set_xlabel("Peer's time over etajax's, at equal accuracy (right of 1: etajax is faster)")
    axes.axvline(1, color="black", linewidth=0.8)
    handles = [Patch(color=colour, label=verdict) for verdict, colour in COLOURS.items()]
    handles += [Patch(color=NEUTRAL, label="no verdict"), Line2D([], [], label="to reach", **GOAL)]
    figure.legend(handles=handles, loc="outside upper right", ncols=4, frameon=False)
    figure.savefig(path, dpi=130)
