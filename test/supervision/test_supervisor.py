"""The reactions and their time bounds, on a clock that the test controls."""

import copy
import math

import numpy as np
import pytest
from support.demo_arm import ARM, BALL, HOME, JOINTS

from cbf_safety_filter import SafetyFilter, Status
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.sim.contact import ContactJudge
from cbf_safety_filter.sim.plants import LagPlant
from cbf_safety_filter.supervision.faults import Fault
from cbf_safety_filter.supervision.supervisor import Supervisor
from cbf_safety_filter.supervision.timing import takeover_time, watchdog_timeout

ACCELERATION = 10.0
WRIST, BASE = np.eye(6)[5], np.eye(6)[0]


class Loop:
    """Polls every millisecond. States and nominals come every tenth, while they are switched on."""

    def __init__(self, **parameters):
        safety = SafetyFilter.from_urdf(ARM["urdf"], ARM | parameters)
        self.supervisor = Supervisor(safety)
        self.plant = LagPlant(safety.robot, HOME, delay=0.02, time_constant=0.05)
        self.nominal, self.offset, self.ticks = WRIST, 0.0, 0
        self.sent, self.path = [], []

    @property
    def now(self):
        return self.ticks / 1000

    @property
    def status(self):
        return (self.supervisor.fault or self.supervisor.result).status

    def run(self, duration):
        """Return the commands of this run. An `offset` of None silences the states."""
        first, supervisor, plant = len(self.sent), self.supervisor, self.plant
        for _ in range(round(duration * 1000)):
            if self.ticks % 10 == 0 and self.nominal is not None:
                supervisor.nominal.read(self.nominal, self.now)
            if self.ticks % 10 == 0 and self.offset is not None:
                position = plant.position + self.offset
                supervisor.read_state(JOINTS, position, plant.velocity, 1 + plant.time, self.now)
            if (command := supervisor.poll(self.now)) is not None:
                self.sent.append((self.now, command))
                plant.send(command)
            self.path += plant.advance(0.001)
            self.ticks += 1
        return np.array([command for _, command in self.sent[first:]])

    def assert_within_the_acceleration_limit(self):
        times, commands = map(np.array, zip(*self.sent, strict=True))
        changes = np.abs(np.diff(commands, axis=0)).max(axis=1)
        assert (changes <= ACCELERATION * np.diff(times) + 1e-9).all()


def test_each_state_gets_one_command():
    loop = Loop()
    commands = loop.run(1.0)
    assert len(commands) == 100 and np.array_equal(commands[-1], WRIST) and loop.status == "ok"


def test_states_faster_than_the_rate_are_thinned():
    assert len(Loop(rate=25).run(2.0)) == pytest.approx(50, abs=1)


def test_velocities_are_zero_and_efforts_absent_until_there_is_a_state():
    velocity, effort = Loop(), Loop(command_interface="effort", servo={"delay": 0.02})
    velocity.offset = effort.offset = None
    commands = velocity.run(0.5)
    assert len(commands) >= 50 and not commands.any() and not len(effort.run(0.5))
    assert velocity.status == effort.status == "waiting_for_state"


@pytest.mark.parametrize(
    ("part", "value", "status", "bound"),
    [
        ("nominal", None, "nominal_silent", 0.21),
        ("nominal", WRIST * math.nan, "invalid_nominal", 0.001),
        ("nominal", WRIST * 1e300, "invalid_nominal", 0.001),
        ("nominal", WRIST[1:], "invalid_nominal", 0.001),
        ("offset", None, "state_stale", 0.11),
        ("offset", math.nan, "invalid_state", 0.001),
        ("offset", 0.5, "state_jump", 0.001),
    ],
)
def test_a_fault_brakes_in_time_and_within_the_limit_and_so_does_resuming(
    part, value, status, bound
):
    loop = Loop()
    loop.run(0.5)
    good = getattr(loop, part)
    setattr(loop, part, value)
    assert loop.run(bound)[-1, 5] < 1.0 and loop.status == status
    assert not loop.run(1.0 / ACCELERATION + 0.01)[-1].any()
    setattr(loop, part, good)
    assert np.array_equal(loop.run(1.3)[-1], WRIST)
    loop.assert_within_the_acceleration_limit()


def test_a_latch_outlasts_other_faults():
    loop = Loop()
    loop.run(0.3)
    loop.supervisor.latch, loop.offset = Fault(Status.STOPPED, ""), None
    loop.run(0.3)
    loop.offset = 0.0
    assert not loop.run(0.3).any() and loop.status == "stopped"
    assert loop.supervisor.resume() is None
    assert loop.run(0.3).any()
    loop.assert_within_the_acceleration_limit()


@pytest.mark.parametrize(
    ("part", "value", "status"),
    [
        ("nominal", WRIST * math.nan, "invalid_nominal"),
        ("offset", None, "state_stale"),
        ("offset", math.nan, "invalid_state"),
        ("ticks", 2000, "stalled"),
    ],
)
def test_latched_faults_last_until_resume(part, value, status):
    loop = Loop(latch_faults=True)
    loop.run(0.3)
    setattr(loop, part, value)
    loop.run(0.3)
    if part == "offset":
        assert loop.supervisor.resume().status == status
    loop.nominal, loop.offset = WRIST, 0.0
    assert not loop.run(0.3).any() and loop.status == status
    assert "`resume`" in loop.supervisor.fault.detail
    assert loop.supervisor.resume() is None
    assert np.array_equal(loop.run(0.3)[-1], WRIST)


