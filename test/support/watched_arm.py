"""The demo arm's joint states as they come over DDS, and an independent judge of them."""

import numpy as np
from sensor_msgs.msg import JointState
from support.demo_arm import JOINTS, demo_robot

from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.sim.contact import ContactJudge

ARM_FILE = share_path("config/arm.yaml")


class WatchedArm:
    """Among the obstacles of config/arm.yaml."""

    def __init__(self, probe, topic="joint_states"):
        self.states = probe.listen(JointState, topic)
        self._robot = demo_robot()
        self._judge = ContactJudge(self._robot, load_parameters(ARM_FILE).obstacles)

    @property
    def position(self):
        return _in_order(self.states[-1], "position")

    @property
    def speed(self):
        return np.abs(_in_order(self.states[-1], "velocity")).max()

    @property
    def tool(self):
        return self._robot.frame_position(self.position, "tool0")

    def path(self):
        return np.array([_in_order(state, "position") for state in self.states])

    def least_clearance(self):
        return self._judge.sweep(np.zeros(len(self.states)), self.path()).clearance


def _in_order(state, field):
    return np.array([getattr(state, field)[state.name.index(name)] for name in JOINTS])
