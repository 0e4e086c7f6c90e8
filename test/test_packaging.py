"""setup.py and package.xml declare what the code imports, and install every node."""

import ast
import runpy
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "cbf_safety_filter"
PIP_NAMES = {"pinocchio": "pin", "yaml": "pyyaml"}
# Only a ROS installation has these. The nodes run without them.
NOT_FROM_PIP = {
    "control_msgs",
    "controller_manager_msgs",
    "moveit_msgs",
    "tf2_msgs",
    "tf2_py",
}
NOT_FROM_ROSDEP = {"daqp", "llvmlite", "numba", "plotly", "rosbags"}  # `make ros-deps` adds these


def imported(*folders):
    names = set()
    for path in (path for folder in folders for path in folder.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names.add(node.module)
    return {name.partition(".")[0] for name in names} - {*sys.stdlib_module_names, PACKAGE.name}


@pytest.fixture
def declared(monkeypatch):
    """The arguments that setup.py gives to `setup`."""
    arguments = {}
    monkeypatch.setattr(pytest.importorskip("setuptools"), "setup", arguments.update)
    monkeypatch.chdir(ROOT)
    runpy.run_path("setup.py")
    return arguments


def test_pip_installs_exactly_what_is_imported(declared):
    extras = declared["extras_require"]
    requirements = declared["install_requires"] + extras["ros"] + extras["interactive"]
    names = {each.partition(">")[0].partition("[")[0] for each in requirements}
    found = {name.removeprefix("ros-jazzy-").replace("-", "_") for name in names}
    assert found == {PIP_NAMES.get(name, name) for name in imported(PACKAGE) - NOT_FROM_PIP}


def test_rosdep_installs_what_is_imported():
    keys = ElementTree.parse(ROOT / "package.xml").findall("exec_depend")
    found = {key.text.removeprefix("python3-") for key in keys}
    assert imported(PACKAGE, ROOT / "launch") - found <= NOT_FROM_ROSDEP | {"viser"}
    assert found.isdisjoint(NOT_FROM_ROSDEP)


def test_every_node_is_an_executable(declared):
    nodes = {
        path.stem for path in PACKAGE.glob("nodes/*.py") if b"\ndef main(" in path.read_bytes()
    }
    scripts = {entry.partition(" ")[0] for entry in declared["entry_points"]["console_scripts"]}
    assert scripts == nodes | {"cbf-safety-filter"}
