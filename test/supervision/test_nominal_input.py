import math

import pytest
from support.demo_arm import JOINTS, demo_robot

from cbf_safety_filter.supervision.nominal import Nominal


@pytest.fixture
def nominal():
    """It commands three joints, and has a command from time zero."""
    nominal = Nominal(JOINTS[:3], demo_robot().description.joints, timeout=0.2)
    assert nominal.current(0.0).status == "nominal_silent"
    nominal.read([1.0, 2.0, 3.0], 0.0)
    return nominal


def test_a_command_holds_until_the_timeout(nominal):
    assert list(nominal.current(0.19)) == [1, 2, 3]
    assert nominal.current(0.21).status == "nominal_silent"


def test_joints_left_out_get_zero(nominal):
    nominal.read_named(["joint_3", "joint_6", "joint_1"], [0.3, 0.6, 0.1], 0.1)
    assert list(nominal.current(0.1)) == [0.1, 0.0, 0.3]


def test_a_message_for_other_joints_neither_replaces_nor_renews_the_command(nominal):
    nominal.read_named(["joint_6"], [0.6], 0.15)
    assert list(nominal.current(0.15)) == [1, 2, 3]
    assert nominal.current(0.25).status == "nominal_silent"


@pytest.mark.parametrize(
    ("names", "values", "cause"),
    [
        (None, [], "0 values for 3 joints"),
        (None, [0.0, math.inf, 0.0], "not finite"),
        (["joint_1"], [math.nan], "not finite"),
        (["joint_1", "joint_2"], [], "0 values for 2 names"),
        (["joint_1", "joint_1"], [0.0, 1.0], "twice"),
        (["joint2"], [0.0], "Did you mean 'joint_2'?"),
    ],
)
def test_a_bad_message_leaves_no_command(nominal, names, values, cause):
    if names is None:
        nominal.read(values, 0.1)
    else:
        nominal.read_named(names, values, 0.1)
    status, detail = nominal.current(0.1)
    assert status == "invalid_nominal" and cause in detail
