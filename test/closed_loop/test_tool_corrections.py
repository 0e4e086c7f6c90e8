"""With `tool_frame`, a correction makes sense at the tool."""

from dataclasses import replace

import numpy as np
import pinocchio as pin
import pytest

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.model.tool import Tool
from cbf_safety_filter.sim.contact import ContactJudge
from cbf_safety_filter.sim.loop import simulate
from cbf_safety_filter.sim.plants import LagPlant, PositionPlant
from cbf_safety_filter.twist import TwistJog
from testbed.robots import PANDA, UR5, XARM7

SERVO = {"time_constant": 0.02, "delay": 0.01}
MARGIN, DROP, SPEED = 0.01, 0.08, 0.1

arms = pytest.mark.parametrize("arm", [UR5, PANDA, XARM7], ids=lambda arm: arm.name)
interfaces = pytest.mark.parametrize("interface", ["velocity", "position"])


class Bench:
    """An arm that is jogged by twists, by default over a table DROP under its tool."""

    def __init__(self, arm, interface="velocity", start=None, obstacles=None, **parameters):
        start = arm.home if start is None else np.array(start)
        self.tool = Tool(arm.robot(), arm.tip)
        self.start = self.tool.at(start)
        centre = self.start.origin - np.array([0.0, 0.0, DROP + 0.025])
        table = {"type": "box", "position": centre.tolist(), "size": [0.3, 1.2, 0.05]}
        settings = {
            "joints": arm.joints,
            "srdf": arm.srdf,
            "margin": MARGIN,
            "servo": SERVO,
            "command_interface": interface,
            "tool_frame": arm.tip,
            "obstacles": {"table": table} if obstacles is None else obstacles,
        }
        self.safety = safety = SafetyFilter.from_urdf(
            arm.urdf, settings | parameters, arm.package_dirs
        )
        self.jog = TwistJog(safety.robot, replace(safety.parameters, tool_frame=arm.tip))
        self.judge = ContactJudge(safety.robot, safety.parameters.obstacles)
        self.plant = (LagPlant if interface == "velocity" else PositionPlant)(
            safety.robot, start, **SERVO
        )
        self.interface, self.commands = interface, [start]

    def push(self, velocity, seconds, filtered=True):
        plant, twist, path = self.plant, [*velocity, 0.0, 0.0, 0.0], []
        for _ in range(round(100 * seconds)):
            if self.interface == "velocity":
                command = self.jog.velocity(plant.position, plant.velocity, twist)
            else:
                command = self.jog.target(self.commands[-1], twist)
            if filtered:
                command = self.safety.step(
                    plant.position, plant.velocity, command, plant.time
                ).command
            self.commands.append(command)
            plant.send(command)
            path += plant.advance(0.01)
        self.touched = self.judge.touches(*map(np.array, zip(*path, strict=True)))

    @property
    def moved(self):
        return self.tool.at(self.plant.position).origin - self.start.origin

    @property
    def degrees_turned(self):
        rotation = self.tool.at(self.plant.position).rotation @ self.start.rotation.T
        return np.degrees(np.linalg.norm(pin.log3(rotation)))

    @property
    def gap(self):
        return self.judge.clearance(self.plant.position)


@arms
@interfaces
def test_pushed_straight_at_a_table_the_tool_rests_level_and_in_place(arm, interface):
    bench, twin = Bench(arm, interface), Bench(arm, interface)
    bench.push([0.0, 0.0, -SPEED], 5.0)
    twin.push([0.0, 0.0, -SPEED], 2.0, filtered=False)
    assert twin.touched
    assert not bench.touched
    assert bench.gap < MARGIN + 0.003
    assert np.abs(bench.plant.velocity).max() < 0.005
    assert bench.degrees_turned <= 1.0
    assert np.linalg.norm(bench.moved[:2]) <= 0.003


def test_without_a_tool_frame_the_same_push_tips_the_tool():
    bench = Bench(UR5, tool_frame="")
    bench.push([0.0, 0.0, -SPEED], 5.0)
    assert not bench.touched
    assert bench.degrees_turned > 5.0


@arms
@interfaces
def test_pushed_at_45_degrees_the_tool_slides_along_the_table(arm, interface):
    bench, wish = Bench(arm, interface), SPEED * np.array([0.0, 1.0, -1.0]) / np.sqrt(2.0)
    bench.push(wish, 2.5)
    for _ in range(4):
        before = bench.moved
        bench.push(wish, 0.25)
        assert 0.95 <= (bench.moved - before)[1] / 0.25 / wish[1] <= 1.05
        assert 0.0 < bench.gap <= MARGIN + 0.01
    assert bench.degrees_turned <= 1.0


def test_a_redundant_arm_moves_its_elbow_before_its_tool():
    elbow = PANDA.robot().frame_position(PANDA.home, "panda_link4")
    ball = {"type": "sphere", "position": [elbow[0], -0.45, elbow[2]], "radius": 0.1}
    bench, twin = (Bench(PANDA, obstacles={"ball": ball | {"velocity": [0, 0.1, 0]}}) for _ in "ab")
    bench.push([0.0, 0.0, 0.0], 3.3)
    twin.push([0.0, 0.0, 0.0], 3.3, filtered=False)
    dodged = bench.safety.robot.frame_position(bench.plant.position, "panda_link4") - elbow
    assert twin.touched
    assert not bench.touched
    assert np.linalg.norm(dodged) > 0.05
    assert np.linalg.norm(bench.moved) < 0.1 * np.linalg.norm(dodged)
    assert bench.degrees_turned <= 1.0


def test_near_the_end_of_its_reach_the_tool_still_rests_in_place():
    bench = Bench(UR5, start=[0.0, -0.55, 0.5, -1.52, -np.pi / 2, 0.0])
    bench.push([0.0, 0.0, -SPEED], 5.0)
    assert bench.gap < MARGIN + 0.003
    assert np.linalg.norm(bench.moved[:2]) <= 0.003


@pytest.mark.parametrize(
    "start",
    [[0.0, -0.3, 0.0, 0.0, 0.0, 0.0], [0.0, -1.2, 1.2, -1.5, 0.0, 0.0]],
    ids=["stretched", "wrist"],
)
def test_at_a_singular_pose_no_joint_races_or_chatters(start):
    bench, wish = Bench(UR5, start=start), 0.3 * np.eye(6)[1]
    trace, times, path = simulate(bench.safety, bench.plant, lambda *_: wish, 3.0)
    assert not bench.judge.touches(times, path)
    assert {"filtered", "blocked"} & set(trace.status)
    assert "infeasible" not in trace.status
    assert np.abs(trace.command).max() < 0.75
    assert np.percentile(np.abs(np.diff(trace.command[50:], axis=0)).max(axis=1), 90) < 0.03


@interfaces
@pytest.mark.parametrize("jerk", [(), 200.0])
def test_in_free_space_the_limits_move_no_joint_that_was_not_asked_to(interface, jerk):
    bench = Bench(UR5, interface, obstacles={}, limits={"jerk": jerk})
    plant, nominal = bench.plant, 5.0 * np.eye(6)[0] + UR5.home * (interface == "position")
    for _ in range(60):
        plant.send(bench.safety.step(plant.position, plant.velocity, nominal, plant.time).command)
        plant.advance(0.01)
    assert plant.position[0] > UR5.home[0] + 0.5
    assert plant.position[1:] == pytest.approx(UR5.home[1:], abs=1e-6)
