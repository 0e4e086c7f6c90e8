import math

import numpy as np
import pytest

from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.supervision.joint_states import JUMP_HOLD, JointStates

URDF = """<robot name="r"><link name="base"/><link name="one"/><link name="two"/><link name="tip"/>
<joint name="a" type="revolute"><parent link="base"/><child link="one"/>
  <limit lower="-3" upper="3" effort="1" velocity="2"/></joint>
<joint name="b" type="continuous"><parent link="one"/><child link="two"/>
  <limit effort="1" velocity="2"/></joint>
<joint name="finger" type="prismatic"><parent link="two"/><child link="tip"/>
  <limit lower="0" upper="0.1" effort="1" velocity="1"/></joint></robot>"""


@pytest.fixture
def states():
    parameters = load_parameters({"joints": ["a", "b"]})
    return JointStates(Robot.load(URDF, parameters), parameters)


def test_joints_are_matched_by_name_across_messages(states):
    states.read(["other", "b"], [9.0, 0.2], [9.0, 0.4], 0.0, 0.0)
    assert not states.take_fresh()
    assert states.fault(0.0) == ("waiting_for_state", "No state yet for a.")
    states.read(["a"], [0.1], [0.3], 0.0, 0.001)
    assert states.take_fresh() and not states.take_fresh()
    assert states.fault(0.001) is None
    assert np.array_equal(states.checked[:2], [[0.1, 0.2], [0.3, 0.4]])


def test_a_gripper_is_reported_when_it_moves_and_keeps_nothing_fresh(states):
    states.read(["a", "b"], [0.0, 0.0], [0.0, 0.0], 0.0, 0.0)
    assert states.read(["finger"], [0.05], [], 0.0, 0.09) == {"finger": 0.05}
    assert states.read(["finger"], [0.05], [], 0.0, 0.10) == {}
    assert states.read(["finger"], [math.nan], [], 0.0, 0.11) == {}
    assert states.fault(0.11).status == "state_stale"


@pytest.mark.parametrize(("stamp", "status"), [(5.0, "state_stale"), (0.0, None)])
def test_the_same_measurement_again_is_no_news_unless_it_has_no_stamp(states, stamp, status):
    for now in np.arange(0.0, 0.3, 0.01):
        states.read(["a", "b"], [0.1, 0.2], [0.0, 0.0], stamp, now)
        states.take_fresh()
    assert getattr(states.fault(0.3), "status", None) == status


@pytest.mark.parametrize(
    ("positions", "velocities"),
    [([math.nan, 0], [0, 0]), ([math.inf, 0], [0, 0]), ([0, 0], [-math.inf, 0]), ([0], [0, 0])],
)
def test_unusable_values_are_a_fault_until_good_ones_come(states, positions, velocities):
    states.read(["a", "b"], [0.0, 0.0], [0.0, 0.0], 0.0, 0.0)
    states.read(["a", "b"], positions, velocities, 0.0, 0.01)
    assert states.take_fresh() and states.fault(0.01).status == "invalid_state"
    states.read(["a", "b"], [0.0, 0.0], [0.0, 0.0], 0.0, 0.02)
    assert states.take_fresh() and states.fault(0.02) is None


@pytest.mark.parametrize("velocities", [[], [math.nan, math.nan]])
@pytest.mark.parametrize("stamped", [True, False])
def test_missing_velocities_are_estimated_and_rest_is_never_assumed(states, velocities, stamped):
    for tick in range(20):
        now = 0.002 * tick
        states.read(["a", "b"], [now, -0.5 * now], velocities, stamped * (100.0 + now), now)
        states.take_fresh()
        if tick < 7:
            assert states.fault(now).status == "waiting_for_state"
    assert states.fault(now) is None and states.finding().endswith("from positions: a, b.")
    assert states.checked.velocity == pytest.approx([1.0, -0.5])


@pytest.mark.parametrize("joint", [0, 1], ids=["revolute", "continuous"])
def test_an_angle_may_wrap(states, joint):
    for tick, angle in enumerate([-0.04, -0.02, 0.0, 0.02 - math.tau, 0.04 - math.tau]):
        states.read(["a", "b"], angle * np.eye(2)[joint], [], 0.0, 0.02 * tick)
        states.take_fresh()
    assert states.fault(0.08) is None
    assert np.array(states.checked[:2])[:, joint] == pytest.approx([0.04, 1.0])
    assert states.wrapped_away[joint] == pytest.approx(math.tau)


def test_degrees_are_a_fault(states):
    states.read(["a", "b"], [45.0, 0.0], [0.0, 0.0], 0.0, 0.0)
    states.take_fresh()
    assert states.fault(0.0).status == "invalid_state" and "radians" in states.fault(0.0).detail


def test_a_jump_is_a_fault_for_a_while(states):
    states.read(["a", "b"], [0.0, 0.0], [0.0, 0.0], 0.0, 0.0)
    for now in np.arange(0.01, JUMP_HOLD, 0.01):
        states.read(["a", "b"], [0.5, 0.0], [0.0, 0.0], 0.0, now)
        assert states.fault(now) == ("state_jump", "'a' jumped by 0.5.")
    assert states.take_fresh() and states.fault(JUMP_HOLD + 0.02) is None


@pytest.mark.parametrize(("stamp", "now"), [(1.01, 0.3), (1.3, 0.01)])
def test_travel_that_either_clock_explains_is_no_jump(states, stamp, now):
    states.read(["a", "b"], [0.0, 0.0], [0.0, 0.0], 1.0, 0.0)
    states.read(["a", "b"], [0.5, 0.0], [0.0, 0.0], stamp, now)
    assert states.take_fresh() and states.fault(now) is None
