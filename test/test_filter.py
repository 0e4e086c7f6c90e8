"""`SafetyFilter` as a program sees it: bad input, failures, live changes and added barriers."""

import math
import subprocess
import sys

import numpy as np
import pytest
from support.rig import DEMO_ARM, Rig, constant, first_joint, plane_at, sphere, tip_at

from cbf_safety_filter import SafetyFilter, SafetyFilterError, Status, qp
from cbf_safety_filter.barriers.custom import EndEffectorSphere
from cbf_safety_filter.sim.loop import simulate

HOME, REST = DEMO_ARM.home, np.zeros(6)
SWING = first_joint(DEMO_ARM, 1.0)
WALL = {"wall": plane_at(DEMO_ARM, (-1.0, 0.0, 0.0), 0.05)}
BAD_VECTORS = [
    [],
    [0.0] * 5,
    [0.0] * 7,
    [[0.0] * 6],
    [0.0] * 5 + [math.nan],
    [math.inf] + [0.0] * 5,
    [1e300] * 6,
    [10**400] * 6,
    [1j] * 6,
    ["0"] * 6,
    [None] * 6,
    [[0.0], [0.0, 1.0]],
    "text",
    3.0,
    {},
]


def moving(**parameters):
    """A filter whose last command, at t = 0, was SWING."""
    safety = Rig(DEMO_ARM, **parameters).safety
    assert safety.step(HOME, SWING, SWING, 0.0).status == Status.OK
    return safety


def assert_ramps_to_zero(step, status):
    results = [step(0.01 * k) for k in range(1, 13)]
    assert {result.status for result in results} == {status}
    speeds = [result.command[0] for result in results]
    assert speeds == pytest.approx(np.maximum(1.0 - 0.1 * np.arange(1, 13), 0.0), abs=1e-9)


