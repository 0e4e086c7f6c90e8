"""Time the filter's step beside its peers, and the node's round trip. Prints Markdown."""

import argparse
import os
import platform
import re
import sys
from importlib.metadata import distributions
from importlib.util import find_spec
from pathlib import Path

from benchmarks import interfaces
from benchmarks.step.comparison import CONTENDERS, compare, ours_finished
from benchmarks.step.plot import draw
from benchmarks.step.scenes import JOINT_COUNTS

_PARTS = ("step", "interfaces", "round-trip", "clouds")
_PACKAGES = ("numpy", "numba", "pin", "daqp", "cbfpy", "jax", "qpax", "elastiqp", "pin-pink")


def main() -> int:
    """Return 1 if one of this package's own runs failed."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=_PARTS, default=_PARTS)
    add("--joints", nargs="+", type=int, choices=JOINT_COUNTS, default=JOINT_COUNTS)
    add("--obstacles", nargs="+", type=int, default=(1, 20, 200, 2000))
    add(
        "--filters", nargs="+", choices=CONTENDERS, default=CONTENDERS, help="the first always runs"
    )
    add("--time-limit", type=float, default=40.0, help="for a peer's round, s (default: 40)")
    add("--rounds", type=int, default=9, help="of each filter on each case (default: 9)")
    add("--plot", type=Path, default=Path("out/speed.png"), help="default: %(default)s")
    arguments = parser.parse_args()
    if min(*arguments.obstacles, arguments.rounds) < 1:
        parser.error("--obstacles and --rounds must be positive")

    print(_machine(), end="\n\n", flush=True)
    finished = True
    if "step" in arguments.parts:
        results = {
            joints: compare(
                joints,
                arguments.obstacles,
                arguments.filters,
                arguments.time_limit,
                arguments.rounds,
            )
            for joints in arguments.joints
        }
        finished = all(map(ours_finished, results.values()))
        draw(results, arguments.plot)
        print(f"Plot: {arguments.plot}", end="\n\n", flush=True)
    if "interfaces" in arguments.parts:
        interfaces.main()
    if "round-trip" in arguments.parts:
        if find_spec("rclpy") is None:
            print("The round trip was skipped: it needs rclpy.")
        else:
            from benchmarks import round_trip

            round_trip.main()
    if "clouds" in arguments.parts:
        from benchmarks import clouds

        print()
        clouds.main()
    return int(not finished)


def _machine() -> str:
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    versions = {found.name.replace("_", "-"): found.version for found in distributions()}
    packages = ", ".join(f"{name} {versions[name]}" for name in _PACKAGES if name in versions)
    return (
        f"{(models or [platform.machine()])[0]}, {os.cpu_count()} cores, load "
        f"{os.getloadavg()[0]:.1f}; Python {platform.python_version()}, {packages}."
    )


if __name__ == "__main__":
    sys.exit(main())
