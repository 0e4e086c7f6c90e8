"""Collect launch_testing files under any version of pytest, and skip what cannot be imported.

launch_testing's own plugins are switched off in pytest.ini: they do not load under recent pytest
releases, and under older ones a single module-level skip silently skips the whole session.
"""

from importlib.util import find_spec

import pytest

pytest.register_assert_rewrite("support")

ONLY_FROM_PIP = ("example-robot-data", "mujoco")


class PlainModule(pytest.Module):
    """Skips a file that needs one of ONLY_FROM_PIP, where rosdep alone has set things up."""

    def collect(self):
        try:
            return super().collect()
        except self.CollectError as error:
            cause = error.__cause__
            if isinstance(cause, ModuleNotFoundError) and cause.name in ONLY_FROM_PIP:
                pytest.skip(f"{cause.name} is not installed", allow_module_level=True)
            raise


def pytest_addoption(parser):
    parser.addoption(
        "--launch-args", action="append", nargs="*", default=[], help="Launch test arguments."
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "launch_test: the entry point of a launch_testing file")


def pytest_pycollect_makemodule(module_path, parent):
    # Probe for launch_testing_ros: `launch` alone is also this repository's launch/ folder.
    is_launch_test = b"def generate_test_description" in module_path.read_bytes()
    if not (is_launch_test and find_spec("launch_testing_ros")):
        return PlainModule.from_parent(parent=parent, path=module_path)
    from launch_testing_ros.pytest.hooks import LaunchROSTestModule

    return LaunchROSTestModule.from_parent(parent=parent, path=module_path)
