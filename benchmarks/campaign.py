"""Run a safety campaign. Prints a line for each failure, then a summary; exits 1 on a failure."""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import yaml

from benchmarks.tables import table
from testbed.campaign.episodes import Campaign
from testbed.campaign.outcomes import Outcome, run_episode
from testbed.campaign.summary import is_frozen, summarize
from testbed.robots import ARMS


def main(argv: list[str] | None = None) -> int:
    """Run one campaign, or one for each `--error`."""
    arguments = _parse(argv)
    if arguments.traces:
        arguments.traces.mkdir(parents=True, exist_ok=True)
    summaries, failed = {}, False
    for error in arguments.error if arguments.mujoco else [0.0]:
        campaign = Campaign(
            tuple(arguments.robots),
            arguments.mujoco,
            error,
            arguments.noise,
            arguments.sag,
            arguments.set,
        )
        title = f"MuJoCo, {error:.0%} off" if campaign.mujoco else "Own plants"
        outcomes = _run(campaign, title, arguments)
        if frozen := is_frozen(outcomes):
            print(f"FAILED {title}: the arm hardly moved")
        failed |= frozen or any(outcome.violations for outcome in outcomes)
        summaries[title] = summarize(outcomes)
    rows = ([name, *(s[name] for s in summaries.values())] for name in summaries[title])
    print("\n" + table([", ".join(arguments.robots), *summaries], rows))
    return int(failed)


def _run(campaign: Campaign, title: str, arguments: argparse.Namespace) -> list[Outcome]:
    numbers = range(arguments.first, arguments.first + arguments.episodes)
    run = partial(run_episode, campaign, traces=arguments.traces)
    outcomes = []
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for outcome in pool.map(run, numbers) if arguments.jobs > 1 else map(run, numbers):
            outcomes.append(outcome)
            if outcome.violations or arguments.episodes == 1:
                print(
                    f"{title}, episode {outcome.number}: "
                    f"{'; '.join(outcome.violations) or 'no violation'} | {outcome.settings} | "
                    f"started {1e3 * outcome.start_clearance:.0f} mm clear",
                    flush=True,
                )
            if len(outcomes) % 100 == 0:
                print(f"{title}: {len(outcomes)} of {len(numbers)}", file=sys.stderr)
    return outcomes


def _parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.campaign", description=__doc__)
    add, default = parser.add_argument, Campaign()
    add("--episodes", type=int, default=1000, help="how many (default: 1000)")
    add("--first", type=int, default=0, help="the first one's number, which is its seed")
    add("--jobs", type=int, default=os.cpu_count() or 1, help="processes (default: one a core)")
    add("--robots", nargs="+", choices=ARMS, default=default.robots, help="taken in turn")
    add("--mujoco", action="store_true", help="use MuJoCo, with model errors and encoder noise")
    add("--error", type=float, nargs="+", default=[default.error], help="of masses and gains")
    add("--noise", type=float, default=default.noise, help="a factor on the encoder noise")
    add("--sag", action="store_true", help="compensate the URDF's weight, not the true one")
    add("--set", type=yaml.safe_load, default={}, help="parameters, such as 'mode: kinematic'")
    add("--traces", type=Path, help="a folder in which to save each episode's trace")
    arguments = parser.parse_args(argv)
    if arguments.episodes < 1 or arguments.jobs < 1 or arguments.first < 0:
        parser.error("--episodes and --jobs must be positive, and --first not negative")
    if not all(0.0 <= error < 1.0 for error in arguments.error):
        parser.error("--error must be at least 0 and below 1")
    if not isinstance(arguments.set, dict):
        parser.error("--set takes a YAML mapping, such as 'mode: kinematic'")
    return arguments


if __name__ == "__main__":
    sys.exit(main())
