"""The few parameters of a trace that a report uses."""

from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.parameters.fields import flatten, parse
from cbf_safety_filter.sim.trace import Trace

_USED = ("package_dirs", "margin", "command_interface", "bands", "obstacles", "attachments")


def read_settings(trace: Trace) -> Parameters:
    """Return them, with the trace's joints. The others may be of another release: skip them."""
    values = {
        name: value
        for name, value in flatten(trace.parameters).items()
        if name.partition(".")[0] in _USED
    }
    values["joints"] = list(trace.command_names)
    values["passive_joints"] = [n for n in trace.joint_names if n not in trace.command_names]
    return parse(Parameters, values)
