"""`set_points`: an arm among obstacles that it knows only as points."""

import threading
from functools import partial

import numpy as np
import pytest
from support.clouds import sheet
from support.rig import DEMO_ARM, Rig, by_name, constant, first_joint, tip_at

from cbf_safety_filter import SafetyFilter, Status
from cbf_safety_filter.errors import SafetyFilterError
from cbf_safety_filter.parameters import Obstacle
from cbf_safety_filter.sim.camera import DepthCamera, RobotSurface, looking_at, obstacle_surface
from cbf_safety_filter.sim.loop import simulate
from cbf_safety_filter.sim.plants import EffortPlant, PositionPlant
from testbed.campaign.points import run_point_episode, sampled_points
from testbed.robots import PANDA, UR5

HOME, REST = DEMO_ARM.home, np.zeros(6)
TIP = tip_at(DEMO_ARM, HOME)
CAMERA = DepthCamera(240, 180)
EYE = looking_at(TIP + np.array([0.0, -0.9, 0.2]), TIP)


def box(centre, size, **more):
    return Obstacle(type="box", position=tuple(centre), size=tuple(size), **more)


def scanned(arm, *obstacles, **parameters):
    """Return a rig whose judge knows the obstacles, and whose filter only their points."""
    rig = Rig(arm, "lag", **parameters)
    rig.judge.set_obstacles(dict(zip("abc", obstacles, strict=False)))
    rig.safety.set_points("scan", sampled_points(list(obstacles), np.random.default_rng(0)))
    return rig


def filmed(rig, position, *obstacles, eye=EYE):
    scene = [RobotSurface(rig.robot).at(position), obstacle_surface(obstacles)]
    return CAMERA.points(CAMERA.depths(eye, np.concatenate(scene)), np.random.default_rng(0))


def clearance(rig, position=HOME):
    rig.safety.reset()
    return rig.safety.step(position, REST, REST, 0.0).clearance


@pytest.mark.parametrize("arm", [UR5, PANDA], ids=by_name)
@pytest.mark.parametrize("size", [(0.2, 0.2, 0.2), (0.002, 0.002, 0.5)], ids=["box", "wire"])
def test_a_swing_at_full_speed_stops_short(arm, size):
    rig = scanned(
        arm, box(tip_at(arm, arm.home + first_joint(arm, 0.9)), size), keep_direction=True
    )
    run, twin = rig.twins(constant(first_joint(arm, 3.0)), 1.5)
    rig.assert_only_the_twin_touches(run, twin)
    assert any(name.endswith(" / scan") for name in run.trace.limiting)


@pytest.mark.parametrize("interface", ["position", "effort"])
def test_other_commands_stop_short_too(interface):
    wall = box(
        tip_at(DEMO_ARM, HOME + first_joint(DEMO_ARM, 0.7)), (0.4, 0.02, 0.4), rpy=(0, 0, 0.7)
    )
    rig, goal = (
        scanned(DEMO_ARM, wall, command_interface=interface),
        HOME + first_joint(DEMO_ARM, 1.4),
    )

    def nominal(q, dq, t):
        pull = rig.robot.inertia(q) @ (30.0 * (goal - q) - 11.0 * dq) + rig.robot.gravity(q)
        return goal if interface == "position" else pull

    plant = partial(PositionPlant, time_constant=0.08) if interface == "position" else EffortPlant
    run, twin = (
        simulate(rig.safety, plant(rig.robot, HOME, delay=0.02), nominal, 2.0, filtered=filtered)
        for filtered in (True, False)
    )
    rig.assert_only_the_twin_touches(run, twin)


def test_a_sweep_does_not_slip_a_wire_between_two_knots():
    """At 2 mm of margin the knots lie many margins apart, and the needle is 2 mm thick."""
    needle = {"link": "tool0", "type": "cylinder", "radius": 0.001, "length": 0.2}
    tools = {"needle": needle | {"position": [0.0, 0.0, 0.1]}}
    settings = {"margin": 0.002, "limits": {"acceleration": 40}, "keep_direction": True}
    for angle in np.linspace(0.7, 1.0, 4):
        rig = Rig(DEMO_ARM, "lag", attachments=tools, **settings)
        there = rig.robot.frame_position(HOME + first_joint(DEMO_ARM, angle), "needle")
        wire = box(there, (0.001, 0.001, 0.1), rpy=(0.8, 0.0, angle))
        rig.judge.set_obstacles({"wire": wire})
        rig.safety.set_points("scan", sampled_points([wire], np.random.default_rng(0)))
        rig.assert_only_the_twin_touches(*rig.twins(constant(first_joint(DEMO_ARM, 3.0)), 1.2))


def test_a_tool_that_slides_into_a_corner_comes_to_rest_there():
    x, y, z = TIP
    floor, side = box((x, y, z - 0.2), (1, 1, 0.01)), box((x, y + 0.3, z), (0.6, 0.01, 0.6))
    rig = scanned(DEMO_ARM, floor, side)
    run, twin = rig.twins(rig.tip_mover(lambda tip, t: [0.0, 0.4, -0.6]), 2.0)
    rig.assert_only_the_twin_touches(run, twin, comes_within=0.04)
    assert tip_at(DEMO_ARM, run.path[-1])[1] > y + 0.2


