"""FollowJointTrajectory goals, as MoveIt sends them, executed through the filter over DDS."""

import signal

import pytest

pytest.importorskip("rclpy")
pytest.importorskip("control_msgs", reason="control_msgs comes only with a ROS installation")

from action_msgs.msg import GoalStatus
from control_msgs.action import FollowJointTrajectory
from control_msgs.msg import JointTolerance
from rclpy.action import ActionClient
from support.demo_arm import HOME, JOINTS
from support.following import BEYOND_THE_BALL, Following, trajectory
from support.ros import Network

Result = FollowJointTrajectory.Result
LONG = trajectory((8.0, [5.0]), names=["joint_6"])


class Client(Following):
    def __init__(self, network, **options):
        super().__init__(network, **options)
        self.feedback = []
        self._client = ActionClient(
            self.probe.node, FollowJointTrajectory, "trajectory_follower/follow_joint_trajectory"
        )
        self.probe.wait_until(self._client.server_is_ready)

    def ask(self, message, **tolerances):
        """Return the accepted goal, and its future result."""
        goal = FollowJointTrajectory.Goal(trajectory=message, **tolerances)
        sent = self._client.send_goal_async(goal, lambda each: self.feedback.append(each.feedback))
        self.probe.wait_until(sent.done)
        return sent.result(), sent.result().get_result_async()

    def outcome(self, result):
        self.probe.wait_until(result.done)
        return result.result().status, result.result().result

    def execute(self, message, **tolerances):
        return self.outcome(self.ask(message, **tolerances)[1])


@pytest.fixture(scope="module")
def shared_client(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("action")) as network:
        yield Client(network)


@pytest.fixture
def client(shared_client):
    shared_client.go_home()
    shared_client.feedback.clear()
    return shared_client


def test_a_free_goal_succeeds_with_feedback(client):
    status, result = client.execute(trajectory((1.5, HOME[::-1] - 0.2), names=JOINTS[::-1]))
    assert (status, result.error_code) == (GoalStatus.STATUS_SUCCEEDED, Result.SUCCESSFUL)
    goal = pytest.approx(HOME - 0.2, abs=0.01)  # the states may arrive after the result
    client.probe.wait_until(lambda: client.arm.speed < 0.01 and client.arm.position == goal)
    last = client.feedback[-1]
    assert last.joint_names == JOINTS
    assert last.actual.positions == pytest.approx(HOME - 0.2, abs=0.1)


def test_a_blocked_goal_is_aborted_without_contact(client):
    status, result = client.execute(trajectory((2.0, BEYOND_THE_BALL)))
    assert (status, result.error_code) == (
        GoalStatus.STATUS_ABORTED,
        Result.PATH_TOLERANCE_VIOLATED,
    )
    assert result.error_string.startswith("blocked_too_long")
    assert 0.0 < client.arm.least_clearance() < 0.06


def test_the_goals_own_path_tolerance_applies(client):
    tight = [JointTolerance(name="joint_1", position=0.1)]
    _, result = client.execute(trajectory((2.0, BEYOND_THE_BALL)), path_tolerance=tight)
    assert result.error_code == Result.PATH_TOLERANCE_VIOLATED and "joint_1" in result.error_string


def test_canceling_stops_the_arm(client):
    goal, result = client.ask(LONG)
    client.probe.wait_until(lambda: client.arm.speed > 0.2)
    goal.cancel_goal_async()
    assert client.outcome(result)[0] == GoalStatus.STATUS_CANCELED
    client.probe.wait_until(lambda: client.arm.speed < 0.01)
    assert client.arm.position[5] < 4.0


def test_a_new_goal_replaces_the_last_unless_it_is_bad(client):
    _, first = client.ask(LONG)
    status, result = client.execute(trajectory((1.0, [0.0]), names=["elbow"]))
    assert (status, result.error_code) == (GoalStatus.STATUS_ABORTED, Result.INVALID_JOINTS)
    assert "'elbow'" in result.error_string and not first.done()

    assert client.execute(trajectory((1.0, HOME)))[0] == GoalStatus.STATUS_SUCCEEDED
    status, result = client.outcome(first)
    assert status == GoalStatus.STATUS_ABORTED and result.error_string.startswith("preempted")


def test_shutting_down_stops_the_arm_and_tells_the_client(tmp_path):
    with Network(tmp_path) as network:
        client = Client(network, filtered=False)  # so that nothing else would stop the arm
        _, result = client.ask(LONG)
        client.probe.wait_until(lambda: client.arm.speed > 0.2)
        client.follower.signal(signal.SIGTERM)
        assert client.outcome(result)[1].error_string.startswith("shut_down")
        client.probe.wait_until(lambda: client.arm.speed < 0.01)
        assert client.follower.wait() == 0
