"""Measure a correction by the motion that it gives the tool."""

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.tool import Tool

_TURN_COST = 10.0  # m/rad: so high that orientation is kept before position
_IDLE_COST = 0.05  # m/rad, of a motion that leaves the tool still. Lower would let joints race
# Both as shares of the reach, a radian: the gain under which a direction of the tool is being lost,
# and what it costs once it is.
_LOSING, _LOST_COST = 0.07, 0.3


def tool_metric(tool: Tool, position: Array, size: int) -> Array:
    """Return J' W J for the first `size` joints, made definite where J is singular.

    A plain multiple of the identity would also pull the correction aside in regular poses, and a
    tool that is held against a table would creep. So only the directions that J nearly loses pay.
    """
    jacobian = tool.at(position).jacobian[:, :size]
    moving, turning = jacobian[:3].T.dot(jacobian[:3]), jacobian[3:].T.dot(jacobian[3:])
    squares, ways = np.linalg.eigh(moving + tool.reach**2 * turning)
    costs = (_LOST_COST / _LOSING) * np.maximum(_LOSING * tool.reach - np.sqrt(abs(squares)), 0.0)
    costs[:-6] = _IDLE_COST  # a redundant arm's spare motions
    return np.asarray(moving + _TURN_COST**2 * turning + (ways * costs**2).dot(ways.T))
