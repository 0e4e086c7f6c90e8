"""Find a demo for any arm: a start, a goal, and something in the way."""

import dataclasses
import math
import os
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ParameterError, SafetyFilterError
from cbf_safety_filter.filter import SafetyFilter
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Obstacle, Parameters
from cbf_safety_filter.parameters.companions import CartesianNominalParameters, SimRobotParameters
from cbf_safety_filter.parameters.ros import RosParameters
from cbf_safety_filter.result import Status
from cbf_safety_filter.sim.contact import ContactJudge
from cbf_safety_filter.sim.loop import Run, simulate
from cbf_safety_filter.sim.plant_choice import default_position, make_plant
from cbf_safety_filter.tools.demo.arm import AT_GOAL, ArmScene, line_tracker

BALL = "demo_ball"

_RATE = 100.0  # Hz at most, so that the nodes keep up with real time
_SAMPLES = 600
_REHEARSALS = 12  # of each kind
_SHORTEST = 0.05  # m, of the tool's path
_DEEP = 0.005  # m, so that the unfiltered contact is no graze
_SWING = 0.8  # rad or m to each side
_PATH_TIME, _SETTLING_TIME = 3.0, 4.0  # s


class _Move(NamedTuple):
    """Three poses on one joint's swing. The tool is sent straight from the first to the last."""

    start: Array
    middle: Array
    goal: Array


def stage(given: Parameters) -> ArmScene:
    """Return a scene for the arm in `given.urdf`, among the user's obstacles."""
    if given.command_interface != "velocity":
        raise ParameterError("The demo drives your arm by velocity: drop 'command_interface'.")
    parameters = _for_simulation(given)
    safety = SafetyFilter.from_urdf(given.urdf, parameters)
    parameters = dataclasses.replace(safety.parameters, scene="")  # its objects are in by now
    stagehand = _Stagehand(safety)
    move, added = stagehand.choose()

    obstacles = {**parameters.obstacles, **added}
    story = f"'{stagehand.link}' is told to move straight through "
    story += f"a ball, added as '{BALL}'." if added else "one of your obstacles."
    if parameters.rate < given.rate:
        story += f" The demo runs at {parameters.rate:g} Hz."
    return ArmScene(
        Path(given.urdf).name.partition(".")[0] or "robot",
        story,
        safety.robot,
        dataclasses.replace(parameters, joints=tuple(safety.command_names), obstacles=obstacles),
        move.start,
        stagehand.path(move),
        must_arrive=False,
    )


def _for_simulation(given: Parameters) -> Parameters:
    """Drop what describes the user's own ROS system, and hold the obstacles still."""
    return dataclasses.replace(
        given,
        **vars(RosParameters(urdf=given.urdf if "://" in given.urdf else _absolute(given.urdf))),
        srdf=given.srdf if not os.path.exists(given.srdf) else _absolute(given.srdf),
        package_dirs=tuple(map(_absolute, given.package_dirs)),
        rate=min(given.rate, _RATE),
        obstacles={
            name: dataclasses.replace(obstacle, velocity=(0.0, 0.0, 0.0))
            for name, obstacle in given.obstacles.items()
        },
    )


def _absolute(path: str) -> str:
    return os.path.abspath(os.path.expanduser(path))


