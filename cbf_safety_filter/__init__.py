"""A control barrier function safety filter for robot arms. Importing it loads no ROS."""

import importlib
from typing import TYPE_CHECKING, Any

from cbf_safety_filter import dependencies
from cbf_safety_filter.errors import SafetyFilterError
from cbf_safety_filter.result import FilterResult, Status

if TYPE_CHECKING:
    from cbf_safety_filter import laws
    from cbf_safety_filter.filter import SafetyFilter

__all__ = ["FilterResult", "SafetyFilter", "SafetyFilterError", "Status", "laws"]

dependencies.activate()


def __getattr__(name: str) -> Any:
    """Load Pinocchio and Numba only when asked, so that the watchdog starts without them."""
    if name == "SafetyFilter":
        dependencies.require()
        return importlib.import_module("cbf_safety_filter.filter").SafetyFilter
    if name == "laws":
        return importlib.import_module("cbf_safety_filter.laws")
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
