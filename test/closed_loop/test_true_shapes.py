"""The margin is kept from the URDF's own geometry, and no more than the margin."""

from functools import cache

import numpy as np
import pytest
from support.rig import Rig, by_name, constant, plane_at
from support.urdfs import ball, binary_stl, box_triangles, joint, link, one_link, shape, urdf

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.sim.contact import ContactJudge
from cbf_safety_filter.sim.loop import simulate
from cbf_safety_filter.sim.plants import IdealPlant, LagPlant
from testbed.campaign.scenes import draw_position
from testbed.plans import arrival_time, straight_move
from testbed.robots import PANDA, SO101, UR5

MARGIN = 0.004
QUICK = {"time_constant": 0.02, "delay": 0.008}
UP = np.array([0.0, 0.0, 1.0])

each_arm = pytest.mark.parametrize("arm", [UR5, PANDA, SO101], ids=by_name)


def judge_of(robot, obstacles):
    return ContactJudge(robot, load_parameters({"obstacles": obstacles}).obstacles)


@cache
def quick_rig(arm):
    return Rig(arm, "lag", servo=QUICK, margin=MARGIN, rate=250.0)


def filter_among(arm, obstacles):
    safety = quick_rig(arm).safety
    for name in safety.obstacles:
        safety.remove_obstacle(name)
    for name, obstacle in obstacles.items():
        safety.set_obstacle(name, obstacle)
    safety.reset()
    return safety


def wall_beside(rig, path, normal, gap):
    """A small block behind the tip, whose face the arm comes within `gap` of along the path."""
    tip = rig.robot.frame_position(path[-1], rig.arm.tip)
    size = np.where(np.abs(normal) > 0.5, 0.05, 0.12).tolist()
    away = 0.25
    for _ in range(8):
        block = {"type": "box", "position": (tip - away * normal).tolist(), "size": size}
        away -= min(map(filter_among(rig.arm, {"block": block}).barriers.clearance, path)) - gap
    assert least_gap(rig, {"block": block}, path) == pytest.approx(gap, abs=1e-3)
    return block


def least_gap(rig, obstacles, path):
    """The judge is slow on an SO-101, so it is asked only where the filter's shapes are nearest."""
    nearest = min(path, key=filter_among(rig.arm, obstacles).barriers.clearance)
    rig.judge.set_obstacles(rig.safety.obstacles)
    return rig.judge.clearance(nearest)


@pytest.fixture
def channel(tmp_path):
    """A concave mesh in millimetres: a floor and two walls, 120 mm apart."""
    walls = [box_triangles((-100, y, 0), (100, y + 10, 100)) for y in (-70, 60)]
    floor = box_triangles((-100, -70, -10), (100, 70, 0))
    (tmp_path / "channel.stl").write_bytes(binary_stl(np.concatenate([floor, *walls])))
    return {"type": "mesh", "file": str(tmp_path / "channel.stl"), "scale": 0.001}


@each_arm
def test_the_clearance_is_that_of_the_collision_geometry(arm, channel):
    kinds = [
        {"type": "sphere", "radius": 0.01},
        {"type": "box", "size": [0.02, 0.2, 0.1]},
        {"type": "cylinder", "radius": 0.03, "length": 0.12},
        {"type": "capsule", "radius": 0.005, "length": 0.2},
        channel,
    ]
    values = {"joints": arm.joints, "margin": MARGIN, "self_collision": False}
    safety = SafetyFilter.from_urdf(arm.urdf, values, arm.package_dirs)
    robot, random, errors = safety.robot, np.random.default_rng(0), []
    judge = ContactJudge(robot, {})
    while len(errors) < 40:
        position = draw_position(robot, random)
        beside = robot.frame_position(position, random.choice(safety.barriers.links[3:]))
        place = {"position": beside + random.normal(0, 0.07, 3), "rpy": random.uniform(-3, 3, 3)}
        safety.set_obstacle("it", kinds[len(errors) % len(kinds)] | place)
        if 0.0 < (found := safety.barriers.clearance(position)) < MARGIN + 0.02:
            judge.set_obstacles(safety.obstacles)
            errors.append(judge.clearance(position) - found)
    assert min(errors) > -1e-5
    assert np.quantile(errors, 0.95) < 0.0015


