"""A simulated arm that chases a target, and a ball that can be pushed at it. It needs no ROS."""

import dataclasses

import numpy as np
import pinocchio as pin

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.filter import SafetyFilter
from cbf_safety_filter.model.tool import Tool
from cbf_safety_filter.parameters import Obstacle
from cbf_safety_filter.parameters.companions import SimRobotParameters
from cbf_safety_filter.sim.contact import ContactJudge
from cbf_safety_filter.sim.nominal import damped_pseudoinverse
from cbf_safety_filter.sim.plant_choice import make_plant
from cbf_safety_filter.tools.demo.arm import ArmScene
from cbf_safety_filter.tools.demo.staging import BALL

_GAIN = 3.0  # 1/s, from the tool's error to its velocity
_TOOL_SPEED, _BALL_SPEED = 0.6, 0.15  # of the arm's reach, a second
_TURN_SPEED = 1.5  # rad/s
_BALL_ACCELERATION = 2.0  # of its speed, a second


class Sandbox:
    """Set the attributes, and call `step` once a period.

    Attributes:
        target: The pose (`pin.SE3`) that the tool heads for, heedless of obstacles.
        ball_goal: Where the ball is carried, at a speed that an arm can dodge.
        filtered: Whether the filter's command is sent, or the nominal.
        ball_name, ball: The obstacle that moves.
        result: The filter's latest.
    """

    def __init__(self, scene: ArmScene) -> None:
        self._start = scene.start
        self.tool = Tool(scene.robot, scene.link)
        obstacles = scene.parameters.obstacles
        self.ball_name = "ball" if "ball" in obstacles and BALL not in obstacles else BALL
        self._first_ball = obstacles.get(self.ball_name) or self._new_ball(scene)
        parameters = dataclasses.replace(scene.parameters, tool_frame=scene.link)
        self.safety = SafetyFilter(scene.robot, parameters)
        self.filtered, self._time = True, 0.0
        self.reset()

    def reset(self) -> None:
        """Put the arm, the target and the ball back."""
        parameters = self.safety.parameters
        own = SimRobotParameters(initial_position=tuple(self._start), delay=parameters.servo.delay)
        self.plant = make_plant(self.safety.robot, own, parameters)
        origin, rotation, _ = self.tool.at(self._start)
        self.target = pin.SE3(rotation, origin)
        self.ball = self._first_ball
        self.ball_goal = np.array(self.ball.position)
        self.safety.set_obstacle(self.ball_name, self.ball)
        self.safety.reset()
        self.step()

    def step(self) -> None:
        """Advance one period."""
        plant, period = self.plant, 1.0 / self.safety.parameters.rate
        self._carry_ball(period)
        nominal = self._chase(plant.position)
        self.result = self.safety.step(plant.position, plant.velocity, nominal, self._time)
        if not self.filtered:
            self.safety.reset()  # its command is not sent
        plant.send(self.result.command if self.filtered else nominal)
        plant.advance(period)
        self._time += period

    def _chase(self, position: Array) -> Array:
        """Head for the target's position, and with the freedom that is left for its rotation."""
        origin, rotation, jacobian = self.tool.at(position)
        linear = _capped(_GAIN * (self.target.translation - origin), _TOOL_SPEED * self.tool.reach)
        angular = _capped(_GAIN * pin.log3(self.target.rotation @ rotation.T), _TURN_SPEED)
        moving, turning = jacobian[:3] / self.tool.reach, jacobian[3:]
        command = damped_pseudoinverse(moving) @ linear / self.tool.reach
        free = turning - turning @ np.linalg.pinv(moving) @ moving
        command += damped_pseudoinverse(free / 4.0) @ (angular - turning @ command) / 4.0
        return command / max(1.0, np.abs(command / self.safety.robot.velocity_limit).max())

    def _carry_ball(self, period: float) -> None:
        speed, velocity = _BALL_SPEED * self.tool.reach, np.array(self.ball.velocity)
        position = self.ball.position + period * velocity
        wished = _capped(_GAIN * (self.ball_goal - position), speed)
        if np.abs([wished, velocity]).max() < 1e-4:
            if not velocity.any():
                return
            wished = np.zeros(3)
        velocity += _capped(wished - velocity, _BALL_ACCELERATION * speed * period)
        self.ball = dataclasses.replace(
            self.ball, position=tuple(position.tolist()), velocity=tuple(velocity.tolist())
        )
        self.safety.set_obstacle(self.ball_name, self.ball)

    def _new_ball(self, scene: ArmScene) -> Obstacle:
        """Return a ball above the tool, clear of the arm."""
        radius, (x, y, z) = 0.08 * self.tool.reach, self.tool.at(scene.start).origin.tolist()
        judge = ContactJudge(scene.robot, {}, scene.parameters.attachments)
        while True:
            z += radius
            ball = Obstacle(type="sphere", position=(x, y, z), radius=radius)
            judge.set_obstacles({BALL: ball})
            if judge.is_clear(scene.start, scene.parameters.margin + radius):
                return ball


def _capped(vector: Array, length: float) -> Array:
    return vector * (length / max(float(np.linalg.norm(vector)), length))
