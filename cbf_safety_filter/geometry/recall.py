"""Remember where each search for a gap ended, so that the next step's can begin there.

Shapes move little in a period, and their nearest features seldom change. One look at each shape
then confirms a gap that took several to find. Searches share a table by hash. Any vertices of the
two shapes are a sound start, so an old entry, or another search's, costs time and nothing else.
"""

from typing import Any

import numpy as np

from cbf_safety_filter.arrays import Records
from cbf_safety_filter.compiled import kernel
from cbf_safety_filter.geometry.convex import NO_SIMPLEX, Simplex
from cbf_safety_filter.geometry.solids import MESH

_ENTRY = np.dtype([("vertices", np.int32, 3), ("others", np.int32, 3)], align=True)
_BITS = 14


def new_memory() -> Records:
    """Return an empty table."""
    memory = np.zeros(2**_BITS, _ENTRY)
    forget(memory)
    return memory


def forget(memory: Records) -> None:
    """Empty a table."""
    memory["vertices"] = -1


@kernel
def entry_for(memory: Records, first: int, second: int, third: int) -> Any:
    """Return the entry of the search that three numbers name."""
    mixed = first * 0x9E3779B1 + second * 0x85EBCA77 + third * 0xC2B2AE3D
    return memory[(((mixed ^ mixed >> 15) & 0x7FFFFFFF) * 0x2C1B3C6D >> 18) & (2**_BITS - 1)]


@kernel
def recall(entry: Any, piece: Any, other: Any, kind: int) -> Simplex:
    """Return the entry's simplex, if it lies on two pieces. The other shape is of that `kind`."""
    first, count = (other.vertex, other.vertex_count) if kind == MESH else (0, 8)
    vertices, others = entry.vertices, entry.others
    for i in range(3):
        if not (
            0 <= vertices[i] - piece.vertex < piece.vertex_count and 0 <= others[i] - first < count
        ):
            return NO_SIMPLEX
    return (
        (vertices[0], others[0]),
        (vertices[1], others[1]),
        (vertices[2], others[2]),
    )


@kernel
def remember(entry: Any, simplex: Simplex) -> None:
    """Write a simplex into an entry."""
    for i in range(3):
        entry.vertices[i], entry.others[i] = simplex[i]
