"""Section III: kinematic control, in which the joint velocity is taken to be the input."""

import numpy as np
from numpy.typing import ArrayLike

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.laws.explicit import ClassK, as_vector, explicit_cbf_qp


def tracking_velocity(
    *, task_jacobian: ArrayLike, error: ArrayLike, feedforward: ArrayLike, gain: float
) -> Array:
    """The paper's nominal, J_y^+ (dx_d - lambda e), under which e = y(q) - x_d decays at `gain`."""
    wanted = as_vector(feedforward) - gain * as_vector(error)
    return as_vector(np.linalg.pinv(np.asarray(task_jacobian, dtype=np.float64)) @ wanted)


def kinematic_velocity(
    nominal: ArrayLike, *, h: float, jacobian: ArrayLike, alpha: ClassK
) -> Array:
    """Lemma 2: the velocity nearest `nominal` with J_h dq >= -alpha(h)."""
    return explicit_cbf_qp(nominal, h=h, drift=0.0, input_gain=jacobian, alpha=alpha)
