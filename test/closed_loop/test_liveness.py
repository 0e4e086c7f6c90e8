"""The filter stays out of the way. The margin is 10 mm throughout."""

import numpy as np
import pytest
from support.rig import PLANTS, Rig, by_name, constant, first_joint, plane_at, tip_at

from testbed.robots import PANDA, UR5

INTO, ALONG = np.array([1.0, 0.0, 0.0]), np.array([0.0, 1.0, 0.0])

pytestmark = [
    pytest.mark.parametrize("plant", PLANTS),
    pytest.mark.parametrize("arm", [UR5, PANDA], ids=by_name),
]


def wall_rig(arm, plant):
    return Rig(arm, plant, obstacles={"wall": plane_at(arm, -INTO, 0.12)})


def tip_velocities(rig, trace, joint_velocities, start, end):
    return np.array(
        [
            rig.robot.frame_jacobian(trace.position[k], rig.arm.tip) @ joint_velocities[k]
            for k in np.flatnonzero((trace.time >= start) & (trace.time < end))
        ]
    )


@pytest.mark.parametrize("with_srdf", [True, False])
def test_a_smooth_command_passes_unchanged_in_free_space(arm, plant, with_srdf):
    wall = plane_at(arm, -INTO, 0.6)
    rig = Rig(arm, plant, srdf=arm.srdf * with_srdf, obstacles={"wall": wall})
    frequencies = np.linspace(3.0, 5.0, len(arm.joints))
    run, _ = rig.twins(lambda q, dq, t: 0.8 * min(t, 1.0) * np.sin(frequencies * t), 4.0)
    assert np.abs(run.trace.command - run.trace.nominal).max() <= 1e-9
    assert set(run.trace.status) == {"ok"}


def test_the_wrist_is_free_to_turn(arm, plant):
    rig = Rig(arm, plant)
    for axis in np.eye(len(arm.joints))[-3:]:
        for side in (1.0, -1.0):
            run, twin = rig.twins(constant(side * axis), 1.0)
            assert rig.self_clearance(twin) > 0.0
            assert side * axis @ (run.path[-1] - twin.path[-1]) > -0.1


def test_pushed_at_a_wall_the_arm_rests_near_it(arm, plant):
    rig, goal = wall_rig(arm, plant), tip_at(arm, arm.home) + 0.3 * INTO
    run, twin = rig.twins(rig.tip_mover(lambda tip, t: 1.5 * (goal - tip)), 6.0)
    rig.assert_only_the_twin_touches(run, twin)
    resting = run.trace.time > 4.0
    assert max(map(rig.judge.clearance, run.trace.position[resting])) < 0.04
    assert np.abs(np.diff(run.trace.command[resting], axis=0)).max() < 0.01


def test_the_arm_slides_along_a_wall(arm, plant):
    rig = wall_rig(arm, plant)
    run, twin = rig.twins(rig.tip_mover(lambda tip, t: 0.1 * INTO + 0.2 * ALONG * (t > 2.0)), 3.5)
    rig.assert_only_the_twin_touches(run, twin)
    assert np.mean([name.endswith(" / wall") for name in run.trace.limiting[250:]]) > 0.5
    speeds = tip_velocities(rig, run.trace, run.trace.velocity, 2.5, 3.5) @ ALONG
    assert speeds.mean() >= 0.8 * 0.2


def test_the_arm_retreats_from_a_wall_at_once(arm, plant):
    rig = wall_rig(arm, plant)
    run, twin = rig.twins(rig.tip_mover(lambda tip, t: 0.2 * INTO * (1 if t < 1.5 else -1)), 2.3)
    rig.assert_only_the_twin_touches(run, twin)
    commanded = tip_velocities(rig, run.trace, run.trace.command, 1.7, 2.3) @ -INTO
    assert commanded.min() >= 0.95 * 0.2
    assert (
        tip_velocities(rig, run.trace, run.trace.velocity, 2.0, 2.3) @ -INTO
    ).mean() >= 0.95 * 0.2


def test_a_minute_on_a_joint_limit_does_not_creep(arm, plant):
    rig = Rig(arm, plant)
    limit = rig.robot.upper[0]
    start = arm.home + first_joint(arm, limit - 1.0 - arm.home[0])
    run, twin = rig.twins(constant(first_joint(arm, 2.0)), 60.0, start)
    assert limit - 0.03 < run.path[:, 0].max() <= limit < twin.path[:, 0].max()
    assert np.ptp(run.path[run.times > 10.0], axis=0).max() < 1e-6


def test_encoder_noise_does_not_ratchet_the_arm_through_a_limit_or_a_wall(arm, plant):
    rng = np.random.default_rng(0)

    def noisy(position, velocity):
        errors = rng.normal(size=(2, len(position)))
        return position + 1e-4 * errors[0], velocity + 0.01 * errors[1]

    rig, goal = wall_rig(arm, plant), tip_at(arm, arm.home) + 0.3 * INTO
    push, last = rig.tip_mover(lambda tip, t: 1.5 * (goal - tip)), np.eye(len(arm.joints))[-1]
    run, twin = rig.twins(lambda q, dq, t: push(q, dq, t) + 2.0 * last, 15.0, sensor=noisy)
    rig.assert_only_the_twin_touches(run, twin)
    assert run.path[:, -1].max() <= rig.robot.upper[-1] < twin.path[:, -1].max()
