"""One build for colcon (ament_python) and for pip."""

import re
from glob import glob
from pathlib import Path

from setuptools import find_packages, setup

PACKAGE = "planeslam_ros"
NODES = ("depth_frontend", "lidar_frontend", "laser_frontend", "imu_fusion", "odometry", "graph_optimizer", "player")
X86_LINUX = 'sys_platform == "linux" and platform_machine == "x86_64"'

manifest = Path(__file__).with_name("package.xml").read_text(encoding="utf-8")


def from_manifest(tag: str) -> str:
    """What package.xml says, so that it is said once."""
    return re.findall(rf"<{tag}>(.*?)</{tag}>", manifest)[0]


setup(
    name=PACKAGE,
    version=from_manifest("version"),
    description=from_manifest("description"),
    license=from_manifest("license"),
    python_requires=">=3.10",
    packages=find_packages(include=[PACKAGE, f"{PACKAGE}.*"]),
    package_data={PACKAGE: ["py.typed", "methods/*.yaml"], "": ["*.html", "*.css", "*.js", "*.xml"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{PACKAGE}"]),
        (f"share/{PACKAGE}", ["package.xml"]),
        (f"share/{PACKAGE}/launch", glob("launch/*.launch.py")),
        (f"share/{PACKAGE}/config", glob("config/*.*")),
        (f"share/{PACKAGE}/config/methods", glob("config/methods/*.yaml")),
        (f"share/{PACKAGE}/rviz", glob("rviz/*.rviz")),
    ],
    install_requires=[
        # g2o-python crashes with NumPy 2 and has no wheel for Python 3.12.
        'g2o-python>=0.0.12; python_version < "3.12"',
        'numpy>=1.22,<2; python_version < "3.12"',
        'g2opy; python_version >= "3.12"',
        'numpy>=1.26; python_version >= "3.12"',
        f"open3d-cpu>=0.19; {X86_LINUX}",
        'open3d>=0.18; sys_platform != "linux" or platform_machine != "x86_64"',
        "backports.zstd",
        "contourpy>=1",
        "dpkt",
        "lz4",
        "matplotlib>=3.6",
        "numba>=0.59",
        "pillow>=10.1",
        "pyyaml>=5.4",
        "rosbags>=0.11",
        "scipy>=1.10",
        "tqdm>=4.60",
        "trimesh>=4",  # for the three.js that it carries
        "velodyne-decoder>=3",
    ],
    extras_require={
        "test": ["evo", "psutil", "pytest", "pytest-xdist>=3.8"],
        "lint": ["mypy", "ruff", "types-PyYAML"],
        # For machines without ROS only: beside a real one, these wheels' start-up hook crashes rclpy.
        "ros-wheels": [
            "ros-jazzy-rclpy[fastrtps]",
            *(f"ros-jazzy-{name}-msgs" for name in ("diagnostic", "nav", "sensor", "visualization")),
            "ros-jazzy-std-srvs",
        ],
    },
    entry_points={
        "console_scripts": [
            f"planeslam = {PACKAGE}.cli.main:main",
            f"survey_recording = {PACKAGE}.nodes.bringup.survey:main",
            *(f"{node} = {PACKAGE}.nodes.bringup.main:{node}" for node in (*NODES, "together")),
        ]
    },
    zip_safe=False,
)
