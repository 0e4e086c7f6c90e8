"""Run each contender on each case, and print the tables."""

import json
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from itertools import pairwise, product
from pathlib import Path

from benchmarks.step.scenes import build_case
from benchmarks.step.worker import CASE_FILE, OURS, Figures
from benchmarks.tables import table

REFERENCE = f"{OURS}:time_constant"
CONTENDERS = (REFERENCE, f"{OURS}:gain", "cbfpy:qpax", "cbfpy:elastiqp", "pink:daqp")

_ROOT = Path(__file__).parents[2]

Results = Mapping[int, Mapping[str, Figures | str]]
"""By obstacle count and contender: the figures, or why there are none."""


def compare(
    joints: int, counts: Sequence[int], contenders: Sequence[str], time_limit: float, rounds: int
) -> Results:
    """Print the tables for one arm, and return what they show.

    The contenders take turns. Noise only ever adds time, so each shows its round of least median.
    """
    others = [name for name in contenders if name != REFERENCE]
    results: dict[int, dict[str, Figures | str]] = {}
    for count in sorted(counts):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, CASE_FILE).write_bytes(pickle.dumps(build_case(joints, count)))
            if not results:  # fill the caches of compiled kernels and fitted shapes
                for name in (REFERENCE, *(name for name in others if name.startswith(OURS))):
                    _measure(name, folder, None)
            runs: dict[str, list[Figures | str]] = {name: [] for name in (REFERENCE, *others)}
            for _, (name, done) in product(range(rounds), runs.items()):
                if not any(isinstance(run, str) for run in done):
                    limit = None if name.startswith(OURS) else time_limit
                    done.append(_measure(name, folder, limit))
            results[count] = {name: _best(done) for name, done in runs.items()}
    print(f"### {joints} joints\n\n{_step_table(results)}", flush=True)
    if len(results) > 1:
        print(_growth_table(results), flush=True)
    return results


def ours_finished(results: Results) -> bool:
    """Return whether every one of our own runs finished."""
    return all(len(_ours(row)) == sum(n.startswith(OURS) for n in row) for row in results.values())


def _measure(name: str, folder: str, time_limit: float | None) -> Figures | str:
    worker = [sys.executable, "-m", "benchmarks.step.worker", *name.split(":"), folder]
    try:
        done = subprocess.run(
            [*worker, repr(time.time())],
            capture_output=True,
            text=True,
            timeout=time_limit,
            cwd=_ROOT,
        )
    except subprocess.TimeoutExpired:
        return f"not done in {time_limit:g} s"
    if done.returncode:
        return (done.stderr.splitlines() or [f"exit status {done.returncode}"])[-1]
    return Figures(*json.loads(done.stdout.splitlines()[-1]))


def _best(runs: Sequence[Figures | str]) -> Figures | str:
    """A failure comes before any figures."""
    return min(runs, key=lambda run: -1.0 if isinstance(run, str) else run.median)


def _ours(row: Mapping[str, Figures | str]) -> dict[str, Figures]:
    return {n: f for n, f in row.items() if n.startswith(OURS) and isinstance(f, Figures)}


def _step_table(results: Results) -> str:
    header = [
        *("Obstacles", "Filter", "Median, us", "p99, us", "Worst, us", "p99 / median"),
        *("Median / ours", "Steps", "Barriers active", "Start-up, s", "Memory, MB"),
    ]
    rows = []
    for count, row in results.items():
        for name, found in row.items():
            if isinstance(found, str):
                rows.append([count, name, found, *[""] * (len(header) - 3)])
                continue
            ratios = [f"{found.median / ours.median:.1f}" for ours in _ours(row).values()]
            rows.append(
                [
                    *(count, name),
                    *(f"{1e6 * seconds:,.0f}" for seconds in found[:3]),
                    f"{found.p99 / found.median:.1f}",
                    "" if name.startswith(OURS) else ", ".join(ratios),
                    *(found.steps, f"{found.active:.0%}"),
                    *(f"{found.start_up:.1f}", f"{found.memory:.0f}"),
                ]
            )
    return table(header, rows)


def _growth_table(results: Results) -> str:
    rows = [
        [f"{few} to {many}", name, f"{b.median / a.median:.1f}", f"{b.memory / a.memory:.2f}"]
        for few, many in pairwise(results)
        for name, a in _ours(results[few]).items()
        if (b := _ours(results[many]).get(name))
    ]
    return table(["Obstacles", "Filter", "Median grows by", "Memory grows by"], rows)