@each_arm
@pytest.mark.parametrize("scene", ["table", "walls"])
def test_a_move_that_keeps_10_mm_is_hardly_delayed(arm, scene):
    rig = quick_rig(arm)
    start = straight_move(rig.robot, arm.tip, arm.home, 0.075 * UP, 1.0).positions[-1]
    plan = straight_move(rig.robot, arm.tip, start, -0.15 * UP, 1.0)
    normals = [UP] if scene == "table" else [np.array([0.0, side, 0.0]) for side in (1, -1)]
    obstacles = {
        f"wall{k}": wall_beside(rig, plan.positions, n, 0.01) for k, n in enumerate(normals)
    }
    seconds, path = arrival_time(plan, filter_among(arm, obstacles))
    assert seconds <= 1.15 * arrival_time(plan, None)[0]
    assert least_gap(rig, obstacles, path) > MARGIN


@each_arm
@pytest.mark.parametrize("margin", [0.002, 0.004])
def test_pushed_at_a_table_the_arm_rests_at_the_margin(arm, margin):
    rig = quick_rig(arm)
    table = {"table": wall_beside(rig, arm.home[None], UP, 0.04)}
    safety = filter_among(arm, table)
    safety.update(margin=margin)
    down = straight_move(rig.robot, arm.tip, arm.home, -0.06 * UP, 1.0).positions[-1]
    run, twin = rig.twins(lambda position, velocity, t: 3.0 * (down - position), 3.0)
    safety.update(margin=MARGIN)
    assert least_gap(rig, table, twin.path[-1:]) <= 0.0
    assert least_gap(rig, table, run.trace.position) >= margin
    assert least_gap(rig, table, run.path[-1:]) < margin + 0.0015
    assert np.abs(np.diff(run.trace.command[-150:], axis=0)).max() < 0.005


PLATE = urdf(
    link("base"),
    link("carriage"),
    link("gimbal"),
    link("plate", shape('<box size="0.2 0.1 0.02"/>')),
    joint("down", "base", "carriage", "prismatic", xyz="0 0 0.05", axis="0 0 -1"),
    joint("roll", "carriage", "gimbal", axis="1 0 0"),
    joint("pitch", "gimbal", "plate", axis="0 1 0"),
)


@pytest.mark.parametrize(
    "table",
    [
        {"type": "plane", "position": [0, 0, 0], "normal": [0, 0, 1]},
        {"type": "box", "position": [0, 0, -0.05], "size": [0.06, 0.3, 0.1], "rpy": [0, 0, 0.5]},
        {"type": "cylinder", "position": [0, 0, -0.05], "radius": 0.04, "length": 0.1},
    ],
    ids=["plane", "narrow box", "post"],
)
def test_a_plate_lowered_flat_neither_chatters_nor_tips_in(table):
    values = {"margin": 0.002, "servo": {"time_constant": 0.05}, "obstacles": {"table": table}}
    safety = SafetyFilter.from_urdf(PLATE, values)
    plant = LagPlant(safety.robot, np.zeros(3), time_constant=0.05)
    run = simulate(safety, plant, lambda q, v, t: [0.2, 0.002 - q[1], -0.001 - q[2]], 5.0)
    judge = judge_of(safety.robot, {"table": table})
    assert min(map(judge.clearance, run.trace.position)) >= 0.002
    assert judge.clearance(run.path[-1]) < 0.003
    assert np.abs(np.diff(run.trace.command[-150:], axis=0)).max() < 0.005


def test_a_thin_blade_does_not_pass_through_a_wire_between_two_knots():
    blade = one_link(shape('<box size="0.3 0.0005 0.05"/>', "0.85 0 0"))
    wire = {"type": "capsule", "position": [0.9, 0, 0], "radius": 0.0002, "length": 1.0}
    values = {"margin": 0.002, "mode": "kinematic", "servo": {"time_constant": 0.05}}
    safety = SafetyFilter.from_urdf(blade, values | {"obstacles": {"wire": wire}})
    for start in np.linspace(-1.5, -1.46, 5):
        runs = []
        for filtered in (True, False):
            safety.reset()
            plant = LagPlant(safety.robot, [start], time_constant=0.05)
            runs.append(simulate(safety, plant, constant([2.0]), 2.0, filtered=filtered))
        assert -0.005 < runs[0].path.max() < -0.0025 < 1.0 < runs[1].path.max()


