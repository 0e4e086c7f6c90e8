"""The step time against the number of obstacles, one panel an arm."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from benchmarks.step.comparison import REFERENCE, Results

_ARMS = {6: "UR5", 7: "Panda", 14: "Two Pandas"}
_CURVES = {
    REFERENCE: ("This filter", "#0072b2"),
    "cbfpy:elastiqp": ("cbfpy, ElastiQP", "#d55e00"),
    "cbfpy:qpax": ("cbfpy, qpax", "#e69f00"),
    "pink:daqp": ("Pink", "#777777"),
}


def draw(by_joints: Mapping[int, Results], path: Path) -> None:
    """Write the medians as lines, with a band up to each 99th percentile."""
    figure = Figure(figsize=(1.5 + 2.8 * len(by_joints), 3.4), dpi=110, layout="constrained")
    panels = figure.subplots(1, len(by_joints), sharey=True, squeeze=False)[0]
    for axes, (joints, results) in zip(panels, by_joints.items(), strict=True):
        for name, (label, colour) in _CURVES.items():
            done = {n: o.usual for n, row in results.items() if (o := row.get(name)) and o.rounds}
            if done:
                median, p99 = ([1e3 * f[column] for f in done.values()] for column in (0, 1))
                axes.loglog(list(done), median, "o-", color=colour, label=label, markersize=4)
                axes.fill_between(list(done), median, p99, color=colour, alpha=0.15, linewidth=0)
        axes.set(title=_ARMS[joints], xlabel="Obstacles")
        axes.set_xticks(list(results), [f"{count:,}" for count in results])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter("{x:g}")
        axes.grid(axis="y", alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("Step, ms: median to 99th percentile")
    panels[0].legend(frameon=False, loc="upper left")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)
