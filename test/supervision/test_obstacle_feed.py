import math
from types import SimpleNamespace

import pytest
from support.demo_arm import ARM, BALL, HOME
from support.markers import (
    CUBE,
    CUBE_LIST,
    CYLINDER,
    DELETE,
    DELETE_ALL,
    MESH,
    SPHERE_LIST,
    marker,
)

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.supervision import obstacle_feed
from cbf_safety_filter.supervision.obstacle_feed import ObstacleFeed

QUARTER_TURN = (0.0, 0.0, math.sqrt(0.5), math.sqrt(0.5))


def make(urdf=ARM["urdf"], **parameters):
    safety = SafetyFilter.from_urdf(urdf, ARM | {"obstacles": {"ball": BALL}} | parameters)
    return safety, ObstacleFeed(safety)


def points(*coordinates):
    return [SimpleNamespace(x=x, y=y, z=z) for x, y, z in coordinates]


def test_a_scene_is_placed_a_marker_at_a_time_and_the_old_one_stays_until_then():
    safety, feed = make()
    feed.read([marker(ns="old")], 0.0, 0.0)
    feed.queue([marker(ns="", action=DELETE_ALL), *(marker(id=n) for n in range(5))], 1.0, 1.0)
    assert feed.fault(1.4) is None and feed.fault(1.6).status == "obstacles_stale"
    counts = []
    while feed.work():
        counts.append(len(safety.obstacles))
    assert counts[-8:] == [2, 3, 4, 5, 6, 7, 6, 6] and "old/0" not in safety.obstacles
    assert feed.fault(1.6) is None


def test_markers_add_move_and_delete_and_leave_the_parameters_obstacles_alone():
    safety, feed = make()
    feed.read([marker(), marker(id=1), marker(ns="other")], 0.0, 0.0)
    assert set(safety.obstacles) == {"ball", "seen/0", "seen/1", "other/0"}
    feed.read([marker((2, 0, 0)), marker(id=1, action=DELETE)], 1.0, 1.0)
    assert set(safety.obstacles) == {"ball", "seen/0", "other/0"}
    assert safety.obstacles["seen/0"].position == (2, 0, 0)
    feed.read([marker(action=DELETE_ALL)], 2.0, 2.0)
    assert set(safety.obstacles) == {"ball", "other/0"}
    feed.read([marker(ns="", action=DELETE_ALL)], 3.0, 3.0)
    assert set(safety.obstacles) == {"ball"} and feed.fault(3.0) is None


def test_shapes_enclose_their_markers():
    safety, feed = make()
    uneven = (0.2, 0.4, 0.6)
    kinds = [marker(scale=uneven), marker(id=1, type=CYLINDER, scale=uneven)]
    feed.read([*kinds, marker(id=2, type=CUBE, scale=uneven, turn=QUARTER_TURN)], 0.0, 0.0)
    sphere, cylinder, box = (safety.obstacles[f"seen/{number}"] for number in range(3))
    assert (sphere.radius, cylinder.radius, cylinder.length) == (0.3, 0.2, 0.6)
    assert box.size == uneven and box.rpy == pytest.approx((0, 0, math.pi / 2))


@pytest.mark.parametrize("kind", [SPHERE_LIST, CUBE_LIST])
def test_a_list_gives_an_obstacle_for_each_point_and_can_shrink(kind):
    safety, feed = make()
    feed.read([marker(type=kind, turn=QUARTER_TURN, points=points((0, 0, 0), (1, 0, 0)))], 0, 0)
    assert safety.obstacles["seen/0[1]"].position == pytest.approx((1, 1, 0.5))
    feed.read([marker(type=kind, points=[])], 1.0, 1.0)
    assert set(safety.obstacles) == {"ball"}


def test_any_frame_fixed_to_the_root_will_do():
    with open(ARM["urdf"]) as file:
        urdf = file.read().replace(
            "</robot>",
            '<link name="camera"/><joint name="mount" type="fixed"><parent link="base_link"/>'
            '<child link="camera"/><origin xyz="0 0 2" rpy="0 0 1.5707963"/></joint></robot>',
        )
    safety, feed = make(urdf)
    feed.read([marker((1, 0, 0), frame="/camera", turn=(0, 0, 0, 0))], 0.0, 0.0)
    assert safety.obstacles["seen/0"].position == pytest.approx((0, 1, 2), abs=1e-6)


