"""The paper's Example 2: the energy barrier with the bound c_u, over alpha_e."""

from collections.abc import Sequence
from typing import Any

from cbf_safety_filter.tools.paper.outcome import Outcome, mark_boundary, two_plots
from cbf_safety_filter.tools.paper.reach import (
    COLUMNS,
    IN_AND_OUT,
    filtered_reach,
    largest_inertia,
)

_RATE, _DURATION, _ALPHA = 1000.0, 4.0, 8.0


def run(gains: Sequence[float] = (30.0, 100.0, 300.0, 1000.0, 3000.0)) -> Outcome:
    """Run once for each alpha_e."""
    bound = 5 * largest_inertia()
    settings: dict[str, Any] = {
        "mode": "energy_continuous",
        "rate": _RATE,
        "inertia": {"bound": bound},
    }
    reaches = {
        gain: filtered_reach(IN_AND_OUT, _DURATION, 0.0, alpha=_ALPHA, alpha_e=gain, **settings)
        for gain in gains
    }
    title = "2. The energy barrier over alpha_e"
    figure, clearance, error = two_plots(
        title, ("Time, s", "Clearance, mm"), ("Time, s", "Tracking error, mm")
    )
    for gain, reach in reaches.items():
        clearance.plot(reach.times, reach.clearance)
        error.plot(reach.times, 1e3 * reach.error, label=f"alpha_e = {gain:g}")
    error.legend(frameon=False, fontsize="small")
    mark_boundary(clearance, 0.0)

    safe = sum(reach.clearance.min() >= 0 for reach in reaches.values())
    return Outcome(
        title,
        f"Theorem 3 as printed with the bound of Corollary 1, at {_RATE:g} Hz, on the same path. "
        f"alpha = {_ALPHA:g}/s and c_u = {bound:.1f} kg m^2, five times a bound on lambda_max(D).",
        [("alpha_e, J/m^2", *COLUMNS), *((f"{g:g}", *r.cells()) for g, r in reaches.items())],
        f"The tool stays outside the sphere in {safe} of {len(reaches)} runs.",
        figure,
    )