def test_the_clearance_is_never_more_than_that_of_the_solid():
    rig = scanned(DEMO_ARM, box(TIP + np.array([0.0, 0.25, 0.0]), (0.2, 0.1, 0.3), rpy=(1, 2, 3)))
    truth = rig.judge.clearance(HOME)
    assert truth - 0.012 < clearance(rig) <= truth
    assert rig.safety.nearest(HOME).other == "scan"


def test_searches_of_earlier_steps_hide_nothing():
    """The arm creeps along a wall and up to a post, and then the same source sees a new thing."""
    wall = box(TIP + np.array([0.0, 0.0, -0.17]), (0.3, 0.6, 0.02))
    post = box(tip_at(DEMO_ARM, HOME + first_joint(DEMO_ARM, 0.5)), (0.004, 0.004, 0.3))
    barriers, fresh = (scanned(DEMO_ARM, wall, post).safety.barriers for _ in range(2))
    seen = []
    for angle in np.linspace(0.0, 0.35, 200):
        position = HOME + first_joint(DEMO_ARM, angle)
        fresh.forget()
        seen.append([each.linearize(position, 0.15).h.min() for each in (barriers, fresh)])
    assert np.ptp(seen, axis=0).min() > 0.02
    assert np.abs(np.diff(seen, axis=1)).max() < 0.001

    rig = scanned(DEMO_ARM, wall)
    before = clearance(rig)
    rig.safety.set_points("scan", [TIP + np.array([0.0, 0.07, 0.0])])
    assert rig.safety.step(HOME, REST, REST, 0.01).clearance < before - 0.01


def test_a_safe_command_passes_unchanged_beside_points():
    rig = scanned(DEMO_ARM, box(TIP - np.array([0.0, 0.0, 0.12]), (1.0, 1.0, 0.01)))
    run, _ = rig.twins(constant(first_joint(DEMO_ARM, 0.09)), 1.0)
    assert set(run.trace.status) == {Status.OK}


def test_the_arm_is_removed_at_the_pose_of_the_cloud():
    rig, then = Rig(DEMO_ARM, "lag"), HOME + first_joint(DEMO_ARM, -0.3)
    cloud = filmed(rig, then)
    rig.safety.set_points("camera", cloud, position=then, camera=EYE)
    assert clearance(rig, then) > 0.5
    rig.safety.set_points("camera", cloud, position=HOME, camera=EYE)
    assert clearance(rig, then) < 0.01


def test_an_arm_does_not_hit_what_it_has_come_to_hide():
    post = box(tip_at(DEMO_ARM, HOME + first_joint(DEMO_ARM, 0.6)), (0.03, 0.03, 0.06))
    rig, frames = Rig(DEMO_ARM, "lag"), iter(range(10**6))
    rig.judge.set_obstacles({"post": post})
    eye = looking_at(TIP + np.array([0.1, -0.7, 0.1]), post.position)

    def watched_swing(position, velocity, t):
        if next(frames) % 10 == 0:
            cloud = filmed(rig, position, post, eye=eye)
            rig.safety.set_points("camera", cloud, position=position, camera=eye)
        return first_joint(DEMO_ARM, 0.7)

    start = HOME + first_joint(DEMO_ARM, -0.3)
    rig.assert_only_the_twin_touches(*rig.twins(watched_swing, 2.5, start))


def test_a_camera_can_be_a_link_of_the_arm():
    rig = Rig(DEMO_ARM, "lag")
    rig.safety.set_points("wrist", [[0.0, 0.0, 0.2]], position=HOME, camera="tool0")
    assert clearance(rig) == pytest.approx(0.19, abs=0.015)


def test_sources_are_kept_apart():
    rig, y = Rig(DEMO_ARM, "lag"), np.array([0.0, 1.0, 0.0])
    rig.safety.set_points("near", [TIP + 0.15 * y])
    rig.safety.set_points("far", [TIP - 0.3 * y])
    assert rig.safety.nearest(HOME).other == "near"
    rig.safety.set_points("near", [])
    assert rig.safety.nearest(HOME).other == "far"
    rig.safety.remove_points("far")
    assert clearance(rig) == np.inf


