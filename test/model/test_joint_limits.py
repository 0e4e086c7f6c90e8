"""Limits come from the URDF, its soft limits, `limits.file` and the parameters, in that order."""

import math

import pytest
import yaml
from support.urdfs import joint, link, load, urdf

from cbf_safety_filter.barriers.joint_limits import limit_margins
from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import load_parameters

MOVEIT = """\
default_velocity_scaling_factor: 0.1
joint_limits:
  shoulder:
    has_velocity_limits: true
    max_velocity: 0.25
    has_acceleration_limits: true
    max_acceleration: 1.0
    has_jerk_limits: true
    max_jerk: 300
    min_position: !degrees -90
    max_position: 7
  elbow: {has_velocity_limits: false, max_velocity: 0, has_acceleration_limits: false}
"""


def arm(shoulder="", elbow=""):
    joints = joint("shoulder", "a", "b", extra=shoulder), joint("elbow", "b", "c", extra=elbow)
    return urdf(*map(link, "abc"), *joints)


@pytest.fixture
def with_file(tmp_path):
    def build(text, source=None, **limits):
        (tmp_path / "joint_limits.yaml").write_text(text)
        parameters = tmp_path / "filter.yaml"
        parameters.write_text(yaml.safe_dump({"limits": {"file": "joint_limits.yaml", **limits}}))
        return Robot.load(source or arm(), load_parameters(parameters))

    return build


@pytest.mark.parametrize(
    ("attributes", "expected", "warnings"),
    [
        ('soft_lower_limit="-1" soft_upper_limit="2"', (-1, 2), 0),
        ('soft_lower_limit="-9" soft_upper_limit="2"', (-3, 2), 0),
        ('soft_lower_limit="0" soft_upper_limit="0"', (-3, 3), 0),
        ("", (-3, 3), 0),
        ('soft_lower_limit="2" soft_upper_limit="1"', (-3, 3), 1),
    ],
)
def test_soft_limits_narrow(attributes, expected, warnings):
    robot = load(arm(f'<safety_controller k_velocity="10" {attributes}/>'))
    assert (robot.lower[0], robot.upper[0]) == expected
    assert len(robot.warnings) == warnings


def test_jerk_is_unlimited_unless_given():
    assert load(arm()).jerk_limit.tolist() == [math.inf, math.inf]
    assert load(arm(), limits={"jerk": [5, 7]}).jerk_limit.tolist() == [5, 7]


def test_moveits_file_narrows_and_never_widens(with_file):
    robot = with_file(MOVEIT)
    assert robot.velocity_limit.tolist() == [0.25, 2]
    assert robot.acceleration_limit.tolist() == [1, 10]
    assert robot.jerk_limit.tolist() == [300, math.inf]
    assert (robot.lower.tolist(), robot.upper.tolist()) == ([-math.pi / 2, -3], [3, 3])
    assert robot.warnings == []


def test_a_parameter_overrides_the_file_and_says_so_if_it_is_wider(with_file):
    assert with_file(MOVEIT, velocity=0.1).warnings == []
    robot = with_file(MOVEIT, velocity=1.0)
    assert robot.velocity_limit.tolist() == [1, 1]
    assert "'limits.velocity' overrides" in robot.warnings[0] and "shoulder" in robot.warnings[0]


def test_a_mimics_limits_bind_its_leader(with_file):
    source = arm(elbow='<mimic joint="shoulder" multiplier="-2"/>')
    robot = with_file("joint_limits: {elbow: {max_acceleration: 3}}", source)
    assert robot.acceleration_limit.tolist() == [1.5]


def test_what_the_file_says_in_vain_is_named(with_file):
    text = "joint_limits: {elbow: {max_velocty: 1, max_jerk: 0}, wrist: {max_velocity: 1}}"
    typo, zero, unknown = with_file(text).warnings
    assert "Did you mean 'max_velocity'" in typo and "is zero" in zero and "wrist" in unknown


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("margin: 1", "no 'joint_limits'"),
        ("joint_limits: {ur_elbow: {max_velocity: 1}}", "no joint of the URDF.*'elbow'"),
        ("joint_limits: {elbow: {max_velocity: fast}}", "elbow.max_velocity.*must be a number"),
        ("joint_limits: {elbow: 1}", "must hold keys"),
        ("joint_limits: {elbow: {min_position: 4}}", "no room to move"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(with_file, text, message):
    with pytest.raises(ParameterError, match=message):
        with_file(text)


@pytest.mark.parametrize(("soft", "margin"), [(2.9, 0.002), (2.996, 0.006), (3.0, 0.01)])
def test_the_room_beyond_a_soft_limit_counts_towards_the_margin(soft, margin):
    limits = f'soft_lower_limit="-{soft}" soft_upper_limit="{soft}"'
    robot = load(arm(f'<safety_controller k_velocity="10" {limits}/>'))
    assert limit_margins(robot, 0.01) == pytest.approx([margin, 0.01])
