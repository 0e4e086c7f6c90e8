"""Run each contender on each case, and print the tables."""

import contextlib
import json
import os
import pickle
import select
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from itertools import pairwise, product
from pathlib import Path
from subprocess import PIPE
from typing import NamedTuple

from benchmarks.step.scenes import build_case
from benchmarks.step.worker import CASE_FILE, OURS, Figures
from benchmarks.tables import table

REFERENCE = f"{OURS}:time_constant"
CONTENDERS = (REFERENCE, f"{OURS}:gain", "cbfpy:qpax", "cbfpy:elastiqp", "pink:daqp")

_ROOT = Path(__file__).parents[2]


class Outcome(NamedTuple):
    """A contender's figures in each round, or why it has none."""

    rounds: list[Figures]
    failure: str = ""

    @property
    def usual(self) -> Figures:
        """The round of the middle median."""
        return sorted(self.rounds)[len(self.rounds) // 2]


Results = Mapping[int, Mapping[str, Outcome]]
"""By obstacle count and contender."""


def compare(
    joints: int, counts: Sequence[int], contenders: Sequence[str], time_limit: float, rounds: int
) -> Results:
    """Print the tables for one arm, and return what they show."""
    names = list(dict.fromkeys([REFERENCE, *contenders]))
    results: dict[int, dict[str, Outcome]] = {}
    for count in sorted(counts):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, CASE_FILE).write_bytes(pickle.dumps(build_case(joints, count)))
            if not results:  # fill the caches of compiled kernels and fitted shapes
                _take_turns([name for name in names if _is_ours(name)], folder, time_limit, 1)
            results[count] = _take_turns(names, folder, time_limit, rounds)
    print(f"### {joints} joints\n\n{_step_table(results)}", flush=True)
    if len(results) > 1:
        print(_growth_table(results), flush=True)
    return results


def ours_finished(results: Results) -> bool:
    """Return whether every one of our own runs finished."""
    return not any(row[name].failure for row in results.values() for name in row if _is_ours(name))


def _take_turns(
    names: Sequence[str], folder: str, time_limit: float, rounds: int
) -> dict[str, Outcome]:
    """A machine's speed drifts, so the workers stay up, and one's round follows another's."""
    outcomes = {name: Outcome([]) for name in names}
    with contextlib.ExitStack() as stack:
        workers: dict[str, _Worker] = {}
        for _, name in product(range(rounds), names):
            if name not in workers:
                workers[name] = stack.enter_context(contextlib.closing(_Worker(name, folder)))
            if not outcomes[name].failure:
                found = workers[name].run_round(None if _is_ours(name) else time_limit)
                if isinstance(found, str):
                    outcomes[name] = Outcome([], found)
                else:
                    outcomes[name].rounds.append(found)
    return outcomes


class _Worker:
    """The process of `worker.py`."""

    def __init__(self, name: str, folder: str) -> None:
        self._log = Path(folder, f"{name}.log")
        command = [sys.executable, "-m", "benchmarks.step.worker", *name.split(":"), folder]
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                [*command, repr(time.time())], stdin=PIPE, stdout=PIPE, stderr=log, cwd=_ROOT
            )

    def run_round(self, time_limit: float | None) -> Figures | str:
        """Return the figures, or end the process and say why there are none."""
        asks, answers = self._process.stdin, self._process.stdout
        assert asks and answers
        with contextlib.suppress(BrokenPipeError):
            os.write(asks.fileno(), b"\n")
        if not select.select([answers], [], [], time_limit)[0]:
            self._process.kill()
            return f"not done in {time_limit:g} s"
        if line := answers.readline():
            return Figures(*json.loads(line))
        status = self._process.wait()
        return (self._log.read_text().splitlines() or [f"exit status {status}"])[-1]

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()


def _is_ours(name: str) -> bool:
    return name.startswith(OURS)


def _ours(row: Mapping[str, Outcome]) -> dict[str, Outcome]:
    return {name: found for name, found in row.items() if _is_ours(name) and found.rounds}


def _ratio(peer: Outcome, ours: Outcome) -> str:
    """Each round's medians are compared. Give the median ratio, and the range."""
    ratios = [a.median / b.median for a, b in zip(peer.rounds, ours.rounds, strict=True)]
    return f"{statistics.median(ratios):.1f} ({min(ratios):.1f} to {max(ratios):.1f})"


def _step_table(results: Results) -> str:
    header = [
        *("Obstacles", "Filter", "Median, us", "p99, us", "Worst, us", "p99 / median"),
        *("Median / ours", "Steps", "Barriers active", "Start-up, s", "Memory, MB"),
    ]
    rows = []
    for count, row in results.items():
        for name, outcome in row.items():
            if outcome.failure:
                rows.append([count, name, outcome.failure, *[""] * (len(header) - 3)])
                continue
            found, ratios = outcome.usual, [_ratio(outcome, ours) for ours in _ours(row).values()]
            rows.append(
                [
                    *(count, name),
                    *(f"{1e6 * seconds:,.0f}" for seconds in found[:3]),
                    f"{found.p99 / found.median:.1f}",
                    "" if _is_ours(name) else ", ".join(ratios),
                    *(found.steps, f"{found.active:.0%}"),
                    *(f"{found.start_up:.1f}", f"{found.memory:.0f}"),
                ]
            )
    return table(header, rows)


def _growth_table(results: Results) -> str:
    rows = []
    for few, many in pairwise(results):
        for name in filter(_ours(results[many]).get, _ours(results[few])):
            a, b = results[few][name].usual, results[many][name].usual
            growth = f"{b.median / a.median:.1f}", f"{b.memory / a.memory:.2f}"
            rows.append([f"{few} to {many}", name, *growth])
    return table(["Obstacles", "Filter", "Median grows by", "Memory grows by"], rows)
