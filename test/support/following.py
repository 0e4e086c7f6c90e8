"""The trajectory follower in front of the filter and sim_robot, each in its own process."""

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.duration import Duration
from support.demo_arm import ARM, HOME, JOINTS
from support.ros import START_PATIENCE
from support.watched_arm import ARM_FILE, WatchedArm
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from testbed.dds.cell import values_of

BEYOND_THE_BALL = HOME * [-1, 1, 1, 1, 1, 1]


def trajectory(*points, names=JOINTS):
    """Each point is a time and positions, to be reached at rest."""
    return JointTrajectory(
        joint_names=names,
        points=[
            JointTrajectoryPoint(
                time_from_start=Duration(seconds=time).to_msg(),
                positions=np.asarray(positions, dtype=float).tolist(),
                velocities=[0.0] * len(positions),
            )
            for time, positions in points
        ],
    )


class Following:
    """Ready once a first trajectory, to HOME, has moved nothing and succeeded."""

    def __init__(self, network, filtered=True):
        self.probe = network.probe
        given = {
            "urdf": ARM["urdf"],
            "keep_direction": True,
            "blocked_timeout": 2.0,
            "state_lost_after": 2.0,
        }
        bypass = [] if filtered else ["-r", "cmd_vel_joint:=forward_velocity_controller/commands"]
        self.robot = network.start("sim_robot", given, files=[ARM_FILE])
        self.follower = network.start(
            "trajectory_follower", given, files=[ARM_FILE], ros_args=bypass
        )
        if filtered:
            network.start("safety_filter", given, files=[ARM_FILE])
            heard = self.probe.listen(DiagnosticStatus, "safety_filter/status")
            _wait_for_start(network, lambda: heard)
        self.arm = WatchedArm(self.probe)
        self.statuses = self.probe.listen(DiagnosticStatus, "trajectory_follower/status")
        self._topic = self.probe.publisher(JointTrajectory, "trajectory_follower/joint_trajectory")
        asking = self.probe.every(0.5, lambda: self.send(trajectory((0.0, HOME))))
        _wait_for_start(network, lambda: self.arm.states and self.saw("succeeded"))
        asking.cancel()

    def send(self, message):
        self._topic.publish(message)

    def saw(self, word):
        """Return the first status with this word since `start`, if there is one."""
        return next((status for status in self.statuses if status.message == word), None)

    def wait_for(self, word):
        """Return the values of the first status with this word."""
        return values_of(self.probe.wait_until(lambda: self.saw(word)))

    def start(self, message):
        """Send a trajectory, and forget the statuses from before it."""
        self.statuses.clear()
        self.send(message)
        first = self.probe.wait_until(lambda: self.saw("following"))
        del self.statuses[: self.statuses.index(first)]

    def go_home(self):
        self.start(trajectory((1.0, HOME)))
        self.wait_for("succeeded")
        del self.arm.states[:-1]


def _wait_for_start(network, condition):
    def all_running():
        return all(process.running for process in network.processes)

    network.probe.wait_until(lambda: condition() or not all_running(), START_PATIENCE)
    assert all_running()
