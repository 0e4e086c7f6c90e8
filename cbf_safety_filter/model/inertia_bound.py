"""An upper bound on the inertia matrix that holds in every configuration."""

import numpy as np
import pinocchio as pin

from cbf_safety_filter.arrays import Array


def largest_inertia(model: pin.Model, axes: Array, slides: Array, travel: Array) -> Array:
    """Return B (nv, nv) with |M_ij(q)| <= B_ij for all q, where M is the inertia matrix.

    A body adds m v_i . v_j + w_i' I w_j to M_ij, with v and w its velocities for a unit speed of
    a joint. For a revolute joint |w| = 1 and |v| is at most the length of the chain from the axis
    to the centre of mass; for a prismatic one w = 0 and |v| = 1.

    Args:
        model: One coordinate a joint.
        axes: (nv, 3) unit axes in the joints' frames.
        slides: (nv,) true for prismatic joints.
        travel: (nv,) how far each joint can be from zero, m; read for prismatic joints only.
    """
    bound = np.diag(np.array(model.armature))
    for body in range(1, model.njoints):
        inertia = model.inertias[body]
        linear, angular = np.zeros(model.nv), np.zeros(model.nv)
        # The centre of mass is within `beyond` of `point`, which is fixed in the joint's frame.
        point, beyond, joint = np.array(inertia.lever), 0.0, body
        while joint:
            k = joint - 1
            if slides[k]:
                linear[k] = 1.0
                beyond += travel[k]
            else:
                across = float(np.linalg.norm(np.cross(axes[k], point)))
                linear[k], angular[k] = across + beyond, 1.0
                point, beyond = axes[k] * (axes[k] @ point), across + beyond
            point, joint = model.jointPlacements[joint].act(point), model.parents[joint]
        if inertia.mass > 0:
            with np.errstate(invalid="ignore"):  # endless travel times zero; the caller refuses it
                bound += inertia.mass * np.outer(linear, linear)
        bound += np.linalg.norm(inertia.inertia, 2) * np.outer(angular, angular)
    return bound
