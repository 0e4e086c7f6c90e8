"""The `safety_filter` executable."""

import sys

from cbf_safety_filter.nodes.filter_node import FilterNode
from cbf_safety_filter.nodes.runtime import run


def main() -> int:
    """Filter commands until a signal comes."""
    return run(lambda: FilterNode("safety_filter"))


if __name__ == "__main__":
    sys.exit(main())
