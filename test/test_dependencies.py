"""The packages of `make ros-deps` are found without activation, and missed in one line."""

import os
import subprocess
import sys

import pytest

from cbf_safety_filter import dependencies

START_WITHOUT = """
import sys
from cbf_safety_filter import executables
sys.modules[sys.argv.pop()] = None
sys.exit(executables.safety_filter())
"""


def python(program, *words, **environment):
    command = [sys.executable, "-c", program, *words]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


@pytest.fixture
def packages(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    folder = dependencies.folder() / "lib/python{}.{}/site-packages".format(*sys.version_info)
    folder.mkdir(parents=True)
    return folder


def test_the_folder_comes_before_the_systems_packages(packages):
    (packages / "daqp.py").write_text("print('ours')")
    assert python("import cbf_safety_filter, daqp").stdout == "ours\n"


def test_another_python_has_another_folder(monkeypatch):
    folder = dependencies.folder()
    monkeypatch.setattr(sys, "prefix", "/elsewhere")
    assert dependencies.folder() != folder


@pytest.mark.parametrize(
    ("package", "command"),
    [("numba", "ros-deps"), ("daqp", "ros-deps"), ("pinocchio", "rosdep install")],
)
def test_a_node_names_the_forgotten_command_in_one_line(package, command):
    done = python(START_WITHOUT, package)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and package in line and command in line


def test_ubuntu_22_04s_numba_is_called_too_old(packages):
    (packages / "numba-0.55.1.dist-info").mkdir()
    (packages / "numba-0.55.1.dist-info/METADATA").write_text("Name: numba\nVersion: 0.55.1\n")
    (line,) = python(START_WITHOUT, "nothing").stderr.splitlines()
    assert "0.55.1 is too old" in line and "ros-deps" in line
