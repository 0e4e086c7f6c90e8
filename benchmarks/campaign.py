"""Run a safety campaign. Prints a line for each failure, then a summary; exits 1 on a failure."""

import argparse
import itertools
import logging
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import yaml
from tqdm import tqdm

from benchmarks.tables import table
from cbf_safety_filter import SafetyFilterError
from testbed.campaign.account import account
from testbed.campaign.episodes import KINDS, Campaign
from testbed.campaign.outcomes import Outcome, run_episode
from testbed.campaign.summary import is_frozen, judged_pairs, summarize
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
            arguments.position,
        )
        if arguments.replay is not None:
            outcome, text = account(campaign, arguments.replay, arguments.traces)
            print(text)
            return int(bool(outcome.violations))
        title = "Positions" if campaign.position else "Velocities"
        title = f"MuJoCo, {error:.0%} off" if campaign.mujoco else title
        outcomes = _run(campaign, title, arguments)
        if frozen := is_frozen(outcomes):
            print(f"FAILED {title}: the arm hardly moved")
        failed |= frozen or any(outcome.violations for outcome in outcomes)
        summaries[title] = summarize(outcomes)
    rows = ([name, *(s[name] for s in summaries.values())] for name in summaries[title])
    print("\n" + table([", ".join(arm.name for arm in campaign.arms), *summaries], rows))
    print("Self-contact is judged between these links, and against what the arm holds. Pairs with")
    print("a * are left out in the episodes that give the filter an SRDF, which disables them.")
    print(*map(judged_pairs, campaign.arms), sep="\n")
    return int(failed)


def _run(campaign: Campaign, title: str, arguments: argparse.Namespace) -> list[Outcome]:
    kinds = arguments.kinds
    wanted = (n for n in itertools.count(arguments.first) if not kinds or campaign.kind(n) in kinds)
    numbers = list(itertools.islice(wanted, arguments.episodes))
    run = partial(run_episode, campaign, traces=arguments.traces)
    outcomes = []
    _quieten()
    with ProcessPoolExecutor(arguments.jobs, initializer=_quieten) as pool:
        results = pool.map(run, numbers) if arguments.jobs > 1 else map(run, numbers)
        live = sys.stderr.isatty()
        pause = 0.5 if live else 30.0
        for outcome in tqdm(results, title, len(numbers), unit="episode", mininterval=pause):
            outcomes.append(outcome)
            if outcome.violations:
                name = f"{outcome.number} ({outcome.kind}, {campaign.arm(outcome.number).name})"
                line = f"{title}, episode {name}: {'; '.join(outcome.violations)}"
                tqdm.write(line) if live else print(line, flush=True)
    return outcomes


def _quieten() -> None:
    """Every episode would repeat its set-up's warnings. A replay shows them."""
    logging.getLogger("cbf_safety_filter").setLevel(logging.ERROR)


def _parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.campaign", description=__doc__)
    add, default = parser.add_argument, Campaign()
    add("--episodes", type=int, default=1000, help="how many (default: 1000)")
    add("--first", type=int, default=0, help="the first one's number, which is its seed")
    add("--replay", type=int, metavar="N", help="run only this episode, and give an account of it")
    add("--jobs", type=int, default=os.cpu_count() or 1, help="processes (default: one a core)")
    add("--robots", nargs="+", choices=ARMS, default=default.robots, help="taken in turn")
    one = parser.add_mutually_exclusive_group().add_argument
    one("--kinds", nargs="+", choices=KINDS, help="skip the episodes of other kinds")
    one("--position", action="store_true", help="command positions")
    one("--mujoco", action="store_true", help="use MuJoCo, with model errors and encoder noise")
    add("--error", type=float, nargs="+", default=[default.error], help="of masses and gains")
    add("--noise", type=float, default=default.noise, help="a factor on the encoder noise")
    add("--sag", action="store_true", help="compensate the URDF's weight, not the true one")
    add("--set", type=yaml.safe_load, default={}, help="parameters, such as 'mode: kinematic'")
    add("--traces", type=Path, help="a folder in which to save each episode's trace")
    arguments = parser.parse_args(argv)
    if min(arguments.episodes - 1, arguments.jobs - 1, arguments.first, arguments.replay or 0) < 0:
        parser.error("--episodes and --jobs must be positive, --first and --replay not negative")
    if not all(0.0 <= error < 1.0 for error in arguments.error):
        parser.error("--error must be at least 0 and below 1")
    if not isinstance(arguments.set, dict):
        parser.error("--set takes a YAML mapping, such as 'mode: kinematic'")
    return arguments


if __name__ == "__main__":
    try:
        sys.exit(main())
    except SafetyFilterError as error:
        sys.exit(str(error))
