"""Give the Makefile a virtual environment with this checkout installed in it.

Does nothing if the environment is up to date. Needs only the standard library.
"""

import argparse
import hashlib
import importlib
import importlib.metadata
import json
import site
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# ROS installs these modules without telling pip, which knows them under the second name.
FROM_ROS = {"coal": "coal", "pinocchio": "pin"}


def main() -> None:
    """Create or update the environment."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("extras", nargs="*", help="extras of setup.py")
    parser.add_argument("--sourced-ros", action="store_true", help="build on the sourced ROS")
    arguments = parser.parse_intermixed_args()
    if sys.version_info < (3, 10):  # noqa: UP036
        sys.exit("Python 3.10 or newer is needed. Choose one with `make PYTHON=python3.12 ...`.")

    folder = arguments.folder.resolve()
    stamp = folder / "installed.json"
    state = read_state(stamp)
    place = [str(ROOT), str(folder), sys.version, arguments.sourced_ros]
    recipe = hashlib.sha256((ROOT / "setup.py").read_bytes()).hexdigest()
    if state.get("place") != place:
        state = {"extras": []}
    elif state["recipe"] == recipe and set(arguments.extras) <= set(state["extras"]):
        return

    kept = ros_versions() if arguments.sourced_ros else {}
    extras = sorted({*state["extras"], *arguments.extras})
    print(f"Setting up {arguments.folder}. The first time, this takes a few minutes.", flush=True)
    # Without its stamp the environment is rebuilt, so an interrupted pip leaves nothing behind.
    stamp.unlink(missing_ok=True)
    if "place" not in state:
        create(folder)
    if arguments.sourced_ros:
        build_on_ros(folder, kept)
    install(folder, extras, kept)
    stamp.write_text(json.dumps({"place": place, "recipe": recipe, "extras": extras}))
    compile_kernels(folder / "bin" / "python")


def read_state(stamp: Path) -> dict:
    """Return what the last complete set-up recorded, or nothing."""
    try:
        return json.loads(stamp.read_text())
    except (OSError, ValueError):
        return {}


def create(folder: Path) -> None:
    """Make an empty environment, in place of an earlier one but of nothing else."""
    is_ours = folder.parent == ROOT and folder.name.startswith(".venv")
    if folder.exists() and any(folder.iterdir()) and not is_ours:
        sys.exit(f"'{folder}' holds no finished set-up. Remove it, or choose another VENV.")
    venv.create(folder, clear=True, symlinks=True, with_pip=True)


def ros_versions() -> dict[str, str]:
    """Return the versions, by pip's names, that the sourced ROS was built against."""
    if module_version("rclpy") is None:
        sys.exit(
            f"ROS 2 is sourced, but {sys.executable} cannot import rclpy. Choose ROS's own Python, "
            "as in `make PYTHON=/usr/bin/python3 ...`."
        )
    modules = {"numpy": "numpy", **FROM_ROS}
    versions = {name: v for module, name in modules.items() if (v := module_version(module))}
    if "pin" not in versions and versions.get("numpy", "").startswith("1."):
        sys.exit(
            "The sourced ROS has no Pinocchio, and pip's needs NumPy 2, which would break ROS's "
            "own modules. Run `rosdep install --from-paths . --ignore-src`, or run make in a "
            "shell where ROS is not sourced."
        )
    return versions


def module_version(name: str) -> str | None:
    """Return a module's version: empty if it states none, None if it does not import."""
    try:
        return getattr(importlib.import_module(name), "__version__", "")
    except ImportError:
        return None


def build_on_ros(folder: Path, versions: dict[str, str]) -> None:
    """Let the environment see this Python's packages, and let pip count ROS's as installed."""
    (packages,) = folder.glob("lib/python*/site-packages")
    lines = [f"import site; site.addsitedir({path!r})\n" for path in site.getsitepackages()]
    (packages / "sourced_ros.pth").write_text("".join(lines))
    for name in FROM_ROS.values():
        if name in versions and not any(importlib.metadata.distributions(name=name)):
            record = packages / f"{name}.dist-info"
            record.mkdir(exist_ok=True)
            metadata = f"Metadata-Version: 2.1\nName: {name}\nVersion: {versions[name]}\n"
            (record / "METADATA").write_text(metadata)


def install(folder: Path, extras: list[str], kept: dict[str, str]) -> None:
    """Install the checkout, editable, without replacing the `kept` packages."""
    target = f".[{','.join(extras)}]" if extras else "."
    pins = [f"{name}=={version}" for name, version in kept.items()]
    pip_install(folder, "--editable", target, *pins)


def pip_install(folder: Path, *words: str) -> None:
    """Run pip in an environment. It removes nothing outside it."""
    pip = [str(folder / "bin" / "python"), "-m", "pip", "install", "--disable-pip-version-check"]
    if subprocess.run([*pip, *words], cwd=ROOT).returncode:
        sys.exit("pip failed. docs/status.md lists the set-ups that have been run.")


def compile_kernels(python: Path | str) -> None:
    """Fill the cache, so that no node has to."""
    if code := subprocess.run([python, "-m", "cbf_safety_filter", "compile"], cwd=ROOT).returncode:
        sys.exit(code)


if __name__ == "__main__":
    main()
