import numpy as np
from cbf_safety_filter import SafetyFilter

safety = SafetyFilter.from_urdf("urdf/arm.urdf", "config/arm.yaml")
period = 1.0 / safety.parameters.rate
position, velocity = np.array([-0.75, 0.65, -0.1, 0.0, 1.0, 0.0]), np.zeros(6)
for step in range(80):
    result = safety.step(position, velocity, [1.0, 0, 0, 0, 0, 0], t=step * period)
    velocity = result.command  # an ideal arm; send the command and read the state here
    position = position + period * velocity
print(result.status, result.limiting, f"{result.clearance:.3f} m")


ball = {"type": "sphere", "position": [0.6, 0.8, 0.5], "radius": 0.1, "velocity": [0, -0.25, 0]}
safety.set_obstacle("visitor", ball, t=0.8, lifetime=2.0)
safety.remove_obstacle("visitor")


class ToolOutsideSphere:
    name = "tool0 / sphere"

    def evaluate(self, position):
        offset = safety.robot.frame_position(position, "tool0") - [0.3, 0.5, 0.5]
        gradient = 2.0 * offset @ safety.robot.frame_jacobian(position, "tool0")
        return offset @ offset - 0.15**2, gradient


safety.add_barrier(ToolOutsideSphere())
