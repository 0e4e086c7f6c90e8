"""One episode told in full, with the steps that led up to its first violation."""

from bisect import bisect_left
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.sim.loop import Run
from testbed.campaign.episodes import Campaign, Episode
from testbed.campaign.outcomes import Outcome, play

_LEAD_UP = 0.6  # s
_ROWS = 20


def account(campaign: Campaign, number: int, traces: Path | None) -> tuple[Outcome, str]:
    """Run an episode, and return its outcome and the account."""
    outcome, episode, run = play(campaign, number, traces)
    lines = [f"Episode {number}, {outcome.kind}: {'; '.join(outcome.violations) or 'no violation'}"]
    lines += [f"  {key}: {value}" for key, value in outcome.settings.items() if value]
    lines.append(f"  statuses: {dict(outcome.statuses)}; saturated for {outcome.saturated:.2f} s")
    for c in (outcome.obstacle, outcome.own):
        lines.append(f"  least: {c.link} / {c.other} {1e3 * c.clearance:.1f} mm at {c.time:.3f} s")
    if outcome.violations:
        lines += _lead_up(outcome, episode, run)
    return outcome, "\n".join(lines)


def _lead_up(outcome: Outcome, episode: Episode, run: Run) -> Iterator[str]:
    trace, times, path = run
    t, joint = _first_violation(outcome, episode, run)
    last = min(int(np.searchsorted(trace.time, t)), len(trace.time) - 1)
    stride = max(round(_LEAD_UP * episode.parameters.rate / _ROWS), 1)
    steps = {*range(last, last - stride * _ROWS, -stride), last - 1, last - 2}
    column = slice(None) if joint is None else trace.joint_names.index(joint)
    velocities = np.gradient(path, times, axis=0)
    yield f"Up to {t:.3f} s. Clearances in mm: the filter's, the true, and between links."
    yield f"t, clearances, then of {joint or 'each joint'} the true state and the command, status"
    for step in sorted(step for step in steps if step >= 0):
        now = trace.time[step]
        sample = np.searchsorted(times, now - 1e-9)
        judged = (
            f(path[sample], now) for f in (episode.judge.clearance, episode.judge.self_clearance)
        )
        gaps = " ".join(f"{1e3 * gap:6.1f}" for gap in (trace.clearance[step], *judged))
        place = "" if joint is None else f"q {_numbers(path[sample, column], 4)} "
        yield (
            f"{now:.3f} {gaps}  {place}dq {_numbers(velocities[sample, column], 2)} "
            f"u {_numbers(trace.command[step, column], 2 if joint is None else 4)} "
            f"{trace.status[step]} {trace.limiting[step]}"
        )


def _first_violation(outcome: Outcome, episode: Episode, run: Run) -> tuple[float, str | None]:
    """Return its time, and the joint if it is of a limit."""
    (trace, times, path), judge = run, episode.judge
    found: list[tuple[float, str | None]] = [
        (excess.time, excess.joint) for excess in outcome.excesses.values() if excess.amount > 0.0
    ]

    def has_touched(last: int) -> bool:
        motion = times[: last + 1], path[: last + 1]
        return judge.touches(*motion) or judge.touches_itself(*motion)

    if min(outcome.obstacle.clearance, outcome.own.clearance) <= 0.0:
        found.append((times[bisect_left(range(len(times) - 1), True, key=has_touched)], None))
    found += [(t, None) for t in trace.time[np.isnan(trace.clearance)][:1]]  # a fault's stop
    return min(found, key=lambda each: each[0], default=(outcome.duration, None))


def _numbers(values: Array, digits: int) -> str:
    return " ".join(f"{value:+.{digits}f}" for value in np.atleast_1d(values))
