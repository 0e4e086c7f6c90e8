"""How a node and its intake process talk: short notes on a socket, and all bulk in shared memory.

For each source, the process announces a cloud, the node answers with a job, and the process
reports the outcome. A source has one job at a time. Its memory holds two trees, so the process
writes one while the filter reads the other, and neither ever waits.
"""

import mmap
import os
import pickle
import tempfile
import weakref
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.clouds.cells import MAX_CELLS
from cbf_safety_filter.clouds.tree import BALL, NODE, BallTree
from cbf_safety_filter.clouds.view import View
from cbf_safety_filter.geometry.hulls import NO_HULLS

_VIEW_BYTES = 1 << 28
_NODE_BYTES = 2 * MAX_CELLS * NODE.itemsize
_TREE_BYTES = _NODE_BYTES + MAX_CELLS * BALL.itemsize


class Arrived(NamedTuple):
    """A cloud waits for its view. It came at `when`, on the steady clock."""

    source: str
    frame: str
    stamp: float
    when: float


class Job(NamedTuple):
    """Build the tree in `half` from the shared view, with the waiting cloud or without one."""

    source: str
    half: int
    with_cloud: bool


class Skip(NamedTuple):
    """Announce a newer cloud if there is one, and else the same again."""

    source: str


class Built(NamedTuple):
    """A job's tree has this many nodes and balls."""

    source: str
    nodes: int
    balls: int


class Refused(NamedTuple):
    """A job's cloud cannot be used."""

    source: str
    reason: str


class SharedMemory:
    """One source's view and two trees. Only the pages in use take up memory.

    Attributes:
        descriptor: With this, a child process opens the same memory.
    """

    def __init__(self, descriptor: int | None = None) -> None:
        size = 2 * _TREE_BYTES + _VIEW_BYTES
        if descriptor is None:
            descriptor = _anonymous_file()
            weakref.finalize(self, os.close, descriptor)
            os.ftruncate(descriptor, size)
        self.descriptor = descriptor
        self._memory = mmap.mmap(descriptor, size)
        self._hulls = NO_HULLS

    def write_view(self, view: View) -> None:
        """Leave the view for the next job. The arm's shapes go only when they have changed."""
        is_known, self._hulls = view.hulls is self._hulls, view.hulls
        self._memory.seek(2 * _TREE_BYTES)
        pickle.dump((view._replace(hulls=NO_HULLS) if is_known else view, is_known), self._memory)

    def read_view(self) -> View:
        """Return the view that was left. Read each one."""
        view: View
        view, is_known = pickle.loads(memoryview(self._memory)[2 * _TREE_BYTES :])
        self._hulls = self._hulls if is_known else view.hulls
        return view._replace(hulls=self._hulls)

    def tree(self, half: int, nodes: int, balls: int) -> BallTree:
        """Return the tree in one half, without a copy."""
        start = half * _TREE_BYTES
        return BallTree(
            np.frombuffer(self._memory, NODE, nodes, start),
            np.frombuffer(self._memory, BALL, balls, start + _NODE_BYTES),
        )

    def write_tree(self, half: int, tree: BallTree) -> None:
        """Copy a tree into one half."""
        for target, given in zip(self.tree(half, *map(len, tree)), tree, strict=True):
            target.view(np.uint8)[:] = given.view(np.uint8)


def _anonymous_file() -> int:
    if hasattr(os, "memfd_create"):
        return os.memfd_create("cloud")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())
