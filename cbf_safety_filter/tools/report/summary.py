"""A run's headline figures, and its table of interventions, as text."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.sim.trace import Trace
from cbf_safety_filter.tools.report.episodes import KINDS, Episode

_MOST_ROWS = 200


def least_step(values: Array) -> int | None:
    """Return the index of the least finite value, if there is one."""
    finite = np.isfinite(values)
    return int(np.argmin(np.where(finite, values, np.inf))) if finite.any() else None


def headlines(trace: Trace, episodes: Sequence[Episode], in_metres: bool) -> list[dict[str, Any]]:
    """Return each figure's label, value and remark, the time to replay, and if it is bad news."""
    time = trace.time - trace.time[0]
    cards = [_card("Duration", f"{time[-1]:.2f} s", f"{len(time):,} steps")]
    clearance = "Least clearance" if in_metres else "Least barrier value"
    for label, values, unit in (
        (clearance, trace.clearance, "m" if in_metres else ""),
        ("Least energy barrier", trace.energy_barrier, "J"),
    ):
        step = least_step(values)
        if step is None:
            cards.append(_card(label, "none", "not recorded, or nothing to avoid"))
        else:
            value, t = float(values[step]), float(time[step])
            cards.append(_card(label, _quantity(value, unit), f"at {t:.2f} s", t, value < 0.0))
    for kind in ("barrier", "fault"):
        own = [episode for episode in episodes if episode.kind == kind]
        label, total = KINDS[kind][0], sum(episode.end - episode.start for episode in own)
        if own:
            remark = f"{total / (time[-1] or 1.0):.0%}, first at {own[0].start:.2f} s"
            cards.append(_card(label, f"{total:.2f} s", remark, own[0].start, kind == "fault"))
        else:
            cards.append(_card(label, "never" if any(trace.status) else "unknown", ""))
    return cards


def interventions(trace: Trace, episodes: Sequence[Episode]) -> list[dict[str, Any]]:
    """Return a row for each status and constraint, in the order in which they first appear."""
    groups = defaultdict(list)
    for episode in episodes:
        if episode.kind:
            groups[episode.status, episode.limiting].append(episode)
    durations = {key: sum(each.end - each.start for each in own) for key, own in groups.items()}
    shown = sorted(groups, key=lambda key: (groups[key][0].kind != "fault", -durations[key]))
    rows, corrections = [], np.linalg.norm(trace.command - trace.nominal, axis=1)
    for key in sorted(shown[:_MOST_ROWS], key=lambda key: groups[key][0].first):
        own = groups[key]
        largest = np.fmax.reduce(np.concatenate([corrections[e.first : e.last] for e in own]))
        size = f"{largest:.3g}" if np.isfinite(largest) else ""
        cells = [*key, f"{own[0].start:.2f} s", f"{durations[key]:.2f} s", size]
        rows.append({"cells": cells, "time": own[0].start, "kind": own[0].kind})
    return rows


def _card(
    label: str, value: str, remark: str, time: float | None = None, alarming: bool = False
) -> dict[str, Any]:
    return {"label": label, "value": value, "remark": remark, "time": time, "alarming": alarming}


def _quantity(value: float, unit: str) -> str:
    return f"{value * 1e3:.1f} mm" if unit == "m" else f"{value:.3g} {unit}".strip()
