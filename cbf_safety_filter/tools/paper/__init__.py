"""`cbf-safety-filter paper`: the paper's three experiments, and a fourth on the control rate."""

import argparse
import logging
from pathlib import Path

from cbf_safety_filter.tools.paper import cart_pole, energy, kinematic, rates
from cbf_safety_filter.tools.paper.outcome import fill
from cbf_safety_filter.tools.paper.reach import SCENE

_EXPERIMENTS = {1: kinematic, 2: energy, 3: cart_pole, 4: rates}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument(
        "--experiment",
        type=int,
        choices=_EXPERIMENTS,
        action="append",
        help="1: kinematic barrier, 2: energy barrier, 3: cart-pole, 4: control rate; may be "
        "repeated (default: all)",
    )
    parser.add_argument(
        "--output",
        metavar="DIR",
        type=Path,
        default=Path("out", "paper"),
        help="where to write the figures and results.md (default: %(default)s)",
    )


def run(arguments: argparse.Namespace) -> int:
    """Run the experiments, print each table as it is ready, and save everything."""
    folder: Path = arguments.output
    folder.mkdir(parents=True, exist_ok=True)
    parts = [f"# The paper's experiments\n\n{fill(SCENE)}"]
    print(parts[0], flush=True)
    logging.disable(logging.WARNING)  # each run of the printed law would warn that it is unsafe
    try:
        for number in sorted(set(arguments.experiment or _EXPERIMENTS)):
            outcome, picture = _EXPERIMENTS[number].run(), f"experiment_{number}.png"
            outcome.figure.savefig(folder / picture)
            print(f"\n{outcome.markdown()}", flush=True)
            parts += [outcome.markdown(), f"![{outcome.title}]({picture})"]
    finally:
        logging.disable(logging.NOTSET)
    (folder / "results.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    print(f"\nThe figures and results.md are in {folder}.")
    return 0
