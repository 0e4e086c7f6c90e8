"""What an experiment hands back: a figure, and a table with words around it."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure


class Outcome(NamedTuple):
    """An experiment's result. The first row of `table` is its heading."""

    title: str
    setup: str
    table: Sequence[Sequence[str]]
    finding: str
    figure: Figure

    def markdown(self) -> str:
        """Return the words and the table, which reads well as plain text too."""
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        heading, *rows = (" | ".join(map(str.rjust, row, widths)) for row in self.table)
        rule = " | ".join("-" * (width - 1) + ":" for width in widths)
        table = "\n".join(f"| {line} |" for line in (heading, rule, *rows))
        return "\n\n".join((f"## {self.title}", fill(self.setup), table, fill(self.finding)))


def fill(paragraph: str) -> str:
    """Break a paragraph into lines."""
    return textwrap.fill(paragraph, 100, break_on_hyphens=False)


def two_plots(title: str, *labels: tuple[str, str]) -> tuple[Figure, Axes, Axes]:
    """Return a figure with two plots side by side, whose axes have these (x, y) labels."""
    figure = Figure(figsize=(10.0, 3.6), dpi=100, layout="constrained")
    figure.suptitle(title)
    left, right = figure.subplots(1, 2)
    for axes, (x, y) in zip((left, right), labels, strict=True):
        axes.set(xlabel=x, ylabel=y)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, left, right


def mark_boundary(axes: Axes, *levels: float) -> None:
    """Draw the edge of the safe set."""
    for level in levels:
        axes.axhline(level, color="black", linewidth=0.8, linestyle="--")
