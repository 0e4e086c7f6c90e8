"""The results of the paper as printed: continuous time, one barrier, arrays in and out.

The paper is Singletary, Kolathaya and Ames, "Safety-Critical Kinematic Control of Robotic
Systems". docs/theory.md sets each equation beside its function. These laws are references: at
real control rates they do not keep a robot safe, and `SafetyFilter` does that job.

The keywords are the same throughout: `velocity` is dq, `h` the kinematic barrier, `jacobian` its
gradient J_h, `inertia` D, `gravity` G and `actuation` B. `alpha` is a number, which stands for
alpha(h) = alpha * h, or any extended class-K function.
"""

from cbf_safety_filter.laws.energy import (
    SingularActuationError,
    bounded_energy_barrier,
    energy_barrier,
    energy_barrier_rate,
    energy_torque,
    energy_torque_bounded,
    energy_torque_model_free,
    energy_velocity,
)
from cbf_safety_filter.laws.explicit import ClassK, CouplingLostError, explicit_cbf_qp
from cbf_safety_filter.laws.kinematic import kinematic_velocity, tracking_velocity
from cbf_safety_filter.laws.underactuated import (
    BarrierBounds,
    BarrierDynamics,
    RigidBodyTerms,
    barrier_dynamics,
    barrier_terms,
    rigid_body_terms,
    underactuated_barrier,
    underactuated_torque,
    underactuated_torque_bounded,
)

__all__ = [
    "BarrierBounds",
    "BarrierDynamics",
    "ClassK",
    "CouplingLostError",
    "RigidBodyTerms",
    "SingularActuationError",
    "barrier_dynamics",
    "barrier_terms",
    "bounded_energy_barrier",
    "energy_barrier",
    "energy_barrier_rate",
    "energy_torque",
    "energy_torque_bounded",
    "energy_torque_model_free",
    "energy_velocity",
    "explicit_cbf_qp",
    "kinematic_velocity",
    "rigid_body_terms",
    "tracking_velocity",
    "underactuated_barrier",
    "underactuated_torque",
    "underactuated_torque_bounded",
]