def test_points_that_are_no_measurements_are_ignored():
    rig = Rig(DEMO_ARM, "lag")
    cloud = [[0, 0, 0], [np.nan, 0, 1], [0, np.inf, 1], [-np.inf, np.inf, 0], [1e300, 0, 0]]
    rig.safety.set_points("wrist", cloud, position=HOME, camera=looking_at(TIP + 0.2, TIP))
    assert clearance(rig) == np.inf


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"points": np.zeros((5, 2))}, r"\(N, 3\)"),
        ({"points": [[1, 2, 3], [1]]}, r"\(N, 3\)"),
        ({"points": None}, r"\(N, 3\)"),
        ({"points": np.broadcast_to(1.0, (4_000_001, 3))}, "the limit is 4,000,000"),
        ({"position": [0.0]}, "'position' must be 6"),
        ({"position": [np.nan] * 6}, "'position' must be 6"),
        ({"camera": 2.0 * np.eye(4)}, "no rotation"),
        ({"camera": "tool0"}, "give 'position'"),
        ({"camera": "tool"}, "tool0"),
        ({"viewpoint": [1, 2]}, "'viewpoint'"),
    ],
)
def test_a_bad_cloud_is_refused_and_the_last_one_stays(arguments, words):
    rig = Rig(DEMO_ARM, "lag")
    rig.safety.set_points("camera", [TIP + 0.2])
    before = clearance(rig)
    with pytest.raises(SafetyFilterError, match=f"'camera'.*{words}"):
        rig.safety.set_points("camera", **{"points": [TIP], **arguments})
    assert clearance(rig) == before < 1.0


def test_allowed_links_may_touch_points():
    point = [TIP + np.array([0.0, 0.0, -0.005])]
    links = ["link_5", "link_6"]
    for allowed, status in (([], Status.RECOVERING), (links, Status.OK)):
        rig = Rig(DEMO_ARM, "lag", point_clouds={"camera": {"allowed_links": allowed}})
        rig.safety.set_points("camera", point)
        assert rig.safety.step(HOME, REST, REST, 0.0).status is status
    rig.safety.allow_links("camera", [])
    assert rig.safety.step(HOME, REST, REST, 0.01).status is Status.RECOVERING


def test_an_obstacle_that_may_be_touched_is_taken_out_of_the_cloud():
    rig, centre = Rig(DEMO_ARM, "lag"), TIP + np.array([0.0, 0.2, 0.0])
    part = box(centre, (0.1, 0.1, 0.1), allowed_links=tuple(rig.robot.link_names))
    points = sampled_points([part], np.random.default_rng(0))
    rig.safety.set_obstacle("part", part)
    rig.safety.set_points("camera", points)
    assert clearance(rig) == np.inf
    rig.safety.remove_obstacle("part")
    rig.safety.set_points("camera", points)
    assert clearance(rig) < 0.15


def test_a_part_that_was_seen_on_the_table_is_lifted_with_no_jolt():
    rig = Rig(DEMO_ARM, "lag", margin=0.02)
    down = np.array([0.0, 0.6, -0.1, 0.0, np.pi / 2 - 0.5, 0.0])
    tip, z = tip_at(DEMO_ARM, down), np.array([0.0, 0.0, 1.0])
    part, table = box(tip - 0.05 * z, (0.05, 0.05, 0.1)), box(tip - 0.11 * z, (0.5, 0.5, 0.02))
    rig.safety.set_points("scan", sampled_points([part, table], np.random.default_rng(0)), down)
    held = {"link": "tool0", "type": "box", "size": part.size, "position": [0.0, 0.0, 0.05]}
    rig.safety.attach("part", held)
    resting = simulate(rig.safety, rig.plant(down), constant(REST), 0.1)
    assert not resting.trace.command.any()
    rig.safety.reset()
    lift = simulate(rig.safety, rig.plant(down), rig.tip_mover(lambda *_: 0.1 * z), 1.5)
    assert tip_at(DEMO_ARM, lift.path[-1])[2] > tip[2] + 0.12


def test_amending_a_held_part_erases_nothing_beside_it():
    rig = Rig(DEMO_ARM, "lag")
    rig.safety.attach(
        "part", {"link": "tool0", "type": "sphere", "radius": 0.03, "position": [0, 0, 0.1]}
    )
    beside = rig.safety.robot.frame_position(HOME, "part") + np.array([0.0, 0.045, 0.0])
    rig.safety.set_points("scan", [beside])
    assert clearance(rig) == pytest.approx(0.015, abs=0.001)
    rig.safety.allow_links("part", ["link_4"])
    assert clearance(rig) == pytest.approx(0.015, abs=0.001)


def test_clouds_can_come_from_another_thread():
    wall = box(tip_at(DEMO_ARM, HOME + first_joint(DEMO_ARM, 0.6)), (0.3, 0.0001, 0.3))
    rig, done = scanned(DEMO_ARM, wall), threading.Event()
    points, taken = sheet(wall.position, [0.15, 0, 0], [0, 0, 0.15]), []

    def feed():
        while not done.is_set() or not taken:
            rig.safety.set_points("scan", points[:: 1 + len(taken) % 2])
            taken.append(True)

    thread = threading.Thread(target=feed)
    thread.start()
    run = simulate(rig.safety, rig.plant(), constant(first_joint(DEMO_ARM, 1.0)), 1.5)
    done.set()
    thread.join()
    assert taken and 0.0 < rig.clearance(run) < 0.06


@pytest.mark.parametrize("number", [0, 4])
def test_a_slice_of_the_campaign(number):
    assert run_point_episode(number).violation == ""


def test_the_campaign_fails_a_filter_that_ignores_its_cameras(monkeypatch):
    monkeypatch.setattr(SafetyFilter, "set_points", lambda *_, **__: None)
    assert "contact" in run_point_episode(4).violation
