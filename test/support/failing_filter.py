"""The filter node, made to fail for as long as a file of a certain name is in its folder."""

import os
import signal
import sys
from pathlib import Path

from cbf_safety_filter.nodes import safety_filter
from cbf_safety_filter.nodes.common.markers import Markers
from cbf_safety_filter.qp import SolverError
from cbf_safety_filter.step import SampledLaw
from cbf_safety_filter.supervision.supervisor import Supervisor


def _sabotage(owner, method, trigger, error):
    original = getattr(owner, method)

    def fail_on_request(*arguments):
        if Path(trigger).exists():
            raise error("sabotage")
        return original(*arguments)

    setattr(owner, method, fail_on_request)


def _freeze_after(owner, method, trigger):
    original = getattr(owner, method)

    def freeze_on_request(*arguments):
        result = original(*arguments)
        if Path(trigger).exists():
            Path(trigger).unlink()
            os.kill(os.getpid(), signal.SIGSTOP)
        return result

    setattr(owner, method, freeze_on_request)


if __name__ == "__main__":
    _sabotage(SampledLaw, "step", "fail_solver", SolverError)
    _sabotage(SampledLaw, "step", "fail_step", ZeroDivisionError)
    _sabotage(Markers, "update", "fail_node", ZeroDivisionError)
    _freeze_after(Supervisor, "_filter", "freeze_in_a_step")
    _freeze_after(Markers, "update", "freeze_between_steps")
    sys.exit(safety_filter.main())
