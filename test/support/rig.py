"""A filter, a plant and an independent judge, wired together for the closed-loop tests."""

import numpy as np

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.sim.contact import ContactJudge
from cbf_safety_filter.sim.loop import simulate
from cbf_safety_filter.sim.nominal import damped_pseudoinverse
from cbf_safety_filter.sim.plants import IdealPlant, LagPlant, ServoPlant
from testbed.robots import Arm

PLANTS = ("servo", "lag", "ideal")

_DEMO = load_parameters(share_path("config/arm.yaml"))
DEMO_ARM = Arm(
    name="demo",
    urdf=str(share_path("urdf/arm.urdf")),
    srdf="",
    joints=list(_DEMO.joints),
    tip="tool0",
    pose=(0.0, 0.3, 0.0, 0.0, 0.5, 0.0),
    gain=_DEMO.servo.gain,
)


class Rig:
    """An arm behind a filter, at 100 Hz with 20 ms of delay and a 10 mm margin unless told.

    A `servo` plant is declared by its gain and a `lag` plant by its time constant. An `ideal` plant
    is declared as the torque servo, which it is faster than.
    """

    def __init__(self, arm, plant="servo", servo=None, **parameters):
        declared = {"time_constant": 0.08} if plant == "lag" else {"gain": arm.gain}
        servo = {"delay": 0.02, "rotor_inertia": 0.1, **declared, **(servo or {})}
        values = {"joints": arm.joints, "margin": 0.01, "servo": servo, **parameters}
        self.arm, self.kind, self.parameters = arm, plant, load_parameters(values)
        self.robot = arm.robot(**values)
        self.safety = SafetyFilter.from_urdf(arm.urdf, self.parameters, arm.package_dirs)
        self.judge = ContactJudge(
            self.robot, self.parameters.obstacles, self.parameters.attachments, self.parameters.srdf
        )

    def plant(self, position=None, velocity=None):
        servo = self.parameters.servo
        start = (self.robot, self.arm.home if position is None else position, velocity, servo.delay)
        if self.kind == "servo":
            return ServoPlant(
                *start, gain=servo.gain, gravity_compensated=servo.gravity_compensated
            )
        if self.kind == "lag":
            return LagPlant(*start, time_constant=servo.time_constant)
        return IdealPlant(*start)

    def twins(self, nominal, duration, position=None, velocity=None, sensor=None):
        """Return a filtered run, whose commands are checked against the limits, and its twin."""
        self.safety.reset()
        run, twin = (
            simulate(
                self.safety,
                self.plant(position, velocity),
                nominal,
                duration,
                filtered=filtered,
                sensor=sensor,
            )
            for filtered in (True, False)
        )
        commands = run.trace.command
        start, servo = self.plant(position, velocity), self.parameters.servo
        steady = start.velocity
        if not servo.gravity_compensated:
            steady = steady + self.robot.gravity(start.position) / servo.gain
        changes = np.diff(commands, axis=0, prepend=[steady])
        if self.parameters.mode != "energy_continuous":
            assert np.max(np.abs(commands) - self.robot.velocity_limit) <= 1e-9
            accelerations = np.abs(changes) * self.parameters.rate
            assert np.max(accelerations - self.robot.acceleration_limit) <= 1e-9
        return run, twin

    def clearance(self, run):
        """The least true clearance from obstacles over a run."""
        return self.judge.sweep(run.times, run.path).clearance

    def self_clearance(self, run):
        return self.judge.self_sweep(run.times, run.path).clearance

    def assert_only_the_twin_touches(self, run, twin, comes_within=0.06):
        """The filtered arm must also have come close: standing still proves nothing."""
        assert self.clearance(twin) <= 0.0
        assert 0.0 < self.clearance(run) < comes_within

    def tip_mover(self, wish):
        """Return a nominal that moves the tip at `wish(tip, t)`, m/s."""

        def nominal(position, velocity, t):
            tip = self.robot.frame_position(position, self.arm.tip)
            jacobian = self.robot.frame_jacobian(position, self.arm.tip)
            return damped_pseudoinverse(jacobian) @ wish(tip, t)

        return nominal


def by_name(arm):
    return arm.name


def tip_at(arm, position):
    return arm.robot().frame_position(position, arm.tip)


def first_joint(arm, value):
    """A vector that is zero but for the base joint."""
    return value * np.eye(len(arm.joints))[0]


def constant(command):
    return lambda position, velocity, t: np.asarray(command, dtype=float)


def sphere(centre, radius, **fields):
    return {"type": "sphere", "position": list(centre), "radius": radius, **fields}


def plane_at(arm, normal, gap):
    """A plane with this unit normal, `gap` m from the arm's real shape in its home pose."""
    through_origin = {"type": "plane", "position": [0.0, 0.0, 0.0], "normal": list(normal)}
    obstacles = load_parameters({"obstacles": {"plane": through_origin}}).obstacles
    shift = ContactJudge(arm.robot(), obstacles).clearance(arm.home) - gap
    return {**through_origin, "position": list(shift * np.array(normal))}
