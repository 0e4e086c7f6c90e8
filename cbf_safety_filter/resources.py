"""Find the launch, configuration and URDF files that come with the package."""

from pathlib import Path

from cbf_safety_filter.errors import SafetyFilterError


def share_path(relative: str) -> Path:
    """Return the path of a shipped file, such as "urdf/arm.urdf".

    The search starts at this module and not at `sys.prefix` or the ament index, so the file
    always belongs to the copy of the package that is running. A checkout keeps it beside the
    package; pip and colcon put it in share/ under a prefix a few folders up.
    """
    package = Path(__file__).resolve().parent
    folders = [package.parent, *(prefix / "share" / package.name for prefix in package.parents)]
    for folder in folders:
        if (folder / relative).is_file():
            return folder / relative
    raise SafetyFilterError(f"'{relative}' is missing from the installation in '{package}'.")
