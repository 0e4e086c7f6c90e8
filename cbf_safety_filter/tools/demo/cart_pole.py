"""The paper's cart-pole, told to make moves that topple it."""

import dataclasses
import math

import numpy as np
from matplotlib.figure import Figure

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.filter import SafetyFilter
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.sim.cart_pole_nominal import BalancingMoves
from cbf_safety_filter.sim.trace import Trace
from cbf_safety_filter.tools.demo.scene import Verdict
from cbf_safety_filter.tools.demo.style import RUNS, SAFE_SHADE, new_figure, tidy

_DELAY = 0.01  # s; the filter allows for more, but the nominal would wobble
_FALLEN = 90.0  # degrees
_AT_GOAL = 0.25  # m


class CartPoleScene:
    """A `Scene`: the cart goes out and comes back, and the pole must stay in its band."""

    name = "cart_pole"
    filter_node = "cart_pole_filter"
    nominal_node = "cart_pole_nominal"
    sensor_nodes: tuple[str, ...] = ()
    nominal_topic = "cmd_force"
    time_limit = 9.0  # the third move comes half a second later

    def __init__(self) -> None:
        urdf = str(share_path("urdf/cart_pole.urdf"))
        parameters = load_parameters(share_path("config/cart_pole.yaml"))
        self.parameters = dataclasses.replace(parameters, urdf=urdf)
        self.robot = SafetyFilter.from_urdf(urdf, parameters).robot
        self.settings = {"sim_robot": {"delay": _DELAY}}
        (self._band,) = parameters.bands.values()
        self._allowed = math.degrees(self._band.half_width)
        self._travel = BalancingMoves(self.robot).goal(self.time_limit / 3)
        self.story = (
            f"A cart is told to dash {self._travel:g} m and back. Its pole must stay within "
            f"{self._allowed:.0f} degrees of upright."
        )

    def progress(self, position: Array) -> str:
        """Give the lean and the cart's place."""
        return f"lean {self._lean(position):6.1f} degrees, cart at {position[0]:5.2f} m"

    def is_over(self, position: Array) -> bool:
        """Tell whether the pole has fallen."""
        return bool(abs(self._lean(position)) > _FALLEN)

    def judge(self, trace: Trace) -> Verdict:
        """Look at the largest lean, and at whether the cart made both moves."""
        lean = float(np.abs(self._lean(trace.position)).max())
        if lean > _FALLEN:
            return Verdict(False, f"the pole FELL after {trace.time[-1]:.1f} s")
        cart = trace.position[:, 0]
        arrived = bool(cart.max() > self._travel - _AT_GOAL and abs(cart[-1]) < _AT_GOAL)
        safe = lean <= self._allowed
        return Verdict(
            safe and arrived,
            f"the pole {'stayed in' if safe else 'LEFT'} its band, largest lean {lean:.1f} "
            f"degrees; the cart {'made' if arrived else 'did not make'} both moves",
        )

    def draw(self, unfiltered: Trace, filtered: Trace) -> Figure:
        """Plot the lean, the cart's place and the force over time."""
        figure = new_figure()
        lean, cart, force = figure.subplots(1, 3)
        lean.axhspan(-self._allowed, self._allowed, color=SAFE_SHADE, label="Allowed")
        for trace, (label, colour) in zip((unfiltered, filtered), RUNS, strict=True):
            lean.plot(trace.time, self._lean(trace.position), color=colour, label=label)
            cart.plot(trace.time, trace.position[:, 0], color=colour)
        force.plot(filtered.time, filtered.nominal, color="grey", linewidth=1, label="Nominal")
        force.plot(filtered.time, filtered.command, color=RUNS[1][1], label="Filtered")
        tidy(lean, "Lean of the pole, degrees")
        tidy(cart, "Place of the cart, m")
        tidy(force, "Force with the filter, N")
        return figure

    def _lean(self, position: Array) -> Array:
        return np.degrees(position[..., 1] - self._band.center)
