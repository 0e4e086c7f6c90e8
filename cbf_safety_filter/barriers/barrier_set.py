"""All barriers of one robot behind one interface."""

import math
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array, Records
from cbf_safety_filter.barriers import proximity
from cbf_safety_filter.barriers.body import pack_body
from cbf_safety_filter.barriers.custom import Barrier
from cbf_safety_filter.barriers.findings import (
    CUSTOM,
    NEIGHBOURS_REPORTED_BELOW,
    OBSTACLE,
    SELF,
    new_findings,
    new_knots,
)
from cbf_safety_filter.barriers.levers import arm_levers
from cbf_safety_filter.barriers.obstacles import ObstacleSet
from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.geometry.tree import POSE, place_joints
from cbf_safety_filter.model.collision import CollisionModel
from cbf_safety_filter.model.robot import Robot

ALLOWANCE = 0.002
"""Added to every margin, m, so that the errors of sampling and linearising stay outside it."""

_FIRST_ROOM = 4096  # samples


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
    """The clearances between a robot's capsules and everything else, and any added barriers.

    Attributes:
        links: The names of the links that have capsules.
        levers: For each joint, the furthest that a unit of its motion moves any part, m.
        knots: Where to write the positions for `sample`.
        findings: Where `sample` leaves its output. It may be replaced by a larger one.
    """

    def __init__(self, robot: Robot, shapes: CollisionModel, margin: float) -> None:
        self._shapes = shapes
        self._body, self.links = pack_body(robot, shapes)
        self.obstacles = ObstacleSet(self.links, robot.link_names)
        self.custom: list[Barrier] = []
        self.levers = arm_levers(
            robot, self._body.joints, self._body.levers[self._body.links["row"]]
        )
        self.thinnest = min((capsule.radius for capsule in shapes.capsules), default=0.0)
        self.knots = new_knots(len(robot.joint_names))
        self.findings = new_findings(self._body, _FIRST_ROOM)
        self._search = self.findings.search[0]
        self._search["allowance"] = ALLOWANCE
        self.margin = margin
        self.cull = True

    @property
    def margin(self) -> float:
        """The clearance to keep, m."""
        return float(self._search["margin"])

    @margin.setter
    def margin(self, value: float) -> None:
        self._search["margin"] = value

    @property
    def cull(self) -> bool:
        """Whether the broad phase is on. It changes the time taken and nothing else."""
        return bool(self._search["cull"])

    @cull.setter
    def cull(self, value: bool) -> None:
        self._search["cull"] = value

    def add(self, barrier: Barrier) -> None:
        """Add a barrier, after checking the shape of what it returns."""
        size = self.knots.positions.shape[1]
        h, gradient = barrier.evaluate(np.zeros(size))
        if np.ndim(h) != 0 or np.shape(gradient) != (size,):
            raise ParameterError(
                f"Barrier '{barrier.name}' must return a number and a gradient of {size} values."
            )
        self.custom.append(barrier)

    def sample(self, count: int, window: float = 0.0, lookahead: float = 0.0) -> int:
        """Sample the barriers at the first `count` of `knots`; return how many samples there are.

        Added barriers give a sample at every knot. See `findings.SEARCH` for the arguments.
        """
        search = self._search
        search["paced"], search["beyond"] = False, 0.0
        search["window"], search["lookahead"] = window, lookahead
        return self.search(count)

    def search(self, count: int) -> int:
        """Like `sample`, with the settings that are in `findings.search` already."""
        self._search["time"] = self.obstacles.time
        obstacles = self.obstacles
        while True:
            found = proximity.find_samples(
                self._body,
                obstacles.solids,
                obstacles.margin_caps,
                self.knots,
                count,
                self.findings,
            )
            total = found + count * len(self.custom)
            if total <= len(self.findings.samples):
                break
            self.findings = self.findings._replace(
                samples=np.zeros(2 * total, self.findings.samples.dtype),
                jacobians=np.zeros((2 * total, self.knots.positions.shape[1])),
            )
        if self.custom:
            self._sample_custom(count, found)
        return total

    def name(self, sample: np.void) -> str:
        """Return what a sample is called in a result, such as "forearm / table"."""
        return " / ".join(self._names_of(sample))

    def linearize(self, position: Array, within: float = math.inf) -> Linearization:
        """Return every added barrier, and every pair of shapes whose h is below `within`."""
        samples, jacobians = self._sample_at(position, within)
        kept = (samples["h"] < within) | (samples["kind"] == CUSTOM)
        samples = samples[kept]
        return Linearization(samples["h"], jacobians[kept], list(map(self.name, samples)))

    def obstacle_gaps(self, position: Array, within: float) -> dict[tuple[int, int], float]:
        """Return, by slot and link, the least distance of each pair whose h is below `within`."""
        samples, _ = self._sample_at(position, within)
        samples = samples[(samples["kind"] == OBSTACLE) & (samples["h"] < within)]
        samples = samples[np.argsort(-samples["distance"])]
        return {(s, k): gap for s, k, gap in samples[["other", "link", "distance"]].tolist()}

    def clearance(self, position: Array) -> float:
        """Return `FilterResult.clearance` at a position."""
        return float(self._reported(position)["distance"].min(initial=math.inf))

    def nearest(self, position: Array) -> Nearest | None:
        """Return the pair of shapes with the least clearance, if there is any."""
        samples = self._reported(position)
        samples = samples[samples["kind"] != CUSTOM]
        if not len(samples):
            return None
        sample = samples[np.argmin(samples["distance"])]
        point, distance = sample["point"], float(sample["distance"])
        link, other = self._names_of(sample)
        return Nearest(link, other, distance, point, point - distance * sample["normal"])

    def capsules(self, position: Array) -> tuple[Array, Array, Array]:
        """Return the starts, ends and radii of the capsules in the root frame."""
        poses, capsules = np.zeros(len(self._body.joints), POSE), self._shapes.capsules
        place_joints(self._body.joints, self._body.offset, np.array(position, np.float64), poses)
        poses = poses[[capsule.joint for capsule in capsules]]
        local = np.array([(capsule.start, capsule.end) for capsule in capsules]).reshape(-1, 2, 3)
        starts, ends = np.einsum("kij,kej->eki", poses["rotation"], local) + poses["origin"]
        return starts, ends, np.array([capsule.radius for capsule in capsules])

    def _reported(self, position: Array) -> Records:
        samples, _ = self._sample_at(position, NEIGHBOURS_REPORTED_BELOW)
        return samples[~samples["neighbours"] | (samples["h"] < NEIGHBOURS_REPORTED_BELOW)]

    def _sample_at(self, position: Array, within: float) -> tuple[Records, Array]:
        self.knots.positions[0] = position
        self.knots.ranges[0] = within
        found = self.sample(1)
        return self.findings.samples[:found], self.findings.jacobians[:found]

    def _sample_custom(self, count: int, index: int) -> None:
        allowance = ALLOWANCE if self._search["paced"] else 0.0
        for number, barrier in enumerate(self.custom):
            for knot in range(count):
                h, gradient = barrier.evaluate(self.knots.positions[knot].copy())
                if not (math.isfinite(h) and np.isfinite(gradient).all()):
                    raise ValueError(f"barrier '{barrier.name}' returned a non-finite value")
                sample = (CUSTOM, knot, 0, number, False, h - allowance, h, math.inf, 0, 0, 0)
                self.findings.samples[index] = sample
                self.findings.jacobians[index] = gradient
                index += 1

    def _names_of(self, sample: np.void) -> tuple[str, ...]:
        kind, link, other = sample["kind"], sample["link"], sample["other"]
        if kind == CUSTOM:
            return (self.custom[other].name,)
        return self.links[link], (self.links if kind == SELF else self.obstacles.names)[other]
