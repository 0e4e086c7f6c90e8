"""The `cart_pole_filter` executable: the filter node, set up for the paper's cart-pole."""

import sys

from cbf_safety_filter.nodes.filter_node import FilterNode
from cbf_safety_filter.nodes.runtime import run
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.parameters.fields import flatten
from cbf_safety_filter.resources import share_path


def _node() -> FilterNode:
    defaults = flatten(load_parameters(share_path("config/cart_pole.yaml")))
    return FilterNode("cart_pole_filter", defaults, str(share_path("urdf/cart_pole.urdf")))


def main() -> int:
    """Filter forces until a signal comes."""
    return run(_node)


if __name__ == "__main__":
    sys.exit(main())