def test_a_lifetime_runs_from_the_latest_message():
    safety, feed = make()
    feed.read([marker(lifetime=1.0)], 0.0, 0.0)
    feed.read([marker(lifetime=1.0)], 0.8, 0.8)
    feed.expire(1.7)
    assert "seen/0" in safety.obstacles
    feed.expire(1.9)
    assert "seen/0" not in safety.obstacles


@pytest.mark.parametrize("stamped", [True, False])
@pytest.mark.parametrize("cleared", [True, False])
def test_steady_motion_gives_a_velocity_until_the_updates_end(stamped, cleared):
    safety, feed = make()
    for t in (0.1, 0.2, 0.3):
        moved = marker((1.0, 0.25 * t, 0.5), stamp=stamped * (50.0 + t))
        feed.read([marker(action=DELETE_ALL)] * cleared + [moved], t, t)
    safety.step(HOME, 0 * HOME, None, 0.4)
    assert safety.obstacles["seen/0"].velocity == pytest.approx((0, 0.25, 0))
    assert safety.obstacles["seen/0"].position == pytest.approx((1, 0.1, 0.5))
    feed.expire(0.7)
    assert safety.obstacles["seen/0"].velocity == (0, 0, 0)


def test_an_obstacle_that_is_put_elsewhere_does_not_fly_on():
    safety, feed = make()
    for t, y in ((0.1, 0.0), (0.2, 0.0), (0.3, 1.0), (0.4, 1.0)):
        feed.read([marker((1.0, y, 0.5))], t, t)
        assert safety.obstacles["seen/0"].velocity == (0, 0, 0)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"frame": "map"}, "from 'map' to 'base_link'"),
        ({"frame": ""}, "names no frame"),
        ({"type": MESH}, "type 10"),
        ({"action": 1}, "action 1"),
        ({"scale": (0.1, 0, 0.1)}, "scale"),
        ({"scale": (0.1, math.nan, 0.1)}, "scale"),
        ({"scale": (math.inf, 0.1, 0.1)}, "radius"),
        ({"position": (0, math.nan, 0)}, "pose is not finite"),
        ({"type": SPHERE_LIST, "points": points((0, 0, 0), (math.nan, 0, 0))}, "position"),
    ],
)
@pytest.mark.parametrize("cure", [{}, {"action": DELETE}, {"action": DELETE_ALL}, None])
def test_an_unplaceable_marker_is_a_fault_until_it_is_replaced_or_gone(fields, cause, cure):
    _, feed = make(self_collision=False)
    feed.read([marker(lifetime=5.0, **fields)], 0.0, 0.0)
    feed.read([marker(id=7)], 1.0, 1.0)
    status, detail = feed.fault(1.0)
    assert status == "obstacle_unplaceable" and "'seen/0'" in detail and cause in detail
    if cure is None:
        feed.expire(6.0)
    else:
        feed.read([marker(**cure)], 2.0, 2.0)
    assert feed.fault(6.0) is None


def test_too_many_markers_are_a_fault_until_all_are_deleted(monkeypatch):
    monkeypatch.setattr(obstacle_feed, "MAX_OBSTACLES", 3)
    _, feed = make()
    feed.read([marker(id=number) for number in range(4)], 0.0, 0.0)
    assert "More than 3 markers" in feed.fault(0.0).detail
    feed.read([marker(ns="", action=DELETE_ALL)], 1.0, 1.0)
    assert feed.fault(1.0) is None


def test_a_required_feed_must_have_spoken_lately():
    _, feed = make(obstacle_feed={"required": True, "timeout": 0.5})
    assert feed.fault(0.0).status == "obstacles_stale"
    feed.read([], 1.0, 1.0)
    assert feed.fault(1.4) is None
    assert feed.fault(1.6).status == "obstacles_stale"
