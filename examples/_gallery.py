"""Draws labelled images side by side, for the other examples."""

from typing import Any

import matplotlib.pyplot as plt


def save(path: str, panels: dict[str, Any]) -> None:
    """Write a figure with one panel for each title."""
    figure, plots = plt.subplots(
        1, len(panels), figsize=(3 * len(panels), 3.3), layout="constrained"
    )
    for plot, (title, image) in zip(plots, panels.items(), strict=True):
        plot.imshow(image, cmap="gray")
        plot.set_title(title)
        plot.set_axis_off()
    figure.savefig(path)
