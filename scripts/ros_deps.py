"""`make ros-deps`: add to a ROS installation the Python packages that rosdep cannot supply.

They go into a virtual environment in the user's data folder, from which the package imports by
itself. pip sees the system's packages there, so it adds only what is absent or too old, and NumPy
is pinned to the system's. Needs only the standard library and pip.
"""

import ast
import re
import shutil
import sys
import venv
from importlib.util import find_spec
from pathlib import Path

from set_up_venv import ROOT, build_on_ros, compile_kernels, module_version, pip_install

FROM_ROSDEP = ("coal", "numpy", "pin", "xacro")


def main() -> None:
    """Install, then compile the kernels."""
    for module in ("numpy", "pinocchio"):
        if module_version(module) is None:
            sys.exit(
                f"{sys.executable} cannot import {module}. Source ROS 2 and run `rosdep install "
                "--from-paths src --ignore-src` first. If ROS uses another Python, name it: "
                "`make ros-deps PYTHON=/usr/bin/python3`."
            )
    numpy = f"numpy=={module_version('numpy')}"
    sys.path.insert(0, str(ROOT))
    from cbf_safety_filter.dependencies import folder

    print(f"Installing into {folder()}, beside the system's {numpy}.", flush=True)
    create(folder())
    # pip would find this out by downloading every newer Numba.
    cap = ["numba<0.58"] if numpy.startswith("numpy==1.21.") else []
    try:
        pip_install(folder(), "--prefer-binary", numpy, *cap, *requirements())
        if any(folder().glob("lib/*/site-packages/numpy")):
            sys.exit("pip does not know the system's NumPy, and its own would hide it.")
    except BaseException:
        shutil.rmtree(folder())
        raise
    compile_kernels(sys.executable)
    print("Done. Next: colcon build && source install/setup.bash")


def create(folder: Path) -> None:
    """Make an environment that sees the system's packages. Debian's Python has no ensurepip."""
    venv.create(
        folder, system_site_packages=True, clear=True, symlinks=True, with_pip=not find_spec("pip")
    )
    if sys.prefix != sys.base_prefix:
        build_on_ros(folder, {})


def requirements() -> list[str]:
    """Return setup.py's `install_requires`, without what must be the distribution's own."""
    nodes = ast.walk(ast.parse((ROOT / "setup.py").read_bytes()))
    (listed,) = (
        n.value for n in nodes if isinstance(n, ast.keyword) and n.arg == "install_requires"
    )
    return [
        each
        for each in ast.literal_eval(listed)
        if re.split(r"[<>=\[]", each)[0] not in FROM_ROSDEP
    ]


if __name__ == "__main__":
    main()
