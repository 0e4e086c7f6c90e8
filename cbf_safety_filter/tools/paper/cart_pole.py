"""The paper's Example 3: the cart-pole, under Theorem 4 as printed and in sampled time."""

import math

import numpy as np

from cbf_safety_filter import laws
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.barriers.band import bands_from
from cbf_safety_filter.filter import SafetyFilter
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.parameters.fields import flatten
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.sim.loop import Nominal, Run, simulate
from cbf_safety_filter.sim.plants import EffortPlant
from cbf_safety_filter.tools.paper.outcome import Outcome, mark_boundary, two_plots

_FORCE, _PERIOD = 10.0, 2.0
_ALPHA, _ALPHA_E = 5.0, 3.0
_PRINTED_RATES, _SAMPLED_RATE = (100.0, 2000.0), 100.0
_BAND = 30.0  # degrees


def run(duration: float = 4.0) -> Outcome:
    """Shake the cart without a filter, behind the printed law and behind the sampled one."""
    sampled = _filter(_SAMPLED_RATE)
    runs = {"none": _simulate(sampled, _shake, duration, filtered=False)}
    for rate in _PRINTED_RATES:
        safety = _filter(rate)
        runs[f"printed, {rate:g} Hz"] = _simulate(safety, _printed(safety), duration, False)
    runs[f"sampled, {_SAMPLED_RATE:g} Hz"] = _simulate(sampled, _shake, duration, filtered=True)

    title = "3. The cart-pole"
    figure, angle, force = two_plots(
        title, ("Time, s", "Lean from upright, degrees"), ("Time, s", "Force, N")
    )
    table, kept = [("Filter", "Largest lean, degrees", "Peak force, N")], 0
    for name, (trace, times, path) in runs.items():
        lean = np.degrees(path[:, 1] - math.pi)
        angle.plot(times, lean, label=name)
        force.plot(trace.time, trace.command, linewidth=1)
        largest = np.abs(lean).max()
        cell = f"{largest:.1f}" if largest < 90 else "falls"
        table.append((name, cell, f"{np.abs(trace.command).max():.1f}"))
        kept += int(name != "none" and largest <= _BAND)
    angle.set_ylim(-2 * _BAND, 2 * _BAND)
    angle.legend(frameon=False, fontsize="small", loc="lower center", ncol=2)
    mark_boundary(angle, -_BAND, _BAND)
    return Outcome(
        title,
        "urdf/cart_pole.urdf: a 1 kg cart, and 0.2 kg on a 0.5 m pole that starts upright at rest. "
        f"h = (pi/6)^2 - (theta - pi)^2, alpha = {_ALPHA:g}/s, alpha_e = {_ALPHA_E:g} J/rad^2 and "
        f"no delay. The nominal force is a sine of {_FORCE:g} N with a period of {_PERIOD:g} s.",
        table,
        f"The pole stays within {_BAND:g} degrees in {kept} of {len(runs) - 1} filtered runs.",
        figure,
    )


def _shake(position: Array, velocity: Array, t: float) -> Array:
    return np.array([_FORCE * math.sin(math.tau * t / _PERIOD)])


def _filter(rate: float) -> SafetyFilter:
    shipped = flatten(load_parameters(share_path("config/cart_pole.yaml")))
    changes = {"rate": rate, "alpha": _ALPHA, "alpha_e": _ALPHA_E, "servo.delay": 0.0}
    return SafetyFilter.from_urdf(share_path("urdf/cart_pole.urdf"), {**shipped, **changes})


def _simulate(safety: SafetyFilter, nominal: Nominal, duration: float, filtered: bool) -> Run:
    plant = EffortPlant(safety.robot, (0.0, math.pi))
    return simulate(safety, plant, nominal, duration, filtered=filtered)


def _printed(safety: SafetyFilter) -> Nominal:
    """Return the shaking force behind Theorem 4, cut to the motor's limit."""
    robot, (band,) = safety.robot, bands_from(safety.robot, safety.parameters)

    def command(position: Array, velocity: Array, t: float) -> Array:
        h, jacobian, rate = laws.barrier_terms(robot.model, band.evaluate, position, velocity)
        try:
            force = laws.underactuated_torque(
                _shake(position, velocity, t),
                velocity=velocity,
                h=h,
                jacobian=jacobian,
                jacobian_rate=rate,
                terms=laws.rigid_body_terms(robot.model, position, velocity, robot.actuation),
                alpha_e=_ALPHA_E,
                alpha=_ALPHA,
            )
        except laws.CouplingLostError:
            force = np.zeros(1)
        return np.clip(force, -robot.effort_limit, robot.effort_limit)

    return command
