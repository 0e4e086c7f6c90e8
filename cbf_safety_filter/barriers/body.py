"""The arm's links and self-collision pairs, packed for the distance kernels."""

from typing import Any, NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.levers import frame_levers, point_levers, weigh_pieces
from cbf_safety_filter.compiled import by_reference, kernel
from cbf_safety_filter.geometry.convex import VERTEX, Graph
from cbf_safety_filter.geometry.hulls import PIECE, Hulls, corners, join, moved
from cbf_safety_filter.geometry.tree import POSE, joint_records, place_joints, place_point
from cbf_safety_filter.geometry.vectors import Vector, load, rotate
from cbf_safety_filter.model.chain import spread
from cbf_safety_filter.model.collision import CollisionModel
from cbf_safety_filter.model.meshes import MOST_SIDES
from cbf_safety_filter.model.robot import Robot

MAX_PARTS = 32
"""How many parts may be attached at run time."""

PROBES = 48

LINK = np.dtype(
    [
        ("start", np.float64, 3),  # of a capsule that holds it
        ("span", np.float64, 3),
        ("radius", np.float64),
        ("joint", np.int64),
        ("root", np.int64),  # of its tree in `Body.hulls`
        ("speed", np.float64),  # the most that joints outside the state move it, m/s
    ],
    align=True,
)
PAIR = np.dtype(
    [
        ("link", np.int64),  # the one further from `ancestor`
        ("other", np.int64),
        ("ancestor", np.int64),  # the last joint that carries both
        ("margin_cap", np.float64),  # NaN until it is worked out
        ("zone_gap", np.float64),  # that it keeps in its free zones
    ],
    align=True,
)
# A joint's range in BINS parts. While it is in one whose bit is set, a pair keeps its `zone_gap`.
ZONE = np.dtype(
    [("bits", np.int64), ("lower", np.float64), ("width", np.float64), ("repeats", np.bool_)],
    align=True,
)


@by_reference
class Body(NamedTuple):
    """Points are in the frame of the link's joint. `offset` is `Robot.offset`, not a copy.

    Attributes:
        rates: How fast each of `offset` changes.
        zones: (pairs, n).
        levers: A row for each link, and then one for the motion within each pair.
        piece_levers: A row for each piece of `hulls`.
        turns: For each joint of the state, how far a unit of it can turn a link, rad.
        probes: (PROBES, joints) poses spread over all joints' ranges.
    """

    joints: Records
    offset: Array
    rates: Array
    links: Records
    hulls: Hulls
    pairs: Records
    zones: Records
    levers: Array
    piece_levers: Array
    turns: Array
    probes: Records