def test_a_probe_enters_a_concave_mesh_and_stops_at_its_floor(channel):
    probe = urdf(
        link("base"),
        link("probe", ball(radius=0.05)),
        joint("down", "base", "probe", "prismatic", xyz="0 0 0.3", axis="0 0 -1"),
    )
    obstacles = {"channel": channel | {"position": [0, 0, 0]}}
    safety = SafetyFilter.from_urdf(probe, {"margin": MARGIN, "obstacles": obstacles})
    run, twin = (
        simulate(safety, IdealPlant(safety.robot, [0.0]), constant([0.3]), 4.0, filtered=filtered)
        for filtered in (True, False)
    )
    assert MARGIN <= 0.25 - run.path.max() < MARGIN + 0.0015
    assert twin.path.max() > 0.25


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"file": "/no/such.stl"}, "'obstacles.it.file' is unusable. Cannot find"),
        ({"file": None}, "is a mesh and needs 'file'"),
        ({"scale": [1, 2]}, "scale"),
        ({"type": "sphere", "radius": 0.1, "file": None}, "takes no 'scale'"),
    ],
)
def test_a_bad_mesh_obstacle_is_refused(channel, change, message):
    safety = SafetyFilter.from_urdf(one_link(ball()))
    with pytest.raises(ParameterError, match=message):
        safety.set_obstacle("it", channel | {"position": [1, 0, 0]} | change)
    assert safety.obstacles == {}


def test_an_so101_rolls_its_wrist_through_its_range():
    rig = Rig(SO101, "lag", margin=0.02)
    run, _ = rig.twins(constant([0, 0, 0, 0, 0.8]), 4.5, np.zeros(5))
    assert run.path[-1, 4] > rig.robot.upper[4] - 0.05


def test_a_bracket_beside_the_wrist_does_not_disturb_a_jog():
    bracket = {"link": "tool0", "type": "box", "size": [0.04, 0.03, 0.06], "position": [0, 0.06, 0]}
    for at_run_time in (False, True):
        rig = Rig(UR5, "lag", margin=0.02, attachments={} if at_run_time else {"it": bracket})
        rig.safety.attach("it", bracket)
        run, twin = rig.twins(constant([0, 0, 0, 0, 0, -0.8]), 3.0)
        assert run.path[-1] == pytest.approx(twin.path[-1], abs=0.04)


@pytest.mark.parametrize("height", [0.0, -1e-4, 1e-3])
def test_a_floor_that_is_updated_still_lets_the_shoulder_turn(height):
    floor = {"type": "plane", "position": [0, 0, 0], "normal": [0, 0, 1]}
    rig = Rig(UR5, "lag", margin=0.02, obstacles={"floor": floor})
    rig.safety.set_obstacle("floor", floor | {"position": [0, 0, height]})
    run, _ = rig.twins(lambda q, v, t: np.eye(6)[0] * min(2 * t, 1.0), 2.0)
    assert set(run.trace.status) == {"ok"}


def test_a_gripper_that_is_put_somewhere_sets_nothing_in_motion():
    rig = Rig(PANDA, "lag", obstacles={"wall": plane_at(PANDA, -np.eye(3)[0], 0.015)})
    for tick, opening in enumerate([0.04] * 50 + [0.0] * 50):
        rig.safety.set_other_joints({"panda_finger_joint1": opening})
        assert not rig.safety.step(PANDA.home, np.zeros(7), np.zeros(7), tick / 100).command.any()


def test_the_fingers_of_a_commanded_gripper_close_fully():
    joints = [*PANDA.joints, "panda_finger_joint1"]
    safety = SafetyFilter.from_urdf(PANDA.urdf, {"joints": joints}, PANDA.package_dirs)
    plant = IdealPlant(safety.robot, [*PANDA.home, 0.03])
    run = simulate(safety, plant, constant([0] * 7 + [-0.1]), 4.0)
    assert run.path[-1, 7] < 2e-4
    assert run.path[-1, :7] == pytest.approx(PANDA.home, abs=1e-6)
