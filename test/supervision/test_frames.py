import numpy as np
import pinocchio as pin
import pytest
from support.demo_arm import ARM, HOME, demo_robot
from support.markers import marker

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.supervision.frames import HISTORY, Frames, MissingTransform
from cbf_safety_filter.supervision.obstacle_feed import ObstacleFeed

TURN = np.eye(6)[0]


def shift(x):
    return pin.SE3(np.eye(3), np.array([x, 0.0, 0.0]))


class Tree:
    """A camera fixed to the tool, and a cart that drives along x at 1 m/s until `latest`."""

    latest = 10.0

    def parent(self, frame):
        return {"optical": "camera", "camera": "tool0", "cart": "map"}.get(frame)

    def lookup(self, target, source, stamp):
        if (target, source) == ("tool0", "optical"):
            return shift(0.1), 0.0
        if (target, source) != ("base_link", "cart") or stamp > self.latest:
            raise LookupError("not known")
        return shift(stamp or self.latest), stamp or self.latest


def turning(robot):
    """Return frames for an arm whose first joint has turned at 1 rad/s from stamp 10 to 11."""
    frames = Frames(robot)
    frames.tree = Tree()
    for step in range(11):
        frames.record(10.0 + 0.1 * step, HOME + 0.1 * step * TURN)
    return frames


def test_a_link_is_placed_between_two_states_with_no_tree():
    robot = demo_robot()
    frames = turning(robot)
    frames.tree = None
    for stamp, angle in ((10.25, 0.25), (10.0, 0.0), (11.0, 1.0), (0.0, 1.0)):
        expected = robot.frame_position(HOME + angle * TURN, "tool0")
        assert frames.pose("/tool0", stamp).translation == pytest.approx(expected)


def test_a_wrist_camera_needs_only_its_static_transform():
    frames = turning(demo_robot())
    assert frames.pose("optical", 10.55).isApprox(frames.pose("tool0", 10.55) * shift(0.1))


@pytest.mark.parametrize(
    ("frame", "stamp"), [("tool0", 11.1), ("tool0", 9.0), ("cart", 10.1), ("moon", 10.0)]
)
def test_a_missing_transform_names_both_frames(frame, stamp):
    with pytest.raises(MissingTransform, match=f"from '{frame}' to 'base_link'"):
        turning(demo_robot()).pose(frame, stamp)


def test_slack_accepts_a_recent_transform_but_now_does_not_accept_a_dead_one():
    frames = turning(demo_robot())
    assert frames.pose("cart", 10.1, slack=0.2).translation[0] == 10.0
    assert frames.pose("tool0", 11.1, slack=0.2).isApprox(frames.pose("tool0", 11.0))
    with pytest.raises(MissingTransform):
        frames.pose("cart")


def test_old_states_are_dropped_and_so_is_the_future_of_a_clock_set_back():
    frames = turning(demo_robot())
    frames.record(5.0, HOME)
    assert frames.configuration(5.0) == pytest.approx(HOME)
    with pytest.raises(MissingTransform):
        frames.configuration(10.5)
    frames.record(6.0 + HISTORY, HOME)
    with pytest.raises(MissingTransform):
        frames.configuration(5.0)


@pytest.fixture
def fed():
    safety = SafetyFilter.from_urdf(ARM["urdf"], ARM)
    frames = turning(safety.robot)
    return safety, frames, ObstacleFeed(safety, frames)


def test_a_marker_waits_for_its_transform_and_stops_the_arm_if_that_takes_too_long(fed):
    safety, frames, feed = fed
    feed.read([marker((0, 0, 0), frame="cart", stamp=10.5)], 0.0, 0.0)
    feed.expire(0.4)
    assert feed.fault(0.4) is None and not safety.obstacles
    feed.expire(0.6)
    assert "from 'cart' to 'base_link'" in feed.fault(0.6).detail
    frames.tree.latest = 11.0
    feed.expire(0.7)
    assert feed.fault(0.7) is None and safety.obstacles["seen/0"].position == (10.5, 0, 0)


def test_a_stream_of_markers_that_is_always_ahead_of_its_transforms_is_placed(fed):
    safety, frames, feed = fed
    for t in np.arange(0.0, 2.0, 0.02):
        frames.tree.latest = 10.0 + t
        feed.read([marker((0, 0, 0), frame="cart", stamp=10.1 + t)], t, t)
        assert feed.fault(t) is None
    safety.step(HOME, 0 * HOME, None, 2.0)
    assert safety.obstacles["seen/0"].position[0] == pytest.approx(12.0, abs=0.3)


@pytest.mark.parametrize("locked", [False, True])
def test_only_a_locked_marker_follows_its_frame(fed, locked):
    safety, frames, feed = fed
    feed.read([marker((0, 0, 0), frame="tool0", stamp=11.0, frame_locked=locked)], 0.0, 0.0)
    frames.record(12.0, HOME)
    feed.expire(1.0)
    expected = frames.pose("tool0", 12.0 if locked else 11.0).translation
    assert safety.obstacles["seen/0"].position == pytest.approx(expected)