def test_start_up_and_an_idle_planner_do_not_latch():
    loop = Loop(latch_faults=True)
    for loop.nominal, loop.offset in [(WRIST, None), (WRIST, 0.0), (None, 0.0), (WRIST, 0.0)]:
        commands = loop.run(0.4)
    assert np.array_equal(commands[-1], WRIST)


def test_the_arm_does_not_speed_up_while_a_state_is_late():
    loop = Loop()
    last = loop.run(0.04)[-1, 5]
    loop.offset = None
    commands = loop.run(0.08)
    assert len(commands) and (commands[:, 5] <= last).all() and last < 1.0


def test_after_a_stall_queued_states_do_not_jerk_the_stopped_arm():
    loop = Loop()
    loop.run(0.5)
    loop.ticks += 1000  # the plant's state is now the one that was queued before the stall
    assert not loop.run(0.04).any() and loop.status == "stalled"
    del loop.sent[:-1]
    assert np.array_equal(loop.run(0.3)[-1], WRIST)
    loop.assert_within_the_acceleration_limit()


def test_a_slow_simulator_gets_no_extra_commands_and_a_paused_one_a_stop():
    loop = Loop(use_sim_time=True)
    loop.run(0.5)
    loop.offset = None
    assert not len(loop.run(0.08))
    assert not loop.run(0.2)[-1].any() and loop.status == "state_stale"


@pytest.mark.parametrize("part", ["nominal", "offset"])
@pytest.mark.parametrize("moment", [0.25, 0.3, 0.4])
def test_silence_on_the_way_to_an_obstacle_gives_no_contact(part, moment):
    def least_clearance(**parameters):
        loop = Loop(**parameters)
        loop.nominal = 2.5 * BASE
        loop.run(moment)
        setattr(loop, part, None)
        loop.run(1.0)
        judge.set_obstacles(obstacles)
        return judge.sweep(*map(np.array, zip(*loop.path, strict=True))).clearance

    safety = Loop(obstacles={"ball": BALL}).supervisor.safety
    obstacles, judge = safety.parameters.obstacles, ContactJudge(safety.robot, {})
    assert least_clearance(obstacles={"ball": BALL}) > 0.0
    assert least_clearance() <= 0.0


def clearance_after_the_worst_death(takeover, acceleration, lag):
    """The filter dies after any one of its commands, and the watchdog's zeros follow."""
    servo = {"time_constant": lag, "delay": 0.02, "takeover": takeover}
    parameters = {
        "servo": servo,
        "margin": 0.005,
        "alpha": 50,
        "keep_direction": True,
        "mode": "kinematic",
        "limits": {"acceleration": acceleration},
    }
    safety = SafetyFilter.from_urdf(ARM["urdf"], ARM | parameters | {"obstacles": {"ball": BALL}})
    plant = LagPlant(safety.robot, HOME - BASE, delay=0.02, time_constant=lag)
    judge, furthest = ContactJudge(safety.robot, safety.parameters.obstacles), []
    for _ in range(100):
        plant.send(safety.step(plant.position, plant.velocity, 3.0 * BASE, plant.time).command)
        orphan = copy.deepcopy(plant, {id(plant.robot): plant.robot})
        orphan.advance(watchdog_timeout(safety.parameters))
        orphan.send(np.zeros(6))
        orphan.advance(0.02 + 6.0 * lag)
        furthest.append(orphan.position)
        plant.advance(0.01)
    return min(judge.sweep(np.zeros(1), rest[None]).clearance for rest in furthest)


@pytest.mark.parametrize(("acceleration", "lag"), [(10.0, 0.02), (60.0, 0.005), (60.0, 0.1)])
def test_a_filter_that_dies_at_the_worst_moment_leads_to_no_contact(acceleration, lag):
    takeover = takeover_time(load_parameters(ARM))
    assert clearance_after_the_worst_death(takeover, acceleration, lag) > 0.004


def test_it_does_if_the_barriers_do_not_allow_for_the_takeover():
    assert clearance_after_the_worst_death(0.0, 60.0, 0.005) <= 0.0


def test_efforts_carry_the_arm_if_a_stall_is_followed_by_no_state():
    supervisor = Loop(command_interface="effort", servo={"delay": 0.02}).supervisor
    supervisor.read_state(JOINTS, HOME, np.zeros(6), 1.0, 0.0)
    weight = supervisor.poll(0.0)
    assert np.abs(weight).max() > 10.0
    for now in (1.0, 1.02, 1.04):
        assert supervisor.poll(now) == pytest.approx(weight, abs=0.1)


def test_a_target_in_the_angles_of_a_driver_that_has_wrapped_holds_the_joint():
    limits = {"lower": -10.0, "upper": 10.0}
    supervisor = Loop(command_interface="position", limits=limits).supervisor
    for tick in range(50):
        reported = HOME + WRIST * (3.14 if tick < 10 else -3.14)
        supervisor.nominal.read(reported, 0.01 * tick)
        supervisor.read_state(JOINTS, reported, np.zeros(6), 1.0 + 0.01 * tick, 0.01 * tick)
        command = supervisor.poll(0.01 * tick)
    assert command[5] == pytest.approx(HOME[5] + math.tau - 3.14)