class _Stagehand:
    """Rehearses moves without ROS. None is ever chosen or dropped for how safely it is filtered."""

    def __init__(self, safety: SafetyFilter) -> None:
        self._safety, self._robot = safety, safety.robot
        self._parameters = parameters = safety.parameters
        self._home = default_position(self._robot, parameters)
        self.link = parameters.tool_frame or _tool(self._robot)
        self._contact = ContactJudge(self._robot, parameters.obstacles, parameters.attachments)

    def choose(self) -> tuple[_Move, dict[str, Obstacle]]:
        """Return a move that ends in contact unfiltered, and the obstacles to add for that.

        The first whose goal the filtered arm reaches is taken. Those that meet the user's own
        obstacles are tried before those that need a ball.
        """
        moves = self._moves()
        crossing = [move for move in moves if self._contact.clearance(move.middle) <= 0.0]
        blocked = []
        for move, added in chain(
            ((move, {}) for move in crossing[:_REHEARSALS]),
            ((move, {BALL: self._ball(move)}) for move in moves[:_REHEARSALS]),
        ):
            self._safety.remove_obstacle(BALL)
            for name, obstacle in added.items():
                self._safety.set_obstacle(name, obstacle)
            self._contact.set_obstacles({**self._parameters.obstacles, **added})
            run = self._rehearse(move, _PATH_TIME, filtered=False)
            unfiltered = self._contact.sweep(run.times, run.path)
            if unfiltered.clearance > -_DEEP or not self._has_clear_ends(move):
                continue
            end = self._rehearse(move, _PATH_TIME + _SETTLING_TIME, filtered=True).path[-1]
            if math.dist(self._tool_at(end), self._tool_at(move.goal)) < AT_GOAL:
                return move, added
            blocked.append((move, added))
        if blocked:
            return blocked[0]
        raise SafetyFilterError(
            f"Found no free start and goal for '{self.link}' with room for an obstacle between "
            "them. `cbf-safety-filter check` shows what the filter makes of this arm."
        )

    def path(self, move: _Move) -> CartesianNominalParameters:
        """Return the nominal's parameters for a move."""
        goal = tuple(self._tool_at(move.goal).tolist())
        speed = 1.5 * self._length(move) / _PATH_TIME  # the peak is 1.5 times the mean
        return CartesianNominalParameters(link=self.link, waypoints=goal, speed=speed)

    def _moves(self) -> list[_Move]:
        """Return long swings of the first joint between clear poses, those near home first."""
        robot, random = self._robot, np.random.default_rng(0)
        lower = np.maximum(robot.lower, self._home - np.pi)
        upper = np.minimum(robot.upper, self._home + np.pi)
        lower, upper = lower + 0.1 * (upper - lower), upper - 0.1 * (upper - lower)
        swing = np.zeros_like(self._home)
        swing[_drivers(robot, self.link)[0]] = _SWING
        moves = []
        for spread in np.linspace(0.3, 1.0, _SAMPLES):
            middle = self._home + spread * (random.uniform(lower, upper) - self._home)
            move = _Move(*(np.clip(middle + side * swing, lower, upper) for side in (-1, 0, 1)))
            if self._length(move) > _SHORTEST and self._has_clear_ends(move):
                moves.append(move)
        usual = np.median([self._length(move) for move in moves] or [0.0])
        # Below the root link there is usually a floor, whether or not the filter knows of it.
        return sorted(
            moves, key=lambda move: (self._tool_at(move.start)[2] < 0.0, self._length(move) < usual)
        )

    def _ball(self, move: _Move) -> Obstacle:
        """Return a ball on the tool's way, a little out and down so that there is a way round."""
        halfway = self._tool_at(self._rehearse(move, 0.5 * _PATH_TIME, filtered=False).path[-1])
        radius = 0.13 * self._length(move)
        aside = halfway / max(float(np.linalg.norm(halfway)), radius) - (0.0, 0.0, 1.0)
        x, y, z = (halfway + 0.3 * radius * aside).tolist()
        return Obstacle(type="sphere", position=(x, y, z), radius=radius)

    def _rehearse(self, move: _Move, duration: float, filtered: bool) -> Run:
        own = SimRobotParameters(
            initial_position=tuple(move.start), delay=self._parameters.servo.delay
        )
        tracker = line_tracker(self._robot, move.start, self.path(move))
        self._safety.reset()
        return simulate(
            self._safety,
            make_plant(self._robot, own, self._parameters),
            lambda position, _, t: tracker.command(position, t),
            duration,
            filtered=filtered,
        )

    def _has_clear_ends(self, move: _Move) -> bool:
        rest = np.zeros_like(move.start)
        for position in (move.start, move.goal):
            self._safety.reset()
            result = self._safety.step(position, rest, rest, 0.0)
            if result.status is not Status.OK or result.clearance <= 0.0:
                return False
        return True

    def _length(self, move: _Move) -> float:
        return math.dist(self._tool_at(move.start), self._tool_at(move.goal))

    def _tool_at(self, position: Array) -> Array:
        return self._robot.frame_position(position, self.link)


def _tool(robot: Robot) -> str:
    """Return the link that the most joints move, and of those the furthest from its own joint.

    The hand is preferred to its fingers.
    """

    def rank(link: str) -> tuple[int, int, float]:
        fingers = robot.is_gripper[_drivers(robot, link)]
        _, pose = robot.link_placement(link)
        return int((~fingers).sum()), -int(fingers.sum()), float(np.linalg.norm(pose[:3, 3]))

    return max(filter(robot.moves, robot.link_names), key=rank)


def _drivers(robot: Robot, link: str) -> list[int]:
    """Return the places in the state of the joints that move a link, from the root outwards."""
    joints = list(robot.model.supports[robot.link_placement(link)[0]])[1:]
    return [int(robot.source[k - 1]) for k in joints if robot.source[k - 1] >= 0]
