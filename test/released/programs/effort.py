import numpy as np
from cbf_safety_filter import SafetyFilter

parameters = {
    "command_interface": "effort",
    "rate": 200,
    "servo": {"delay": 0.01, "rotor_inertia": 0.1},
    "obstacles": {"wall": {"type": "plane", "position": [0.8, 0, 0], "normal": [-1, 0, 0]}},
}
safety = SafetyFilter.from_urdf("urdf/arm.urdf", parameters)
position, velocity = np.array([0.0, 0.3, 0.0, 0.0, 0.5, 0.0]), np.zeros(6)
nominal = safety.robot.gravity(position) + [0, 60, -30, 0, 0, 0]
result = safety.step(position, velocity, nominal, t=0.0)
print(result.status, result.limiting, result.command.round(1))
