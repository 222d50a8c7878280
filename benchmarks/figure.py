"""The figure: each ratio as a bar from parity."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.results import Ratio
from benchmarks.table import label, ratio_text

# Blue and orange stay apart for colour-blind readers.
WIN, LOSS = "#0072b2", "#e69f00"


def draw(ratios: list[Ratio], path: Path) -> None:
    figure = Figure(figsize=(11, 1.8 + 0.26 * len(ratios)), layout="constrained")
    axes = figure.subplots()
    for row, ratio in enumerate(ratios):
        value = ratio.value or 1.0
        axes.barh(row, value - 1, left=1, height=0.65, color=WIN if value >= 1 else LOSS)
        text = ratio_text(ratio)
        axes.text(1.01, row, text, va="center", fontsize=8, transform=axes.get_yaxis_transform())
    names = [
        f"{label(r.case, r.source, r.subject)} | {r.target.test}, against {r.peer}" for r in ratios
    ]
    shown = [1.0, *(ratio.value for ratio in ratios if ratio.value)]
    axes.set_yticks(range(len(ratios)), names, fontsize=8)
    axes.set(xscale="log", xlim=(min(shown) / 2, max(shown) * 2), ylim=(len(ratios), -1))
    axes.set_xlabel("Peer's time over etajax's, at equal accuracy (right of 1: etajax is faster)")
    axes.axvline(1, color="black", linewidth=0.8)
    figure.savefig(path, dpi=130)
