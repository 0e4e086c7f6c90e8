"""Find the files that a URDF names: `package://`, `file://` and plain paths."""

import contextlib
import glob
import os
import re
from collections import deque
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree

from cbf_safety_filter.errors import ModelError

_MAX_VISITED = 2000  # folders under one searched folder, which may be a whole home
_ABSOLUTE = re.compile(r"(?:file://)?(?:/?[A-Za-z]:)?/(.*)")


class Packages:
    """Where packages are looked for, in order.

    First `package_dirs` (each a folder that holds the package, or the package itself), then the
    installed packages of AMENT_PREFIX_PATH and ROS_PACKAGE_PATH, then the folders above the URDF.
    Last come the packages anywhere under `package_dirs` or in the URDF's own workspace.

    Attributes:
        xacro_args: What `$(arg name)` stands for, in the URDF and in its SRDF.
        asked_args: The names of the arguments that those files have declared or used.
        relocated: The meshes that were not at their absolute path, and where they were found.
    """

    def __init__(
        self,
        package_dirs: Iterable[str | os.PathLike[str]],
        folder: Path | None,
        xacro_args: Iterable[str] = (),
    ) -> None:
        """`folder` holds the URDF; it is None when the URDF came as text."""
        self._given = [Path(entry).expanduser().absolute() for entry in package_dirs]
        self._folder = folder
        self._above = [folder, *folder.parents] if folder else []
        self.xacro_args = dict(assignment.split(":=", 1) for assignment in xacro_args)
        self.asked_args: set[str] = set()
        self.relocated: dict[str, Path] = {}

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
            folders: Iterable[Path] = self._folders(package)
            rest = rest.lstrip("/")
            if (first := next(self._folders(package), None)) is None:
                raise ModelError(f"Cannot find '{address}'. {_advice(package)}")
        elif not separator or scheme == "file":
            rest = rest if separator else scheme
            first = self._folder or Path.cwd()
            folders = [first, *self._given]
        else:
            raise ModelError(f"Cannot read '{address}': use package://, file:// or a plain path.")
        if path := _first_file(folders, rest):
            return path
        raise ModelError(f"Cannot find '{address}': there is no file '{first / rest}'.")

    def resolve_mesh(self, address: str) -> Path:
        """Like `resolve`, but find another machine's absolute path by its longest tail."""
        try:
            return self.resolve(address)
        except ModelError as cause:
            if not (absolute := _ABSOLUTE.fullmatch(address.strip().replace("\\", "/"))):
                raise
            parts = [part for part in absolute[1].split("/") if part]
            if path := self._find_tail(parts):
                return self.relocated.setdefault(address, path)
            package = parts[parts.index("share") + 1] if "share" in parts[:-1] else parts[-2:][0]
            raise ModelError(f"{cause} {_advice(package)}") from None

    def _find_tail(self, parts: list[str]) -> Path | None:
        """A file's name alone is too weak a match, since visual and collision meshes share it.

        A later release of a package may have moved the file one folder down.
        """
        moved = []
        for start in range(len(parts) - 1):
            folders, rest = list(self._folders(parts[start])), parts[start + 1 :]
            if path := _first_file(folders, "/".join(rest)):
                return path
            if len(rest) > 1:
                pattern = f"*/{glob.escape(rest[-1])}"
                moved += [
                    path for top in folders for path in top.joinpath(*rest[:-1]).glob(pattern)
                ]
        return moved[0] if len({path.resolve() for path in moved}) == 1 else None

    def _folders(self, package: str) -> Iterator[Path]:
        installed = [prefix / "share" for prefix in _path_variable("AMENT_PREFIX_PATH")]
        for place in (*self._given, *installed, *_path_variable("ROS_PACKAGE_PATH"), *self._above):
            yield from filter(os.path.isdir, (place / package / "share" / package, place / package))
            if os.path.isdir(place) and package in (place.name, _declared_name(place)):
                yield place
        yield from (folder for name, folder in self._source_packages if name == package)

    @cached_property
    def _source_packages(self) -> list[tuple[str, Path]]:
        """The workspace is a `src` above the URDF, or else the folder that holds its package."""
        workspaces = [folder for folder in self._above if folder.name == "src"]
        workspaces += [folder.parent for folder in self._above if _declared_name(folder)]
        return [found for top in (*self._given, *workspaces[:1]) for found in _packages_under(top)]


def _packages_under(top: Path) -> Iterator[tuple[str, Path]]:
    """Yield the names and folders of packages, the shallowest first, as colcon finds them."""
    waiting = deque([top])
    for _ in range(_MAX_VISITED):
        if not waiting:
            return
        folder = waiting.popleft()
        if name := _declared_name(folder):
            yield name, folder
        elif folder == top or not os.path.exists(folder / "COLCON_IGNORE"):
            with contextlib.suppress(OSError), os.scandir(folder) as entries:
                visible = (entry for entry in entries if not entry.name.startswith("."))
                waiting += sorted(Path(entry) for entry in visible if entry.is_dir())


def _first_file(folders: Iterable[Path], rest: str) -> Path | None:
    paths = (folder / name for folder in folders for name in (rest, unquote(rest)))
    return next(filter(os.path.isfile, paths), None)


def _declared_name(folder: Path) -> str | None:
    """Return the name in the folder's package.xml, since clones are often named otherwise."""
    try:
        return ElementTree.parse(folder / "package.xml").findtext("name", "").strip()
    except (OSError, ElementTree.ParseError, ValueError, LookupError):  # or a strange encoding
        return None


def _path_variable(name: str) -> list[Path]:
    return [Path(entry) for entry in os.environ.get(name, "").split(os.pathsep) if entry]


def _advice(package: str) -> str:
    return (
        f"Add the folder that holds '{package}' to package_dirs (--package-dir on the command "
        "line), or source its workspace."
    )
