"""A campaign's figures."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from testbed.campaign.outcomes import Outcome

_FROZEN = 0.05  # of the unfiltered twins' travel


def is_frozen(outcomes: Sequence[Outcome]) -> bool:
    """Whether the arm hardly moved. Standing still is safe, and must not pass for that."""
    return float(np.median([o.travel / o.twin_travel for o in outcomes])) < _FROZEN


def summarize(outcomes: Sequence[Outcome]) -> dict[str, str]:
    """Return each figure by name."""

    def worst(value: Callable[[Outcome], float], sign: int, form: str) -> str:
        outcome = max(outcomes, key=lambda o: sign * value(o))
        return f"{value(outcome):{form}} (episode {outcome.number})"

    statuses = sum((o.statuses for o in outcomes), Counter[str]())
    twins = Counter(name for o in outcomes for name in o.twin_violations)
    shares = np.array([o.travel / o.twin_travel for o in outcomes])
    clearances = 1e3 * np.array([o.obstacle.clearance for o in outcomes])
    return {
        "Episodes": str(len(outcomes)),
        "Episodes with a violation": str(sum(bool(o.violations) for o in outcomes)),
        "Unfiltered twins with a violation": f"{sum(bool(o.twin_violations) for o in outcomes)} "
        f"({', '.join(f'{name} {count}' for name, count in sorted(twins.items()))})",
        "Least clearance, mm": worst(lambda o: 1e3 * o.obstacle.clearance, -1, ".1f"),
        "Median of the episodes' least clearance, mm": f"{np.median(clearances):.1f}",
        "Least self-clearance, mm": worst(lambda o: 1e3 * o.own.clearance, -1, ".1f"),
        "Past a position limit, rad": worst(lambda o: o.position_excess, 1, ".2g"),
        "Command past the speed limit, rad/s": worst(lambda o: o.speed_excess, 1, ".2g"),
        "Command past the acceleration limit, rad/s^2": worst(
            lambda o: o.acceleration_excess, 1, ".2g"
        ),
        "Median joint travel, rad": f"{np.median([o.travel for o in outcomes]):.1f}",
        "Median travel, of the twin's": f"{np.median(shares):.0%}",
        "Least travel, of the twin's": worst(lambda o: o.travel / o.twin_travel, -1, ".1%"),
        "Steps": ", ".join(f"{s} {n / statuses.total():.2%}" for s, n in statuses.most_common()),
    }
