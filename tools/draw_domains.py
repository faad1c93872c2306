"""Draws docs/domains.svg, the picture of cores, buffers and tiles: python tools/draw_domains.py [FIGURE]"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import FancyBboxPatch, Rectangle

from dcdft.grids.taper import smooth_step

# Lengths are in units of a core's edge.
CORES = 6  # along each axis of the cell
BUFFER, PRIMARY_BUFFER = 0.5, 0.28
TILE, TILE_BUFFER = 2, 1.4
DARK, MIDDLE, LIGHT, LINES = "#1f5f9f", "#8db8e0", "#d9e8f6", "#808080"


def square(axes, corner, edge, margin, colour):
    """A square, widened by a margin on every side."""
    axes.add_patch(Rectangle((corner - margin,) * 2, edge + 2 * margin, edge + 2 * margin, color=colour, linewidth=0))


def label(axes, text, point, place):
    arrow = {"arrowstyle": "-", "color": "black", "linewidth": 0.8}
    box = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
    axes.annotate(text, point, place, arrowprops=arrow, bbox=box, ha="center", va="center")


def draw_cores(axes, count, title):
    faces = np.arange(count + 1)
    axes.hlines(faces, 0, count, LINES, linewidth=0.7)
    axes.vlines(faces, 0, count, LINES, linewidth=0.7)
    axes.set(title=title, aspect="equal", xlim=(-0.02, count + 0.02), ylim=(-0.02, count + 0.02))
    axes.axis("off")


def draw_domain(axes):
    for margin, colour in (BUFFER, LIGHT), (PRIMARY_BUFFER, MIDDLE), (0, DARK):
        square(axes, 1, 1, margin, colour)
    draw_cores(axes, 3, "(a) A domain among its neighbours")
    axes.text(1.5, 1.5, "core", color="white", ha="center", va="center")
    label(axes, "primary buffer", (1.5, 2 + PRIMARY_BUFFER / 2), (1.5, 2.78))
    label(axes, "secondary buffer", (1.5, 1 - (BUFFER + PRIMARY_BUFFER) / 2), (1.5, 0.2))


def draw_weights(axes):
    x = np.linspace(0, 3, 301)

    def rise(face):
        return smooth_step((x - face) / (2 * PRIMARY_BUFFER) + 0.5)

    for margin, colour in (BUFFER, LIGHT), (PRIMARY_BUFFER, MIDDLE), (0, DARK):
        axes.fill_between([1 - margin, 2 + margin], -0.14, -0.04, color=colour, linewidth=0)
    axes.plot(x, 1 - rise(1), x, rise(2), color=LINES, linestyle="dashed", linewidth=1)
    axes.plot(x, rise(1) - rise(2), color=DARK, linewidth=2)
    for middle, name in (0.4, "neighbour"), (1.5, "this domain"), (2.6, "neighbour"):
        axes.text(middle, 1.04, name, ha="center")
    axes.set(
        title="(b) The weights add up to one", xlim=(0, 3), ylim=(-0.14, 1.15), ylabel="weight", yticks=[0, 0.5, 1]
    )
    axes.set_xticks([1, 2], ["face", "face"])
    axes.spines[["top", "right"]].set_visible(False)


def draw_tile(axes):
    corner, middle = (CORES - TILE) / 2, CORES / 2
    rounded = f"round,pad={TILE_BUFFER}"
    axes.add_patch(FancyBboxPatch((corner, corner), TILE, TILE, rounded, color="#fbe3c4", linewidth=0))
    square(axes, corner, TILE, 0, "#e8963a")
    draw_cores(axes, CORES, "(c) A tile of four cores")
    label(axes, "tile", (middle, middle), (middle, middle))
    above = corner + TILE + TILE_BUFFER / 2
    label(axes, "tile buffer", (middle, above), (middle, above))


if __name__ == "__main__":
    # Text stays text, and the file is the same every time.
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "dcdft", "axes.titlesize": 11})
    figure, panels = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
    for draw, panel in zip((draw_domain, draw_weights, draw_tile), panels, strict=True):
        draw(panel)
    default = Path(__file__).resolve().parents[1] / "docs" / "domains.svg"
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else default, metadata={"Date": None})
