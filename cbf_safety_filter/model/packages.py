"""Find the files that a URDF names: `package://`, `file://` and plain paths."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree

from cbf_safety_filter.errors import ModelError


class Packages:
    """Where packages are looked for, in order.

    First `package_dirs` (each a folder that holds the package, or the package itself), then the
    installed packages of AMENT_PREFIX_PATH and ROS_PACKAGE_PATH, then the folders above the URDF.
    """

    def __init__(self, package_dirs: Iterable[str | os.PathLike[str]], folder: Path | None) -> None:
        """`folder` holds the URDF; it is None when the URDF came as text."""
        self._given = [Path(entry).expanduser().absolute() for entry in package_dirs]
        self._folder = folder
        self._above = [folder, *folder.parents] if folder else []

    @property
    def search_path(self) -> list[str]:
        """The `package_dirs` with which the URDF's text alone finds the same files."""
        return [str(folder) for folder in (*self._given, *self._above)]

    def find(self, package: str) -> Path:
        """Return the package's folder, as xacro's `$(find package)` does."""
        for folder in self._folders(package):
            return folder
        raise ModelError(f"Cannot find the package '{package}'. {_advice(package)}")

    def resolve(self, address: str) -> Path:
        """Return the file at `address`, or raise a ModelError that names it."""
        scheme, separator, rest = address.strip().replace("\\", "/").partition("://")
        if separator and scheme == "package":
            package, _, rest = rest.lstrip("/").partition("/")
            folders = list(self._folders(package))
            rest = rest.lstrip("/")
            if not folders:
                raise ModelError(f"Cannot find '{address}'. {_advice(package)}")
        elif not separator or scheme == "file":
            rest = rest if separator else scheme
            folders = [self._folder or Path.cwd(), *self._given]
        else:
            raise ModelError(f"Cannot read '{address}': use package://, file:// or a plain path.")
        for folder in folders:
            for path in (folder / rest, folder / unquote(rest)):
                if os.path.isfile(path):
                    return path
        raise ModelError(f"Cannot find '{address}': there is no file '{folders[0] / rest}'.")

    def _folders(self, package: str) -> Iterator[Path]:
        installed = [prefix / "share" for prefix in _path_variable("AMENT_PREFIX_PATH")]
        for place in (*self._given, *installed, *_path_variable("ROS_PACKAGE_PATH"), *self._above):
            if os.path.isdir(place / package):
                yield place / package
            if os.path.isdir(place) and package in (place.name, _declared_name(place)):
                yield place


def _declared_name(folder: Path) -> str | None:
    """Return the name in the folder's package.xml, since clones are often named otherwise."""
    try:
        return ElementTree.parse(folder / "package.xml").findtext("name", "").strip()
    except (OSError, ElementTree.ParseError):
        return None


def _path_variable(name: str) -> list[Path]:
    return [Path(entry) for entry in os.environ.get(name, "").split(os.pathsep) if entry]


def _advice(package: str) -> str:
    return (
        f"Add the folder that holds '{package}' to package_dirs (--package-dir on the command "
        "line), or source its workspace."
    )
