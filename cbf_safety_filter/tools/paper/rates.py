"""Theorem 3 as printed beside the sampled-time filter, over the control rate."""

from collections.abc import Sequence

from cbf_safety_filter.tools.paper.outcome import Outcome, mark_boundary, two_plots
from cbf_safety_filter.tools.paper.reach import COLUMNS, STRAIGHT_THROUGH, filtered_reach

_DURATION, _PADDING, _ALPHA, _ALPHA_E = 2.5, 0.005, 10.0, 300.0
_MODES = {"printed": "energy_continuous", "sampled": "energy"}


def run(rates: Sequence[float] = (50.0, 100.0, 200.0, 500.0, 1000.0, 5000.0)) -> Outcome:
    """Run both laws at each rate."""
    title = "4. The printed law and the sampled one over the control rate"
    figure, clearance, command = two_plots(
        title, ("Rate, Hz", "Least clearance, mm"), ("Rate, Hz", "Peak command, rad/s")
    )
    table: list[Sequence[str]] = [("Law", "Rate, Hz", *COLUMNS)]
    findings = []
    for law, mode in _MODES.items():
        settings = {"mode": mode, "alpha": _ALPHA, "alpha_e": _ALPHA_E}
        reaches = [
            filtered_reach(STRAIGHT_THROUGH, _DURATION, _PADDING, rate=rate, **settings)
            for rate in rates
        ]
        least = [reach.clearance.min() for reach in reaches]
        clearance.semilogx(rates, least, "o-", label=law)
        command.semilogx(rates, [reach.peak_command for reach in reaches], "o-")
        table += [(law, f"{rate:g}", *r.cells()) for rate, r in zip(rates, reaches, strict=True)]
        entered = [f"{rate:g}" for rate, gap in zip(rates, least, strict=True) if gap < 0]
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
        f"and both laws take d to be {1e3 * _PADDING:g} mm larger than it is.",
        table,
        " ".join(findings),
        figure,
    )
