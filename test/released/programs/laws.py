import numpy as np
from cbf_safety_filter import laws

command = laws.energy_velocity(
    [4.0, 1.0],
    velocity=[1.0, 0.0],
    h=0.1,
    jacobian=[-1.0, 0.0],
    inertia=np.eye(2),
    gravity=[0.0, 0.0],
    gain=[5.0, 7.0],
    alpha_e=10.0,
    alpha=2.0,
)
print(command)  # [-0.8  1. ]
