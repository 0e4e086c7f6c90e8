"""A campaign's figures."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from testbed.campaign.episodes import shared_judge
from testbed.campaign.outcomes import Outcome
from testbed.robots import Arm

_FROZEN = 0.05  # of the unfiltered twins' speed


def is_frozen(outcomes: Sequence[Outcome]) -> bool:
    """Whether the arm hardly moved. Standing still is safe, and must not pass for that."""
    return float(np.median([o.speed / o.twin_speed for o in outcomes])) < _FROZEN


def summarize(outcomes: Sequence[Outcome]) -> dict[str, str]:
    """Return each figure by name."""

    def worst(value: Callable[[Outcome], float], sign: int, form: str) -> str:
        outcome = max(outcomes, key=lambda o: sign * value(o))
        return f"{value(outcome):{form}} (episode {outcome.number})"

    statuses = sum((o.statuses for o in outcomes), Counter[str]())
    kinds = Counter(o.kind for o in outcomes)
    failures = Counter(o.kind for o in outcomes if o.violations)
    twins = Counter(name for o in outcomes for name in o.twin_violations)
    shares = np.array([o.speed / o.twin_speed for o in outcomes])
    clearances = 1e3 * np.array([o.obstacle.clearance for o in outcomes])
    return {
        "Episodes": str(len(outcomes)),
        "Episodes with a violation": f"{failures.total()} "
        f"({', '.join(f'{kind} {failures[kind]} of {count}' for kind, count in kinds.items())})",
        "Unfiltered twins with a violation": f"{sum(bool(o.twin_violations) for o in outcomes)} "
        f"({', '.join(f'{name} {count}' for name, count in sorted(twins.items()))})",
        "Least clearance, mm": worst(lambda o: 1e3 * o.obstacle.clearance, -1, ".1f"),
        "Median of the episodes' least clearance, mm": f"{np.median(clearances):.1f}",
        "Least self-clearance, mm": worst(lambda o: 1e3 * o.own.clearance, -1, ".1f"),
        "Past a position limit, rad": worst(lambda o: o.excesses["position"].amount, 1, ".2g"),
        "Command past the speed limit, rad/s": worst(
            lambda o: o.excesses["speed"].amount, 1, ".2g"
        ),
        "Command past the acceleration limit, rad/s^2": worst(
            lambda o: o.excesses["acceleration"].amount, 1, ".2g"
        ),
        "Command past the jerk limit, rad/s^3": worst(
            lambda o: o.excesses["jerk"].amount, 1, ".2g"
        ),
        "Episodes in which a motor saturates": str(sum(o.saturated > 0.0 for o in outcomes)),
        "Median joint speed, rad/s": f"{np.median([o.speed for o in outcomes]):.2f}",
        "Median speed, of the twin's": f"{np.median(shares):.0%}",
        "Least speed, of the twin's": worst(lambda o: o.speed / o.twin_speed, -1, ".1%"),
        "Steps": ", ".join(f"{s} {n / statuses.total():.2%}" for s, n in statuses.most_common()),
    }


def judged_pairs(arm: Arm) -> str:
    """List the pairs of links that count for self-contact, with a * if the SRDF disables one."""
    every, enabled = (shared_judge(arm, srdf, "").self_pairs for srdf in ("", arm.srdf))
    links, lines = arm.robot().link_names, [f"{arm.name}: {len(every)} pairs"]
    for index, link in enumerate(links):
        others = [other for other in links[index + 1 :] if {link, other} in every]
        if others:
            marked = (other + "*" * ({link, other} not in enabled) for other in others)
            lines.append(f"  {link} / {', '.join(marked)}")
    return "\n".join(lines)