class Arm:
    """Keeps the `Body` of a collision model, as parts come and go.

    Attributes:
        body: Replaced by `refresh`.
        names: Of `body.links`.
        levers: For each joint of the state, the furthest that a unit of it moves any part, m.
    """

    def __init__(self, robot: Robot, shapes: CollisionModel) -> None:
        self._robot, self._shapes, self._joints = robot, shapes, joint_records(robot)
        self._chains = np.zeros((robot.model.njoints, robot.model.nv), bool)
        for joint, chain in enumerate(robot.model.supports):
            self._chains[joint, [k - 1 for k in list(chain)[1:]]] = True
        trees = {link: self._tree(link) for link in shapes.hulls}
        vertices = 2 * MOST_SIDES
        room = Graph(np.zeros(vertices, VERTEX), np.zeros(3 * vertices, np.int32))
        spare = [Hulls(np.zeros(1, PIECE), room)] * MAX_PARTS
        self._hulls, roots = join([*trees.values(), *spare])
        first_edges = self._hulls.graph.vertices["begin"][self._hulls.pieces["vertex"]]
        self._slots = {root: int(first_edges[root]) for root in roots[len(trees) :]}
        self._piece_levers = np.zeros((len(self._hulls.pieces), len(robot.joint_names)))
        self._links: dict[str, tuple[Hulls, tuple, Array]] = {}
        for (link, tree), root in zip(trees.items(), roots, strict=False):
            self._add(link, tree, root)
        self._frame_levers = frame_levers(robot, self._joints)
        self._rates, self._probes = np.zeros(robot.model.nv), _probes(robot, self._joints)
        self.levers = np.zeros(len(robot.joint_names))
        self.refresh()

    def refresh(self) -> None:
        """Take over the collision model's links and pairs. A new link is a single piece."""
        known = self._shapes.hulls
        self._links = {k: entry for k, entry in self._links.items() if known.get(k) is entry[0]}
        for link in known.keys() - self._links.keys():
            self._add_part(link)
        self.names = list(known)
        links = np.array([self._links[name][1] for name in self.names], LINK)
        levers = np.reshape([self._links[name][2] for name in self.names], (-1, len(self._rates)))
        self._all_levers, weights = levers, np.abs(self._robot.coupling)

        number, caps = {name: k for k, name in enumerate(self.names)}, self._shapes.pair_margin_cap
        both = np.array([(number[a], number[b]) for a, b in caps], np.int64).reshape(-1, 2)
        chains = self._chains[links["joint"][both]]
        shared = chains.all(axis=1)
        swapped = chains[:, 0].sum(axis=1) > chains[:, 1].sum(axis=1)
        pairs = np.zeros(len(both), PAIR)
        pairs["other"], pairs["link"] = np.where(swapped[:, None], both[:, ::-1], both).T
        pairs["ancestor"] = (shared * np.arange(1, shared.shape[1] + 1)).max(axis=1, initial=0)
        pairs["margin_cap"] = list(caps.values())
        zones, joint_names = np.zeros((len(pairs), len(weights.T)), ZONE), self._robot.joint_names
        for row, pair in enumerate(caps):
            for zone in self._shapes.free_zones.get(pair, ()):
                if zone.joint in joint_names:
                    zones[row, joint_names.index(zone.joint)] = zone[2:]
                    pairs["zone_gap"][row] = zone.gap
        table = np.vstack([levers, levers[both].sum(axis=1) * ~shared]) @ weights
        self.levers[:] = np.vstack([table[: len(links)], self._frame_levers]).max(axis=0)
        turns = ~self._robot.slides @ weights
        self.body = Body(
            joints=self._joints,
            offset=self._robot.offset,
            rates=self._rates,
            links=links,
            hulls=self._hulls,
            pairs=pairs,
            zones=zones,
            levers=table,
            piece_levers=self._piece_levers,
            turns=turns,
            probes=self._probes,
        )
        self.set_rates(self._rates)

    def set_rates(self, rates: Array) -> None:
        """Say how fast each of `Robot.offset` changes."""
        self._rates[:] = rates
        self.body.links["speed"] = self._all_levers @ np.abs(rates)

    def has_room_for(self, part: str) -> bool:
        """Tell whether a part can be attached, in place of any of that name."""
        return bool(self._free_slots(part))

    def _free_slots(self, part: str) -> list[int]:
        used = {record[4] for name, (_, record, _) in self._links.items() if name != part}
        return [root for root in self._slots if root not in used]

    def _tree(self, link: str) -> Hulls:
        return moved(self._shapes.hulls[link], self._robot.link_placement(link)[1])

    def _add(self, link: str, tree: Hulls, root: int) -> None:
        points, joint = corners(tree, 0), self._robot.link_placement(link)[0]
        start, span, radius = _enclose(points)
        record = (start, span, radius + tree.pieces["radius"][0], joint, root, 0.0)
        levers = point_levers(self._robot, self._joints, joint, points)
        weigh_pieces(self._joints, joint, tree.pieces, self._piece_levers[root:])
        self._links[link] = self._shapes.hulls[link], record, levers

    def _add_part(self, link: str) -> None:
        tree, root, (pieces, graph) = self._tree(link), self._free_slots(link)[0], self._hulls
        vertex, edge = pieces["vertex"][root], self._slots[root]
        self._add(link, tree, root)
        tree.pieces["vertex"] = vertex
        tree.graph.vertices["begin"] += edge
        tree.graph.vertices["end"] += edge
        pieces[root] = tree.pieces[0]
        graph.vertices[vertex : vertex + len(tree.graph.vertices)] = tree.graph.vertices
        graph.edges[edge : edge + len(tree.graph.edges)] = tree.graph.edges


@kernel
def place_capsule(pose: Any, capsule: Any) -> tuple[Vector, Vector]:
    """Return the start and span of a capsule's axis in the root frame."""
    return place_point(pose, load(capsule.start)), rotate(pose.rotation, load(capsule.span))


def _probes(robot: Robot, joints: Records) -> Records:
    """Joints outside the state range over their limits too."""
    free = list(dict.fromkeys(leader.joint for leader in robot.leaders))
    lower, upper = np.reshape([robot.joint_range(name) for name in free], (-1, 2)).T
    middle = np.clip(0.0, lower, upper)
    lower = np.where(np.isfinite(lower), lower, middle - np.pi)
    upper = np.where(np.isfinite(upper), upper, middle + np.pi)
    joints, poses = joints.copy(), np.zeros((PROBES, len(joints)), POSE)
    joints["source"] = -1
    for row, values in zip(poses, spread(lower, upper, PROBES), strict=True):
        q = [k.offset + k.multiplier * values[free.index(k.joint)] for k in robot.leaders]
        place_joints(joints, np.array(q), np.zeros(1), row)
    return poses


def _enclose(points: Array) -> tuple[Array, Array, float]:
    """Return start, span and radius of a capsule around points, on their principal axis."""
    axes = np.linalg.eigh(np.cov(points.T))[1]
    local = points @ axes
    middle = (local.min(axis=0) + local.max(axis=0)) / 2
    distances = np.linalg.norm((local - middle)[:, :2], axis=1)
    radius = float(distances.max())
    heights, under_cap = local[:, 2] - middle[2], np.sqrt(radius**2 - distances**2)
    low, high = sorted((np.min(heights + under_cap), np.max(heights - under_cap)))
    return axes @ middle + low * axes[:, 2], (high - low) * axes[:, 2], radius + 1e-9
