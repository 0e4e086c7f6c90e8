"""Theorem 3 as printed beside the sampled-time filter, over the control rate."""

from collections.abc import Sequence

import numpy as np

from cbf_safety_filter.tools.paper.outcome import Outcome, mark_boundary, two_plots
from cbf_safety_filter.tools.paper.reach import STRAIGHT_THROUGH, Reach, filtered_reach

_DURATION, _PADDING, _ALPHA, _ALPHA_E = 2.5, 0.005, 10.0, 300.0
_MODES = {"printed": "energy_continuous", "sampled": "energy"}
# The printed law chatters, and one run of it turns on rounding.
_TURNS = (-0.002, -0.001, 0.0, 0.001, 0.002)
_COLUMNS = ("Least clearance, mm", "In the best run, mm", "Peak command, rad/s", "Arrivals")


def run(rates: Sequence[float] = (50.0, 100.0, 200.0, 500.0, 1000.0, 5000.0)) -> Outcome:
    """Run both laws at each rate. Lines are medians, and bands span the runs."""
    title = "4. The printed law and the sampled one over the control rate"
    figure, clearance, command = two_plots(
        title, ("Rate, Hz", "Least clearance, mm"), ("Rate, Hz", "Peak command, rad/s")
    )
    table: list[Sequence[str]] = [("Law", "Rate, Hz", *_COLUMNS)]
    findings = []
    for law, mode in _MODES.items():
        families = [_family(mode, rate) for rate in rates]
        least = np.array([[reach.clearance.min() for reach in runs] for runs in families])
        peak = np.array([[reach.peak_command for reach in runs] for runs in families])
        for axes, values in ((clearance, least), (command, peak)):
            axes.semilogx(rates, np.median(values, axis=1), "o-", label=law)
            axes.fill_between(rates, values.min(axis=1), values.max(axis=1), alpha=0.2)
        for rate, runs, gaps, peaks in zip(rates, families, least, peak, strict=True):
            figures = (f"{each:.0f}" for each in (gaps.min(), gaps.max(), peaks.max()))
            arrivals = sum(np.isfinite(reach.arrival) for reach in runs)
            table.append((law, f"{rate:g}", *figures, str(arrivals)))
        entered = [f"{rate:g}" for rate, gaps in zip(rates, least, strict=True) if gaps.min() < 0]
        where = f"{', '.join(entered)} Hz" if entered else "none of these rates"
        findings.append(f"The {law} law enters the sphere at {where}.")
    for axes in (clearance, command):
        axes.set_xticks(rates, [f"{rate:g}" for rate in rates])
    command.set_ylim(bottom=0.0)
    clearance.legend(frameon=False)
    mark_boundary(clearance, 0.0)
    return Outcome(
        title,
        f"The modes `energy_continuous` and `energy`, with alpha = {_ALPHA:g}/s, alpha_e = "
        f"{_ALPHA_E:g} J/m^2 and the URDF's inertia. The path goes straight through the sphere, "
        f"and both laws take d to be {1e3 * _PADDING:g} mm larger than it is. Each row is of "
        f"{len(_TURNS)} runs, which start 1 mrad apart.",
        table,
        " ".join(findings),
        figure,
    )


def _family(mode: str, rate: float) -> list[Reach]:
    settings = {"mode": mode, "rate": rate, "alpha": _ALPHA, "alpha_e": _ALPHA_E}
    return [
        filtered_reach(STRAIGHT_THROUGH, _DURATION, _PADDING, turn, **settings) for turn in _TURNS
    ]
