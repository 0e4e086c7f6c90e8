"""`make installations`: follow the README on stand-ins for stock ROS machines, and test on Kilted.

A stand-in is a conda-forge environment with an Ubuntu's Python, NumPy and SciPy, a
Pinocchio built for them, and rclpy from wheels. It has neither Numba nor a solver, and is marked
as externally managed. It stands for what `rosdep install` leaves. Needs micromamba.
"""

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
UBUNTU = {
    "24.04": ["python=3.12", "numpy=1.26", "scipy=1.11", "matplotlib-base"],
    "22.04": ["python=3.10", "numpy=1.21", "scipy=1.8", "matplotlib-base=3.5"],
}
MESSAGES = ["diagnostic", "geometry", "sensor", "std", "trajectory", "visualization"]
COLCON = ["colcon-core", "colcon-ros", "colcon-bash", "colcon-python-setup-py", "setuptools<80"]
ALONE = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": "19"}
NODE = "install/cbf_safety_filter/lib/cbf_safety_filter/safety_filter"


def main() -> None:
    """Run the checks that were asked for; stop at the first that fails."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=[*UBUNTU, "kilted"], action="append")
    parser.add_argument("--folder", type=Path, default=ROOT / "out" / "installations")
    arguments = parser.parse_args()
    for name in arguments.only or [*UBUNTU, "kilted"]:
        folder = arguments.folder.resolve() / name
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "COLCON_IGNORE").touch()
        print(f"=== {name}, in {folder}", flush=True)
        if name == "kilted":
            try_kilted(folder)
        else:
            try_stock_machine(folder, UBUNTU[name])
        print(f"=== {name}: passed", flush=True)


def try_stock_machine(folder: Path, packages: list[str]) -> None:
    """Build a workspace on a stand-in, and run the demo and a node from it."""
    system, workspace = folder / "system", folder / "workspace"
    make_system(system, packages)
    shutil.rmtree(workspace, ignore_errors=True)
    shutil.rmtree(folder / "data", ignore_errors=True)
    ignored = shutil.ignore_patterns(".*", "out", "build", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, workspace / "src" / "cbf_safety_filter", ignore=ignored)
    environment = ALONE | {
        **{name: value for name, value in os.environ.items() if name.startswith("PIP_")},
        "HOME": os.environ["HOME"],
        "PATH": f"{system / 'bin'}:/usr/bin:/bin",
        "PYTHONDONTWRITEBYTECODE": "1",
        "PYTHONNOUSERSITE": "1",
        "XDG_CACHE_HOME": str(folder / "cache"),
        "XDG_DATA_HOME": str(folder / "data"),
    }

    def shell(command: str, check: bool = True) -> str:
        """Unchecked, return what it says on stderr."""
        print(f"$ {command}", flush=True)
        words, stderr = ["bash", "-ec", command], None if check else subprocess.PIPE
        return subprocess.run(
            words, cwd=workspace, env=environment, check=check, stderr=stderr, text=True
        ).stderr

    before = contents(system)
    shell("colcon build --base-paths src")
    forgotten = shell(f"source install/setup.bash; timeout 60 {NODE}", check=False)
    expect(len(forgotten.splitlines()) == 1 and "ros-deps" in forgotten, forgotten)
    shell("make -C src/cbf_safety_filter ros-deps")
    expect(contents(system) == before, "The system's files have changed.")
    added = [path.name for path in (folder / "data").glob("*/*/lib/*/site-packages/*")]
    expect({"numpy", "pinocchio", "coal"}.isdisjoint(added), f"Shadowed by {added}.")
    shell(f"source install/setup.bash; timeout 900 {Path(NODE).parent}/cbf-safety-filter demo")
    logs = "".join(path.read_text() for path in workspace.glob("out/demo/*/logs/**/*.log"))
    expect("Ready" in logs and "Compiling" not in logs, "A node had to compile.")


def make_system(system: Path, packages: list[str]) -> None:
    """Create the stand-in, unless an earlier run has."""
    if any(system.glob("lib/python*/EXTERNALLY-MANAGED")):
        return
    shutil.rmtree(system, ignore_errors=True)
    conda = [*packages, "pinocchio-python", "pyyaml", "pip"]
    run("micromamba", "create", "--yes", "--quiet", "-p", system, "-c", "conda-forge", *conda)
    numpy = packages[1].replace("=", "==") + ".*"
    run(system / "bin/python", "-m", "pip", "install", "-q", numpy, "xacro", *COLCON, *ros("jazzy"))
    library = next(system.glob("lib/python3.*/os.py")).parent
    (library / "EXTERNALLY-MANAGED").write_text("[externally-managed]\n")


def try_kilted(folder: Path) -> None:
    """Run the node tests on Kilted's rclpy and Fast DDS."""
    python = folder / "venv" / "bin" / "python"
    if not python.exists():
        run(sys.executable, "-m", "venv", folder / "venv")
    tools = ["pytest", "pytest-timeout", "example-robot-data>=6,<7"]
    run(python, "-m", "pip", "install", "-q", "--editable", ROOT, *tools, *ros("kilted"))
    run(python, "-m", "pytest", "-q", "test/nodes")


def ros(distro: str) -> list[str]:
    """Return the wheels that stand for a ROS installation."""
    names = ["rclpy[fastrtps]", "std-srvs", *(f"{name}-msgs" for name in MESSAGES)]
    return [f"ros-{distro}-{name}" for name in names]


def contents(folder: Path) -> dict[Path, int]:
    """Return when each file was last changed."""
    files = (path for path in folder.rglob("*") if "__pycache__" not in path.parts)
    return {path: path.lstat().st_mtime_ns for path in files if not path.is_dir()}


def run(*words: str | Path) -> None:
    """Run a command in the checkout."""
    subprocess.run(words, cwd=ROOT, check=True)


def expect(holds: bool, otherwise: str) -> None:
    """End the check unless `holds`."""
    if not holds:
        sys.exit(f"FAILED: {otherwise}")


if __name__ == "__main__":
    main()
