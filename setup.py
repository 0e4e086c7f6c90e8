"""Builds the package for pip and for colcon. What package.xml states is read from there."""

from pathlib import Path
from xml.etree import ElementTree

from setuptools import find_packages, setup

NAME = "cbf_safety_filter"
NODES = [
    "safety_filter",
    "cart_pole_filter",
    "watchdog",
    "sim_robot",
    "cartesian_nominal",
    "cart_pole_nominal",
    "trajectory_follower",
]
MESSAGES = [
    "diagnostic-msgs",
    "geometry-msgs",
    "rcl-interfaces",
    "sensor-msgs",
    "std-msgs",
    "std-srvs",
    "trajectory-msgs",
    "visualization-msgs",
]

manifest = ElementTree.parse("package.xml")


def shared(folder: str) -> tuple[str, list[str]]:
    """Return the `data_files` entry that installs a folder's files under share/."""
    files = sorted(str(path) for path in Path(folder).glob("*") if path.is_file())
    return f"share/{NAME}/{folder}", files


setup(
    name=NAME,
    version=manifest.findtext("version"),
    description=manifest.findtext("description"),
    maintainer=manifest.findtext("maintainer"),
    maintainer_email=manifest.find("maintainer").get("email"),
    license=manifest.findtext("license"),
    python_requires=">=3.10",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={f"{NAME}.tools.report": ["*.html", "*.css", "*.js"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        *map(shared, ["config", "launch", "urdf"]),
    ],
    # The floors are those of Ubuntu 22.04. `make ros-deps` reads this list.
    install_requires=[
        "coal>=3",
        "daqp>=0.7",
        "llvmlite>=0.40",
        "matplotlib>=3.5",
        "numba>=0.57",
        "numpy>=1.21",
        "pin>=3.4,<5",
        "plotly>=5.15",
        "pyyaml>=5.4",
        "rosbags>=0.11",
        "scipy>=1.8",
        "xacro>=2.0",
    ],
    extras_require={
        "ros": ["ros-jazzy-rclpy[fastrtps]", *(f"ros-jazzy-{name}" for name in MESSAGES)],
        "interactive": ["viser>=1.1,<2"],
        "test": [
            "example-robot-data>=6,<7",
            "mujoco>=3.1",
            "mypy>=1.10",
            "playwright>=1.40",  # drives the system's Chromium
            "pycollada",
            "pytest>=7",
            "pytest-timeout",
            "pytest-xdist>=3.2",
            "ruff~=0.17.0",  # the formatter's output changes between minor releases
            "setuptools",
            "tqdm>=4.60",
            "trimesh>=4.6",  # an independent reader of meshes
            "types-PyYAML",
            "types-tqdm",
            "viser>=1.1,<2",
        ],
        "docs": ["latex2mathml", "mkdocs>=1.6,<2", "mkdocs-material", "mkdocstrings[python]"],
        "benchmark": ["cbfpy[elastiqp]", "example-robot-data>=6,<7", "pin-pink"],
    },
    entry_points={
        "console_scripts": [
            f"cbf-safety-filter = {NAME}.tools.cli:main",
            *(f"{node} = {NAME}.executables:{node}" for node in NODES),
        ]
    },
)