def test_the_library_imports_no_ros():
    code = (
        "import sys; from cbf_safety_filter import SafetyFilter, SafetyFilterError, laws; "
        "sys.exit(any(name.startswith(('rclpy', 'std_msgs')) for name in sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0


def test_defaults_work_and_the_assumed_lag_is_logged(caplog):
    safety = SafetyFilter.from_urdf(DEMO_ARM.urdf, {})
    assert "a lag of 0.15 s is assumed" in caplog.text
    assert (safety.joint_names, safety.parameters.rate) == (DEMO_ARM.joints, 100.0)
    result = safety.step(list(HOME), (0,) * 6, np.float32([0.0625] * 6), 0)
    assert (result.status, result.limiting, list(result.command)) == ("ok", "", [0.0625] * 6)


def test_the_printed_law_warns():
    assert "not safe" in " ".join(Rig(DEMO_ARM, mode="energy_continuous").safety.warnings)


def test_results_name_what_limits_the_command():
    rig = Rig(DEMO_ARM, obstacles=WALL)
    trace = simulate(rig.safety, rig.plant(), constant(3 * SWING), 3.0).trace
    assert (trace.status[0], trace.limiting[0]) == ("limited", "joint_1 / acceleration limit")
    assert (trace.status[-1], trace.limiting[-1]) == ("blocked", "joint_1 / upper limit")
    rig.safety.reset()
    trace = simulate(rig.safety, rig.plant(), rig.tip_mover(lambda *_: [0.2, 0, 0]), 1.0).trace
    assert trace.limiting[-1].endswith(" / wall")


@pytest.mark.parametrize("bad", BAD_VECTORS, ids=lambda bad: repr(bad)[:20])
def test_bad_input_brakes_within_the_limit(bad):
    first, second, third = moving(), moving(), moving()
    assert_ramps_to_zero(lambda t: first.step(bad, SWING, SWING, t), Status.INVALID_STATE)
    assert_ramps_to_zero(lambda t: second.step(HOME, bad, SWING, t), Status.INVALID_STATE)
    assert_ramps_to_zero(lambda t: third.step(HOME, SWING, bad, t), Status.INVALID_NOMINAL)


@pytest.mark.parametrize("t", [math.nan, math.inf, None, "soon"])
def test_a_bad_time_brakes(t):
    safety = moving()
    assert_ramps_to_zero(lambda _: safety.step(HOME, SWING, SWING, t), Status.INVALID_STATE)


def test_a_stop_ramps_down_and_the_arm_resumes_without_a_jump():
    safety = moving()
    assert_ramps_to_zero(safety.stop, Status.STOPPED)
    assert safety.step(HOME, REST, SWING, 0.13).command == pytest.approx(0.1 * SWING)


@pytest.mark.parametrize(
    ("error", "status"),
    [(qp.SolverError("stuck"), Status.SOLVER_FAILED), (KeyError("stuck"), Status.INTERNAL_ERROR)],
)
def test_a_failure_in_the_step_brakes_and_says_why(monkeypatch, error, status):
    def fail(*problem):
        raise error

    rig = Rig(DEMO_ARM, obstacles={"ball": sphere(tip_at(DEMO_ARM, HOME + SWING), 0.1)})
    plant = rig.plant()
    while (trace := simulate(rig.safety, plant, constant(SWING), 0.01).trace).status != [
        "filtered"
    ]:
        assert plant.time < 2.0
    monkeypatch.setattr("cbf_safety_filter.step.quick_rate", lambda *problem: (False, 0))
    monkeypatch.setattr(qp, "nearest_point", fail)
    result = rig.safety.step(plant.position, plant.velocity, SWING, plant.time)
    assert (result.status, "stuck" in result.detail) == (status, True)
    assert result.command[0] == pytest.approx(trace.command[0, 0] - 0.1)


@pytest.mark.parametrize("keep_direction", [False, True])
@pytest.mark.parametrize("mode", ["energy", "total_energy", "kinematic"])
@pytest.mark.parametrize("plant", ["servo", "lag"])
def test_no_input_gets_an_exception_or_a_bad_command(plant, mode, keep_direction):
    rig = Rig(DEMO_ARM, plant, mode=mode, keep_direction=keep_direction, obstacles=WALL)
    rng, t, last = np.random.default_rng(0), 0.0, None

    def vector():
        if rng.random() < 0.05:
            return BAD_VECTORS[rng.integers(len(BAD_VECTORS))]
        return rng.normal(size=6) * rng.choice([0.0, 1e-300, 1e-9, 0.1, 1.0, 1.0, 10.0, 1e5])

    for _ in range(400):
        elapsed = rng.choice([0.01, 0.0, -5.0, 1e-9, 0.1, 1e3], p=[0.75] + [0.05] * 5)
        t += elapsed
        result = rig.safety.step(vector(), vector(), vector(), t)
        assert result.status != Status.INTERNAL_ERROR, result.detail
        assert result.command.shape == (6,)
        assert np.all(np.abs(result.command) <= rig.robot.velocity_limit)
        if last is not None and elapsed <= 0.01:
            assert np.abs(result.command - last).max() <= 0.1 + 1e-9
        last = result.command


def test_a_result_is_not_changed_by_later_steps_nor_an_input_by_any():
    safety, inputs = moving(), (HOME.copy(), SWING.copy(), 2.0 * SWING)
    command = safety.step(*inputs, 0.01).command
    kept = command.copy()
    safety.step(*inputs, 0.02)
    assert np.array_equal(command, kept)
    assert np.array_equal(inputs, (HOME, SWING, 2.0 * SWING))


def test_a_new_margin_takes_effect():
    rig = Rig(DEMO_ARM, obstacles={"wall": plane_at(DEMO_ARM, (-1.0, 0.0, 0.0), 0.2)})
    rig.safety.update(margin=0.1, alpha=5.0, alpha_e=50.0)
    assert (rig.safety.parameters.alpha, rig.safety.alpha_e) == (5.0, 50.0)
    run, twin = rig.twins(rig.tip_mover(lambda *_: [0.15, 0.0, 0.0]), 2.0)
    assert rig.clearance(twin) < 0.0 < 0.1 < rig.clearance(run) < 0.13


@pytest.mark.parametrize(
    ("change", "named"),
    [({"alpha": math.nan}, "alpha"), ({"rate": 50.0}, "rate"), ({"alfa": 1.0}, "alfa")],
)
def test_a_bad_change_changes_nothing(change, named):
    safety = moving()
    before = safety.parameters
    with pytest.raises(SafetyFilterError, match=named):
        safety.update(margin=0.5, **change)
    assert (safety.parameters, safety.barriers.margin) == (before, before.margin)


@pytest.mark.parametrize(
    "parameters",
    [{}, {"mode": "total_energy", "inertia": {"bound": 14.5}, "alpha_e": 300.0, "alpha": 5.0}],
    ids=["default", "bound"],
)
@pytest.mark.parametrize("plant", ["servo", "ideal"])
def test_the_papers_sphere_keeps_the_tool_out(plant, parameters):
    rig, centre = Rig(DEMO_ARM, plant, **parameters), tip_at(DEMO_ARM, HOME + SWING)
    rig.safety.add_barrier(EndEffectorSphere(rig.robot, DEMO_ARM.tip, centre, 0.15))
    run, twin = rig.twins(constant(2.0 * SWING), 4.0)
    filtered, unfiltered = (
        min(np.linalg.norm(rig.robot.frame_position(q, DEMO_ARM.tip) - centre) for q in each.path)
        for each in (run, twin)
    )
    assert unfiltered < 0.15 <= filtered < 0.25
    assert "tool0 / sphere" in run.trace.limiting


class Fragile:
    name = "fragile"
    value, gradient = 1.0, np.ones(6)

    def evaluate(self, position):
        return self.value, self.gradient


def test_a_barrier_of_the_wrong_shape_is_refused():
    barrier = Fragile()
    barrier.gradient = np.ones(5)
    with pytest.raises(SafetyFilterError, match="'fragile' must return"):
        moving().add_barrier(barrier)


def test_a_barrier_that_turns_nan_stops_the_arm():
    safety, barrier = moving(), Fragile()
    safety.add_barrier(barrier)
    barrier.value = math.nan
    assert_ramps_to_zero(lambda t: safety.step(HOME, SWING, SWING, t), Status.INTERNAL_ERROR)


def test_a_failing_step_brakes_for_all_of_the_time_that_has_passed():
    safety, barrier = moving(), Fragile()
    safety.add_barrier(barrier)
    barrier.value = math.nan
    assert safety.step(HOME, SWING, SWING, 0.05).command == pytest.approx(0.5 * SWING)


def test_a_gradient_that_changes_its_length_stops_the_arm():
    safety, barrier = moving(), Fragile()
    safety.add_barrier(barrier)
    barrier.gradient = np.ones(5)
    assert_ramps_to_zero(lambda t: safety.step(HOME, SWING, SWING, t), Status.INTERNAL_ERROR)


def test_a_filter_that_was_reset_acts_as_a_new_one():
    """Both start inside a margin. One has been there before, less deep."""
    rigs = [Rig(DEMO_ARM, obstacles=WALL, margin=0.08) for _ in range(2)]
    outwards = rigs[0].tip_mover(lambda *_: [-0.02, 0.0, 0.0])(HOME, REST, 0.0)
    assert rigs[0].safety.step(HOME + outwards, REST, REST, 0.0).status == Status.RECOVERING
    used, new = (rig.twins(constant(0.3 * SWING), 0.3)[0].trace.command for rig in rigs)
    assert used == pytest.approx(new, abs=1e-9)


def test_a_part_counts_alike_whether_it_is_declared_or_attached():
    part = {"link": "tool0", "type": "box", "size": [0.02, 0.02, 0.2], "mass": 3.0}
    settings = {"obstacles": {"wall": plane_at(DEMO_ARM, (-1.0, 0.0, 0.0), 0.4)}}
    settings |= {"mode": "total_energy", "inertia": {"use_bound": True}, "self_collision": False}
    declared = Rig(DEMO_ARM, attachments={"part": part}, **settings).safety
    attached = Rig(DEMO_ARM, **settings).safety
    attached.attach("part", part)
    first, second = (each.step(HOME, SWING, SWING, 0.0) for each in (declared, attached))
    assert second.energy_barrier == pytest.approx(first.energy_barrier)
