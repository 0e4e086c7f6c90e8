"""The packages that `make ros-deps` adds to a ROS installation, and what to say without them."""

import hashlib
import os
import sys
from importlib.util import find_spec
from pathlib import Path

from cbf_safety_filter.errors import SafetyFilterError

_PYTHON = f"python{sys.version_info.major}.{sys.version_info.minor}"
_OLDEST_NUMBA = (0, 57)
_FROM_ROSDEP = ("coal", "pinocchio", "xacro")


def folder() -> Path:
    """Return where `make ros-deps` installs for this user and this Python, and for no other."""
    home = os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share")
    prefix = hashlib.sha256(os.fsencode(os.path.realpath(sys.prefix))).hexdigest()[:8]
    return Path(home, "cbf_safety_filter", f"{_PYTHON}-{prefix}")


def activate() -> None:
    """Let this process import from `folder`, which holds only what was absent or too old."""
    packages = folder() / "lib" / _PYTHON / "site-packages"
    if os.path.isdir(packages) and str(packages) not in sys.path:
        sys.path.insert(0, str(packages))


def require() -> None:
    """Raise a SafetyFilterError unless the solver and a usable Numba are there. Imports neither."""
    from importlib import metadata

    for package in ("daqp", "numba"):
        if find_spec(package) is None:
            raise SafetyFilterError(_advice(package))
    version = metadata.version("numba")
    if tuple(map(int, version.split(".")[:2])) < _OLDEST_NUMBA:
        raise SafetyFilterError(f"Numba {version} is too old. {_remedy('numba')}")


def explain(error: ModuleNotFoundError) -> str:
    """Return one line that says how to get the missing package. Raise if the bug is ours."""
    package = (error.name or "").partition(".")[0]
    if package in ("", __package__):
        raise error
    return _advice(package)


def _advice(package: str) -> str:
    if package in ("rclpy", "rcl_interfaces") or package.endswith(("_msgs", "_srvs")):
        return (
            f"This needs ROS 2, but '{package}' is not installed. Source a ROS installation, or "
            'install ROS from wheels: `pip install ".[ros]"` in a clone of this package.'
        )
    if package == "viser":
        return 'This needs viser: `pip install ".[interactive]"` in a clone of this package.'
    return f"This needs the Python package '{package}', which is not installed. {_remedy(package)}"


def _remedy(package: str) -> str:
    command = (
        "rosdep install --from-paths src --ignore-src"
        if package in _FROM_ROSDEP
        else "make -C src/cbf_safety_filter ros-deps"
    )
    return f"In a ROS workspace, run `{command}`; elsewhere, `pip install .` in the clone."
