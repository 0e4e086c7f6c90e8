"""The look that the demos' plots share."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

RUNS = (("Without the filter", "#d1362f"), ("With the filter", "#1769aa"))
"""The label and the colour of each run."""
SAFE_SHADE = "#e6f2e6"


def new_figure() -> Figure:
    """Return a wide figure that needs no display."""
    return Figure(figsize=(12.0, 4.0), dpi=100, layout="constrained")


def tidy(axes: Axes, title: str) -> None:
    """Finish a plot over time."""
    axes.set(title=title, xlabel="Time, s")
    axes.margins(x=0.0)
    axes.spines[["top", "right"]].set_visible(False)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False)
