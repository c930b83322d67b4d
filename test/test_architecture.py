"""Imports run one way, and only the nodes know ROS."""

import ast
from pathlib import Path

import pytest

import planeslam_ros

PACKAGE = Path(planeslam_ros.__file__).parent
LAYERS = (
    ("errors", "compiled", "settings"),
    ("limits",),
    ("text",),
    ("config",),
    ("geometry",),
    ("sensors",),
    ("frontend", "inertial"),
    ("odometry",),
    ("mapping",),
    ("recordings", "results", "simulation"),
    ("pipeline", "warmup"),
    ("api", "cli"),
    ("nodes", "__main__"),
)
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
ROS = {"rclpy", "tf2_ros", "message_filters", "sensor_msgs", "sensor_msgs_py", "launch", "launch_ros"}
MODULES = sorted(path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


@pytest.mark.parametrize("part", sorted({part_of(path) for path in MODULES}))
def test_imports_run_one_way(part):
    names = [name for path in MODULES if part_of(path) == part for name in imports(path)]
    used = {name[1] for name in names if name[0] == "planeslam_ros"} - {part, "__version__"}
    assert {other for other in used if RANK[other] >= RANK[part]} == set()
    assert part == "nodes" or not ROS & {name[0] for name in names}
    assert not {"pickle", "marshal", "shelve"} & {name[0] for name in names}
