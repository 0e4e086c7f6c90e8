"""All barriers of one robot."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers.band import Bands, bands_from
from cbf_safety_filter.barriers.body import Arm, Body
from cbf_safety_filter.barriers.cloud_set import CloudSet
from cbf_safety_filter.barriers.custom import Barrier, CustomBarrier
from cbf_safety_filter.barriers.joint_limits import JointLimits
from cbf_safety_filter.barriers.knots import lay_one_knot, new_knots
from cbf_safety_filter.barriers.obstacle_set import ObstacleSet
from cbf_safety_filter.barriers.obstacles import Obstacles
from cbf_safety_filter.barriers.other_joints import OtherJoints
from cbf_safety_filter.barriers.pair_query import NEIGHBOURS_REPORTED_BELOW, new_workspace
from cbf_safety_filter.barriers.points import Points
from cbf_safety_filter.barriers.samples import BarrierKind, new_samples
from cbf_safety_filter.barriers.self_collision import SelfCollision
from cbf_safety_filter.geometry.recall import forget
from cbf_safety_filter.geometry.tree import POSE, place_joints
from cbf_safety_filter.model.collision import CollisionModel
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.prediction import Paths, new_prediction

_FIRST_ROOM = 4096  # samples
# The share of a band that is used. The rest is for what the prediction misses.
_BAND_SHARE = {"effort": 0.95, "velocity": 0.995, "position": 0.995}


class Linearization(NamedTuple):
    """Barriers at one position: values, gradients and names."""

    h: Array
    jacobian: Array
    names: list[str]


class Nearest(NamedTuple):
    """The pair of shapes behind the reported clearance. Points are in the root frame."""

    link: str
    other: str
    clearance: float
    link_point: Array
    other_point: Array


class BarrierSet:
    """Samples every kind of barrier, along the stopping paths or at one position.

    Attributes:
        kinds: A sample's `kind` is its index here.
        arm: The links' shapes.
        other_joints: Those outside the state.
        levers: For each joint, the furthest that a unit of its motion moves any part, m.
        knots: To be laid before `sample`.
        samples: Where `sample` leaves its output. It may be replaced by a larger one.
    """

    def __init__(self, robot: Robot, shapes: CollisionModel, parameters: Parameters) -> None:
        self._shapes, self._size = shapes, len(robot.joint_names)
        self.arm, work = Arm(robot, shapes), new_workspace(self._size)
        self._memory = work.memory
        self.levers = self.arm.levers
        self.other_joints = OtherJoints(robot, self.arm)
        self.obstacles = ObstacleSet(robot, self.links)
        for name, obstacle in parameters.obstacles.items():
            self.obstacles.put(name, obstacle)
        self._obstacle_kind = Obstacles(self.arm, self.obstacles, work)
        self.clouds = CloudSet(robot, self.arm, self.obstacles, parameters.point_clouds)
        self._points = Points(self.arm, self.clouds)
        self.kinds: list[BarrierKind] = [
            self._obstacle_kind,
            SelfCollision(self.arm, work),
            JointLimits(robot, parameters.limits.position_margin),
        ]
        if bands := bands_from(robot, parameters):
            self.kinds.append(Bands(bands, _BAND_SHARE[parameters.command_interface]))
        self.knots = new_knots(self.body)
        self._search = self.knots.search[0]
        self._make_room(_FIRST_ROOM)
        self._standing = new_prediction(self._size, self._size, [1]).paths
        self.margin = parameters.margin
        self.cull = True
        if parameters.point_clouds:
            self.expect_points()

    @property
    def body(self) -> Body:
        """The links' shapes, as kernels take them."""
        return self.arm.body

    @property
    def links(self) -> list[str]:
        """The names of the links and attachments that have a shape."""
        return self.arm.names

    @property
    def margin(self) -> float:
        """The clearance to keep, m."""
        return float(self._search["margin"])

    @margin.setter
    def margin(self, value: float) -> None:
        self._search["margin"] = self.clouds.margin = value
        self.obstacles.forget_margins()

    @property
    def cull(self) -> bool:
        """Whether the broad phase is on. It changes the time taken and nothing else."""
        return bool(self._search["cull"])

    @cull.setter
    def cull(self, value: bool) -> None:
        self._search["cull"] = value

    def add(self, barrier: Barrier) -> None:
        """Add a barrier of the user's, after checking the shape of what it returns."""
        kind = CustomBarrier(barrier, self._size)
        kind.load_kernel(self.knots, self.samples)
        self.kinds.append(kind)

    def forget(self) -> None:
        """Begin the next searches afresh, as those of a new filter would."""
        forget(self._memory)
        self._points.forget()

    def advance(self, t: float) -> None:
        """Bring all that moves by itself to the time of a step."""
        self.obstacles.advance(t)
        self.other_joints.advance(t)

    def follow_shapes(self, part: str) -> None:
        """Take over the collision model after it has gained or lost a part."""
        self.arm.refresh()
        self.obstacles.set_links(self.links, part)

    def expect_points(self) -> None:
        """Sample the clouds from now on. A filter without any then compiles nothing for them."""
        if self._points not in self.kinds:
            self._points.load_kernel(self._standing, self.knots, self.samples)
            self.kinds = [*dict.fromkeys([*self.kinds, self._points])]  # two threads may get here

    def sample(self, paths: Paths) -> int:
        """Fill `samples` along the paths, on which `knots` lie. Return how many there are."""
        sampling, count, watched = self._tally
        count[0], watched[0] = 0, math.inf
        for number, kind in enumerate(self.kinds):
            sampling[0] = number
            kind.sample(paths, self.knots, self.samples)
        found: int = count.item()
        if found <= len(self.samples.records):
            return found
        self._make_room(2 * found)
        return self.sample(paths)

    def name(self, sample: np.void) -> str:
        """Return what a sample is called in a result, such as "forearm / table"."""
        return " / ".join(self.kinds[sample["kind"]].names(sample))

    def linearize(self, position: Array, within: float = math.inf) -> Linearization:
        """Return every band and added barrier, and each pair of shapes with h below `within`."""
        samples, jacobians = self._sample_at(position, within)
        h = samples["h"] + samples["tolerance"]
        kept = (h < within) | ~self._of_shapes(samples)
        return Linearization(h[kept], jacobians[kept], list(map(self.name, samples[kept])))

    def obstacle_gaps(self, position: Array, within: float) -> dict[tuple[int, int], float]:
        """Return, by slot and link, the least distance of each pair whose h is below `within`."""
        samples, _ = self._sample_at(position, within)
        samples = samples[(samples["kind"] == 0) & (samples["h"] < within)]
        gaps = zip(
            samples["h"] + samples["margin"], samples[["other", "link"]].tolist(), strict=True
        )
        return {pair: float(gap) for gap, pair in sorted(gaps, reverse=True)}

    def mounting_warnings(self, position: Array) -> Iterator[str]:
        """Name the links that are near an obstacle in every pose. Any `position` will do."""
        self._sample_at(position, self.margin + 0.01)
        return self._obstacle_kind.warnings(self.margin)

    def clearance(self, position: Array) -> float:
        """Return `FilterResult.clearance` at a position."""
        samples, _ = self._sample_at(position, NEIGHBOURS_REPORTED_BELOW)
        return float(samples["clearance"].min(initial=math.inf))

    def nearest(self, position: Array) -> Nearest | None:
        """Return the pair of shapes with the least clearance, if there is any."""
        samples, _ = self._sample_at(position, NEIGHBOURS_REPORTED_BELOW)
        samples = samples[self._of_shapes(samples) & np.isfinite(samples["clearance"])]
        if not len(samples):
            return None
        sample = samples[np.argmin(samples["clearance"])]
        point, distance = sample["point"], float(sample["clearance"])
        link, other = self.kinds[sample["kind"]].names(sample)
        return Nearest(link, other, distance, point, point - distance * sample["normal"])

    def capsules(self, position: Array) -> tuple[Array, Array, Array]:
        """Return the starts, ends and radii of the capsules in the root frame."""
        poses, capsules = np.zeros(len(self.body.joints), POSE), self._shapes.capsules
        place_joints(self.body.joints, self.body.offset, np.array(position, np.float64), poses)
        poses = poses[[capsule.joint for capsule in capsules]]
        local = np.array([(capsule.start, capsule.end) for capsule in capsules]).reshape(-1, 2, 3)
        starts, ends = np.einsum("kij,kej->eki", poses["rotation"], local) + poses["origin"]
        return starts, ends, np.array([capsule.radius for capsule in capsules])

    def _make_room(self, room: int) -> None:
        self.samples = new_samples(self._size, room)
        # A field of a record takes NumPy microseconds to reach, and an element of a view does not.
        self._tally = [self.samples.tally[field] for field in ("kind", "found", "watched")]

    def _sample_at(self, position: Array, within: float) -> tuple[Records, Array]:
        self._standing.positions[0] = position
        lay_one_knot(self._standing, self.body, float(within), self.knots)
        found = self.sample(self._standing)
        return self.samples.records[:found], self.samples.jacobians[:found]

    @staticmethod
    def _of_shapes(samples: Records) -> NDArray[np.bool_]:
        return np.asarray(samples["normal"].any(axis=1))
