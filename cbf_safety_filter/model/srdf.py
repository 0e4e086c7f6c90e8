"""The link pairs that an SRDF leaves out of self-collision checking."""

from cbf_safety_filter.errors import ModelError
from cbf_safety_filter.model.description import locate
from cbf_safety_filter.model.documents import read_document
from cbf_safety_filter.model.packages import Packages


def disabled_pairs(srdf: str, packages: Packages) -> dict[frozenset[str], str]:
    """Return each `disable_collisions` pair with its reason. `srdf` is a file or XML text."""
    robot = read_document(srdf if "<" in srdf else locate(srdf, packages), packages)
    if robot.find("link") is not None:
        raise ModelError("'srdf' names a URDF: it has <link> elements.")
    pairs = {}
    for entry in robot.findall("disable_collisions"):
        first, second, reason = entry.get("link1"), entry.get("link2"), entry.get("reason")
        if not first or not second:
            raise ModelError("The SRDF has a <disable_collisions> without 'link1' and 'link2'.")
        pairs[frozenset((first, second))] = f"SRDF ({reason})" if reason else "SRDF"
    return pairs
