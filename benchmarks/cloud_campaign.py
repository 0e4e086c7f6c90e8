"""Run the campaign among points. Prints each failure, then a summary; exits 1 on a failure."""

import argparse
import logging
import os
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from tqdm import tqdm

from benchmarks.tables import table
from testbed.campaign.points import SOURCES, PointOutcome, run_point_episode


def main() -> int:
    """Run the episodes."""
    parser = argparse.ArgumentParser("python -m benchmarks.cloud_campaign", description=__doc__)
    add = parser.add_argument
    add("--episodes", type=int, default=300, help="how many (default: 300)")
    add("--first", type=int, default=0, help="the first one's number, which is its seed")
    add("--jobs", type=int, default=os.cpu_count() or 1, help="processes (default: one a core)")
    arguments = parser.parse_args()
    if arguments.episodes < 1 or arguments.jobs < 1 or arguments.first < 0:
        parser.error("--episodes and --jobs must be positive, and --first not negative")
    numbers, outcomes = range(arguments.first, arguments.first + arguments.episodes), []
    with ProcessPoolExecutor(arguments.jobs, initializer=logging.disable) as pool:
        results, pause = pool.map(run_point_episode, numbers), 0.5 if sys.stderr.isatty() else 30.0
        for outcome in tqdm(results, "Points", len(numbers), unit="episode", mininterval=pause):
            outcomes.append(outcome)
            if outcome.violation:
                tqdm.write(f"Episode {outcome.number} ({outcome.source}): {outcome.violation}")
                sys.stdout.flush()
    groups = {source: [o for o in outcomes if o.source == source] for source in SOURCES}
    summaries = {source: _summarize(group) for source, group in groups.items() if group}
    names = next(iter(summaries.values()))
    print(table(["", *summaries], ([n, *(s[n] for s in summaries.values())] for n in names)))
    return int(any(outcome.violation for outcome in outcomes))


def _summarize(outcomes: Sequence[PointOutcome]) -> dict[str, str]:
    free = [1e3 * o.clearance for o in outcomes if o.clearance > 0.0] or [np.nan]
    judged = np.mean([min(o.contact / o.duration, 1.0) for o in outcomes])
    return {
        "Episodes": str(len(outcomes)),
        "Contact with something seen, or a fault": str(sum(bool(o.violation) for o in outcomes)),
        "Ended by contact with something unseen": str(
            sum(o.clearance <= 0.0 and not o.violation for o in outcomes)
        ),
        "Share of the time before any contact": f"{judged:.0%}",
        "Unfiltered twins with contact": str(sum(o.twin_touches for o in outcomes)),
        "Least clearance without contact, mm": f"{min(free):.1f}",
        "Median of the episodes' least clearance, mm": f"{np.median(free):.1f}",
        "Median speed, of the twin's": f"{np.median([o.speed for o in outcomes]):.0%}",
    }


if __name__ == "__main__":
    sys.exit(main())
