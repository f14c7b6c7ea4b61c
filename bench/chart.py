"""The picture of the CPU benchmark."""

import statistics
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure


def draw(kinds: dict[str, list[dict[str, Any]]], title: str, path: Path) -> None:
    """A dot for each row, and a bar at the geometric mean of each kind of call."""
    figure = Figure(figsize=(8, 1.3 + 0.48 * len(kinds)), layout="constrained")
    plot, rng = figure.subplots(), np.random.default_rng(0)
    for index, (label, colour) in enumerate([("one thread", "C0"), ("all threads", "C1")]):
        for place, rows in enumerate(kinds.values()):
            ratios, level = [row["ratios"][index] for row in rows], place + 0.36 * index - 0.18
            heights = level + rng.uniform(-0.08, 0.08, len(ratios))
            plot.plot(ratios, heights, ".", color=colour, alpha=0.6, label=None if place else label)
            plot.plot(statistics.geometric_mean(ratios), level, "k|", ms=12, mew=2)
    plot.axvline(1, color="grey", linewidth=1)
    ticks = [0.5, 1, 2, 5, 10, 20]
    plot.set(xscale="log", xlabel="times as fast as OpenCV", ylim=(len(kinds) - 0.5, -0.5))
    plot.set_xticks(ticks, list(map(str, ticks)))
    plot.set_xticks([], minor=True)
    plot.set_yticks(range(len(kinds)), list(kinds))
    plot.grid(axis="x", alpha=0.25)
    plot.legend(loc="lower right")
    figure.suptitle(title, fontsize=10)
    figure.savefig(path, dpi=100)
