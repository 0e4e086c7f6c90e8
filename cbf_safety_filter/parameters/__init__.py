"""One schema for the library, the nodes and the parameter page."""

from cbf_safety_filter.parameters.files import load_parameters
from cbf_safety_filter.parameters.schema import Parameters
from cbf_safety_filter.parameters.shapes import Attachment, Obstacle

__all__ = ["Attachment", "Obstacle", "Parameters", "load_parameters"]
