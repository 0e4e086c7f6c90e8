"""Every kind of thing to avoid, on real arms and judged on their meshes."""

import numpy as np
import pytest
from support.rig import PLANTS, Rig, by_name, constant, first_joint, sphere, tip_at

from testbed.robots import PANDA, UR5, side_by_side

TILTED = [0.3, -0.4, 0.8]
SOLIDS = {
    "sphere": {"type": "sphere", "radius": 0.1},
    "bead": {"type": "sphere", "radius": 0.002},
    "box": {"type": "box", "size": [0.2, 0.1, 0.3], "rpy": TILTED},
    "sheet": {"type": "box", "size": [0.3, 0.001, 0.3], "rpy": [0.0, 0.0, 1.5]},
    "cylinder": {"type": "cylinder", "radius": 0.08, "length": 0.2, "rpy": TILTED},
    "capsule": {"type": "capsule", "radius": 0.03, "length": 0.3, "rpy": TILTED},
    "plane": {"type": "plane", "normal": [0.0, -1.0, 0.0]},
}
FOLDS = {
    "ur5": [0.0, 0.0, 1.5, 0.0, 0.0, 0.0],
    "panda": [0.0, 0.6, 0.0, -0.7, 0.0, -1.0, 0.0],
}
"""Joint velocities that fold each arm into itself from home."""

each_plant = pytest.mark.parametrize("plant", PLANTS)
pytestmark = pytest.mark.parametrize("arm", [UR5, PANDA], ids=by_name)


def in_the_way(arm):
    """A point that the arm's last link sweeps through when the base joint turns."""
    return tip_at(arm, arm.home + first_joint(arm, 1.5)) + np.array([0.0, 0.0, 0.06])


def swing(arm):
    return constant(first_joint(arm, arm.robot().velocity_limit[0]))


@pytest.mark.parametrize("kind", SOLIDS)
def test_each_obstacle_type_at_full_speed(arm, kind):
    rig = Rig(arm, obstacles={kind: {**SOLIDS[kind], "position": list(in_the_way(arm))}})
    rig.assert_only_the_twin_touches(*rig.twins(swing(arm), 2.0))


@pytest.mark.parametrize("direction", [(1, 0, 0), (0, -1, 0), (0, 0, 1), (1, 1, 1)], ids=str)
def test_the_arm_stays_in_a_keep_in_box(arm, direction):
    cell = {"type": "keep_in_box", "position": [0.15, 0.0, 0.4], "size": [1.0, 0.8, 1.0]}
    rig = Rig(arm, obstacles={"cell": cell})
    start = rig.judge.clearance(arm.home)
    outwards = rig.tip_mover(lambda tip, t: 0.4 * np.array(direction))
    rig.assert_only_the_twin_touches(*rig.twins(outwards, 2.5), comes_within=min(start, 0.04))


def test_a_tool_is_kept_clear_unless_it_is_allowed_to_touch(arm):
    tool = {"type": "capsule", "radius": 0.01, "length": 0.2, "position": [0.0, 0.0, 0.11]}
    attachments = {"tool": {**tool, "link": arm.tip, "mass": 2.0}}
    centre = tip_at(arm, arm.home) - [0.0, 0.0, 0.34]
    guarded, allowed = (
        Rig(arm, attachments=attachments, obstacles={"work": sphere(centre, 0.06, allowed_links=a)})
        for a in ([], ["tool"])
    )
    downwards = guarded.tip_mover(lambda tip, t: 2.0 * (centre - tip))
    guarded.assert_only_the_twin_touches(*guarded.twins(downwards, 2.0))

    run, twin = allowed.twins(downwards, 2.0)
    assert guarded.clearance(run) < 0.0  # the tool went in,
    allowed.assert_only_the_twin_touches(run, twin)  # and the links behind it did not


@each_plant
@pytest.mark.parametrize("with_srdf", [True, False])
def test_the_arm_does_not_fold_into_itself(arm, plant, with_srdf):
    rig = Rig(arm, plant, srdf=arm.srdf * with_srdf)
    run, twin = rig.twins(constant(FOLDS[arm.name]), 1.2)
    assert rig.self_clearance(twin) <= 0.0 < rig.self_clearance(run)
    assert np.abs(run.path[-1] - arm.home).max() > 0.5


def test_two_arms_in_one_filter_do_not_meet(arm):
    both = side_by_side(arm, 0.7)
    rig = Rig(both)
    run, twin = rig.twins(constant([*first_joint(arm, -2.0), *first_joint(arm, 2.0)]), 1.5)
    assert rig.self_clearance(twin) <= 0.0 < rig.self_clearance(run)
    assert np.abs(run.path[-1] - both.home).max() > 0.3


@each_plant
@pytest.mark.parametrize("heading", [(-1, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0, 1)], ids=str)
def test_a_resting_arm_gets_out_of_the_way_of_a_sphere(arm, plant, heading):
    heading = np.array(heading, dtype=float)
    start = tip_at(arm, arm.home) + np.array([0.0, 0.0, 0.05]) - 0.35 * heading
    rig = Rig(arm, plant, obstacles={"ball": sphere(start, 0.06, velocity=list(0.25 * heading))})
    run, twin = rig.twins(constant(0.0 * arm.home), 1.8)
    rig.assert_only_the_twin_touches(run, twin, comes_within=0.15)


def test_it_also_dodges_a_sphere_that_is_reported_while_running(arm):
    velocity = np.array([0.0, 0.25, 0.0])
    start = tip_at(arm, arm.home) + np.array([0.0, 0.0, 0.05]) - 1.6 * velocity
    ball = sphere(start, 0.06, velocity=list(velocity))
    rig = Rig(arm, obstacles={"ball": ball})
    rig.safety.remove_obstacle("ball")

    def report_at_20_hz(position, _, t):
        if round(100 * t) % 5 == 4:
            rig.safety.set_obstacle("ball", {**ball, "position": list(start + t * velocity)}, t=t)
        return np.zeros_like(position)

    rig.assert_only_the_twin_touches(*rig.twins(report_at_20_hz, 2.0), comes_within=0.15)


@pytest.mark.parametrize("plant", ["lag", "ideal"])
def test_keep_direction_never_leaves_the_planned_line(arm, plant):
    direction = np.resize([1.0, 0.05, -0.05], len(arm.joints))
    ball = sphere(tip_at(arm, arm.home + 1.2 * direction) + np.array([0.0, 0.0, -0.03]), 0.1)
    strayed = {}
    for keep in (True, False):
        rig = Rig(arm, plant, keep_direction=keep, obstacles={"ball": ball})
        run, twin = rig.twins(constant(2.0 * direction), 2.0)
        rig.assert_only_the_twin_touches(run, twin)
        travel = run.path - arm.home
        strayed[keep] = np.abs(travel - np.outer(travel[:, 0], direction)).max()
    assert strayed[True] < 1e-9
    assert strayed[False] > 0.01
